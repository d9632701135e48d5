"""The variance of the noise plus interference (NPI) in the Rake's output.

The paper reads it off the residual. But decisions absorb much of the noise, so the residual reads low, by a
factor that depends on the constellation, the channel and the SNR. The calibrated estimate measures that factor:
the receiver makes a small *shadow* frame of its own symbols and noise, sends it through some blocks of the
channel that it knows, and detects it as it does the real frame. There, it knows the true error.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import maximum, power, splat, total
from otfs_jit.memory import Array, empty, load, store
from otfs_jit.vector_types import LANES
from otfs_link.channel.propagation.noise import add_noise, unit_noise
from otfs_link.channel.propagation.response import Response, Taps, tap_gain
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.detection.frames import Seen
from otfs_link.detection.rake.delay_time import LEAST_POWER
from otfs_link.detection.rake.detector import Rake, first_symbols, rake_from
from otfs_link.detection.rake.options import RakeOptions
from otfs_link.dsp.planes import lane_mask, row_energies
from otfs_link.modulation.qam import Qam, map_bits, slice_planes
from otfs_link.waveform.layout import Layout

_SHADOW_BLOCKS = 16
_SHADOW_SEED = 3
_POOLED_SAMPLES = 16  # a row's residual power leans on the frame's as on this many more samples
_STRETCHES = 16  # of a block, within which the branches' weights are taken as constant


@kernel
def _weigh_residual(taps: Taps, powers: Array, stride: int, branches: Array, variances: Array) -> None:
    """variances[m] = sum over n and the branches of |nu_(m+l,l) / d_m|^2 powers[m + l], with nu every `stride` rows."""
    (frames, transmit, rows), receive, count = variances.shape, powers.shape[1], taps.delays.size
    for frame in range(frames):
        for layer in range(transmit):
            for first in range(0, rows, stride):
                stop = min(first + stride, rows)
                for branch in range(receive * count):
                    store(branches, 2 * LANES * branch, splat(0.0))
                for column in range(0, taps.b.shape[3], LANES):
                    strength = splat(0.0)
                    for branch in range(receive * count):
                        pair, tap = branch // count * transmit + layer, branch % count
                        nu = tap_gain(taps, frame, pair, tap, (first + stop) // 2 + taps.delays[tap], column, strength)
                        store(branches, (2 * branch + 1) * LANES, power(nu))
                        strength += power(nu)
                    inverse = 1.0 / maximum(strength, LEAST_POWER)
                    for at in range(0, 2 * LANES * receive * count, 2 * LANES):
                        store(branches, at, load(branches, at) + load(branches, at + LANES) * inverse * inverse)
                for branch in range(receive * count):
                    weight, delay = total(load(branches, 2 * LANES * branch)), taps.delays[branch % count]
                    for m in range(first, stop):
                        variances[frame, layer, m] += weight * powers[frame, branch // count, m + delay]


def _through_combiner(response: Response, powers: Array, rows: int, stride: int) -> Array:
    variances = np.zeros((response.frames, response.transmit, rows))
    _weigh_residual(
        response.taps, powers, stride, empty((response.receive * response.delays.size, 2, LANES)), variances
    )
    return variances / response.blocks


def printed_variances(residual: Array, response: Response, rows: int) -> Array:
    """The paper's `var_e_m`, beside the symbols."""
    means = residual.sum(axis=-1) / response.blocks
    powers = row_energies(residual) / response.blocks - np.square(means).sum(axis=-1)
    return _through_combiner(response, np.maximum(powers, 0), rows, 1)[..., None]


def _pooled_variances(residual: Array, response: Response, rows: int) -> Array:
    energies = row_energies(residual)
    pooled = _POOLED_SAMPLES * energies[..., :rows].sum(axis=-1, keepdims=True) / (rows * response.blocks)
    powers = (energies + pooled) / (response.blocks + _POOLED_SAMPLES)
    return _through_combiner(response, powers, rows, max(1, rows // _STRETCHES))


class _ShadowFrame(NamedTuple):
    layout: Layout
    symbols: Array
    sent: Array
    noise: Array
    blocks: Array  # the real frame's blocks that it passes through
    lots: Array  # uniform numbers, which pick the errors that outlive decoding


@functools.lru_cache(maxsize=16)
def _shadow_frame(real: Layout, receive: int, qam: Qam) -> _ShadowFrame:
    blocks = min(_SHADOW_BLOCKS, real.blocks)
    layout = Layout(real.waveform, dataclasses.replace(real.grid, doppler_bins=blocks), real.transmit)
    layout.rows = real.rows
    # One block from each stretch of the frame, at irregular places, lest they beat with a Doppler.
    offsets = np.arange(blocks) * 0.618 % 1 * (real.blocks // blocks)
    chosen = np.arange(blocks) * real.blocks // blocks + offsets.astype(int)
    rng, width = np.random.default_rng(_SHADOW_SEED), layout.width
    bits = rng.integers(-1, 1, (1, real.transmit, real.rows, qam.bits, width), np.int8)
    symbols = map_bits(bits, qam) * lane_mask(blocks, width)
    noise = unit_noise(rng.bit_generator.random_raw((1, receive, real.grid.delay_bins, width)), blocks)
    return _ShadowFrame(
        layout, symbols, layout.to_blocks(symbols), noise, chosen, rng.random(symbols.shape, np.float64)
    )


class Calibration:
    """Shadows the detection of a batch. Call `sweep` and `feed_back` in step with the real detector."""

    def __init__(self, seen: Seen, options: RakeOptions) -> None:
        self._frame, self._options = _shadow_frame(seen.layout, seen.response.receive, seen.qam), options
        self._follow(seen)
        self._detector = rake_from(first_symbols(self._seen, options.start), self._seen, options)

    def _follow(self, real: Seen) -> None:
        frame, whole = self._frame, self._frame.layout.blocks == real.layout.blocks
        spectra = real.spectra if whole else Spectra(real.response.of_blocks(frame.blocks))
        sent, noise = (np.repeat(each, real.noise.size, axis=0) for each in (frame.sent, frame.noise))
        received = add_noise(spectra.response.apply(sent), noise, real.noise)
        self._real, self._seen = real, Seen(received, spectra, real.noise, frame.layout, real.qam)

    def sweep(self, active: Array | None = None) -> None:
        self._detector.sweep(active)

    def variances(self, detector: Rake) -> Array:
        """The mean square error of each row of the real detector's output, beside its symbols."""
        rows, response = self._seen.layout.rows, self._seen.response
        error = (
            row_energies(self._detector.combined - self._frame.symbols).sum(axis=-1, keepdims=True) / response.blocks
        )
        reading = _pooled_variances(self._detector.residual, response, rows).sum(axis=-1, keepdims=True)
        real = _pooled_variances(detector.residual, self._real.response, rows)
        return np.where(reading > 0, real * (error / np.where(reading > 0, reading, 1)), error / rows)[..., None]

    def feed_back(self, going: Array, real: Seen, bit_error_rates: Array) -> None:
        """Go on with the frames `going`, which are `real`.

        Stand in for the decoder: put right enough of the shadow's decisions to leave these error rates.
        """
        (layout, symbols, *_, lots), qam = self._frame, real.qam
        decided = slice_planes(self._detector.combined[going], qam) * lane_mask(layout.blocks, layout.width)
        wrong = (np.abs(decided - symbols) > qam.unit).sum(axis=(1, 2, 3, 4), keepdims=True)
        allowed = bit_error_rates * layout.transmit * layout.rows * layout.blocks * 2 * qam.axis_bits
        if real is not self._real:
            self._follow(real)
        kept = lots * wrong < allowed.reshape(wrong.shape)
        self._detector = rake_from(np.where(kept, decided, symbols), self._seen, self._options)
