"""All that the chain asks of a constellation. Another kind needs these four methods, and the Rake's slicer."""

from dataclasses import dataclass

import numpy as np

from otfs_jit import LANES, Array, empty
from otfs_link.dsp.planes import beside, rows_of
from otfs_link.modulation.demapper import Soft, log_map_llrs, max_log_llrs, posterior_moments
from otfs_link.modulation.qam import Qam, map_rows, slice_rows


def _rows(planes: Array, variances: Array) -> Soft:
    return Soft(rows_of(planes), beside(planes, variances))


@dataclass(frozen=True)
class Constellation:
    """Symbols are planes (..., rows, 2, width), and bits or LLRs are bit planes (..., rows, bits, width)."""

    qam: Qam

    @property
    def bits(self) -> int:
        return self.qam.bits

    def map(self, bits: Array) -> Array:
        symbols = empty((*bits.shape[:-2], 2, bits.shape[-1]))
        map_rows(rows_of(bits), rows_of(symbols), self.qam)
        return symbols

    def decide(self, estimates: Array) -> Array:
        """The nearest points: the paper's hard decision D(c), (49)."""
        symbols = empty(estimates.shape)
        slice_rows(rows_of(estimates), rows_of(symbols), self.qam)
        return symbols

    def demap(self, estimates: Array, variances: Array, priors: Array | None = None) -> Array:
        """Max-log LLRs; with the bits' `priors`, the exact extrinsic LLRs."""
        llrs = empty((*estimates.shape[:-2], self.bits, estimates.shape[-1]), np.int8)
        if priors is None:
            max_log_llrs(_rows(estimates, variances), rows_of(llrs), self.qam)
        else:
            weights = empty((1 << self.qam.axis_bits, LANES))
            log_map_llrs(_rows(estimates, variances), rows_of(priors), rows_of(llrs), weights, self.qam)
        return llrs

    def posterior(self, estimates: Array, variances: Array, priors: Array) -> tuple[Array, Array]:
        """Each symbol's mean and variance, given its estimate and its bits' prior LLRs."""
        moments = empty(estimates.shape), empty((*priors.shape[:-2], priors.shape[-1]))
        weights = empty((1 << self.qam.axis_bits, LANES))
        posterior_moments(_rows(estimates, variances), rows_of(priors), _rows(*moments), weights, self.qam)
        return moments
