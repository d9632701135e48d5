"""The linear MMSE filter in time and in frequency, and the channel's mutual information.

The exact statements solve the block-tridiagonal equations of `tridiagonal.py`, and their kernels a band. Conjugate
gradients take the frames that they suit, since their cost hardly grows with the taps.
"""

import numpy as np

from otfs_jit import Array, Operation, to_device, zeros
from otfs_link.ops.arrays import ONE, mean_over_blocks, per_frame
from otfs_link.ops.channel.response import Response
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.lmmse.band import solver as banded
from otfs_link.ops.lmmse.band.solver import Filtered
from otfs_link.ops.lmmse.iterative import solver as iterative
from otfs_link.ops.lmmse.tridiagonal import Solution, solve_chunks


def _whitening(response: Response, noise: Array) -> Array:
    """The weight of each received sample. The frame before reaches into the first block, and counts as noise."""
    if not response.isi_rows:
        return ONE
    weights = np.ones((response.frames, response.receive, response.geometry.rows, response.blocks))
    weights[:, :, : response.isi_rows, 0] = (1 + response.isi_power[..., 0] / noise[:, None, None]) ** -0.5
    return weights


def _solve_in_time(received: Array, response: Response, rows: int, loading: Array, noise: Array) -> Solution:
    weights = _whitening(response, noise)

    def gains(frames: slice) -> Array:
        return response[frames].gains() * (1 if weights is ONE else weights[frames, :, None, None])

    shape = response.frames, response.transmit, rows, response.blocks
    loading = np.broadcast_to(to_device(loading), shape)
    return solve_chunks(gains, received * weights, loading, response.geometry, response.delays)


@Operation
def filter_exactly(
    received: Array, response: Response, rows: int, loading: Array, noise: Array, exact: bool, averaged: bool
) -> Filtered:
    """Filter the first `rows` samples of each block, whose channel is G.

        values = (G^H G + diag(loading))^-1 G^H r,   mmse = loading diag of (G^H G + diag(loading))^-1

    Unless it must be `exact`, a kernel may cut short a filter that reaches beyond a block, and simplify an MMSE that
    will be `averaged` over the blocks. Blocks that have no guards between them share one loading.
    """
    return Filtered(*_solve_in_time(received, response, rows, loading, noise)[:2])


filter_exactly.on_cpu(banded.in_time)


def filter_in_time(
    received: Array, response: Response, rows: int, loading: Array, noise: Array, exact: bool, averaged: bool
) -> Filtered:
    """Filter by conjugate gradients where they apply, and else exactly. An `averaged` MMSE is that of all blocks."""

    def exactly(own: Array | slice, channel: Response) -> Filtered:
        values, mmse = filter_exactly(received[own], channel, rows, loading[own], noise[own], exact, averaged)
        return Filtered(values, mean_over_blocks(mmse, response.blocks) if averaged else mmse)

    if (found := iterative.in_time(received, response, rows, loading, exact, averaged)) is None:
        return exactly(slice(None), response)
    is_solved, (values, mmse) = found
    if not is_solved.all():
        values[~is_solved], mmse[~is_solved] = exactly(~is_solved, response[~is_solved])
    return Filtered(values, mmse)


@Operation
def filter_in_frequency(carriers: Array, band: Array, response: Response, weights: Array, loading: Array) -> Filtered:
    """Filter as `filter_exactly` does, but on subcarriers, with a `Response.band` and each equation's `weights`.

    Moved up by the band's reach, the subcarriers are the samples of a cyclic block, and the band's shifts its delays.
    """
    frames, _, transmit, shifts, rows, blocks = band.shape
    gains, carriers = (
        np.roll(each, shifts // 2, -2) for each in (band * weights[:, :, None, None], carriers * weights)
    )
    loading = np.broadcast_to(to_device(loading), (frames, transmit, rows, blocks))
    geometry = Geometry(response.geometry.grid, 0, rows, rows, "itself")
    return Filtered(*solve_chunks(gains.__getitem__, carriers, loading, geometry, np.arange(shifts))[:2])


filter_in_frequency.on_cpu(banded.in_frequency)


@Operation
def mutual_information(response: Response, rows: int, noise: Array) -> Array:
    """Each frame's mutual information in bits, log2 det(I + G^H G / noise)."""
    silence = zeros((response.frames, response.receive, response.geometry.rows, response.blocks), np.complex64)
    return _solve_in_time(silence, response, rows, per_frame(noise), noise).nats / np.log(2)


mutual_information.on_cpu(banded.information_bits)
