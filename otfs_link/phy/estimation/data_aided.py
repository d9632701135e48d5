"""The decoder's soft symbols as pilots: their extrinsic values, and their part of the normal equations.

With the soft symbols' samples s and the residual e of the last estimate C, A^H y = A^H e + A^H A C. Here A^H e
correlates e with s at each delay, and A^H A is taken as if s were white.
"""

from otfs_jit import Array, table
from otfs_link.ops.extrinsic import extrinsic_parts
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.correlation import Correlator
from otfs_link.phy.waveform.symbols import Symbols


def extrinsic_means(posterior: Symbols, observed: Symbols) -> Array:
    """The `extrinsic_parts` of the posterior means. They are 0 where no data lie."""
    return extrinsic_parts(posterior.soft, observed.soft, observed.layout.data_mask)


class DataPilots:
    """Random symbols are nearly white, so one gradient step from a good estimate solves their least squares."""

    def __init__(self, basis: BasisExpansion) -> None:
        self._correlator = Correlator.of(basis)
        self._functions = basis.in_blocks(self._correlator.middle_rows).reshape(-1, basis.size)
        self._shares = self._correlator.lengths[:, None] / self._correlator.lengths.sum()

    def equations(self, data: Array, residual: Array, energies: Array, noise: Array) -> tuple[Array, Array]:
        """A^H `residual` and A^H A, for the blocks `data`. Both are over the `noise` of each block, (F, N).

        `energies` are those of a layer's data in each block.
        """
        sums = self._correlator(data, residual) / noise[:, None, None, None, None]
        functions = table(self._functions)
        weights = (self._shares * (energies / noise)[:, None]).reshape(len(sums), -1, 1)
        matched = sums.reshape(-1, len(functions)) @ functions
        return matched.reshape(*sums.shape[:4], -1), functions.T @ (weights * functions)
