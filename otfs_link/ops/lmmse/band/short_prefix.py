"""The exact LMMSE filter of blocks whose cyclic prefix is shorter than the channel.

Inter-block interference (IBI) then couples each cyclic block to its neighbours, but only through its *boundary* b,
which is its first and last samples. The first rows of block n, which the block before reaches, are

    y_n = O_n b_n + P_n b_(n-1) + noise

1. The banded solver takes each block without those rows. It gives the boundary's mean and its covariance, which is the
   inverse of the Schur complement of the block's other samples.
2. A Kalman smoother runs along the boundaries, forwards and backwards (Rauch, Tung and Striebel, 1965).
3. The banded solver takes each block again, with the smoother's messages as the prior of its boundary.
"""

from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import unpack
from otfs_link.ops.channel.response import Response
from otfs_link.ops.lmmse.band.plan import folded_order


class Coupling(NamedTuple):
    """The coupling terms of each block n: `own` is O_n, and `next` is P_(n+1). Both are (frames, N, rows, boundary)."""

    own: Array
    next: Array
    received: Array
    """The y_n, (frames, N, rows, 1)."""
    first_noise: Array
    """The first block's noise plus the previous frame's IBI, over the noise: (frames, rows)."""


def boundary_size(response: Response) -> int:
    """Return the number of unknowns in a block's boundary. They come first in the folded order."""
    ibi_rows = response.isi_rows
    return min(2 * max(ibi_rows, response.geometry.grid.guard), response.rows) * response.transmit


def coupling_terms(response: Response, received: Array, first_noise: Array) -> Coupling:
    """Collect the gains and the received samples of the rows that suffer IBI."""
    geometry = response.geometry
    ibi_rows = response.isi_rows
    size = response.rows
    gains = np.moveaxis(response.gains(slice(ibi_rows)), -1, 1)  # They are (frames, N, receive, transmit, taps, rows).
    slots = np.argsort(folded_order(size))
    assert geometry.factors is not None
    phases = np.append(geometry.factors[:, 0], 1)
    samples_of_layer = boundary_size(response) // response.transmit
    rows = np.zeros((2, *gains.shape[:3], ibi_rows, samples_of_layer, response.transmit), complex)
    m = np.arange(ibi_rows)
    for tap, delay in enumerate(response.delays.tolist()):
        is_late = delay - m > geometry.grid.guard
        sources = slots[(m - delay + geometry.grid.guard * is_late) % size]
        factors = np.where(is_late, 1, phases[np.minimum(m - delay, 0) - 1])
        rows[is_late.astype(int), :, :, :, m, sources] += np.moveaxis(gains[..., tap, :] * factors, -1, 0)
    own, earlier = rows.reshape(2, *gains.shape[:2], response.receive * ibi_rows, -1)
    following = np.roll(earlier, -1, axis=1)
    following[:, -1] = 0
    samples = np.moveaxis(unpack(received[:, :, :ibi_rows], response.blocks), -1, 1)
    return Coupling(own, following, samples.reshape(*own.shape[:3], 1), first_noise.reshape(len(own), -1))


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def smooth_boundaries(coupling: Coupling, boundaries: Array) -> tuple[Array, Array]:
    """Turn step 1's [covariance, mean] into step 3's [information matrix, vector], each (frames, N, size, size + 1).

    The second result is what the coupling rows add to each frame's log-determinant.

    """
    covariances = boundaries[..., :-1] + _adjoint(np.tril(boundaries[..., :-1], -1))
    frames, blocks, size, _ = coupling.own.shape
    # The pass backwards is the pass forwards, with the blocks reversed and the two coupling terms exchanged.
    entering = np.stack([coupling.own, coupling.next[:, ::-1]])
    leaving = np.stack([coupling.next, coupling.own[:, ::-1]])
    observations = np.stack([coupling.received, np.roll(coupling.received, -1, axis=1)[:, ::-1]])
    both = np.concatenate([entering, leaving], axis=-2)
    means = both @ np.stack([boundaries[..., -1:], boundaries[:, ::-1, :, -1:]])
    joint_covariances = both @ np.stack([covariances, covariances[:, ::-1]]) @ _adjoint(both)
    noises = np.zeros((2, frames, blocks, size, size), complex) + np.eye(size)
    noises[0, :, 0] *= coupling.first_noise[:, None]
    for n in range(blocks - 1):
        known = joint_covariances[:, :, n]
        innovation = np.concatenate([known[..., :size, size:], observations[:, :, n] - means[:, :, n, :size]], axis=-1)
        gained = known[..., size:, :size] @ np.linalg.solve(noises[:, :, n] + known[..., :size, :size], innovation)
        noises[:, :, n + 1] += known[..., size:, size:] - gained[..., :size]
        observations[:, :, n + 1] -= means[:, :, n, size:] + gained[..., size:]
    whitened = np.linalg.solve(noises, np.concatenate([entering, observations], axis=-1))
    forwards, backwards = _adjoint(entering) @ whitened
    logarithms = np.linalg.slogdet(noises[0] + joint_covariances[0, ..., :size, :size])[1].sum(axis=1)
    return np.ascontiguousarray(forwards + backwards[:, ::-1]), logarithms - np.log(coupling.first_noise).sum(axis=1)
