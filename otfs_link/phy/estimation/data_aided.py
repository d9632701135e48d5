"""The decoder's soft symbols as pilots: their extrinsic values, and their part of the normal equations.

With the soft symbols' samples s and the residual e of the last estimate C, A^H y = A^H e + A^H A C. Here A^H e
correlates e with s at each delay, and A^H A is taken as if s were white.
"""

import numpy as np

from otfs_jit import Array
from otfs_link.ops.extrinsic import extrinsic_parts
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.correlation import Correlator
from otfs_link.phy.waveform.symbols import Symbols

_SEGMENT_TURN = 0.2  # These radians at the highest Doppler blur only a correction, never the channel.


def extrinsic_means(posterior: Symbols, observed: Symbols) -> Array:
    """The `extrinsic_parts` of the posterior means. They are 0 where no data lie."""
    return extrinsic_parts(posterior.soft, observed.soft, observed.layout.data_mask)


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
