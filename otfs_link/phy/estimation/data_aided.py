"""The decoder's soft symbols as pilots: their part of the normal equations.

With the soft symbols' samples s and the residual e of the last estimate C, A^H y = A^H e + A^H A C. Here A^H e
correlates e with s at each delay, and A^H A is taken as if s were white.
"""

import numpy as np

from otfs_jit import Array, aligned, empty, kernel
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.correlation import Correlator
from otfs_link.phy.estimation.fit import NormalEquations
from otfs_link.phy.modulation.demapper import Soft
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols

_MOST_SHARE = 0.9  # beyond it a posterior is little but its observation
_CLASS_SHIFT = 22  # the exponent of a float32 and one more bit: half an octave
_CLASSES = 512
_TRUST = 50.0  # in the decoder's calibration: that of a gain known to 10 %
_SEGMENT_TURN = 0.2  # radians at the highest Doppler; it blurs only a correction, never the channel


@kernel
def _extrinsic(posterior: Soft, observed: Soft, bits: Array, mask: Array, sums: Array, out: Array) -> None:
    """Of one frame and antenna. Symbols observed with about the same variance are a class, and share weights."""
    means = posterior.values
    estimates = observed.values
    sums[:] = 0.0
    for row in range(len(means)):
        for n in range(means.shape[2]):
            if mask[row, n]:
                kind = bits[row, n] >> _CLASS_SHIFT & _CLASSES - 1
                sums[kind, 0] += 1
                sums[kind, 1] += posterior.variances[row, n]
                sums[kind, 2] += observed.variances[row, n]
                sums[kind, 3] += means[row, 0, n] ** 2 + means[row, 1, n] ** 2
                sums[kind, 4] += means[row, 0, n] * estimates[row, 0, n] + means[row, 1, n] * estimates[row, 1, n]
                sums[kind, 5] += estimates[row, 0, n] ** 2 + estimates[row, 1, n] ** 2
    for own in sums:
        share = own[1] / (own[2] + 1e-30)
        weight = 0.0
        if own[0] and share < _MOST_SHARE:
            agreed = (own[4] - share * own[5]) / (1 - share)
            claimed = (own[3] - 2 * share * own[4] + share**2 * own[5]) / (1 - share) ** 2
            trust = _TRUST * own[2] / own[0] + 1e-30
            weight = min(max((agreed + trust) / (claimed + trust), 0.0), 1.0 / _MOST_SHARE) / (1 - share)
        own[0] = weight
        own[1] = weight * share
    for row in range(len(means)):
        for n in range(means.shape[2]):
            own = sums[bits[row, n] >> _CLASS_SHIFT & _CLASSES - 1]
            for part in range(2):
                out[row, part, n] = (
                    own[0] * means[row, part, n] - own[1] * estimates[row, part, n] if mask[row, n] else 0.0
                )


def extrinsic_means(posterior: Symbols, observed: Symbols) -> Array:
    """Posterior means, less the share that follows each symbol's own noise; zero where there are no data.

    What is left errs independently of that noise, as in expectation propagation, so least squares on it has no bias.
    A decoder that fails is too sure of itself; the symbols are scaled to agree with their unbiased observations.
    """
    noise = aligned(np.broadcast_to(observed.variance_planes, posterior.variance_planes.shape))
    out = empty(posterior.planes.shape)
    sums = np.empty((_CLASSES, 6))
    for at in np.ndindex(out.shape[:2]):
        views = Soft(posterior.planes[at], posterior.variance_planes[at]), Soft(observed.planes[at], noise[at])
        _extrinsic(*views, noise[at].view(np.int32), observed.layout.data_mask, sums, out[at])
    return out


class DataPilots:
    """Random symbols are nearly white, so one gradient step from a good estimate solves their least squares."""

    def __init__(self, layout: Layout, basis: BasisExpansion, taps: int) -> None:
        self._correlator = Correlator(layout, taps, basis.fastest_rate, _SEGMENT_TURN)
        values = basis.in_blocks(self._correlator.middle_rows)
        self._values = values.reshape(-1, basis.size)
        by_block = layout.is_data.mean(axis=0) if layout.footprint.block is True else np.ones(layout.blocks)
        weights = np.outer(self._correlator.lengths, by_block).ravel()
        self._gram = (self._values.T * (weights / weights.sum())) @ self._values

    def correlations(self, data: Array, residual: Array) -> Array:
        """A^H `residual`, (F, R, T, L, Q), for the blocks `data` of the soft symbols."""
        sums = self._correlator(data, residual)
        return sums.reshape(*sums.shape[:4], -1) @ self._values

    def equations(self, correlations: Array, last: Array, energy: float, noise: float) -> NormalEquations:
        """Of one frame. `energy` is that of an antenna's soft symbols; `last` made the residual."""
        gram = self._gram * (energy / noise)
        return NormalEquations(correlations / noise + last @ gram, gram)
