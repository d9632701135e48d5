"""A few tones on each tap, for the frames where they promise a lower error than the rich model."""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.fit import Fit, NormalEquations, whitened
from otfs_link.phy.estimation.tones import find_tones

_TONE_FREEDOM = 1.5  # a complex gain and a real rate
_CLEAR_TAP = 6.0  # a tap's energy over one coefficient's noise, from which it gets a tone
_MOST_TONES = 0.4  # on a tap, relative to the coefficients that the rich model spends on a multipath component


def _may_be_sparse(equations: NormalEquations, rich: Fit) -> bool:
    """A quick test. A component between the taps reaches many of them, and needs a tone on each."""
    (delays, powers) = rich.statistics.components
    energies = (rich.coefficients @ equations.gram * rich.coefficients.conj()).real.sum(axis=-1).mean(axis=(0, 1))
    if np.count_nonzero(energies > _CLEAR_TAP) <= 1.5 * delays.size + 1:
        return True
    reached = np.sinc(np.arange(energies.size) - delays[:, None]) ** 2 * (powers * np.trace(equations.gram))[:, None]
    return np.minimum(reached, _TONE_FREEDOM).sum() < rich.freedom + _TONE_FREEDOM * delays.size


class SparseModel:
    """It samples the taps at one `row` of every block."""

    def __init__(self, basis: BasisExpansion, row: float) -> None:
        self._basis = basis
        self._at_row = basis.at(row + basis.block_starts)
        self._middle = row + basis.block_starts[-1] / 2

    def _tones(self, samples: Array, noise: float, most: int) -> tuple[Array, int] | None:
        """Each tap's coefficients, and the number of tones. None if the strongest tap takes `most` of them."""
        basis = self._basis
        strongest = np.argmax(np.sum(np.abs(samples) ** 2, axis=1))
        search = noise, min(math.pi, basis.highest_rate * basis.period), most
        if find_tones(samples[None, strongest], *search).counts[0] == most:
            return None
        tones = find_tones(samples, *search)
        tap, index = np.nonzero(np.arange(tones.gains.shape[1]) < tones.counts[:, None])
        each = tones.gains[tap, index, None] * basis.of_tones(tones.rates[tap, index] / basis.period, self._middle)
        coefficients = np.zeros((len(samples), basis.size), complex)
        np.add.at(coefficients, tap, each)
        return coefficients, tap.size

    def _samples(self, smooth: Array, residual: Array, vectors: Array, noise: float) -> Array:
        """The rich fit in every block, with its `residual` put back as white `noise`."""
        directions, sizes = np.linalg.qr(self._at_row @ vectors[:, ::-1])  # the best observed first
        directions *= np.copysign(math.sqrt(noise), np.diag(sizes))
        return smooth @ self._at_row.T + residual[:, ::-1][:, : len(sizes)] @ directions.T

    def better(self, equations: NormalEquations, rich: Fit) -> Fit:
        """`rich`, or else the tones: Mallows's Cp decides. Under a window, no tap is a few tones."""
        if self._basis.fastest_rate > self._basis.highest_rate or not _may_be_sparse(equations, rich):
            return rich
        size = self._basis.size
        strength = float(np.trace(equations.gram))
        observations, strengths, vectors = whitened(equations, self._basis, 0)
        pairs = len(observations)
        observations = observations.reshape(-1, strengths.size)
        to_observations = vectors * np.sqrt(strengths)
        smooth = rich.coefficients.reshape(-1, size)
        noise = np.vdot(self._at_row, self._at_row) / strength
        residual = observations - smooth @ to_observations
        most = math.ceil(_MOST_TONES * rich.freedom / max(rich.statistics.components.delays.size, 1)) + 2
        if (found := self._tones(self._samples(smooth, residual, vectors, noise), noise, most)) is None:
            return rich
        coefficients = found[0]
        freedom = (_TONE_FREEDOM if size > 1 else 1) * found[1] / pairs
        sparse_residual = observations - coefficients @ to_observations
        if np.vdot(sparse_residual, sparse_residual).real - np.vdot(residual, residual).real > 2 * pairs * (
            rich.freedom - freedom
        ):
            return rich
        covariance = np.eye(size) * freedom / strength
        return Fit(coefficients.reshape(rich.coefficients.shape), covariance, freedom, rich.statistics, True)
