"""The linear MMSE filter in time and in frequency, and the channel's mutual information.

The plain statements solve each frame's dense matrix. The kernels use its band, or FFTs and conjugate gradients.
"""

import math

import numpy as np

from otfs_jit import Array, Operation
from otfs_link.ops.arrays import mean_over_blocks
from otfs_link.ops.channel.convolution import convolve
from otfs_link.ops.channel.response import Response
from otfs_link.ops.lmmse.band import solver as banded
from otfs_link.ops.lmmse.band.solver import Filtered
from otfs_link.ops.lmmse.iterative import solver as iterative


def _whitened_channel(response: Response, rows: int, noise: Array) -> tuple[Array, Array]:
    """The matrix G from the first `rows` samples of all blocks to the received ones, and the weights of its rows."""
    shape = response.transmit, rows, response.blocks
    units = np.eye(math.prod(shape)).reshape(-1, 1, *shape)
    weights = np.ones((response.frames, response.receive, response.geometry.rows, response.blocks))
    if response.isi_rows:  # The frame before reaches into the first block, and counts as noise.
        weights[:, :, : response.isi_rows, 0] = (1 + response.isi_power[..., 0] / noise[:, None, None]) ** -0.5
    columns = [(convolve.plain(unit, response) * weights).reshape(response.frames, -1) for unit in units]
    return np.stack(columns, axis=-1), weights


def _solved(matrices: Array, received: Array, loading: Array, shape: tuple[int, ...]) -> Filtered:
    diagonal = np.broadcast_to(loading, shape).reshape(len(matrices), -1)
    adjoints = matrices.conj().swapaxes(1, 2)
    inverses = np.linalg.inv(adjoints @ matrices + diagonal[:, None] * np.eye(diagonal.shape[1]))
    values = inverses @ adjoints @ received.reshape(len(matrices), -1, 1)
    return Filtered(values.reshape(shape), (diagonal * np.diagonal(inverses, 0, 1, 2).real).reshape(shape))


@Operation
def filter_in_time(
    received: Array, response: Response, rows: int, loading: Array, noise: Array, exact: bool, averaged: bool
) -> Filtered:
    """Filter the first `rows` samples of each block, whose channel is G.

        values = (G^H G + diag(loading))^-1 G^H r,   mmse = loading diag of (G^H G + diag(loading))^-1

    Unless it must be `exact`, a kernel may cut short a filter that reaches beyond a block. The MMSE may be `averaged`
    over the blocks. Blocks that have no guards between them share one loading.
    """
    matrices, weights = _whitened_channel(response, rows, noise)
    shape = response.frames, response.transmit, rows, response.blocks
    values, mmse = _solved(matrices, received * weights, loading, shape)
    return Filtered(values, mean_over_blocks(mmse, response.blocks) if averaged else mmse)


@filter_in_time.on_cpu
def _(
    received: Array, response: Response, rows: int, loading: Array, noise: Array, exact: bool, averaged: bool
) -> Filtered:
    """Filter by conjugate gradients where they apply, and else by the banded solver."""

    def by_band(own: Array | slice, channel: Response) -> Filtered:
        values, mmse = banded.in_time(received[own], channel, rows, loading[own], noise[own], exact, averaged)
        return Filtered(values, mean_over_blocks(mmse, response.blocks) if averaged else mmse)

    if (found := iterative.in_time(received, response, rows, loading, exact, averaged)) is None:
        return by_band(slice(None), response)
    is_solved, (values, mmse) = found
    if not is_solved.all():
        values[~is_solved], mmse[~is_solved] = by_band(~is_solved, response[~is_solved])
    return Filtered(values, mmse)


@Operation
def filter_in_frequency(carriers: Array, band: Array, response: Response, weights: Array, loading: Array) -> Filtered:
    """Filter as `filter_in_time` does, but on subcarriers, with a `Response.band` and each equation's `weights`."""
    frames, receive, transmit, shifts, rows, blocks = band.shape
    sources = np.eye(rows)[(np.arange(rows) - np.arange(shifts)[:, None] + shifts // 2) % rows]
    matrices = np.einsum("frtdmn,dmk,nb->frmntkb", band * weights[:, :, None, None], sources, np.eye(blocks))
    shape = frames, transmit, rows, blocks
    return _solved(matrices.reshape(frames, receive * rows * blocks, -1), carriers * weights, loading, shape)


filter_in_frequency.on_cpu(banded.in_frequency)


@Operation
def mutual_information(response: Response, rows: int, noise: Array) -> Array:
    """Each frame's mutual information in bits, log2 det(I + G^H G / noise)."""
    matrices = _whitened_channel(response, rows, noise)[0]
    gram = matrices.conj().swapaxes(1, 2) @ matrices / noise[:, None, None]
    return np.linalg.slogdet(np.eye(gram.shape[1]) + gram)[1] / np.log(2)


mutual_information.on_cpu(banded.information_bits)
