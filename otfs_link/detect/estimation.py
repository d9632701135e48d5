"""Channel estimates from pilots. Both waveforms sample every tap once a block, then share one estimator."""

import functools
from typing import NamedTuple

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.paths import Paths
from otfs_link.detect.tones import find_tones
from otfs_link.waveform.column_fft import fft_columns
from otfs_link.waveform.layout import Layout, OfdmLayout, OtfsLayout
from otfs_link.waveform.planes import from_planes

_REAL_PARAMETERS = 3  # of a tone; each absorbs half a noise variance


class Estimate(NamedTuple):
    paths: Paths
    error: float
    """The power that the estimate's error is expected to add to each received sample."""


class _Soundings(NamedTuple):
    samples: Array  # (taps, N)
    noise: float
    times: Array  # q - l of each tap's sample in block 0
    averaged: int  # over how many samples of the block


def _sound_otfs(received: Array, layout: OtfsLayout, noise: float) -> _Soundings:
    echoes = received[layout.pilot_row : layout.pilot_row + layout.pilot_taps]
    samples = from_planes(echoes, layout.grid.doppler_bins) / layout.pilot_amplitude
    return _Soundings(samples, noise / layout.pilot_amplitude**2, np.full(layout.pilot_taps, layout.pilot_row), 1)


@functools.lru_cache(maxsize=8)
def _comb(layout: OfdmLayout) -> tuple[Array, Array]:
    """The matrix from taps to pilot subcarriers, and its least-squares inverse."""
    turns = np.outer(layout.pilot_carriers, np.arange(layout.pilot_taps)) / layout.grid.delay_bins
    forward = np.exp(-2j * np.pi * turns)
    return forward, np.linalg.pinv(forward)


def _sound_ofdm(received: Array, layout: OfdmLayout, noise: float) -> _Soundings:
    grid, (forward, inverse) = layout.grid, _comb(layout)
    carriers = fft_columns(received, grid.delay_bins)[layout.pilot_carriers]
    seen = from_planes(carriers, grid.doppler_bins) * layout.pilots.conj()
    samples = inverse @ seen
    if spare := (grid.guard - layout.pilot_taps) * grid.doppler_bins:
        # The data leak into the pilots. What no tap explains shows how much.
        noise = max(noise, float(np.sum(np.abs(seen - forward @ samples) ** 2)) / spare)
    times = grid.guard + (grid.delay_bins - 1) / 2 - np.arange(layout.pilot_taps)
    return _Soundings(samples, noise * float(np.sum(np.abs(inverse) ** 2)) / layout.pilot_taps, times, grid.delay_bins)


def estimate_channel(received: Array, layout: Layout, noise: float, max_doppler_bins: float) -> Estimate:
    """It knows only the longest delay, which the layout's pilots allow for, and the highest Doppler."""
    grid, period = layout.grid, layout.timing.period
    if isinstance(layout, OtfsLayout):
        soundings = _sound_otfs(received, layout, noise)
    else:
        assert isinstance(layout, OfdmLayout)
        soundings = _sound_ofdm(received, layout, noise)
    per_bin = 2 * np.pi / grid.samples
    tones = find_tones(soundings.samples, soundings.noise, min(np.pi, per_bin * max_doppler_bins * period))
    tap, index = np.nonzero(np.arange(tones.gains.shape[1]) < tones.counts[:, None])
    rates = tones.rates[tap, index] / period
    middle = soundings.times[tap] + period * (grid.doppler_bins - 1) / 2
    droop = np.sinc(rates * soundings.averaged / (2 * np.pi)) / np.sinc(rates / (2 * np.pi))
    gains = tones.gains[tap, index] * np.exp(-1j * rates * middle) / droop
    absorbed = _REAL_PARAMETERS / 2 * tap.size * soundings.noise
    unexplained = np.sum(np.abs(tones.left) ** 2) - (tones.left.size * soundings.noise - absorbed)
    paths = Paths(gains, tap, rates / per_bin) if tap.size else Paths([0], [0], [0])
    return Estimate(paths, (absorbed + max(unexplained, 0)) / grid.doppler_bins)
