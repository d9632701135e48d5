"""The eigenmodes of the energy that a frame receives from paths of given delays and Dopplers.

That energy is z^H R z in the paths' white gains z. R is D^T D times T^H T, element by element: D says how far two paths
share their taps, and T how far their phases stay together over the frame.
"""

import math

import numpy as np
import scipy

from otfs_jit import Array

_LEAST_ENERGY = 1e-9  # Below this share of the strongest mode's energy, a mode's vector is rounding error.


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def delay_factor(taps: Array) -> Array:
    """Return D (rank, paths), such that D^T D holds the products of the paths' `taps` (paths, taps)."""
    _, sizes, directions = np.linalg.svd(taps.T, full_matrices=False)
    kept = sizes**2 > _LEAST_ENERGY * sizes[0] ** 2
    return sizes[kept, None] * directions[kept]


def time_nodes(max_doppler_bins: float) -> int:
    """Return the number of quadrature nodes that follow the beats between paths over a frame."""
    return math.ceil(math.pi * max_doppler_bins) + 2


def time_factor(dopplers: Array, max_doppler_bins: float) -> Array:
    """Return T (frames, nodes, paths), such that T^H T holds the mean products of the paths' phasors over the frame.

    `dopplers` (frames, paths) are in bins. The mean is taken by Gauss-Legendre quadrature.
    """
    times, weights = scipy.special.roots_legendre(time_nodes(max_doppler_bins))
    return np.sqrt(weights / 2)[:, None] * np.exp(1j * np.pi * (times[:, None] + 1) * dopplers[:, None, :])


def energy_modes(by_delay: Array, by_time: Array) -> tuple[Array, Array]:
    """Return V (frames, paths, modes) and the energies (frames, modes) in R = V diag(energies) V^H.

    They come from D and T, through the smaller of the two Gram matrices. Modes without energy have a vector of zeros.
    """
    frames, times, paths = by_time.shape
    if paths <= times * len(by_delay):
        energies, vectors = np.linalg.eigh(by_delay.T @ by_delay * (adjoint(by_time) @ by_time))
    else:
        root = (by_delay[:, None] * by_time[:, None]).reshape(frames, -1, paths)
        energies, left = np.linalg.eigh(root @ adjoint(root))
        vectors = adjoint(root) @ left / np.sqrt(np.maximum(energies, 1e-300))[:, None]
    kept = energies > _LEAST_ENERGY * energies[:, -1:]
    return np.where(kept[:, None], vectors, 0), np.where(kept, energies, 0)
