"""Channels that the user gives path by path."""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.files.columns import ANTENNAS, SECONDS_PER_UNIT
from otfs_link.channel.paths import PADDING_DELAY, snap_delays
from otfs_link.channel.units import decibel_slip, phase_slip
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_GAIN, MAX_PATHS
from otfs_link.waveform.grid import Grid

EVERY_ANTENNA = -1


@dataclass(frozen=True)
class PathTable:
    """Channel i is rows `starts[i]` to `starts[i + 1]`. Tables with the same numbers are equal."""

    digest: str
    unit_columns: tuple[str, str]  # the names of the delay's and the Doppler's
    gains: Array = field(compare=False)
    delays: Array = field(compare=False)
    dopplers: Array = field(compare=False)
    starts: Array = field(compare=False)
    antennas: Array = field(compare=False)  # (2, rows): receive and transmit, from 0, or EVERY_ANTENNA
    doubts: tuple[str, ...] = field(compare=False)

    def delays_in_samples(self, grid: Grid) -> Array:
        unit = SECONDS_PER_UNIT.get(self.unit_columns[0])
        delays = self.delays if unit is None else self.delays * (unit * grid.sample_rate_hz)
        # Delays that all snap to 0 stay as they are, for the warning about their unit.
        return snapped if (snapped := snap_delays(delays)).any() else delays

    def dopplers_in_bins(self, grid: Grid) -> Array:
        return self.dopplers / grid.doppler_bin_hz if self.unit_columns[1] == "doppler_hz" else self.dopplers

    @property
    def antenna_shape(self) -> tuple[int, int]:
        receive, transmit = np.maximum(self.antennas.max(axis=1), 0) + 1
        return int(receive), int(transmit)

    @property
    def powers(self) -> Array:
        """Each row's power, averaged over the pairs of antennas."""
        shared_by = np.where(self.antennas == EVERY_ANTENNA, 1, np.array(self.antenna_shape)[:, None]).prod(axis=0)
        return np.abs(self.gains) ** 2 / shared_by

    def scales(self, normalise: str | None) -> Array:
        """The factor on each row's gain that makes the power 1: of "each" channel, or in the "mean" over all."""
        if normalise is None:
            return np.ones(1)
        channel = np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))
        totals = np.bincount(channel, self.powers, self.starts.size - 1)
        totals = totals[channel] if normalise == "each" else totals.mean(keepdims=True)
        return np.where(totals > 0, totals, 1) ** -0.5


def _complex_gains(columns: dict[str, Array]) -> Array:
    if "gain_re" in columns:
        return columns["gain_re"] + 1j * columns["gain_im"]
    phases = columns["phase_rad"] if "phase_rad" in columns else np.radians(columns["phase_deg"])
    return 10 ** (columns["gain_db"] / 20) * np.exp(1j * phases)


def _place(row: int, lines: Array | None) -> str:
    return f"entry {row + 1}" if lines is None else f"line {lines[row]}"


def _antenna_indices(name: str, labels: Array) -> Array:
    """From 0. The lowest number is the first antenna, and a study checks that the highest is its last."""
    named = labels[labels != EVERY_ANTENNA]
    if not named.size:
        return labels.astype(np.int64)
    if (first := named.min()) > 1 and named.max() > first:
        raise StudyError(f"{name} must count from 0 or from 1, not from {first:g}")
    return np.where(labels == EVERY_ANTENNA, EVERY_ANTENNA, labels - first).astype(np.int64)


def _doubts(columns: dict[str, Array], kept: Array, lines: Array | None) -> list[str]:
    names, values = list(columns)[:4], np.array(list(columns.values())[:4])
    doubts: list[str | None] = []
    # Plain padding has no delay and no gain left, whatever fills its other cells.
    has_gain = np.nan_to_num(values[2:], neginf=0).any(axis=0) & (values[2] != -np.inf)
    is_whole_gain_missing = np.isnan(values[2:]).all(axis=0)
    is_lost = ~kept & (values[0] != PADDING_DELAY) & (has_gain | (np.nan_to_num(values[:2]).any(axis=0)))
    is_lost &= ~is_whole_gain_missing & (has_gain | np.isnan(values[2:]).any(axis=0))
    is_lost |= (np.isnan(values).sum(axis=0) == 1) & (values[0] != PADDING_DELAY) & (names[2] == "gain_db") & has_gain
    if (rows := np.flatnonzero(is_lost)).size:
        name = names[int(np.isnan(values[:, rows[0]]).argmax())]
        more = f", as are {rows.size - 1} more" if rows.size > 1 else ""
        doubts.append(f"{_place(rows[0], lines)}: {name} is not a number, so this path is dropped{more}")
    if names[2] == "gain_db":
        doubts += [decibel_slip("gain_db", values[2, kept]), phase_slip(names[3], values[3, kept])]
    return [doubt for doubt in doubts if doubt]


def path_table(columns: dict[str, Array], lines: Array | None = None, doubts: tuple[str, ...] = ()) -> PathTable:
    """Check the columns, drop the padding, and group the rows by frame. Delay, Doppler and gain come first."""
    (delay_column, delays), (doppler_column, dopplers) = list(columns.items())[:2]
    frames = columns.get("frame", np.zeros(delays.size))
    labelled = {name: columns.get(name, np.full(delays.size, EVERY_ANTENNA)) for name in ANTENNAS}
    kept = (delays != PADDING_DELAY) & ~np.isnan(list(columns.values())[:4]).any(axis=0)
    with np.errstate(all="ignore"):
        gains = _complex_gains(columns)
        faults = {
            f"{delay_column} must be finite and not negative (-1 marks padding)": ~(delays >= 0) | (delays > 1e30),
            f"{doppler_column} must be finite": ~(np.abs(dopplers) < 1e30),
            f"the gain must be finite and at most {MAX_GAIN:g}": ~(np.abs(gains) <= MAX_GAIN),
            "frame must be a whole number": frames % 1 != 0,
        } | {
            f"{name} must be a whole number, counted from 0 or 1": (each % 1 != 0) | (each < -1) | (each > 1e6)
            for name, each in labelled.items()
        }
    for problem, wrong in faults.items():
        if (rows := np.flatnonzero(wrong & kept)).size:
            raise StudyError(f"{_place(rows[0], lines)}: {problem}")
    if not kept.any():
        raise StudyError("it holds no paths")
    # A frame of padding alone is a channel too: one with no signal.
    labels = np.unique(frames[np.isfinite(frames) & (kept | (frames >= 0))])
    order = np.flatnonzero(kept)[np.argsort(frames[kept], kind="stable")]
    starts = np.append(np.searchsorted(frames[order], labels), order.size).astype(np.int64)
    antennas = np.array([_antenna_indices(name, each[order]) for name, each in labelled.items()])
    if (most := np.diff(starts).max()) > MAX_PATHS and antennas.max() < 1:
        raise StudyError(f"a channel has {most} paths, past the limit of {MAX_PATHS}; is the frame column missing?")
    # The digest is of the numbers as written, which unlike their sines and powers are the same on every machine.
    written = np.array([values[order] + 0.0 for values in list(columns.values())[:4]], "<f8")
    digest = hashlib.sha256(repr(list(columns)[:4]).encode() + written.tobytes() + starts.astype("<i8").tobytes())
    if antennas.max() > 0:
        digest.update(antennas.astype("<i8").tobytes())
    return PathTable(
        digest.hexdigest()[:16], (delay_column, doppler_column), gains[order], delays[order], dopplers[order],
        starts, antennas, (*doubts, *_doubts(columns, kept, lines)),
    )  # fmt: skip
