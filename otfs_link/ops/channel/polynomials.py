"""A tap's gain over a block as a polynomial, from its values at Chebyshev nodes."""

import functools

import numpy as np
from numpy.polynomial import chebyshev, legendre

from otfs_jit import Array
from otfs_link.ops.channel.taps import Basis

TOLERANCE = 1e-5  # A basis errs by less than this, which lies below the least noise that detectors allow for.


def interpolation_order(half_turn: float, most: int) -> int:
    """The Chebyshev nodes that interpolate e^(j half_turn x) on [-1, 1]; the error is 2 (half_turn / 2)^K / K!."""
    order = 1
    error = half_turn
    while error > TOLERANCE and order < most:
        order += 1
        error *= half_turn / 2 / order
    return order


def _nodes(order: int, first: float, last: float) -> Array:
    return first + (chebyshev.chebpts1(order) + 1) * (last - first) / 2


def _interpolation(order: int, first: float, last: float, points: Array) -> Array:
    """The matrices (..., order) from values at the Chebyshev nodes between `first` and `last` to values at `points`."""
    at_points = chebyshev.chebvander(2 * (points - first) / (last - first) - 1, order - 1)
    return at_points @ np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(order), order - 1))


def shared_basis(taps: Array, functions: Array) -> Basis:
    """Every tap as a sum of the same `functions` (rows, count)."""
    count = functions.shape[1]
    dtype = np.complex64 if np.iscomplexobj(functions) else np.float32
    columns = np.tile(np.arange(count, dtype=np.uint32), taps.size)
    return Basis(np.repeat(taps, count), columns, np.ascontiguousarray(functions[None], dtype))


@functools.lru_cache(maxsize=16)
def polynomial_taps(taps: bytes, rows: int, order: int) -> tuple[Basis, Array, Array]:
    """The taps' basis; the nodes, as values of m - l; and each tap's map (order, nodes) from those to the basis."""
    delays = np.frombuffer(taps, np.int64)
    first = -0.5 - delays[-1]
    last = rows - 0.5 - delays[0]
    basis = shared_basis(delays, _interpolation(order, -0.5, rows - 0.5, np.arange(rows)))
    shifts = _interpolation(order, first, last, _nodes(order, -0.5, rows - 0.5) - delays[:, None])
    return basis, _nodes(order, first, last), shifts.astype(np.float32)


@functools.lru_cache(maxsize=4)
def orthonormal_polynomials(rows: int) -> Array:
    """The first 24 orthonormal polynomials over so many rows, as columns of rising degree."""
    return np.linalg.qr(legendre.legvander(np.linspace(-1, 1, rows), min(rows, 24) - 1))[0]
