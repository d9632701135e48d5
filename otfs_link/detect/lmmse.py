"""Exact LMMSE per block, by an L D L^H factorisation of the band matrix G^H G + loading I.

16 blocks are solved at once. Row c (B + 1) + i of `band` holds entry (c + i, c), B being the delay spread.
"""

from typing import NamedTuple

import numpy as np

from otfs_jit.compiler import inline, kernel
from otfs_jit.lanes import conj, imag, like, log, mac, maximum, msub, pair, real, splat, times_j, total
from otfs_jit.memory import Array, empty, get, load, put, store
from otfs_jit.vector_types import LANES
from otfs_link.channel.response import Response, Taps, tap_gain
from otfs_link.detect.single_tap import Filtered
from otfs_link.waveform.planes import lane_mask

# Below this ratio of loading to channel energy, single precision loses the smallest pivots.
_SINGLE_PRECISION_LOADING = 1e-4


class _Work(NamedTuple):
    band: Array
    solution: Array
    gains: Array
    column: Array


def work_bytes(rows: int, last_tap: int) -> int:
    return rows * (last_tap + 1) * 2 * LANES * 8


def _work(response: Response, rows: int, loading: float) -> _Work:
    dtype = np.float32 if loading > _SINGLE_PRECISION_LOADING * response.energy else np.float64
    delays = response.taps.delays
    depth = int(delays[-1] - delays[0]) + 1
    return _Work(*(empty((count, 2, LANES), dtype) for count in (rows * depth, rows, delays.size, depth)))


@kernel
def _normal_equations(taps: Taps, received: Array, column: int, work: _Work) -> None:
    rows, depth, count = work.solution.shape[0], work.column.shape[0], taps.delays.size
    model = real(get(work.band, 0, 0))
    for c in range(rows + taps.delays[-1]):
        if c < rows:
            put(work.solution, c, 0, 0j)
            for i in range(depth):
                put(work.band, c * depth + i, 0, 0j)
        for tap in range(count):
            put(work.gains, tap, 0, like(model, tap_gain(taps, tap, c, column)))
        for tap in range(count):
            m, nu = c - taps.delays[tap], get(work.gains, tap, 0)
            if 0 <= m < rows:
                if received.shape[0]:
                    put(work.solution, m, 0, mac(get(work.solution, m, 0), conj(nu), get(received, c, column)))
                for other in range(tap + 1):
                    at = m * depth + taps.delays[tap] - taps.delays[other]
                    put(work.band, at, 0, mac(get(work.band, at, 0), conj(get(work.gains, other, 0)), nu))


@kernel
def _factorise(work: _Work, loading: float) -> None:
    """Leaves 1 / D on the diagonal and L below it, and substitutes forwards."""
    band, rows, depth = work.band, work.solution.shape[0], work.column.shape[0]
    for c in range(rows):
        at, reach = c * depth, min(depth, rows - c)
        inverse = 1.0 / (maximum(real(get(band, at, 0)), 0.0) + loading)
        store(band, 2 * LANES * at, inverse)
        for k in range(1, reach):
            entry = get(band, at + k, 0) * inverse
            for i in range(k, reach):
                to = at + k * depth + i - k
                put(band, to, 0, msub(get(band, to, 0), get(band, at + i, 0), conj(entry)))
            put(band, at + k, 0, entry)
            put(work.solution, c + k, 0, msub(get(work.solution, c + k, 0), entry, get(work.solution, c, 0)))


@inline
def _invert_column(band: Array, c: int, reach: int, column: Array) -> None:
    """Takahashi's recursion: replace column c of L by that of the inverse. Its diagonal must stay real."""
    depth = column.shape[0]
    at, diagonal = c * depth, real(get(band, c * depth, 0))
    for k in range(1, reach):
        put(column, k, 0, 0j)
    for k in range(1, reach):
        entry = get(band, at + k, 0)
        by_real = entry * real(get(band, at + k * depth, 0))
        by_imag = entry * 0.0
        for i in range(k + 1, reach):
            z, lower = get(band, at + k * depth + i - k, 0), get(band, at + i, 0)
            put(column, i, 0, msub(get(column, i, 0), z, entry))
            by_real, by_imag = mac(by_real, lower, real(z)), mac(by_imag, lower, imag(z))
        inverse = get(column, k, 0) - by_real + times_j(by_imag)
        diagonal -= real(conj(entry) * inverse)
        put(band, at + k, 0, inverse)
    put(band, at, 0, pair(diagonal, diagonal * 0.0))


@kernel
def _solve(taps: Taps, received: Array, loading: float, mask: Array, out: Array, traces: Array, work: _Work) -> None:
    rows, depth = out.shape[0], work.column.shape[0]
    for column in range(0, out.shape[2], LANES):
        _normal_equations(taps, received, column, work)
        _factorise(work, loading)
        for c in range(rows - 1, -1, -1):
            reach = min(depth, rows - c)
            x = get(work.solution, c, 0) * real(get(work.band, c * depth, 0))
            for k in range(reach - 1, 0, -1):
                x -= conj(get(work.band, c * depth + k, 0)) * get(work.solution, c + k, 0)
            put(work.solution, c, 0, x)
            put(out, c, column, x)
            _invert_column(work.band, c, reach, work.column)
            traces[c] += total(real(get(work.band, c * depth, 0)) * load(mask, column))


@kernel
def _log_determinant(taps: Taps, loading: float, mask: Array, work: _Work) -> float:
    nats = 0.0
    for column in range(0, mask.size, LANES):
        _normal_equations(taps, taps.b[:0], column, work)
        _factorise(work, loading)
        for c in range(work.solution.shape[0]):
            share = like(splat(0.0), real(get(work.band, c * work.column.shape[0], 0)) * loading)
            nats -= total(log(share) * load(mask, column))
    return nats


def lmmse(received: Array, response: Response, rows: int, loading: float) -> Filtered:
    """(G^H G + loading I)^-1 G^H r over the first `rows` columns of each block's G."""
    out, traces = empty((rows, 2, response.width)), np.zeros(rows)
    mask = lane_mask(response.blocks, response.width)
    _solve(response.taps, received, loading, mask, out, traces, _work(response, rows, loading))
    return Filtered(out, np.clip(traces * (loading / response.blocks), 0, 1))


def mutual_information(response: Response, rows: int, noise: float) -> float:
    """log2 det(I + G^H G / noise) over the whole frame, in bits."""
    mask = lane_mask(response.blocks, response.width)
    return _log_determinant(response.taps, noise, mask, _work(response, rows, noise)) / np.log(2)
