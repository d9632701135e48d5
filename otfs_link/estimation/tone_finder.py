"""The estimator `csi = "tone-finder"`, for one antenna. It is told the noise variance.

Pilots sample every tap once a block, (L, N). Each tone that `tones.py` finds in a tap's samples becomes a path.
"""

import functools
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.channel.paths import Paths
from otfs_link.dsp.column_fft import fft_columns
from otfs_link.dsp.planes import from_planes
from otfs_link.estimation.tones import find_tones
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.pilots import Embedded, OnGrid

_REAL_PARAMETERS = 3  # of a tone; each absorbs half a noise variance


class TonePaths(NamedTuple):
    paths: Paths
    error: float
    """The power that the estimate's error is expected to add to each received sample."""


class _TapSamples(NamedTuple):
    samples: Array  # (taps, N)
    noise: float
    times: Array  # q - l of each tap's sample in block 0
    averaged: int  # over how many samples of the block


def _sample_embedded(received: Array, layout: Layout, pilots: Embedded, noise: float) -> _TapSamples:
    row = pilots.pilot_rows[0]
    samples = from_planes(received[row : row + pilots.taps], layout.blocks) / pilots.amplitude
    return _TapSamples(samples, noise / pilots.amplitude**2, np.full(pilots.taps, layout.geometry.start + row), 1)


@functools.lru_cache(maxsize=8)
def _comb(pilots: OnGrid) -> tuple[Array, Array, Array]:
    """The pilots' subcarriers, the matrix from taps to those, and its least-squares inverse."""
    carriers = np.flatnonzero(pilots.heard[:, 0])
    forward = np.exp(-2j * np.pi * np.outer(carriers, np.arange(pilots.taps)) / pilots.values.shape[1])
    return carriers, forward, np.linalg.pinv(forward)


def _sample_comb(received: Array, layout: Layout, pilots: OnGrid, noise: float) -> _TapSamples:
    grid = layout.grid
    carriers, forward, inverse = _comb(pilots)
    sent = pilots.values[0, carriers]
    least_squares = from_planes(fft_columns(received, grid.delay_bins)[carriers], grid.doppler_bins) / sent
    samples = inverse @ least_squares
    noise = noise / abs(sent[0, 0]) ** 2
    if noise_energy := (carriers.size - pilots.taps) * grid.doppler_bins:
        # The data leak into the pilots. What no tap explains shows how much.
        noise = max(noise, float(np.sum(np.abs(least_squares - forward @ samples) ** 2)) / noise_energy)
    times = grid.guard + (grid.delay_bins - 1) / 2 - np.arange(pilots.taps)
    return _TapSamples(samples, noise * float(np.sum(np.abs(inverse) ** 2)) / pilots.taps, times, grid.delay_bins)


def estimate_paths(received: Array, layout: Layout, noise: float, max_doppler_bins: float) -> TonePaths:
    """From one antenna's planes. It knows the longest delay that the pilots allow for, and the highest Doppler."""
    period = layout.geometry.period
    pilots = layout.pilots
    if isinstance(pilots, Embedded):
        sampled = _sample_embedded(received, layout, pilots, noise)
    else:
        assert isinstance(pilots, OnGrid)
        sampled = _sample_comb(received, layout, pilots, noise)
    per_bin = 2 * np.pi / layout.grid.samples
    tones = find_tones(sampled.samples, sampled.noise, min(np.pi, per_bin * max_doppler_bins * period))
    tap, index = np.nonzero(np.arange(tones.gains.shape[1]) < tones.counts[:, None])
    rates = tones.rates[tap, index] / period
    middle = sampled.times[tap] + period * (layout.grid.doppler_bins - 1) / 2
    droop = np.sinc(rates * sampled.averaged / (2 * np.pi)) / np.sinc(rates / (2 * np.pi))
    gains = tones.gains[tap, index] * np.exp(-1j * rates * middle) / droop
    fitted = _REAL_PARAMETERS / 2 * tap.size * sampled.noise
    unexplained = np.sum(np.abs(tones.residual) ** 2) - (tones.residual.size * sampled.noise - fitted)
    paths = Paths(gains, tap, rates / per_bin) if tap.size else Paths([0], [0], [0])
    return TonePaths(paths, (fitted + max(unexplained, 0)) / layout.grid.doppler_bins)
