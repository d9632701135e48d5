"""The record of each frame. Keeping them all lets any stopping rule, and any paired comparison, be applied later."""

import zlib
from typing import NamedTuple

import numpy as np

from otfs_jit.memory import Array
from otfs_link.link.trial import RECORD
from otfs_link.version import simulation_digest

_FORMAT_1 = np.dtype(RECORD.descr[:7])
FORMAT = 3


class Chunk(NamedTuple):
    """Consecutive frames of one point."""

    first: int
    seconds: float
    packed: bytes
    format: int = 1
    code: str = ""
    """The `simulation_digest` of the code that made them. Formats 1 and 2 kept none."""

    @classmethod
    def of(cls, first: int, seconds: float, records: Array) -> "Chunk":
        return cls(first, seconds, zlib.compress(records.tobytes(), level=1), FORMAT, simulation_digest())

    def records(self) -> Array:
        if self.format > 1:
            return np.frombuffer(zlib.decompress(self.packed), RECORD)
        stored = np.frombuffer(zlib.decompress(self.packed), _FORMAT_1)
        records = np.zeros(stored.size, RECORD)
        records[list(_FORMAT_1.names or ())] = stored
        records["transmissions"], records["first_error"] = 1, stored["frame_error"]
        return records
