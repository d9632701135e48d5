"""Holds the channels that the user gives path by path."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from otfs_jit import Array
from otfs_link.base.delays import PADDING_DELAY, snap_delays
from otfs_link.base.limits import MAX_GAIN, MAX_PATHS
from otfs_link.errors import StudyError
from otfs_link.io.paths import plausibility
from otfs_link.io.paths.columns import ANTENNAS, INDICES, Columns
from otfs_link.io.tables.text import row_name

EVERY_ANTENNA = -1
_MOST_ANTENNAS = 10**6
_SECONDS_PER_UNIT = {"delay_s": 1.0, "delay_ms": 1e-3, "delay_us": 1e-6, "delay_ns": 1e-9}


@dataclass(frozen=True)
class PathTable:
    """Channel i is rows `starts[i]` to `starts[i + 1]`. Tables with the same numbers are equal."""

    digest: str
    unit_columns: tuple[str, str]  # These name the delay's column and the Doppler's.
    gains: Array = field(compare=False)
    delays: Array = field(compare=False)
    dopplers: Array = field(compare=False)
    starts: Array = field(compare=False)
    antennas: Array = field(compare=False)  # Each row's (receive, transmit) antenna, from 0, or EVERY_ANTENNA.
    warnings: tuple[str, ...] = field(compare=False)

    def delays_in_samples(self, sample_rate_hz: float) -> Array:
        """Return the delays in samples. One that is nearly whole becomes whole."""
        unit = _SECONDS_PER_UNIT.get(self.unit_columns[0])
        delays = self.delays if unit is None else self.delays * (unit * sample_rate_hz)
        # Delays that all snap to 0 stay as they are, for the warning about their unit.
        return snapped if (snapped := snap_delays(delays)).any() else delays

    def dopplers_in_bins(self, bin_hz: float) -> Array:
        """Return the Dopplers in bins of this width."""
        return self.dopplers / bin_hz if self.unit_columns[1] == "doppler_hz" else self.dopplers

    @property
    def antenna_shape(self) -> tuple[int, int]:
        """The numbers of receive and transmit antennas that the rows name."""
        receive, transmit = np.maximum(self.antennas.max(axis=1), 0) + 1
        return int(receive), int(transmit)

    @property
    def powers(self) -> Array:
        """Each row's power, averaged over the pairs of antennas."""
        shared_by = np.where(self.antennas == EVERY_ANTENNA, 1, np.array(self.antenna_shape)[:, None]).prod(axis=0)
        return np.abs(self.gains) ** 2 / shared_by

    def scales(self, normalise: str | None) -> Array:
        """Return the factor on each row's gain that gives unit power to "each" channel, or to their "mean"."""
        if normalise is None:
            return np.ones(1)
        channel = np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))
        totals = np.bincount(channel, self.powers, self.starts.size - 1)
        totals = totals[channel] if normalise == "each" else totals.mean(keepdims=True)
        return np.where(totals > 0, totals, 1) ** -0.5


def _described(chosen: dict[str, Array]) -> dict[str, Array]:
    """Return the delay, the Doppler and two real columns of the gain, in that order."""
    delay, *rest = (name for name in chosen if name not in INDICES)
    columns = {delay: chosen[delay]}
    if not rest[0].startswith("doppler"):
        columns["doppler_bins"] = np.zeros(chosen[delay].size)
    for name in rest:
        values = chosen[name]
        columns |= {"gain_re": values.real, "gain_im": values.imag} if name == "gain" else {name: values}
    return columns


def _complex_gains(columns: dict[str, Array]) -> Array:
    """Return the gains from their two real columns."""
    if "gain_re" in columns:
        return columns["gain_re"] + 1j * columns["gain_im"]
    phases = columns["phase_rad"] if "phase_rad" in columns else np.radians(columns["phase_deg"])
    return 10 ** (columns["gain_db"] / 20) * np.exp(1j * phases)


def _antenna_indices(name: str, labels: Array) -> Array:
    """Number the antennas from 0. The lowest label is the first, and a study checks that the highest is its last."""
    named = labels[labels != EVERY_ANTENNA]
    if not named.size:
        return labels
    if (first := named.min()) > 1 and named.max() > first:
        raise StudyError(f"{name} must count from 0 or from 1, not from {first:g}")
    return np.where(labels == EVERY_ANTENNA, EVERY_ANTENNA, labels - first)


def _kept_rows(columns: dict[str, Array], gains: Array, lines: Sequence[int]) -> Array:
    """Check the rows, and return the mask of those that are not padding."""
    (delay_column, delays), (doppler_column, dopplers) = list(columns.items())[:2]
    is_padding = (delays == PADDING_DELAY) | ((delays < 0) & (gains == 0))
    kept = ~is_padding & ~np.isnan(list(columns.values())[:4]).any(axis=0)
    faults = {
        f"{delay_column} must be finite and not negative (-1 marks padding)": ~(delays >= 0) | (delays > 1e30),
        f"{doppler_column} must be finite": ~(np.abs(dopplers) < 1e30),
        f"the gain must be finite and at most {MAX_GAIN:g}": ~(np.abs(gains) <= MAX_GAIN),
        "frame must be a whole number": columns["frame"] % 1 != 0,
    }
    for name in ANTENNAS:
        is_wrong = (columns[name] % 1 != 0) | (columns[name] < EVERY_ANTENNA) | (columns[name] > _MOST_ANTENNAS)
        faults[f"{name} must be a whole number, counted from 0 or from 1"] = is_wrong
    for problem, wrong in faults.items():
        if (rows := np.flatnonzero(wrong & kept)).size:
            raise StudyError(f"{row_name(rows[0], lines)}: {problem}")
    if not kept.any():
        raise StudyError("it holds no paths")
    return kept


@np.errstate(all="ignore")
def path_table(given: Columns, *, is_grouped: bool = False) -> PathTable:
    """Drop the padding, and group the rows by frame. `is_grouped` says that no other column tells channels apart."""
    columns = _described(given.chosen)
    names = list(columns)
    for name in INDICES:
        columns[name] = given.chosen.get(
            name, np.full(columns[names[0]].size, 0.0 if name == "frame" else EVERY_ANTENNA)
        )
    gains = _complex_gains(columns)
    frames = columns["frame"]
    kept = _kept_rows(columns, gains, given.lines)
    # A frame of padding alone is a channel too: one with no signal.
    labels = np.unique(frames[np.isfinite(frames) & (kept | (frames >= 0))])
    order = np.flatnonzero(kept)[np.argsort(frames[kept], kind="stable")]
    starts = np.append(np.searchsorted(frames[order], labels), order.size).astype("<i8")
    written = np.array([columns[name][order] + 0.0 for name in names], "<f8")  # Adding 0 turns -0 into 0.
    antennas = np.array([_antenna_indices(name, columns[name][order]) for name in ANTENNAS], "<i8")
    has_antennas = antennas.max() > 0

    doubts = [*given.warnings, plausibility.lost_paths(columns, frames, given.lines)]
    if not is_grouped:
        index = plausibility.unread_index({name: each[order] for name, each in given.others.items()}, frames[order])
        is_one = not has_antennas and "frame" not in given.chosen
        doubts.append(index or (plausibility.many_as_one(gains[order], *written[:2]) if is_one else None))
    if (most := np.diff(starts).max()) > MAX_PATHS and not has_antennas:
        raise StudyError(f"a channel has {most} paths, past the limit of {MAX_PATHS}; is the frame column missing?")
    if "gain_db" in names:
        doubts += (
            plausibility.decibel_slip("gain_db", written[2]),
            plausibility.angle_unit_warning(names[3], written[3]),
        )
        doubts.append(plausibility.zero_padding(written, starts))

    # The digest is of the numbers as written, which unlike their sines and powers are the same on every machine.
    digest = hashlib.sha256(repr(names).encode() + written.tobytes() + starts.tobytes())
    if has_antennas:
        digest.update(antennas.tobytes())
    warnings = tuple(filter(None, doubts))
    units = names[0], names[1]
    return PathTable(digest.hexdigest()[:16], units, gains[order], written[0], written[1], starts, antennas, warnings)
