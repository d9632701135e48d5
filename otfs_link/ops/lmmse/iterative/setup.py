"""The tables and the scratch memory of the conjugate gradients."""

import functools

import numpy as np
from numpy.polynomial import legendre, polynomial

from otfs_jit import LANES, Array, empty, zeros
from otfs_link.ops.channel.moments import MOST_POLYNOMIALS
from otfs_link.ops.channel.polynomials import orthonormal_polynomials
from otfs_link.ops.channel.response import Response
from otfs_link.ops.fft.columns import lane_plan, lane_scratch
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.lmmse.iterative.kernel import Block, Work
from otfs_link.ops.lmmse.iterative.quasi_static import Nodes, QuasiStatic
from otfs_link.ops.sizes import quick_length

NODES, NODE_WEIGHTS = legendre.leggauss(3)
"""The channel is taken as static around each of these times. A block runs from -1 to 1."""


def window_shapes(times: Array) -> Array:
    """Return the preconditioner's two windows, one on each half of a block. Their squares add up to 1."""
    angles = np.pi / 4 * (times + 1)
    return np.array([np.cos(angles), np.sin(angles)])


def row_times(rows: int) -> Array:
    return (2 * np.arange(rows) + 1) / rows - 1


@functools.lru_cache(maxsize=16)
def between_nodes(rows: int) -> Array:
    """Return the matrix (rows, Q) that interpolates values at the nodes to the rows, by a parabola."""
    at_rows, at_nodes = (polynomial.polyvander(times, NODES.size - 1) for times in (row_times(rows), NODES))
    return (at_rows @ np.linalg.inv(at_nodes)).astype(np.float32)


@functools.lru_cache(maxsize=16)
def block_for(geometry: Geometry, rows: int, last_tap: int) -> Block:
    """Build a geometry's tables. Blocks are padded against wrap-around, unless they are cyclic and suit the FFT."""
    is_cyclic = geometry.preceded_by == "itself" and geometry.factors is None and quick_length(rows) == rows
    prefix = 0 if is_cyclic or geometry.preceded_by == "nothing" else last_tap
    length = rows if is_cyclic else quick_length(max(geometry.rows + prefix, rows + last_tap))
    factors = np.ones((prefix, geometry.grid.doppler_bins), np.complex64)
    if prefix and geometry.factors is not None:
        factors[:] = geometry.factors[-prefix:]
    polynomials = orthonormal_polynomials(geometry.rows)[:, :MOST_POLYNOMIALS].T * geometry.rows**0.5
    at_nodes = polynomials[:, ((NODES + 1) / 2 * rows).astype(int)].T
    shares = NODE_WEIGHTS * window_shapes(NODES) ** 2
    sent = np.arange(length) < rows
    sent[length - prefix :] = True

    def padded(values: Array) -> Array:
        return np.pad(values, [(0, 0), (0, length - values.shape[1])]).astype(np.float32, order="C")

    nodes = Nodes((at_nodes * length).astype(np.float32, order="C"), shares.astype(np.float32), length)
    windows = padded(polynomials), padded(sent[None]), padded(window_shapes(row_times(rows)))
    shift = int(geometry.preceded_by == "previous")
    return Block(lane_plan(length), *windows, nodes, factors, shift, rows, geometry.tail)


def quasi_static_for(transmit: int, inverses: Array) -> QuasiStatic:
    matrices = empty(((NODES.size + 1) * transmit**2 + transmit, 2, LANES))
    # In double precision, since the filter's gain is the small difference between a sum and 1.
    return QuasiStatic(inverses, empty((transmit, NODES.size, LANES), float), empty((NODES.size, LANES)), matrices)


def work_for(block: Block, response: Response, order: int) -> Work:
    receive = response.receive
    transmit = response.transmit
    length = block.nodes.length
    columns = response.width // LANES if block.shift else 1
    windowed = len(block.windows) * transmit

    def banks(count: int) -> Array:
        return lane_scratch(length, columns * count).reshape(columns, count, -1, 2, LANES)

    inverses = banks(windowed * transmit)
    return Work(
        *zeros((4, transmit, length, 2, columns * LANES)),
        received=empty((receive, length, 2, LANES)),
        inputs=lane_scratch(length, windowed),
        outputs=lane_scratch(length, max(order * receive, windowed)),
        spectra=banks(order * receive * transmit),
        inverses=inverses,
        loading=empty((columns, transmit, LANES)),
        quasi_static=quasi_static_for(transmit, inverses[0]),
    )  # type: ignore[misc]
