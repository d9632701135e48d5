"""A few Doppler tones on each tap, for the frames where they promise a lower error than the LMMSE fit."""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.fit import Fit, NormalEquations, energy
from otfs_link.phy.estimation.tones import find_tones

_TONE_FREEDOM = 1.5  # A tone has a complex gain and a real frequency.
_CLEAR_TAP = 6.0  # A tap gets a tone if its energy is so many times one coefficient's noise.
_MOST_TONES = 0.4  # A tap gets at most so many tones for each coefficient that the LMMSE fit spends on a component.


def _may_be_sparse(gram: Array, lmmse: Fit) -> bool:
    """A quick test. A multipath component between the taps reaches many of them, and needs a tone on each."""
    delays, powers = lmmse.profile.components
    energies = (lmmse.coefficients @ gram * lmmse.coefficients.conj()).real.sum(axis=-1).mean(axis=(0, 1))
    if np.count_nonzero(energies > _CLEAR_TAP) <= 1.5 * delays.size + 1:
        return True
    reached = np.sinc(np.arange(energies.size) - delays[:, None]) ** 2 * (powers * np.trace(gram))[:, None]
    return np.minimum(reached, _TONE_FREEDOM).sum() < lmmse.freedom + _TONE_FREEDOM * delays.size


class SparseModel:
    """It looks for the tones in the taps' values at one `row` of every block."""

    def __init__(self, basis: BasisExpansion, row: float) -> None:
        self._basis = basis
        self._at_row = basis.at(row + basis.block_starts)
        self._middle = row + basis.block_starts[-1] / 2

    def _tones(self, samples: Array, noise: float, most: int) -> tuple[Array, int] | None:
        """Each tap's coefficients, and the number of tones. It is None if the strongest tap takes `most` of them."""
        period = self._basis.layout.geometry.period
        search = noise, min(math.pi, self._basis.max_doppler * period), most
        strongest = np.argmax(np.linalg.norm(samples, axis=1))
        if find_tones(samples[None, strongest], *search).counts[0] == most:
            return None
        gains, rates, counts, _ = find_tones(samples, *search)
        is_tone = np.arange(gains.shape[1]) < counts[:, None]
        of_tones = np.zeros((*gains.shape, self._basis.size), complex)
        of_tones[is_tone] = gains[is_tone, None] * self._basis.of_tones(rates[is_tone] / period, self._middle)
        return of_tones.sum(axis=1), counts.sum()

    def better(self, equations: NormalEquations, lmmse: Fit) -> Fit:
        """The `lmmse` fit, or else the tones, whichever has the lower Mallows's Cp. No windowed tap is a few tones."""
        gram = equations.gram.matrix / equations.noise
        if self._basis.window or not _may_be_sparse(gram, lmmse):
            return lmmse
        observations, strengths = equations.whitened(0)
        pairs = len(observations)
        vectors = equations.gram.modes(0)[1]
        to_observations = vectors * np.sqrt(strengths)
        smooth = lmmse.coefficients.reshape(-1, self._basis.size)
        residual = observations.reshape(-1, strengths.size) - smooth @ to_observations
        # The samples are the LMMSE fit's, with its residual put back as white noise, the best observed functions first.
        noise = energy(self._at_row) / np.trace(gram)
        directions, sizes = np.linalg.qr(self._at_row @ vectors[:, ::-1])
        directions *= np.copysign(math.sqrt(noise), np.diag(sizes))
        samples = smooth @ self._at_row.T + residual[:, ::-1][:, : len(sizes)] @ directions.T
        most = math.ceil(_MOST_TONES * lmmse.freedom / max(lmmse.profile.components.delays.size, 1)) + 2
        if (found := self._tones(samples, noise, most)) is None:
            return lmmse
        coefficients, tones = found
        freedom = (_TONE_FREEDOM if len(gram) > 1 else 1) * tones / pairs
        further_error = energy(residual + (smooth - coefficients) @ to_observations) - energy(residual)
        if further_error > 2 * pairs * (lmmse.freedom - freedom):
            return lmmse
        covariance = np.eye(len(gram)) * freedom / np.trace(gram)
        return Fit(coefficients.reshape(lmmse.coefficients.shape), covariance, freedom, lmmse.profile, lmmse.band, True)
