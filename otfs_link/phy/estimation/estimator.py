"""The estimators `csi = "basis-expansion"` and `"data-aided"`, which also estimate the noise variance.

The first fits the coefficients C of `basis.py` to the pilots, y = A C + noise, in a few steps of `fit.py`. Each also
takes the noise from what the fit leaves of y. The second goes on in each turbo iteration, with the decoder's soft
symbols as further rows of A. That is one step of approximate message passing (Donoho, Maleki and Montanari, 2009),
whose Onsager term gives each sample back what the fit took of its own noise.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from otfs_jit import Array, running_on, table, to_device, to_host, zeros
from otfs_link.ops.arrays import combine, pack_real, powers, row_energies, unpack_real
from otfs_link.ops.channel.response import Response
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.estimation.data_aided import DataPilots
from otfs_link.phy.estimation.fit import ChannelPrior, Fit, real_product
from otfs_link.phy.estimation.noise import noise_in_fades
from otfs_link.phy.estimation.pilot_patterns import PilotSamples, energies, pattern_kind, pilot_blocks
from otfs_link.phy.waveform.layout import Layout

_FIRST_STEPS = 7
_SHARPER = 0.6  # In each step the filter that parts the taps expects so much less of them to be unknown.
_NOISE_PRIOR = 1.0  # The last step's noise level, or the first guess if that is lower, counts as so many samples.
_POOLED_SAMPLES = 64  # The frame's mean residual counts as so many of a block's samples.
_LEAST_NOISE = 1e-6  # This share of the received power is the error of the basis's polynomials.
_WINDOW_ERROR = 3e-4  # The basis misses about this share of the channel's energy at a window's edges.
_LEAST_SHARE = 0.1  # This share of a noise always counts, since a difference of estimates may be negative.
_LEAST_UNDER_DATA = 0.3  # This is the same for a noise that is measured under the data.
_MOST_RISE = 1.2  # of that noise in a pass. It reads high where the decoder has found only the strong symbols.
_MOST_LEVERAGE = 0.9


class Estimate(NamedTuple):
    """The estimate for a batch, in the units of the received samples."""

    response: Response
    fit: Fit
    noise: Array
    block_errors: Array
    """The power that the estimate's error is expected to add to each received sample of a block, (F, N)."""
    data_share: Array
    """The soft symbols' share of the information behind each frame's `fit`."""
    onsager: Array | None = None
    """The Onsager term, as blocks. It is what the fit took out of each sample's own noise."""

    @property
    def error(self) -> Array:
        return self.block_errors.mean(axis=1)

    def of(self, frames: Array) -> "Estimate":
        """The estimate for the frames with these indices."""
        if len(frames) == len(self.noise):
            return self
        by_frame = self.noise[frames], self.block_errors[frames], self.data_share[frames]
        onsager = None if self.onsager is None else self.onsager[frames]
        return Estimate(self.response[frames], self.fit.of(frames), *by_frame, onsager)


def mean_powers(blocks: Array, samples: int) -> Array:
    """Each frame's energy at one antenna, divided by so many `samples`."""
    energies = to_host(row_energies(blocks).reshape(len(blocks), -1).sum(axis=1)).astype(float)
    return np.maximum(energies / (blocks.shape[1] * samples), 1e-24)


def _block_energies(blocks: Array, count: int) -> Array:
    """The energy of each of so many blocks at one antenna, (F, N)."""
    return unpack_real(powers(blocks), count).sum(axis=2).mean(axis=1).astype(float)


def _bounded(noise: Array, power: Array) -> Array:
    return np.minimum(np.maximum(noise, _LEAST_NOISE * power), power)


class Estimator:
    """It knows the longest delay, which the layout's pilots allow for, and the highest Doppler."""

    @running_on(None)
    def __init__(self, layout: Layout, max_doppler_bins: float) -> None:
        self.layout = layout
        self._pilots = pattern_kind(layout, max_doppler_bins)(layout, max_doppler_bins)
        self._basis = basis = self._pilots.basis
        self._prior = ChannelPrior(basis)
        self._data = DataPilots(basis)
        self._lies_among_data = bool(layout.pilots and layout.superimposed and layout.pilots.mask.all())
        self._at_nodes = basis.in_blocks((layout.rows - 1) / 2 * (1 + np.array([-1, 1]) / 3**0.5))

    @property
    @running_on(None)
    def unseen(self) -> float:
        """The share of a channel's power that its pilots leave unknown at an SNR of 40 dB, if all taps are alike."""
        unknown = self._pilots.unknown(np.full(1, 1 / math.prod(self._basis.shape[:2])), np.full(1, 1e-4))
        return float(np.vdot(unknown[0], self._basis.means_over(self.layout.rows)[1]))

    def likelihoods(self, candidates: list[Array]) -> Array:
        """The log-likelihoods (candidates, F) of several versions of the received blocks, if all taps are alike."""
        power = to_device(mean_powers(candidates[0], self.layout.grid.samples))
        samples = [self._pilots.observe(each) for each in candidates]
        least = np.stack([self._pilots.first_noise(each) for each in samples]).min(axis=0)
        noise, tap_power = _bounded(least, power), power / math.prod(self._basis.shape[:2])
        return to_host(np.stack([self._pilots.log_likelihood(each, tap_power, noise) for each in samples]))

    def paths(self, estimate: Estimate, frame: int) -> Paths:
        """One frame's channel, in the units of the true one, whose gains lack an antenna's share of the power."""
        gain = estimate.response.scale[frame] * self.layout.layers**0.5
        return self._basis.paths(to_host(estimate.fit.coefficients[frame]) * gain)

    def _steps(
        self, count: int, samples: PilotSamples, start: Fit | None, power: Array, of_data: tuple[Any, Any] = (0, 0)
    ) -> tuple[Fit, Array, Array]:
        """Return the fit after so many steps, the pilots' noise, and the data's share of the information.

        The `samples` are what the fit at the `start` has left. `of_data` are the soft symbols' A^H y and A^H A.
        """
        pilots, layers = self._pilots, self.layout.layers
        frames, receive = samples.values.shape[:2]
        shape = frames, receive, *self._basis.shape
        first = coefficients = zeros(shape, complex) if start is None else start.coefficients
        tap_power = np.maximum(pilots.tap_power(samples.values + pilots.predict(first)), 1e-9 * power)
        prior = self._prior.flat(tap_power * shape[3]) if start is None else start.prior
        noise = guess = _bounded(pilots.first_noise(samples), power)
        residual = samples.values
        for step in range(count):
            matched, pilots_gram = pilots.equations(residual, coefficients, noise, tap_power * _SHARPER**step)
            matched, gram = matched + of_data[0], pilots_gram + of_data[1]
            fit = self._prior.fit(matched, gram, prior, prunes=step > 0 or start is not None)
            if step == count - 1:
                fit = self._prior.with_tones(matched, gram, fit)
            coefficients, prior = fit.coefficients, fit.prior
            residual = samples.values - pilots.predict(coefficients - first)
            spent, all_spent = ((each @ fit.errors * fit.errors).sum(axis=(1, 2)) for each in (pilots_gram, gram))
            free = receive * np.maximum(pilots.samples - layers * spent, 0)
            left = samples.spare_energy + energies(residual) + _NOISE_PRIOR * np.minimum(guess, noise)
            noise = _bounded(left / (free + _NOISE_PRIOR), power)
        return fit, noise, 1 - spent / np.maximum(all_spent, 1e-30)

    def _estimate(self, fit: Fit, pilot_noise: Array, data_share: Array, unknown_data: Array, scale: Array) -> Estimate:
        """Detectors count interference apart, so the noise is what the pilots hear without what leaks into them."""
        layout = self.layout
        response = self._basis.response(fit.coefficients, scale)
        leak = self._pilots.leak(fit.coefficients, response, unknown_data)
        noise = to_host(np.maximum(pilot_noise - leak, _LEAST_SHARE * pilot_noise))
        errors = np.square(table(self._at_nodes) @ fit.errors[:, None]).sum(axis=3).mean(axis=1)
        least = _WINDOW_ERROR * response.energy[:, None] if layout.is_periodic else 0
        return Estimate(response, fit, noise, np.maximum(layout.layers * to_host(errors), least), to_host(data_share))

    def _noise_under_data(self, residual: Array, estimate: Estimate, unknown_data: Array) -> Array:
        """The noise in the `residual` of an `estimate`, which still holds about this share of the data's power."""
        layout = self.layout
        power = unknown_data * (layout.data_gain**2 * layout.is_data.sum() / layout.grid.samples)
        level = to_host(noise_in_fades(residual, estimate.response, power))
        return np.maximum(level - estimate.error, _LEAST_UNDER_DATA * level)

    def from_pilots(self, received: Array, scale: Array, steps: int = _FIRST_STEPS) -> Estimate:
        """The estimate from the pilots of the `received` blocks."""
        power = to_device(mean_powers(received, self.layout.grid.samples))
        found, all_unknown = self._steps(steps, self._pilots.observe(received), None, power), 0 * power + 1
        estimate = self._estimate(*found, all_unknown, scale)
        if not self._lies_among_data:
            return estimate
        residual = estimate.response.residual(received, pilot_blocks(self.layout))
        return estimate._replace(noise=self._noise_under_data(residual, estimate, all_unknown))

    def refined(self, last: Estimate, received: Array, symbols: Array, absorbed: Array | float = 0.0) -> Estimate:
        """One step of approximate message passing, with the decoder's `extrinsic_means` as `symbols`.

        A phase tracker has `absorbed` the noise of so many samples.
        """
        layout, rows = self.layout, self.layout.grid.delay_bins
        data, power = layout.data_blocks(symbols), to_device(mean_powers(received, layout.grid.samples))
        residual = last.response.residual(received, layout.sent_blocks(symbols))
        samples = self._pilots.observe(residual)
        if last.onsager is not None:
            residual += last.onsager
        sent, left = (_block_energies(each, layout.blocks) for each in (data, residual))
        counts = layout.is_data.sum(axis=0) if layout.footprint.block is True else layout.is_data.mean() * layout.rows
        certainty = np.minimum(sent.sum(axis=1) / (layout.is_data.sum() * layout.data_gain**2), 1)
        noise = (left + _POOLED_SAMPLES / rows * left.mean(axis=1, keepdims=True)) / (rows + _POOLED_SAMPLES)
        noise = np.maximum(noise, _LEAST_NOISE * power[:, None])
        if layout.footprint.block is True:
            # Neighbouring symbols then share their channel's error, and vague ones confirm it. So they count for less.
            noise = noise * np.maximum(counts * layout.data_gain**2 / (sent + 1e-9), 1)
        matched, gram = self._data.equations(data, residual, sent, noise)
        of_data = matched + real_product(last.fit.coefficients, gram), gram
        found = self._steps(1, samples, last.fit, power, of_data)
        estimate = self._estimate(*found, 1 - certainty, last.response.scale)
        if self._lies_among_data:
            measured = self._noise_under_data(residual, last, 1 - certainty)
            estimate = estimate._replace(noise=np.minimum(measured, _MOST_RISE * last.noise))
        leverage = estimate.block_errors * to_host(sent / noise) / np.maximum(counts, 1)
        leverage += np.c_[absorbed] / layout.is_data.sum()
        onsager = combine(residual, pack_real(np.minimum(leverage, _MOST_LEVERAGE))[:, None, None])
        return estimate._replace(onsager=onsager)


estimator_for = functools.lru_cache(maxsize=16)(Estimator)
"""It gives the `Estimator` of these arguments, which all batches share."""
