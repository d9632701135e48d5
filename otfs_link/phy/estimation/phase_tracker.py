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
import scipy

from otfs_jit import Array, kernel
from otfs_link.ops.arrays import combine, mean_over_rows, per_frame, powers, unpack, unpack_real
from otfs_link.ops.channel.response import Response
from otfs_link.phy.estimation.pilot_patterns import pilot_blocks
from otfs_link.phy.radio.phase_noise import PhaseNoise, covariances
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols

_ORDER = 4  # It is that of the autoregressive model.
_LEAST_VARIANCE = 1e-8
_MOST_SEGMENTS = 64  # A block has at most so many.
_LEFT_WITHIN = 0.03  # The segments may leave this share of the phase's variance within a block.


class Track(NamedTuple):
    phases: Array
    """They are (F, M, N), in radians."""
    variances: Array
    """The variance of the phase that they leave in each frame's data."""
    pilot_variances: Array
    """The power that this adds to each frame's pilots, relative to that of the data."""
    freedom: Array
    """How many real numbers they took from each frame's signal."""

    def of(self, frames: Array) -> "Track":
        return Track._make(each[frames] for each in self)


class Score(NamedTuple):
    """The log-likelihood's slope in each sample's phase, and its curvature. Both are (F, M, N)."""

    slopes: Array
    curvatures: Array


def _score(residual: Array, expected: Array, precisions: Array, layout: Layout) -> Score:
    """The score of blocks whose noise has these `precisions`. The `residual` is already weighted by them."""
    rows = layout.grid.delay_bins
    e, s = (unpack(each[:, :, :rows], layout.blocks).astype(np.complex64) for each in (residual, expected))
    slopes, curvatures = np.zeros((2, len(e), rows, layout.blocks), np.float32)
    slopes[:, : e.shape[2]] = 2 * (e * s.conj()).imag.sum(axis=1)
    curvatures[:, : e.shape[2]] = 2 * ((s * s.conj()).real * unpack_real(precisions, layout.blocks)).sum(axis=1)
    return Score(slopes, curvatures)


def pilots_score(received: Array, response: Response, noise: Array, layout: Layout) -> Score:
    """The score of the pilots in the `received` blocks, given each frame's channel and noise variance."""
    precisions = per_frame(1 / noise).astype(np.float32)
    return _score(combine(received, precisions), response.apply(pilot_blocks(layout)), precisions, layout)


def symbols_score(symbols: Array, observed: Symbols, response: Response) -> Score:
    """The score of the decoder's extrinsic `symbols`. The equaliser's output is r, since its error is nearly white."""
    layout = observed.layout
    residual = combine(observed.packed, 1.0, symbols, -1.0)
    excess = powers(residual) - observed.packed_variances
    precisions = layout.data_mask / np.maximum(observed.packed_variances, _LEAST_VARIANCE)
    for _ in range(2):  # The symbols' own variance is the weighted mean of what the observations' does not explain.
        weights = np.square(precisions / precisions.max(axis=(2, 3), keepdims=True))
        variance = (weights * excess).sum(axis=(2, 3), keepdims=True) / weights.sum(axis=(2, 3), keepdims=True)
        precisions = layout.data_mask / (observed.packed_variances + np.maximum(variance, _LEAST_VARIANCE))
    means = layout.shared_variance(precisions, of_data=True)
    means = mean_over_rows(means) if layout.on_subcarriers else means
    score = _score(layout.to_blocks(combine(residual, precisions)), layout.to_blocks(symbols), means, layout)
    # The samples meet the phase when they arrive, which is the channel's mean delay later.
    delays = np.rint(response.tap_energies @ response.delays / np.maximum(response.energy, 1e-30)).astype(int)
    rows = (np.arange(layout.grid.delay_bins) - delays[:, None]) % layout.grid.delay_bins
    return Score._make(each[np.arange(delays.size)[:, None], rows] for each in score)


@kernel
def _invert(factor: Array, inverse: Array) -> None:
    """Fill in the band of a matrix's `inverse` from that of its Cholesky `factor`, by Takahashi's recursion.

    Both hold the entry of row c + i and column c at [c, i].
    """
    count, depth = factor.shape
    for c in range(count - 1, -1, -1):
        reach = min(depth, count - c)
        for i in range(reach - 1, -1, -1):
            entry = 0.0 if i else 1 / factor[c, 0]
            for k in range(1, reach):
                entry -= factor[c, k] * inverse[c + min(i, k), abs(i - k)]
            inverse[c, i] = entry / factor[c, 0]


def _variance_within(covariance: Array, length: int) -> float:
    """The phase's variance about its mean over `length` samples."""
    return float(2 * np.arange(length, 0, -1) @ (covariance[0] - covariance[:length]) / length**2)


def _precision(covariance: Array, count: int) -> Array:
    """The lower band of the inverse covariance of `count` values of the Yule-Walker model with these first lags."""
    size = covariance.size
    inverse = np.linalg.inv(scipy.linalg.toeplitz(covariance) + 1e-12 * covariance[0] * np.eye(size))
    innovation = inverse[-1] / math.sqrt(inverse[-1, -1])
    band = np.zeros((size, count))
    for row, column in zip(*np.tril_indices(size), strict=True):
        band[row - column, column] += inverse[row, column]
        band[row - column, column + 1 : column + 1 + count - size] += innovation[row] * innovation[column]
    return band


def _chirp_leak(oscillators: tuple[PhaseNoise, ...], layout: Layout) -> float:
    """The power that phase noise moves from a chirp's pilot to each of the empty symbols around it."""
    pilots = layout.on_grid
    if pilots is None or pilots.pattern != "chirp":
        return 0.0
    symbols = pilots.mask.sum() / np.count_nonzero(pilots.values)
    spacing_hz = layout.grid.subcarrier_spacing_hz if layout.footprint.block else layout.grid.doppler_bin_hz
    offsets_hz = spacing_hz * np.arange(2, max(symbols / 2, 3))  # The channel's estimate takes in the nearest ones.
    share = sum(np.mean(10 ** (each.level_dbc(offsets_hz) / 10)) for each in oscillators) * spacing_hz
    return float(share * pilots.amplitude**2)


class PhaseTracker:
    """It knows the oscillators' spectra. Unless `within_blocks`, it finds each block's common phase error alone."""

    def __init__(self, oscillators: tuple[PhaseNoise, ...], layout: Layout, within_blocks: bool) -> None:
        rows, period = layout.grid.delay_bins, layout.geometry.period
        lags = layout.grid.longest_frame + period * (_ORDER + 1)
        covariance = np.sum([covariances(each, lags, layout.grid.sample_rate_hz) for each in oscillators], axis=0)
        length = rows
        most = _LEFT_WITHIN * _variance_within(covariance, rows)
        while within_blocks and length * _MOST_SEGMENTS >= 2 * rows and _variance_within(covariance, length) > most:
            length = math.ceil(length / 2)
        segments = max(round(period / length), math.ceil(rows / length))  # A prefix has some that nothing observes.
        count = segments * layout.blocks
        self._segment_of = np.arange(rows)[:, None] // length + segments * np.arange(layout.blocks)
        of_data = self._segment_of[: layout.rows].ravel()
        self._data_shares = np.bincount(of_data, minlength=count) / of_data.size
        self._within = _variance_within(covariance, length)
        self._leak = 0.0 if within_blocks else _chirp_leak(oscillators, layout)
        steps = np.rint(np.arange(min(_ORDER + 1, count)) * period / segments).astype(int)
        near = np.arange(1 - length, length)
        self._band = _precision(covariance[np.abs(steps[:, None] + near)] @ (length - np.abs(near)) / length**2, count)

    def step(self, score: Score, last: Array | None) -> Track:
        """One Gauss-Newton step. The `score` is that of a signal without the `last` phases."""
        count = self._band.shape[1]
        slopes = score.slopes if last is None else score.slopes + score.curvatures * last
        phases, weights = (
            np.array([np.bincount(self._segment_of.ravel(), frame.ravel(), count) for frame in each])
            for each in (slopes, score.curvatures)
        )
        inverses = np.empty((len(phases), count, len(self._band)))
        for frame, inverse in enumerate(inverses):
            band = self._band.copy("F")
            band[0] += weights[frame]
            factor, phases[frame], _ = scipy.linalg.lapack.dpbsv(band, phases[frame], lower=True)
            _invert(factor.T, inverse)
        variances = inverses[..., 0]
        freedom = (variances * weights).sum(axis=1)
        in_data = self._within + (variances * self._data_shares).sum(axis=1)
        on_pilots = self._within + freedom / np.maximum(weights.sum(axis=1), 1e-30) + self._leak
        return Track(phases.astype(np.float32).take(self._segment_of, axis=1), in_data, on_pilots, freedom)


tracker_for = functools.lru_cache(maxsize=16)(PhaseTracker)
"""It gives the `PhaseTracker` of these arguments, which all batches share."""
