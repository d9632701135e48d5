"""Tracks phase noise within and across blocks, from the signal s that a receiver expects of its pilots or soft symbols.

    r(q) = e^(j phi(q)) s(q) + noise

phi is constant over short segments, and autoregressive from one to the next, with the oscillators' covariance. So its
prior has a banded precision Q, and one Gauss-Newton step from the last estimate phi_0 is a Wiener smoother:

    (Q + W) phi = W phi_0 + (2 / noise) sum of Im(r e^(-j phi_0) conj(s)),   W = (2 / noise) sum of |s|^2

The sums are over each segment and all antennas.
Tracking the phase within a decoder's loop follows Colavolpe, Barbieri and Caire (2005).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from otfs_jit import Array, kernel, zeros
from otfs_link.ops.planes import combine, mean_over_rows, per_frame, phasor_planes, rotate
from otfs_link.phy.channel.propagation.response import Response
from otfs_link.phy.radio.phase_noise import PhaseNoise, covariances
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols

_ORDER = 4
_LEAST_VARIANCE = 1e-8
_MOST_SEGMENTS = 64  # of a block
_LEFT_WITHIN = 0.03  # of the phase's variance within a block, which segments may leave


class Track(NamedTuple):
    phases: Array
    """(frames, M, width), in radians."""
    variances: Array
    """(frames,): of what they leave in the data."""
    pilot_variances: Array
    """(frames,): the power that this adds to the pilots, beside that of the data."""
    freedom: Array
    """(frames,): how many real numbers they took from the signal."""

    def of(self, frames: Array) -> "Track":
        return Track._make(each[frames] for each in self)

    def undone(self, planes: Array) -> Array:
        """A received signal without these phases."""
        return rotate(planes, phasor_planes(-self.phases))


class Score(NamedTuple):
    """The log-likelihood's slope in each sample's phase, and its curvature. Both are (frames, M, width)."""

    turns: Array
    powers: Array


def _score(residual: Array, expected: Array, precisions: Array, rows: int) -> Score:
    """The `residual` is already weighted by the `precisions`, of which there is one for each antenna and block."""
    e, s = (each[:, :, :rows] for each in (residual, expected))
    turns, powers = np.zeros((2, len(e), rows, e.shape[-1]), np.float32)
    turns[:, : e.shape[2]] = 2 * (e[..., 1, :] * s[..., 0, :] - e[..., 0, :] * s[..., 1, :]).sum(axis=1)
    powers[:, : e.shape[2]] = 2 * ((s[..., 0, :] ** 2 + s[..., 1, :] ** 2) * precisions).sum(axis=1)
    return Score(turns, powers)


def pilots_score(received: Array, response: Response, noise: Array, layout: Layout) -> Score:
    expected = response.apply(layout.sent_blocks(zeros((1, layout.transmit, layout.rows, 2, layout.width))))
    precisions = per_frame(1 / noise).astype(np.float32)
    return _score(combine(received, precisions), expected, precisions, layout.grid.delay_bins)


def symbols_score(symbols: Array, observed: Symbols, response: Response) -> Score:
    """Of the decoder's extrinsic `symbols`. The equaliser's output serves as r, since its error is nearly white."""
    layout = observed.layout
    residual = combine(observed.planes, 1.0, symbols, -1.0)
    errors = residual[..., 0, :] ** 2 + residual[..., 1, :] ** 2
    precisions = layout.data_mask / np.maximum(observed.variance_planes, _LEAST_VARIANCE)
    for _ in range(2):  # the symbols' own variance is what the estimates' leaves of the errors
        weights = np.square(precisions / precisions.max(axis=(2, 3), keepdims=True))
        spare = (weights * (errors - observed.variance_planes)).sum(axis=(2, 3), keepdims=True)
        spare = np.maximum(spare / weights.sum(axis=(2, 3), keepdims=True), _LEAST_VARIANCE)
        precisions = layout.data_mask / (observed.variance_planes + spare)
    means = layout.shared_variance(precisions, of_data=True)
    means = mean_over_rows(means) if layout.on_subcarriers else means
    found = _score(
        layout.to_blocks(combine(residual, precisions)), layout.to_blocks(symbols), means, layout.grid.delay_bins
    )
    delays = np.rint(response.tap_energies @ response.delays / np.maximum(response.energy, 1e-30)).astype(int)
    for frame, delay in enumerate(delays.tolist()):  # to the time at which they arrive
        for each in found:
            each[frame] = np.roll(each[frame], delay, axis=0)
    return found


@kernel
def _invert(band: Array) -> None:
    """Takahashi's recursion: replace a banded Cholesky factor, (columns, depth + 1), by that band of the inverse."""
    count, depth = band.shape[0] - 1, band.shape[1]
    column = band[count]
    for c in range(count - 1, -1, -1):
        reach = min(depth, count - c)
        for i in range(reach):
            column[i] = band[c, i]
        for i in range(reach - 1, -1, -1):
            entry = 0.0 if i else 1 / column[0]
            for k in range(1, reach):
                entry -= column[k] * band[c + min(i, k), abs(i - k)]
            band[c, i] = entry / column[0]


def _within(covariance: Array, length: int) -> float:
    """The phase's variance about its mean over so many samples."""
    lags = np.arange(length)
    return float(2 * (length - lags) @ (covariance[0] - covariance[:length]) / length**2)


def _precision(covariance: Array, count: int) -> Array:
    """The lower band of the inverse covariance of `count` values of the Yule-Walker model with these first lags."""
    order = covariance.size - 1
    lags = np.abs(np.subtract.outer(*[np.arange(order + 1)] * 2))
    inverse = np.linalg.inv(covariance[lags] + 1e-12 * covariance[0] * np.eye(order + 1))
    innovation = inverse[-1] / math.sqrt(inverse[-1, -1])
    band = np.zeros((order + 1, count))
    for row, column in zip(*np.tril_indices(order + 1), strict=True):
        band[row - column, column] += inverse[row, column]
        band[row - column, column + 1 : column + count - order] += innovation[row] * innovation[column]
    return band


def _chirps_spread(oscillators: tuple[PhaseNoise, ...], layout: Layout) -> float:
    """The power that phase noise moves from a chirp's pilot to each of the empty symbols around it."""
    pilots = layout.on_grid
    if pilots is None or pilots.pattern != "chirp":
        return 0.0
    places = pilots.mask.sum() / np.count_nonzero(pilots.values)
    spacing_hz = layout.grid.subcarrier_spacing_hz if layout.footprint.block else layout.grid.doppler_bin_hz
    offsets_hz = spacing_hz * np.arange(2, max(places / 2, 3))  # the estimate takes in the nearest
    share = sum(np.mean(10 ** (each.level_dbc(offsets_hz) / 10)) for each in oscillators) * spacing_hz
    return float(share * np.abs(pilots.values).max() ** 2)


class PhaseTracker:
    """It is told the oscillators' spectra. Unless `within_blocks` it finds each block's common phase error alone."""

    def __init__(self, oscillators: tuple[PhaseNoise, ...], layout: Layout, within_blocks: bool) -> None:
        self._blocks = layout.blocks
        rows = layout.grid.delay_bins
        period = layout.geometry.period
        lags = layout.grid.longest_frame + period * (_ORDER + 1)
        covariance = np.sum([covariances(each, lags, layout.grid.sample_rate_hz) for each in oscillators], axis=0)
        length = rows
        most_left = _LEFT_WITHIN * _within(covariance, rows)
        while within_blocks and length * _MOST_SEGMENTS >= 2 * rows and _within(covariance, length) > most_left:
            length = -(-length // 2)
        self._starts = np.arange(0, rows, length)
        self._segment_of_row = np.arange(rows) // length
        self._segments = max(round(period / length), self._starts.size)  # a prefix has some that nothing observes
        self._data_shares = np.bincount(self._segment_of_row[: layout.rows], minlength=self._segments) / layout.rows
        self._left = _within(covariance, length)
        self._spread = 0.0 if within_blocks else _chirps_spread(oscillators, layout)
        count = self._segments * self._blocks
        steps = np.rint(np.arange(min(_ORDER + 1, count)) * period / self._segments).astype(int)
        near = np.arange(1 - length, length)
        self._band = _precision(covariance[np.abs(steps[:, None] + near)] @ (length - np.abs(near)) / length**2, count)

    def _sums(self, values: Array) -> Array:
        """From (frames, M, width) to (frames, segments) in the order of time."""
        sums = np.zeros((len(values), self._blocks, self._segments))
        sums[..., : self._starts.size] = np.add.reduceat(values, self._starts, axis=1)[..., : self._blocks].swapaxes(
            1, 2
        )
        return sums.reshape(len(values), -1)

    def step(self, evidence: Score, last: Track | None) -> Track:
        """The `evidence` is from a signal without the `last` phases."""
        from scipy.linalg import lapack  # slow to import

        turns, powers = evidence
        weights = self._sums(powers)
        phases = self._sums(turns if last is None else turns + powers * last.phases)
        variances = np.empty(phases.shape)
        band = np.empty((self._band.shape[1] + 1, len(self._band)))  # its last row is scratch
        for frame in range(len(phases)):
            band[:-1] = self._band.T
            band[:-1, 0] += weights[frame]
            band[:-1].T[:], phases[frame], _ = lapack.dpbsv(band[:-1].T, phases[frame], lower=True)
            _invert(band)
            variances[frame] = band[:-1, 0]
        by_row = np.zeros(powers.shape, np.float32)
        by_row[..., : self._blocks] = phases.reshape(len(phases), self._blocks, -1)[..., self._segment_of_row].swapaxes(
            1, 2
        )
        left = (variances.reshape(len(phases), self._blocks, -1) * self._data_shares).sum(axis=2).mean(axis=1)
        freedom = (variances * weights).sum(axis=1)
        on_pilots = self._left + freedom / np.maximum(weights.sum(axis=1), 1e-30) + self._spread
        return Track(by_row, self._left + left, on_pilots, freedom)


@functools.lru_cache(maxsize=16)
def tracker_for(oscillators: tuple[PhaseNoise, ...], layout: Layout, within_blocks: bool) -> PhaseTracker:
    return PhaseTracker(oscillators, layout, within_blocks)
