"""The store's tables and records, and how those of earlier formats are read. docs/results.md describes them."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.base.version import simulation_digest
from otfs_link.link.counting import RECORD
from otfs_link.study.storage.curves import TOOLKIT, Curve

_FIELDS = {1: 7, 2: 10, 3: 10}  # These formats had only so many of a record's fields.
FORMAT = 6

TABLES = {
    "studies": "id INTEGER PRIMARY KEY, package_version TEXT NOT NULL, curves TEXT NOT NULL, notes TEXT NOT NULL",
    "curves": "key TEXT PRIMARY KEY, curve TEXT NOT NULL",
    "probes": "curve TEXT PRIMARY KEY, probe TEXT NOT NULL",
    "tilts": "curve TEXT, snr_db REAL, tilt REAL NOT NULL, PRIMARY KEY (curve, snr_db)",
    "chunks": """curve TEXT, snr_db REAL, first INTEGER, seconds REAL NOT NULL, packed BLOB NOT NULL,
        format INTEGER NOT NULL, code TEXT NOT NULL, PRIMARY KEY (curve, snr_db, first)""",
}

# Formats 1 to 4 left out each key that had its default. These are the defaults that their reports state.
_FORMER_DEFAULTS = {
    "frame.subcarrier_spacing_hz": 15e3, "frame.constellation": "qam", "frame.interpolation": "cut-sinc",
    "antennas.transmit": 1, "antennas.receive": 1, "antennas.correlation": 0.0, "receiver.csi": "perfect",
}  # fmt: skip
_FORMER_PROFILE = {
    "channel.delay_spread_ns": 100.0, "channel.paths_per_tap": 1, "channel.doppler_spectrum": "jakes",
    "channel.delays": "rounded",
}  # fmt: skip
_FORMER_DECODER = {"code.iterations": 20, "code.layer_order": "standard"}
_FORMER_TRANSPORT = {
    "transport.mcs_table": 1, "transport.transmissions": 1, "transport.interleaver": "none",
    "transport.round_trip_ms": math.inf,
}  # fmt: skip
_FORMER_STOP = {"min_frames": 1, "max_frames": 100_000}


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
        """Unpack the frames' records, with all the fields of the current format."""
        if self.format not in _FIELDS:
            return np.frombuffer(zlib.decompress(self.packed), RECORD)
        stored = np.frombuffer(zlib.decompress(self.packed), RECORD.descr[: _FIELDS[self.format]])
        records = np.zeros(stored.size, RECORD)
        records[list(stored.dtype.names or ())] = stored
        if self.format == 1:
            records["transmissions"] = 1
            records["first_error"] = stored["frame_error"]
        return records


def _format_1_waveform(keys: dict[str, Any]) -> str:
    """Infer a curve's waveform. For a user's receiver, only the cyclic prefix's cost in bit/s/Hz shows it."""
    meaning = keys["meaning"]
    if "receiver.class" not in meaning or keys["is_limit"]:
        return "ofdm" if meaning["receiver.kind"] == "ofdm" else "otfs"
    if not meaning["frame.guard"]:
        return ""
    samples = round(keys["bits"] / keys["spectral_efficiency"])
    return "otfs" if samples == meaning["frame.delay_bins"] * meaning["frame.doppler_bins"] else "ofdm"


def _former_defaults(keys: dict[str, Any]) -> dict[str, Any]:
    """Return the defaults that applied to a curve of formats 1 to 4."""
    given = keys["meaning"].keys()
    defaults = _FORMER_DEFAULTS | (_FORMER_PROFILE if given & {"channel.profile", "channel.delays_ns"} else {})
    if keys.get("block_bits"):
        return defaults | _FORMER_DECODER | _FORMER_TRANSPORT
    if any(key.startswith("code.") for key in given):
        defaults["code.interleaver"] = "random"
    return defaults | (_FORMER_DECODER if "code.length" in given and "code.class" not in given else {})


def stored_curve(keys: dict[str, Any]) -> Curve:
    """Read a curve from the JSON of any format."""
    if "code" in keys:
        return Curve(**keys)
    in_full = {
        "meaning": keys["meaning"] | {k: v for k, v in _former_defaults(keys).items() if k not in keys["meaning"]},
        "given": list(keys["meaning"]),
        "code": {TOOLKIT: ""},
        "stop": _FORMER_STOP | keys["stop"],
        "waveform": keys["waveform"] if "waveform" in keys else _format_1_waveform(keys),
    }
    return Curve(**keys | in_full)
