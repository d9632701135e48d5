"""The estimators `csi = "basis-expansion"` and `"data-aided"`, which also estimate the noise variance.

The first fits the coefficients C of `basis.py` to the pilots, y = A C + noise. The second fits them again in each turbo
iteration, with the decoder's soft symbols as further rows of A. That is one step of approximate message passing
(Donoho, Maleki and Montanari, 2009), whose Onsager term gives each sample back what the fit took of its own noise.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.ops.arrays import combine, per_frame, row_energies
from otfs_link.ops.channel.response import Response
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.estimation.data_aided import DataPilots
from otfs_link.phy.estimation.fit import Fit, Gram, NormalEquations, energy, lmmse_fit
from otfs_link.phy.estimation.pilot_patterns import PilotSamples, pilot_pattern
from otfs_link.phy.estimation.sparse import SparseModel
from otfs_link.phy.waveform.layout import Layout

_LEAST_NOISE = 1e-6  # This share of the received power is the error of the basis's polynomials.
_GUESSED_NOISE = 0.1  # This share of the received power is assumed where the pilots leave no sample to measure it on.
_SETTLED = 1.25  # The noise level has settled when a fit changes it by less than this factor.
_MOST_FITS = 8
_BY_CHANCE = 0.16  # The noise lies above its bound with this probability, which is that of one standard deviation.
_WINDOW_ERROR = 3e-4  # The basis misses about this share of the channel's energy at a window's edges.
_LEAST_SHARE = 0.1  # This share of the pilots' noise always counts, since a difference of estimates may be negative.
_SIGMAS = 3.0
_DISTRUST = 1.5  # Vague symbols err more than their residual shows. Their weight falls by this power of their energy.


class FrameFit(NamedTuple):
    latest: Fit
    of_pilots: Fit
    pilot_noise: float
    """The noise on the pilots, with what leaks onto them."""
    data_share: float = 0.0
    """The soft symbols' share of the information behind `latest`."""


class Estimate(NamedTuple):
    """The estimate for a batch, in the units of the received samples."""

    response: Response
    fits: list[FrameFit]
    noise: Array
    error: Array
    """The power that the estimate's error is expected to add to each received sample."""
    onsager: Array | None = None
    """The Onsager term, as blocks. It is what the fit took out of each sample's own noise."""

    def of(self, frames: Array) -> "Estimate":
        """The estimate for the frames with these indices."""
        if len(frames) == len(self.fits):
            return self
        onsager = None if self.onsager is None else self.onsager[frames]
        fits = [self.fits[frame] for frame in frames]
        return Estimate(self.response[frames], fits, self.noise[frames], self.error[frames], onsager)


def mean_powers(blocks: Array, samples: int) -> Array:
    """Each frame's energy at one antenna, divided by so many `samples`."""
    return np.maximum(row_energies(blocks).reshape(len(blocks), -1).sum(axis=1) / (blocks.shape[1] * samples), 1e-24)


def _bounded(noise: float, samples: PilotSamples) -> float:
    return min(max(noise, _LEAST_NOISE * samples.power), samples.power)


class Estimator:
    """It knows the longest delay, which the layout's pilots allow for, and the highest Doppler.

    The paths are likely to keep within a `usual` share of that Doppler.
    """

    def __init__(self, layout: Layout, max_doppler_bins: float, usual: float = 1.0) -> None:
        self.layout = layout
        self._data_symbols = int(layout.is_data.sum())
        self._pilots = pilot_pattern(layout, max_doppler_bins)
        self._basis = basis = self._pilots.basis
        self._usual_band = basis.band_of(usual)
        # As quadratic forms in a tap's coefficients, these give its power, and that of its change within the blocks.
        means, self._power_form = basis.means_over(layout.grid.delay_bins)
        self._change_form = self._power_form - means.T @ means / layout.blocks
        self._sparse = SparseModel(basis, (layout.rows - 1) / 2 if self._pilots.row is None else self._pilots.row)

    @functools.cached_property
    def _data(self) -> DataPilots:
        return DataPilots(self._basis)

    def paths(self, estimate: Estimate, frame: int) -> Paths:
        """One frame's channel, in the units of the true one, whose gains lack an antenna's share of the power."""
        gain = estimate.response.scale[frame] * self.layout.layers**0.5
        return self._basis.paths(estimate.fits[frame].latest.coefficients * gain)

    def _observe(self, blocks: Array, received: Array) -> list[PilotSamples]:
        """What the pilots show of each frame's `blocks`, which are the `received` ones or their residual."""
        return list(map(PilotSamples, *self._pilots.observe(blocks), mean_powers(received, self.layout.grid.samples)))

    def _estimate(self, fits: list[FrameFit], leak: Array | float, scale: Array) -> Estimate:
        """`leak` is the share of the inter-carrier interference that the pilots receive. Detectors count that apart."""
        coefficients = np.stack([fit.latest.coefficients for fit in fits])
        response = self._basis.response(coefficients, scale)
        changes = (coefficients @ self._change_form * coefficients.conj()).real.reshape(len(fits), -1).sum(axis=1)
        if response.isi_rows and response.geometry.is_guarded:
            # The block before brings this power, and as much is missing of this one.
            changes += 2 * response.isi_power.sum(axis=(1, 2)).mean(axis=-1) / self.layout.grid.delay_bins
        pilot_noise = np.array([fit.pilot_noise for fit in fits])
        noise = np.maximum(pilot_noise - leak * changes / response.receive, _LEAST_SHARE * pilot_noise)
        error = self.layout.layers * np.array([np.vdot(fit.latest.covariance, self._power_form) for fit in fits])
        least = _WINDOW_ERROR * response.energy if self.layout.is_periodic else 0
        return Estimate(response, fits, noise, np.maximum(error, least))

    def _pilot_noise(self, samples: PilotSamples, residual: Array, freedom: float) -> float:
        """The energy that a fit leaves of the pilots' samples, over the degrees of freedom that it leaves them."""
        free = max(self._pilots.samples - self.layout.layers * freedom, 0) * len(residual)
        guessed = max(1 - free, 0) * _GUESSED_NOISE * samples.power
        return _bounded((samples.noise_energy + energy(residual) + guessed) / max(free, 1), samples)

    def _fit_pilots(self, samples: PilotSamples) -> FrameFit:
        """The fit needs the noise level, and shows it. They take turns until it settles.

        What a fit misses passes for noise, and the next would then miss more. So the first level bounds the others.
        """
        pilots = self._pilots
        assumed = _bounded(pilots.first_noise(samples), samples)
        quiet = max(len(samples.values) * pilots.quiet_samples, 0.1)  # Fewer samples would set no bound either.
        most = assumed * quiet / scipy.special.gammaincinv(quiet, _BY_CHANCE)
        earlier = None
        for _ in range(_MOST_FITS):
            equations = pilots.equations(samples.values, assumed, earlier)
            fit = lmmse_fit(equations, earlier, self._usual_band)
            noise = self._pilot_noise(samples, samples.values - pilots.predict(fit.coefficients), fit.freedom)
            is_rough = pilots.taps_overlap and earlier is None
            if 1 / _SETTLED < min(noise, most) / assumed < _SETTLED and not is_rough:
                break
            earlier, assumed = fit, min(noise, most)
        if pilots.row is not None:
            fit = self._sparse.better(equations, fit)
        return FrameFit(fit, fit, noise)

    def from_pilots(self, received: Array, scale: Array) -> Estimate:
        """The estimate from the pilots of the `received` blocks."""
        fits = [self._fit_pilots(samples) for samples in self._observe(received, received)]
        return self._estimate(fits, self._pilots.leak_from_data + self._pilots.leak_from_pilots, scale)

    def draft(self, received: Array, scale: Array) -> Estimate:
        """A quick estimate from the pilots that learns no statistics. It takes all taps as equally strong."""
        transmit, taps, size = self._basis.shape
        fits = []
        for samples in self._observe(received, received):
            noise = _bounded(self._pilots.first_noise(samples), samples)
            matched, gram, _ = self._pilots.equations(samples.values, noise, None)
            covariance = np.linalg.inv(gram.matrix / noise + np.eye(size) * (transmit * taps / samples.power))
            fit = Fit(matched @ (covariance / noise), covariance * taps)
            fits.append(FrameFit(fit, fit, noise))
        return self._estimate(fits, 0.0, scale)

    def _fit_both(self, last: FrameFit, left: PilotSamples, matched: Array, gram: Array, distortion: float) -> FrameFit:
        """Fit the pilots and the soft symbols of one frame together.

        The `last` fit has `left` this of the pilots. `matched` is the symbols' A^H of its residual, and `gram` their
        A^H A, both over their noise. An amplifier turns a share of the pilots' power into `distortion`.
        """
        pilots = self._pilots
        latest, first, _, data_share = last
        first_residual = left.values + pilots.predict(latest.coefficients - first.coefficients)
        noise = min(
            self._pilot_noise(left, left.values, latest.freedom * (1 - data_share)),
            self._pilot_noise(left, first_residual, first.freedom),
        )
        of_pilots = pilots.equations_near(left.values, latest.coefficients, noise)
        whole_gram = Gram(of_pilots.gram.matrix / noise + gram, self._basis.bands)
        both = NormalEquations(of_pilots.matched / noise + matched + latest.coefficients @ gram, whole_gram, 1.0)
        fit = lmmse_fit(both, latest)
        share = np.trace(gram) / np.trace(whole_gram.matrix)
        if latest.is_sparse or (pilots.row is None and latest is first):
            fit = self._sparse.better(both, fit)
        # Wrong symbols can mislead the fit. If it suits the pilots worse than chance allows, go only part of the way.
        step = fit.coefficients - first.coefficients
        expected = first.freedom * share * len(left.values) * self.layout.layers
        expected += distortion * energy(pilots.predict(first.coefficients)) / noise
        excess = (energy(first_residual - pilots.predict(step)) - energy(first_residual)) / noise
        if excess > expected + _SIGMAS * (math.sqrt(expected) + 1):
            taken = expected / excess
            covariance = first.covariance + taken * (fit.covariance - first.covariance)
            fit = fit._replace(coefficients=first.coefficients + taken * step, covariance=covariance)
            share *= taken
        return FrameFit(fit, first, noise, share)

    def refined(
        self, last: Estimate, received: Array, symbols: Array, pilot_distortion: Array | float = 0.0,
        absorbed: Array | float = 0.0,
    ) -> Estimate:  # fmt: skip
        """One step of approximate message passing, with the decoder's `extrinsic_means` as `symbols`.

        `pilot_distortion` is the share of the pilots' power that an amplifier distorts. A phase tracker has `absorbed`
        the noise of so many samples.
        """
        layout = self.layout
        residual = last.response.residual(received, layout.sent_blocks(symbols))
        of_pilots = self._observe(residual, received)
        if last.onsager is not None:
            residual += last.onsager
        certainty = mean_powers(symbols, self._data_symbols)
        least = _LEAST_NOISE * np.array([samples.power for samples in of_pilots])
        noise = np.maximum(mean_powers(residual, layout.grid.samples), least) / np.minimum(certainty, 1) ** _DISTRUST
        matched = self._data.correlations(layout.to_blocks(symbols), residual) / noise.reshape(-1, 1, 1, 1, 1)
        grams = np.multiply.outer(certainty * self._data_symbols / noise, self._data.gram)
        distortions = np.broadcast_to(pilot_distortion, noise.shape)
        fits = list(map(self._fit_both, last.fits, of_pilots, matched, grams, distortions))
        leak = self._pilots.leak_from_data * np.maximum(1 - certainty, 0)
        freedom = np.array([fit.latest.freedom * fit.data_share for fit in fits]) * layout.layers
        onsager = combine(residual, per_frame(np.minimum((freedom + absorbed) / self._data_symbols, 0.9)))
        return self._estimate(fits, leak, last.response.scale)._replace(onsager=onsager)


estimator_for = functools.lru_cache(maxsize=16)(Estimator)
"""It gives the `Estimator` of these arguments, which all batches share."""
