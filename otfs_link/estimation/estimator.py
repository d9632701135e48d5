"""The channel and the noise level of each frame: from the pilots, and then again with the decoder's soft symbols."""

import functools
from typing import NamedTuple

import numpy as np

from otfs_jit.memory import Array, aligned
from otfs_link.channel.expansion import shared_basis
from otfs_link.channel.paths import Paths
from otfs_link.channel.response import Response
from otfs_link.estimation.fit import Evidence, Fit, fit_rich
from otfs_link.estimation.soft_pilots import DataSounder, extrinsic_symbols
from otfs_link.estimation.sounders import sounder_for
from otfs_link.estimation.sparse import SparseModel
from otfs_link.waveform.demapper import Soft
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.planes import combine, per_frame, row_energies

_LEAST_NOISE = 1e-6  # beside the received power: the error of the basis's polynomials
_SETTLED, _MOST_FITS = 1.25, 8
_LEAST_SHARE = 0.1  # of what the pilots hear, since a difference of two estimates may be negative


class Estimate(NamedTuple):
    """Of a batch, in the units of the received samples."""

    response: Response
    fits: list[Fit]
    noise: Array
    error: Array
    """The power that the estimate's error is expected to add to each received sample."""
    absorbed: Array | None = None
    """Planes: what the fit took out of each sample's own noise. A detector must have it back."""

    def of(self, frames: Array | slice) -> "Estimate":
        fits = [self.fits[i] for i in np.arange(len(self.fits))[frames]]
        absorbed = None if self.absorbed is None else self.absorbed[frames]
        return Estimate(self.response.of(frames), fits, self.noise[frames], self.error[frames], absorbed)


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)


def _mean_powers(planes: Array, samples: int) -> Array:
    """Of each frame, at one antenna."""
    return row_energies(planes).reshape(len(planes), -1).sum(axis=1) / (planes.shape[1] * samples)


class Estimator:
    """It is told the longest delay, which the layout's pilots allow for, and the highest Doppler."""

    def __init__(self, layout: Layout, max_doppler_bins: float) -> None:
        assert layout.pilots is not None
        self._layout, self._taps = layout, layout.pilots.taps
        self._pilots = sounder_for(layout, max_doppler_bins)
        self._basis = basis = self._pilots.basis
        self._terms = shared_basis(np.arange(self._taps), basis.polynomials.T)
        means, self._gram = basis.over(0, layout.grid.delay_bins)
        self._changes = self._gram - means.T @ means / layout.blocks
        self._sparse = SparseModel(basis, (layout.rows - 1) / 2 if self._pilots.row is None else self._pilots.row)

    @functools.cached_property
    def _data(self) -> DataSounder:
        return DataSounder(self._layout, self._basis, self._taps)

    def paths(self, estimate: Estimate, frame: int) -> Paths:
        """In the units of the true channel, whose gains do not include an antenna's share of the power."""
        gain = estimate.response.scale[frame] * self._layout.transmit**0.5
        return self._basis.paths(estimate.fits[frame].coefficients * gain)

    def _least_noise(self, received: Array) -> Array:
        return np.maximum(_LEAST_NOISE * _mean_powers(received, self._layout.grid.samples), 1e-30)

    def _heard_noise(self, left: Array, spare: float, fit: Fit) -> float:
        """What the fit leaves of the pilots' samples, over the degrees of freedom that it leaves them."""
        free = max(self._pilots.samples - self._layout.transmit * fit.freedom * fit.pilot_share, 0.5)
        return (spare + _energy(left)) / (free * len(left))

    def _fit_pilots(self, values: Array, spare: float, least: float) -> tuple[Fit, float]:
        """The fit needs the noise level, and shows it. They take turns until it settles."""
        pilots, known = self._pilots, None
        noise = max(pilots.first_noise(values, spare), least)
        for _ in range(_MOST_FITS):
            evidence = pilots.evidence(values, noise, known.profile if known else None)
            fit, is_draft = fit_rich(evidence, self._basis, known), pilots.taps_overlap and known is None
            assumed, known = noise, fit.statistics
            noise = max(self._heard_noise(values - pilots.predict(fit.coefficients), spare, fit), least)
            if 1 / _SETTLED < noise / assumed < _SETTLED and not is_draft:
                break
        return fit if pilots.row is None else self._sparse.better(evidence, fit), noise

    def _estimate(self, fits: list[Fit], heard: Array, leak: Array | float, scale: Array) -> Estimate:
        """`leak` is the share of the inter-carrier interference in `heard`. Detectors count that themselves."""
        layout, coefficients = self._layout, np.stack([fit.coefficients for fit in fits])
        terms = self._basis.terms(coefficients)
        b = aligned(terms).reshape(*terms.shape[:3], -1, 2, layout.width)
        response = Response(self._terms, b, layout.grid.delay_bins, layout.blocks, layout.seam, scale)
        changes = (coefficients @ self._changes * coefficients.conj()).real.reshape(len(fits), -1).sum(axis=1)
        noise = np.maximum(heard - leak * changes / response.receive, _LEAST_SHARE * heard)
        error = layout.transmit * np.array([np.vdot(fit.covariance, self._gram) for fit in fits])
        return Estimate(response, fits, noise, np.maximum(error, 0))

    def from_pilots(self, received: Array, scale: Array) -> Estimate:
        fits, heard = zip(
            *map(self._fit_pilots, *self._pilots.observe(received), self._least_noise(received)), strict=True
        )
        return self._estimate(list(fits), np.array(heard), sum(self._pilots.leaks), scale)

    def refined(self, last: Estimate, received: Array, posterior: Soft, observed: Soft) -> Estimate:
        """One step of approximate message passing. `posterior` is the decoder's view of the symbols `observed`."""
        layout, frames = self._layout, len(received)
        symbols = extrinsic_symbols(posterior, observed, layout)
        left = last.response.residual(received, layout.sent_blocks(symbols))
        sounding = self._pilots.observe(left)
        if last.absorbed is not None:
            left += last.absorbed
        correlations = self._data.correlations(layout.to_blocks(symbols), left)
        places = int(layout.is_data.sum())
        energies, unexplained = _mean_powers(symbols, 1), _mean_powers(left, layout.grid.samples)
        fits, heard, leverage, least = [], np.empty(frames), np.empty(frames), self._least_noise(received)
        for frame, (fit, values, spare) in enumerate(zip(last.fits, *sounding, strict=True)):
            heard[frame] = max(self._heard_noise(values, spare, fit), least[frame])
            of_pilots = self._pilots.evidence_near(values, fit.coefficients, heard[frame])
            noise = max(unexplained[frame], least[frame])
            of_data = self._data.evidence(correlations[frame], fit.coefficients, energies[frame], noise)
            both = Evidence(of_pilots.matched + of_data.matched, of_pilots.gram + of_data.gram)
            share = np.trace(of_pilots.gram) / np.trace(both.gram)
            new = fit_rich(both, self._basis, fit.statistics)
            if fit.is_sparse or (self._pilots.row is None and fit.pilot_share == 1):
                new = self._sparse.better(both, new)
            fits.append(new._replace(pilot_share=share))
            leverage[frame] = layout.transmit * new.freedom * (1 - share) / places
        leak = self._pilots.leaks[0] * np.maximum(1 - energies / places, 0)
        estimate = self._estimate(fits, heard, leak, last.response.scale)
        return estimate._replace(absorbed=combine(left, per_frame(np.minimum(leverage, 0.9))))


@functools.lru_cache(maxsize=16)
def estimator_for(layout: Layout, max_doppler_bins: float) -> Estimator:
    return Estimator(layout, max_doppler_bins)
