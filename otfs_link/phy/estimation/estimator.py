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

from otfs_jit import Array, aligned
from otfs_link.ops.planes import combine, per_frame, row_energies
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.channel.propagation.polynomials import shared_basis
from otfs_link.phy.channel.propagation.response import Response
from otfs_link.phy.estimation.data_aided import DataPilots
from otfs_link.phy.estimation.fit import Fit, NormalEquations, fit_rich
from otfs_link.phy.estimation.pilot_patterns import pilot_pattern
from otfs_link.phy.estimation.sparse import SparseModel
from otfs_link.phy.waveform.layout import Layout

_LEAST_NOISE = 1e-6  # relative to the received power: the error of the basis's polynomials
_GUESSED_NOISE = 0.1  # relative to the received power, where the pilots leave no sample to measure it on
_SETTLED = 1.25
_MOST_FITS = 8
_BY_CHANCE = 0.16  # that the noise lies above its bound: one standard deviation
_WINDOW_ERROR = 3e-4  # of the channel's energy: about what the basis misses of a window's edges
_LEAST_SHARE = 0.1  # of what the pilots receive, since a difference of two estimates may be negative
_SIGMAS = 3.0
_DISTRUST = 1.5  # vague symbols err more than their residual shows; their weight falls by this power of their energy


class FrameFit(NamedTuple):
    latest: Fit
    of_pilots: Fit
    pilot_noise: float
    """The noise on the pilots, with what leaks onto them."""
    data_share: float = 0.0
    """Of the information behind `latest`."""


class Estimate(NamedTuple):
    """Of a batch, in the units of the received samples."""

    response: Response
    fits: list[FrameFit]
    noise: Array
    error: Array
    """The power that the estimate's error is expected to add to each received sample."""
    onsager: Array | None = None
    """The Onsager term, as planes: what the fit took out of each sample's own noise."""

    def of(self, frames: Array) -> "Estimate":
        """By their indices."""
        if len(frames) == len(self.fits):
            return self
        onsager = None if self.onsager is None else self.onsager[frames]
        fits = [self.fits[frame] for frame in frames]
        return Estimate(self.response[frames], fits, self.noise[frames], self.error[frames], onsager)


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)


def mean_powers(planes: Array, samples: int) -> Array:
    """Of each frame, at one antenna."""
    return np.maximum(row_energies(planes).reshape(len(planes), -1).sum(axis=1) / (planes.shape[1] * samples), 1e-24)


class Estimator:
    """It is told the longest delay, which the layout's pilots allow for, and the highest Doppler.

    The paths are likely to keep within a `usual` share of that.
    """

    def __init__(self, layout: Layout, max_doppler_bins: float, usual: float = 1.0) -> None:
        assert layout.pilots is not None
        self.layout = layout
        self._taps = layout.pilots.taps
        self._data_symbols = int(layout.is_data.sum())
        self._pilots = pilot_pattern(layout, max_doppler_bins)
        self._basis = basis = self._pilots.basis
        self._usual_band = basis.band_of(usual)
        self._terms = shared_basis(np.arange(self._taps), basis.polynomials.T)
        means, self._gram = basis.over(0, layout.grid.delay_bins)
        self._changes = self._gram - means.T @ means / layout.blocks
        self._sparse = SparseModel(basis, (layout.rows - 1) / 2 if self._pilots.row is None else self._pilots.row)

    @functools.cached_property
    def _data(self) -> DataPilots:
        return DataPilots(self.layout, self._basis, self._taps)

    def paths(self, estimate: Estimate, frame: int) -> Paths:
        """In the units of the true channel, whose gains do not include an antenna's share of the power."""
        gain = estimate.response.scale[frame] * self.layout.transmit**0.5
        return self._basis.paths(estimate.fits[frame].latest.coefficients * gain)

    def _estimate(self, fits: list[FrameFit], leak: Array | float, scale: Array) -> Estimate:
        """`leak` is the share of the inter-carrier interference that the pilots receive. Detectors count that apart."""
        coefficients = np.stack([fit.latest.coefficients for fit in fits])
        terms = self._basis.terms(coefficients)
        pilot_noise = np.array([fit.pilot_noise for fit in fits])
        b = aligned(terms).reshape(*terms.shape[:3], -1, 2, self.layout.width)
        response = Response(self._terms, b, self.layout.geometry, scale)
        changes = (coefficients @ self._changes * coefficients.conj()).real.reshape(len(fits), -1).sum(axis=1)
        if response.isi_rows and response.geometry.is_guarded:
            # What the block before brings, and as much that is missing of this one.
            changes += 2 * response.isi_power.sum(axis=(1, 2)).mean(axis=-1) / self.layout.grid.delay_bins
        noise = np.maximum(pilot_noise - leak * changes / response.receive, _LEAST_SHARE * pilot_noise)
        error = self.layout.transmit * np.array([np.vdot(fit.latest.covariance, self._gram) for fit in fits])
        least = _WINDOW_ERROR * response.energy if self.layout.is_periodic else 0
        return Estimate(response, fits, noise, np.maximum(error, least))

    def _pilot_noise(self, residual: Array, noise_energy: float, freedom: float, power: float) -> float:
        """What a fit leaves of the pilots' samples, over the degrees of freedom that it leaves them."""
        free = max(self._pilots.samples - self.layout.transmit * freedom, 0) * len(residual)
        guessed = max(1 - free, 0) * _GUESSED_NOISE * power
        return min(max((noise_energy + _energy(residual) + guessed) / max(free, 1), _LEAST_NOISE * power), power)

    def _first_noise(self, values: Array, noise_energy: float, power: float) -> float:
        return min(max(self._pilots.first_noise(values, noise_energy), _LEAST_NOISE * power), power)

    def _fit_pilots(self, values: Array, noise_energy: float, power: float) -> FrameFit:
        """The fit needs the noise level, and shows it. They take turns until it settles.

        What a fit misses passes for noise, and the next would then miss more. So the first level bounds the others.
        """
        pilots = self._pilots
        known = None
        assumed = self._first_noise(values, noise_energy, power)
        quiet = max(len(values) * pilots.quiet_samples, 0.1)  # fewer set no bound either
        most = assumed * quiet / scipy.special.gammaincinv(quiet, _BY_CHANCE)
        for _ in range(_MOST_FITS):
            equations = pilots.equations(values, assumed, known.profile if known else None)
            fit = fit_rich(equations, self._basis, known, self._usual_band)
            is_draft = pilots.taps_overlap and known is None
            known = fit.statistics
            noise = self._pilot_noise(values - pilots.predict(fit.coefficients), noise_energy, fit.freedom, power)
            if 1 / _SETTLED < min(noise, most) / assumed < _SETTLED and not is_draft:
                break
            assumed = min(noise, most)
        if pilots.row is not None:
            fit = self._sparse.better(equations, fit)
        return FrameFit(fit, fit, noise)

    def from_pilots(self, received: Array, scale: Array) -> Estimate:
        powers = mean_powers(received, self.layout.grid.samples)
        fits = list(map(self._fit_pilots, *self._pilots.observe(received), powers))
        return self._estimate(fits, sum(self._pilots.leaks), scale)

    def _draft(self, values: Array, noise_energy: float, power: float) -> FrameFit:
        noise = self._first_noise(values, noise_energy, power)
        matched, gram, _ = self._pilots.equations(values, noise, None)
        covariance = np.linalg.inv(gram + np.eye(len(gram)) * (self._taps * self.layout.transmit / power))
        fit = Fit(matched @ covariance, covariance * self._taps, 0.0, None)  # type: ignore[arg-type]
        return FrameFit(fit, fit, noise)

    def draft(self, received: Array, scale: Array) -> Estimate:
        """A quick estimate that learns no statistics: it takes all taps as equally strong."""
        powers = mean_powers(received, self.layout.grid.samples)
        return self._estimate(list(map(self._draft, *self._pilots.observe(received), powers)), 0.0, scale)

    def _fit_both(
        self,
        pilot_distortion: float,
        last: FrameFit,
        of_data: NormalEquations,
        residual: Array,
        noise_energy: float,
        power: float,
    ) -> FrameFit:
        """`residual` and `noise_energy` are the `PilotSamples` of the `last` fit's residual."""
        pilots = self._pilots
        latest = last.latest
        first = last.of_pilots
        first_residual = residual + pilots.predict(latest.coefficients - first.coefficients)
        pilot_noise = min(
            self._pilot_noise(residual, noise_energy, latest.freedom * (1 - last.data_share), power),
            self._pilot_noise(first_residual, noise_energy, first.freedom, power),
        )
        of_pilots = pilots.equations_near(residual, latest.coefficients, pilot_noise)
        both = NormalEquations(of_pilots.matched + of_data.matched, of_pilots.gram + of_data.gram)
        fit = fit_rich(both, self._basis, latest.statistics)
        share = np.trace(of_data.gram) / np.trace(both.gram)
        if latest.is_sparse or (pilots.row is None and latest is first):
            fit = self._sparse.better(both, fit)
        # Wrong symbols can mislead the fit. If it suits the pilots worse than chance allows, go only part of the way.
        step = fit.coefficients - first.coefficients
        expected = first.freedom * share * len(residual) * self.layout.transmit
        if pilot_distortion:
            expected += pilot_distortion * _energy(pilots.predict(first.coefficients)) / pilot_noise
        excess = (_energy(first_residual - pilots.predict(step)) - _energy(first_residual)) / pilot_noise
        if excess > expected + _SIGMAS * (math.sqrt(expected) + 1):
            taken = expected / excess
            covariance = first.covariance + taken * (fit.covariance - first.covariance)
            fit = fit._replace(coefficients=first.coefficients + taken * step, covariance=covariance)
            share = share * taken
        return FrameFit(fit, first, pilot_noise, share)

    def refined(
        self, last: Estimate, received: Array, symbols: Array, pilot_distortion: Array | float = 0.0,
        absorbed: Array | float = 0.0,
    ) -> Estimate:  # fmt: skip
        """One step of approximate message passing, from the decoder's `extrinsic_means`.

        An amplifier distorts that share of the pilots. A phase tracker has `absorbed` so many samples' noise.
        """
        layout = self.layout
        data = layout.to_blocks(symbols)
        residual = last.response.residual(received, layout.sent_blocks(symbols))
        pilots_residual = self._pilots.observe(residual)
        powers = mean_powers(received, layout.grid.samples)
        if last.onsager is not None:
            residual += last.onsager
        energies = mean_powers(symbols, 1)
        unexplained = np.maximum(mean_powers(residual, layout.grid.samples), _LEAST_NOISE * powers)
        unexplained /= np.minimum(energies / self._data_symbols, 1) ** _DISTRUST
        starts = (fit.latest.coefficients for fit in last.fits)
        of_data = map(self._data.equations, self._data.correlations(data, residual), starts, energies, unexplained)
        fits = list(
            map(
                self._fit_both,
                np.broadcast_to(pilot_distortion, powers.shape),
                last.fits,
                of_data,
                *pilots_residual,
                powers,
            )
        )
        estimate = self._estimate(
            fits, self._pilots.leaks[0] * np.maximum(1 - energies / self._data_symbols, 0), last.response.scale
        )
        freedom = np.array([fit.latest.freedom * fit.data_share for fit in fits]) * layout.transmit
        leverage = (freedom + absorbed) / self._data_symbols
        return estimate._replace(onsager=combine(residual, per_frame(np.minimum(leverage, 0.9))))


@functools.lru_cache(maxsize=16)
def estimator_for(layout: Layout, max_doppler_bins: float, usual: float = 1.0) -> Estimator:
    return Estimator(layout, max_doppler_bins, usual)
