"""The record of each frame. Keeping them all lets any stopping rule, and any paired comparison, be applied later."""

import zlib
from typing import NamedTuple

import numpy as np

from otfs_jit.memory import Array

# Part of the store's format. All but the weight are the fields of `Outcome`.
RECORD = np.dtype([
    ("frame_error", "u1"), ("codeword_errors", "<u4"), ("bit_errors", "<u4"), ("iterations", "<u4"),
    ("estimate_error", "<f8"), ("channel_energy", "<f8"), ("weight", "<f8"),
])  # fmt: skip


class Chunk(NamedTuple):
    """Consecutive frames of one point."""

    first: int
    seconds: float
    packed: bytes

    @classmethod
    def of(cls, first: int, seconds: float, records: Array) -> "Chunk":
        return cls(first, seconds, zlib.compress(records.tobytes()))

    def records(self) -> Array:
        return np.frombuffer(zlib.decompress(self.packed), RECORD)
