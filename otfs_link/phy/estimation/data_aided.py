"""The decoder's soft symbols as pilots: their extrinsic values, and their part of the normal equations.

With the soft symbols' samples s and the residual e of the last estimate C, A^H y = A^H e + A^H A C. Here A^H e
correlates e with s at each delay, and A^H A is taken as if s were white.
"""

import numpy as np

from otfs_jit import Array, aligned, empty, kernel
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.correlation import Correlator
from otfs_link.phy.modulation.demapper import Soft
from otfs_link.phy.waveform.symbols import Symbols

_MOST_SHARE = 0.9  # A posterior that follows its observation by more than this share adds little to it.
_CLASS_SHIFT = 22  # It leaves the exponent of a float32 and one more bit, so a class spans half an octave.
_CLASSES = 512
_TRUST = 50.0  # The decoder's calibration counts as a gain that is known to 10 %.
_SEGMENT_TURN = 0.2  # These radians at the highest Doppler blur only a correction, never the channel.


@kernel
def _extrinsic(posterior: Soft, observed: Soft, classes: Array, mask: Array, sums: Array, out: Array) -> None:
    """The `extrinsic_means` of one frame and antenna. A class's six `sums` give way to its two weights."""
    sums[:] = 0.0
    for m, n in np.ndindex(mask.shape):
        if mask[m, n]:
            x = complex(posterior.values[m, 0, n], posterior.values[m, 1, n])
            y = complex(observed.values[m, 0, n], observed.values[m, 1, n])
            own = sums[classes[m, n]]
            own[0] += 1
            own[1] += posterior.variances[m, n]
            own[2] += observed.variances[m, n]
            own[3] += (x * x.conjugate()).real
            own[4] += (x * y.conjugate()).real
            own[5] += (y * y.conjugate()).real
    for own in sums:
        count, x_variance, y_variance, xx, xy, yy = own
        share = x_variance / (y_variance + 1e-30)
        agreed = (xy - share * yy) / (1 - share)
        claimed = (xx - 2 * share * xy + share**2 * yy) / (1 - share) ** 2
        trust = _TRUST * y_variance / max(count, 1) + 1e-30
        gain = min(max((agreed + trust) / (claimed + trust), 0.0), 1 / _MOST_SHARE)
        own[0] = gain / (1 - share) if share < _MOST_SHARE else 0.0
        own[1] = own[0] * share
    for m, n in np.ndindex(mask.shape):
        own = sums[classes[m, n]]
        for part in range(2):
            extrinsic = own[0] * posterior.values[m, part, n] - own[1] * observed.values[m, part, n]
            out[m, part, n] = extrinsic if mask[m, n] else 0.0


def extrinsic_means(posterior: Symbols, observed: Symbols) -> Array:
    """The posterior means x, less the share that follows each symbol's observation y. They are 0 where no data lie.

        extrinsic = gain (x - share y) / (1 - share),   share = variance of x / variance of y

    What is left errs independently of the noise in y, as in expectation propagation, so least squares on it has no
    bias. A decoder that fails is too sure of itself, so the gain makes the result agree with the unbiased y. Symbols
    that were observed with about the same variance are a class, with one share and one gain.
    """
    noise = aligned(np.broadcast_to(observed.variance_planes, posterior.variance_planes.shape))
    classes = (noise.view(np.uint32) >> _CLASS_SHIFT) & (_CLASSES - 1)
    out = empty(posterior.planes.shape)
    for at in np.ndindex(out.shape[:2]):
        pair = Soft(posterior.planes[at], posterior.variance_planes[at]), Soft(observed.planes[at], noise[at])
        _extrinsic(*pair, classes[at], observed.layout.data_mask, np.empty((_CLASSES, 6)), out[at])
    return out


class DataPilots:
    """Random symbols are nearly white, so one gradient step from a good estimate solves their least squares."""

    def __init__(self, basis: BasisExpansion) -> None:
        layout = basis.layout
        self._correlator = Correlator(layout, basis.offsets.shape[1], basis.max_frequency, _SEGMENT_TURN)
        self._functions = basis.in_blocks(self._correlator.middle_rows).reshape(-1, basis.size)
        by_block = layout.is_data.mean(axis=0) if layout.footprint.block is True else np.ones(layout.blocks)
        weights = np.outer(self._correlator.lengths, by_block).ravel()
        self.gram = (self._functions.T * (weights / weights.sum())) @ self._functions
        """A^H A on each tap, for symbols whose energies add up to 1."""

    def correlations(self, data: Array, residual: Array) -> Array:
        """A^H `residual`, (F, R, T, L, Q), for the blocks `data` of the soft symbols."""
        sums = self._correlator(data, residual)
        return sums.reshape(*sums.shape[:4], -1) @ self._functions
