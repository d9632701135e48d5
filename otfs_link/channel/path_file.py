"""Channels that the user gives path by path."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.path_arrays import read_array_table
from otfs_link.channel.path_columns import SECONDS_PER_UNIT
from otfs_link.channel.path_text import read_text_table
from otfs_link.channel.paths import snap_delays
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_GAIN, MAX_PATH_FILE_BYTES, MAX_PATHS
from otfs_link.text_files import decode, read_bytes
from otfs_link.waveform.grid import Grid

_PADDING_DELAY = -1


@dataclass(frozen=True)
class PathTable:
    """Channel i is rows `starts[i]` to `starts[i + 1]`. Tables with the same numbers are equal."""

    digest: str
    delay_column: str
    doppler_column: str
    gains: Array = field(compare=False)
    delays: Array = field(compare=False)
    dopplers: Array = field(compare=False)
    starts: Array = field(compare=False)

    def delays_in_samples(self, grid: Grid) -> Array:
        unit = SECONDS_PER_UNIT.get(self.delay_column)
        return snap_delays(self.delays if unit is None else self.delays * (unit * grid.sample_rate_hz))

    def dopplers_in_bins(self, grid: Grid) -> Array:
        return self.dopplers / grid.doppler_bin_hz if self.doppler_column == "doppler_hz" else self.dopplers


def _complex_gains(columns: dict[str, Array]) -> Array:
    if "gain_re" in columns:
        return columns["gain_re"] + 1j * columns["gain_im"]
    phases = columns["phase_rad"] if "phase_rad" in columns else np.radians(columns["phase_deg"])
    return 10 ** (columns["gain_db"] / 20) * np.exp(1j * phases)


def path_table(columns: dict[str, Array], lines: Array | None = None) -> PathTable:
    """Check the chosen columns, drop the padding, and group the rows by frame."""
    (delay_column, delays), (doppler_column, dopplers) = list(columns.items())[:2]
    frames = columns.get("frame", np.zeros(delays.size))
    kept = (delays != _PADDING_DELAY) & ~np.isnan(list(columns.values())[:4]).any(axis=0)
    with np.errstate(all="ignore"):
        gains = _complex_gains(columns)
        faults = {
            f"{delay_column} must be finite and not negative (-1 marks padding)": ~(delays >= 0) | (delays > 1e30),
            f"{doppler_column} must be finite": ~(np.abs(dopplers) < 1e30),
            f"the gain must be finite and at most {MAX_GAIN:g}": ~(np.abs(gains) <= MAX_GAIN),
            "frame must be a whole number": frames % 1 != 0,
        }
    for problem, wrong in faults.items():
        if (rows := np.flatnonzero(wrong & kept)).size:
            raise StudyError(f"{f'entry {rows[0] + 1}' if lines is None else f'line {lines[rows[0]]}'}: {problem}")
    if not kept.any():
        raise StudyError("it holds no paths")
    # A frame of padding alone is a channel too: one with no signal.
    labels = np.unique(frames[np.isfinite(frames) & (kept | (frames >= 0))])
    order = np.flatnonzero(kept)[np.argsort(frames[kept], kind="stable")]
    starts = np.append(np.searchsorted(frames[order], labels), order.size).astype(np.int64)
    if (most := np.diff(starts).max()) > MAX_PATHS:
        raise StudyError(f"a channel has {most} paths, past the limit of {MAX_PATHS}; is the frame column missing?")
    # The digest is of the numbers as written, which unlike their sines and powers are the same on every machine.
    written = np.array([values[order] + 0.0 for values in list(columns.values())[:4]], "<f8")
    digest = hashlib.sha256(repr(list(columns)[:4]).encode() + written.tobytes() + starts.astype("<i8").tobytes())
    return PathTable(
        digest.hexdigest()[:16], delay_column, doppler_column, gains[order], delays[order], dopplers[order], starts
    )


def read_path_file(path: Path) -> PathTable:
    data, suffix = read_bytes(path, MAX_PATH_FILE_BYTES), path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise StudyError(f"{path} is a workbook; save the sheet as CSV")
    text = None if suffix in (".npz", ".mat") else decode(data, path).content
    try:
        return path_table(read_array_table(data, suffix)) if text is None else path_table(*read_text_table(text))
    except StudyError as error:
        raise StudyError(f"{path}: {error.problem}") from None
