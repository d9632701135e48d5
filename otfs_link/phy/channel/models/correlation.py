"""The correlation between antennas, by the Kronecker model of 3GPP TS 38.104 annex G."""

from typing import NamedTuple

import numpy as np

from otfs_jit import Array


class AntennaModes(NamedTuple):
    """One path's gains between arrays of this `shape` have the covariance V diag(powers) V^T.

    The `vectors` V are (pairs, modes), and the transmit antenna counts fastest among the pairs. The `colouring`
    diag(powers)^(1/2) V^T turns independent gains into those of the modes. Independent pairs need neither matrix.
    """

    shape: tuple[int, int]
    powers: Array
    vectors: Array | None = None
    colouring: Array | None = None


def array_correlation(count: int, between_ends: float) -> Array:
    """Antennas i and j of A correlate by c^(((i - j) / (A - 1))^2), where c is the correlation `between_ends`.

    >>> array_correlation(3, 0.0625)[0]
    array([1.    , 0.5   , 0.0625])
    """
    positions = np.linspace(0, 1, count)
    return between_ends ** np.subtract.outer(positions, positions) ** 2


def antenna_modes(shape: tuple[int, int], correlations: tuple[float, float]) -> AntennaModes:
    """Both arguments are (receive, transmit). The correlations of the two arrays multiply."""
    powers, vectors = np.linalg.eigh(np.kron(*map(array_correlation, shape, correlations)))
    if (powers == 1).all():
        return AntennaModes(shape, powers)
    powers = np.where(powers > 1e-13, powers, 0)
    return AntennaModes(shape, powers, vectors, np.sqrt(powers)[:, None] * vectors.T)
