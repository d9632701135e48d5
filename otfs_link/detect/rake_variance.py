"""The variance of the noise plus interference (NPI) in the Rake's output.

The paper reads it off the residual. But decisions absorb much of the noise, so the residual reads low, by a
factor that depends on the constellation, the channel and the SNR. The calibrated estimate measures that factor:
the receiver makes a small *shadow* frame of its own symbols and noise, sends it through some blocks of the
channel that it knows, and detects it as it does the real frame. There, it knows the true error.
"""

import functools
from typing import NamedTuple

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import maximum, power, splat, total
from otfs_jit.memory import Array
from otfs_jit.vector_types import LANES
from otfs_link.channel.noise import add_noise, unit_noise
from otfs_link.channel.response import Response, Taps, tap_gain
from otfs_link.detect.rake import Rake, first_symbols, rake_from
from otfs_link.detect.rake_delay_time import LEAST_POWER
from otfs_link.detect.rake_options import RakeOptions
from otfs_link.waveform.planes import lane_mask, row_energies
from otfs_link.waveform.qam import Qam, map_bits, slice_planes
from otfs_link.waveform.row_fft import fft_rows, row_width

_SHADOW_BLOCKS = 16
_SHADOW_SEED = 3
_POOLED_SAMPLES = 16  # a row's residual power leans on the frame's as on this many more samples


@kernel
def _weigh_residual(taps: Taps, powers: Array, variances: Array) -> None:
    """variances[m] = sum over n and l of |nu_(m+l,l) / d_m|^2 powers[m + l]."""
    for m in range(variances.size):
        over_blocks = splat(0.0)
        for column in range(0, taps.b.shape[2], LANES):
            weighted = strength = splat(0.0)
            for tap in range(taps.delays.size):
                branch = power(tap_gain(taps, tap, m + taps.delays[tap], column))
                weighted += branch * powers[m + taps.delays[tap]]
                strength += branch
            inverse = 1.0 / maximum(strength, LEAST_POWER)
            over_blocks += weighted * inverse * inverse
        variances[m] = total(over_blocks)


def _through_combiner(response: Response, powers: Array, rows: int) -> Array:
    variances = np.empty(rows)
    _weigh_residual(response.taps, powers.astype(np.float32), variances)
    return variances / response.blocks


def printed_variances(residual: Array, response: Response, rows: int) -> Array:
    """The paper's `var_e_m`, (rows,)."""
    means = residual.sum(axis=2) / response.blocks
    powers = row_energies(residual) / response.blocks - np.square(means).sum(axis=1)
    return _through_combiner(response, np.maximum(powers, 0), rows)


def _pooled_variances(residual: Array, response: Response, rows: int) -> Array:
    energies = row_energies(residual)
    pooled = _POOLED_SAMPLES * energies[:rows].sum() / (rows * response.blocks)
    return _through_combiner(response, (energies + pooled) / (response.blocks + _POOLED_SAMPLES), rows)


class _ShadowFrame(NamedTuple):
    symbols: Array
    sent: Array
    noise: Array
    blocks: Array  # the real frame's blocks that it passes through
    lots: Array  # uniform numbers, which pick the errors that outlive decoding


@functools.lru_cache(maxsize=16)
def _shadow_frame(samples: int, rows: int, real_blocks: int, qam: Qam) -> _ShadowFrame:
    blocks = min(_SHADOW_BLOCKS, real_blocks)
    # One block from each stretch of the frame, at irregular places, lest they beat with a Doppler.
    offsets = np.arange(blocks) * 0.618 % 1 * (real_blocks // blocks)
    chosen = np.arange(blocks) * real_blocks // blocks + offsets.astype(int)
    rng, width = np.random.default_rng(_SHADOW_SEED), row_width(blocks)
    symbols = map_bits(rng.integers(-1, 1, (rows, qam.bits, width), np.int8), qam) * lane_mask(blocks, width)
    noise = unit_noise(rng, samples, blocks, width)
    return _ShadowFrame(symbols, fft_rows(symbols, blocks, inverse=True), noise, chosen, rng.random(symbols.shape))


class Calibration:
    """Shadows one frame's detection. Call `sweep` and `feed_back` in step with the real detector."""

    def __init__(self, response: Response, rows: int, qam: Qam, noise: float, options: RakeOptions) -> None:
        self._real, self._rows, self._qam, self._options = response, rows, qam, options
        self._frame = _shadow_frame(response.rows, rows, response.blocks, qam)
        self._response = response.of_blocks(self._frame.blocks)
        self._mask = lane_mask(self._response.blocks, self._response.width)
        self._received = add_noise(self._response.apply(self._frame.sent), self._frame.noise, noise)
        self._restart(first_symbols(self._received, self._response, rows, qam, noise, options.start))

    def _restart(self, symbols: Array) -> None:
        self._detector = rake_from(symbols, self._received, self._response, self._qam, self._options)

    def sweep(self) -> None:
        self._detector.sweep()

    def variances(self, detector: Rake) -> Array:
        """The mean square error of each row of the real detector's output, (rows,)."""
        error = row_energies(self._detector.combined - self._frame.symbols).sum() / self._response.blocks
        reading = _pooled_variances(self._detector.residual, self._response, self._rows).sum()
        if reading == 0:
            return np.full(self._rows, error / self._rows)
        return _pooled_variances(detector.residual, self._real, self._rows) * (error / reading)

    def feed_back(self, bit_error_rate: float) -> None:
        """Stand in for the decoder: put right enough of the shadow's decisions to leave this error rate."""
        symbols, decided = self._frame.symbols, slice_planes(self._detector.combined, self._qam) * self._mask
        wrong = np.count_nonzero(np.abs(decided - symbols) > self._qam.unit)
        allowed = bit_error_rate * self._rows * self._response.blocks * 2 * self._qam.axis_bits
        self._restart(np.where(self._frame.lots * wrong < allowed, decided, symbols))
