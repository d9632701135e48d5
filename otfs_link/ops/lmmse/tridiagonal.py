"""The exact solution of the filter's equations A x = G^H r, with A = G^H G + diag(loading), by batched dense algebra.

The samples are cut into chunks that are at least as long as the channel. A chunk of r then depends on the same chunk of
x and on the one before, so A is block-tridiagonal, and cyclic where a prefix wraps around. Cyclic reduction (Heller,
1976) eliminates every second chunk at once, and the way back gives the diagonal of A^-1 too.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from otfs_jit import Array, table, to_host
from otfs_link.ops.arrays import pick
from otfs_link.ops.geometry import Geometry

_MOST_ENTRIES = 1 << 23  # The frames that are solved together have so many entries of G, in double precision.


class Solution(NamedTuple):
    values: Array
    mmse: Array
    nats: Array
    """Each frame's log det(A / loading)."""


class _Chunks(NamedTuple):
    """The places of a frame's samples among the slots, which are (independent systems, chunks, slots of a chunk)."""

    shape: tuple[int, int, int]
    slots: Array
    """The slot of each unknown, (rows, N)."""
    unknowns: Array
    samples: Array
    """The flat index of each slot's unknown and of its received sample, or -1 if it has none."""
    entries: Array
    targets: Array
    factors: Array
    """Entry `entries[i]` of the gains (L, rows, N), times `factors[i]`, is entry `targets[i]` of G's two diagonals."""


@functools.lru_cache(maxsize=8)
def _chunks(geometry: Geometry, rows: int, delays: tuple[int, ...]) -> _Chunks:
    size, blocks, reach = geometry.grid.delay_bins, geometry.grid.doppler_bins, delays[-1]
    m, n = np.indices((geometry.rows, blocks))
    exists = (m < size) | (n == blocks - 1)
    is_coupled = geometry.preceded_by == "previous" or geometry.isi_rows(reach)
    systems, times = (0 * n, m + size * n) if is_coupled else (n, m) if reach else (m * blocks + n, 0 * m)
    length = times[exists].max() + 1
    count = 1 << max(int(length // max(reach, 1)).bit_length() - 1, 0)
    edges = np.arange(count + 1) * length // count
    if geometry.preceded_by == "itself" and is_coupled:  # A block then wraps around itself, and is one chunk.
        count = 1 << (blocks - 1).bit_length()
        edges = np.arange(count + 1) * size
    chunks, width = np.searchsorted(edges, times, "right") - 1, int(np.diff(edges).max())
    within = times - edges[chunks]
    slots = (systems * count + chunks) * width + within

    def sent_to(values: Array) -> Array:
        """The value of the sample that each tap brings to each received one, (L, rows, N)."""
        guards = geometry.guard_rows(values[size - reach :].astype(complex))
        extended = np.pad(np.concatenate([guards, values]), [(reach - len(guards), geometry.tail), (0, 0)])
        return extended[reach - np.array(delays)[:, None] + np.arange(geometry.rows)]

    is_unknown = m[:size] < rows
    factors = sent_to(is_unknown) * exists
    entries = np.flatnonzero(factors)
    sources = np.rint(np.abs(sent_to(m[:size] * blocks + n[:size]))).astype(int).ravel()[entries]
    own = entries % m.size
    targets = (2 * slots.flat[own] + (chunks.flat[sources] == chunks.flat[own])) * width + within.flat[sources]
    shape = int(systems.max()) + 1, count, width
    unknowns, samples = np.full((2, math.prod(shape)), -1)
    unknowns[slots[:rows]], samples[slots[exists]] = np.arange(rows * blocks).reshape(rows, -1), np.flatnonzero(exists)
    return _Chunks(shape, slots[:rows].copy(), unknowns, samples, entries, targets, factors.flat[entries])


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _log_determinants(matrices: Array) -> Array:
    return np.linalg.slogdet(matrices)[1].sum(axis=0)


def _reduce(diagonal: Array, upper: Array, known: Array) -> tuple[Array, Array, Array, Array]:
    """Solve a cyclic system whose first axis is its chunks. `upper[k]` couples chunk k to the next.

    Return the solution, the blocks of A^-1 on the diagonal and above it, and log det A.
    """
    if len(diagonal) == 1:
        inverse = np.linalg.inv(matrix := diagonal + upper + _adjoint(upper))
        return inverse @ known, inverse, inverse, _log_determinants(matrix)
    # Each odd chunk is x = own - left x_before - right x_after.
    inverse = np.linalg.inv(diagonal[1::2])
    own, left, right = inverse @ known[1::2], inverse @ _adjoint(upper[::2]), inverse @ upper[1::2]
    from_odd = _adjoint(upper[1::2])
    x, even, between, nats = _reduce(
        diagonal[::2] - upper[::2] @ left - np.roll(from_odd @ right, 1, 0),
        -upper[::2] @ right,
        known[::2] - upper[::2] @ own - np.roll(from_odd @ own, 1, 0),
    )
    before, after = -left @ even - right @ _adjoint(between), -left @ between - right @ np.roll(even, -1, 0)
    odd = inverse - before @ _adjoint(left) - after @ _adjoint(right)
    pairs = (x, own - left @ x - right @ np.roll(x, -1, 0)), (even, odd), (_adjoint(before), after)
    x, diagonals, uppers = (np.stack(pair, axis=1).reshape(-1, *pair[0].shape[1:]) for pair in pairs)
    return x, diagonals, uppers, nats + _log_determinants(diagonal[1::2])


def _solve(gains: Array, received: Array, loading: Array, chunks: _Chunks) -> Solution:
    frames, receive, transmit = gains.shape[:3]
    systems, count, width = chunks.shape
    matrices = np.zeros_like(gains, complex, shape=(frames, receive, transmit, 2 * width * chunks.samples.size))
    matrices[..., table(chunks.targets)] = gains.reshape(*gains.shape[:3], -1)[..., table(chunks.entries)] * table(
        chunks.factors
    )
    matrices = matrices.reshape(*gains.shape[:3], *chunks.shape, 2, width).transpose(6, 4, 0, 3, 1, 5, 2, 7)
    earlier, own = matrices.reshape(2, count, frames, systems, receive * width, transmit * width)

    def in_chunks(values: Array, sources: Array) -> Array:
        by_slot = pick.plain(values, sources).reshape(frames, -1, *chunks.shape)
        return by_slot.transpose(3, 0, 2, 1, 4).reshape(count, frames, systems, -1, 1)

    def in_blocks(values: Array) -> Array:
        by_slot = values.reshape(count, frames, systems, transmit, width).transpose(1, 3, 2, 0, 4)
        return by_slot.reshape(frames, transmit, -1)[..., table(chunks.slots)]

    r, diagonal = in_chunks(received, chunks.samples), in_chunks(loading, chunks.unknowns).astype(float)
    diagonal = np.where(diagonal > 0, diagonal, 1)  # A slot without an unknown is coupled to nothing.
    following = np.roll(_adjoint(earlier), -1, 0)
    x, inverses, _, nats = _reduce(
        _adjoint(own) @ own + following @ _adjoint(following) + diagonal * np.eye(transmit * width),
        following @ np.roll(own, -1, 0),
        _adjoint(own) @ r + following @ np.roll(r, -1, 0),
    )
    mmse = in_blocks(np.diagonal(inverses, 0, -2, -1).real * diagonal[..., 0]).astype(np.float32)
    return Solution(in_blocks(x).astype(np.complex64), mmse, nats.sum(axis=1) - np.log(diagonal).sum(axis=(0, 2, 3, 4)))


def solve_chunks(
    gains: Callable[[slice], Array], received: Array, loading: Array, geometry: Geometry, delays: Array
) -> Solution:
    """Solve for the unknowns of `loading`'s shape. `gains` gives those of some frames, as `TapGains.gains`."""
    chunks = _chunks(geometry, loading.shape[2], tuple(delays.tolist()))
    step = max(_MOST_ENTRIES // (2 * chunks.shape[2] * chunks.samples.size * received.shape[1] * loading.shape[1]), 1)
    parts = (slice(first, first + step) for first in range(0, len(received), step))
    solutions = (_solve(gains(part), received[part], loading[part], chunks) for part in parts)
    values, mmse, nats = map(np.concatenate, zip(*solutions, strict=True))
    return Solution(values, mmse, to_host(nats))
