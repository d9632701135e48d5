"""Unitary FFTs of planes that kernels can call, which SciPy's are not. Any length works.

`fft_lanes` transforms 16 columns at once. A row of N = R D values is read as R runs of D: an FFT across
the runs, then a DFT along each, within the vector if D is 16 and else by a dense matrix. That leaves the bins
out of order. Nothing undoes this while frames are simulated: the interleaver's table takes it in.
"""

import functools
from typing import NamedTuple

import numpy as np

from otfs_jit.compiler import inline, kernel
from otfs_jit.lanes import Vector, conj, exchange, mac, splat, times_j
from otfs_jit.memory import Array, empty, get, load, put, round_up
from otfs_jit.vector_types import LANES
from otfs_link.waveform.planes import to_planes

_LONGEST_RUN = 256


class LanePlan(NamedTuple):
    radices: Array
    roots: Array


class RowPlan(NamedTuple):
    across: LanePlan
    twiddles: Array  # planes (R, D), with the unitary scale
    dense: Array  # planes (D, D)
    butterflies: Array  # planes (8, 16): each stage's signs, then each stage's twiddles


def _radices(length: int) -> list[int]:
    found = []
    for radix in (8, 4, 2, *range(3, length + 1, 2)):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found


@functools.cache
def lane_plan(length: int) -> LanePlan:
    roots = np.exp(-2j * np.pi * np.arange(length) / length)
    return LanePlan(np.array(_radices(length), np.int64), roots.astype(np.complex64))


@functools.cache
def _run_length(length: int) -> int:
    def cost(run: int) -> float:
        across = sum(2 if radix in (2, 4, 8) else 2 * radix for radix in _radices(length // run))
        return length // run * round_up(run) * ((6 if run == LANES else run) + across + 3)

    return min((run for run in range(1, min(length, _LONGEST_RUN) + 1) if length % run == 0), key=cost)


@functools.cache
def row_plan(length: int) -> RowPlan:
    run = _run_length(length)
    across, along = np.arange(length // run), np.arange(run)
    twiddles = np.exp(-2j * np.pi * np.outer(across, along) / length) / np.sqrt(length)
    dense = np.exp(-2j * np.pi * np.outer(along, along) / run)
    lane, half = np.arange(LANES), np.array([[8], [4], [2], [1]])
    upper = lane & half > 0
    butterflies = to_planes(np.vstack([1 - 2 * upper, np.exp(-1j * np.pi * upper * (lane % half) / half)]), LANES)
    width = round_up(run)
    return RowPlan(lane_plan(across.size), to_planes(twiddles, width), to_planes(dense, width), butterflies)


@functools.cache
def row_width(length: int) -> int:
    """The width of planes whose rows hold `length` values: the last run is written as whole vectors."""
    run = _run_length(length)
    return round_up(length - run + round_up(run))


@functools.cache
def bin_places(length: int) -> Array:
    """Where `fft_row` puts each bin."""
    run = _run_length(length)
    along, across = np.divmod(np.arange(length), length // run)
    bit_reversed = np.arange(LANES).reshape(2, 2, 2, 2).T.ravel()
    return across * run + (bit_reversed[along] if run == LANES else along)


def lane_scratch(length: int) -> Array:
    return empty((2 * length, 2, LANES))


def row_scratch(plan: RowPlan) -> tuple[Array, Array]:
    return lane_scratch(len(plan.twiddles)), empty(plan.twiddles.shape)


@inline
def _radix_4(work: Array, source: int, target: int, span: int, stride: int, roots: Array) -> None:
    gap = span * stride
    for j in range(span):
        w1, w2, w3 = splat(roots[j * stride]), splat(roots[2 * j * stride]), splat(roots[3 * j * stride])
        for q in range(stride):
            at, to = source + j * stride + q, target + 4 * j * stride + q
            a, b, c, d = _four_points(
                get(work, at, 0), get(work, at + gap, 0), get(work, at + 2 * gap, 0), get(work, at + 3 * gap, 0)
            )
            put(work, to, 0, a)
            put(work, to + stride, 0, b * w1)
            put(work, to + 2 * stride, 0, c * w2)
            put(work, to + 3 * stride, 0, d * w3)


@inline
def _four_points(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    turned = times_j(b - d)
    return (a + c) + (b + d), (a - c) - turned, (a + c) - (b + d), (a - c) + turned


@inline
def _radix_8(work: Array, source: int, target: int, span: int, stride: int, roots: Array) -> None:
    gap = span * stride
    for j in range(span):
        for q in range(stride):
            at, to, turn = source + j * stride + q, target + 8 * j * stride + q, np.uint64(j * stride)
            even = _four_points(
                get(work, at, 0), get(work, at + 2 * gap, 0), get(work, at + 4 * gap, 0), get(work, at + 6 * gap, 0)
            )
            a, b, c, d = _four_points(
                get(work, at + gap, 0),
                get(work, at + 3 * gap, 0),
                get(work, at + 5 * gap, 0),
                get(work, at + 7 * gap, 0),
            )
            odd = a, (b - times_j(b)) * 0.5**0.5, times_j(c * -1.0), (d + times_j(d)) * -(0.5**0.5)
            for k in range(4):
                low, high = even[k] + odd[k], even[k] - odd[k]
                if j:
                    low, high = low * roots[turn * np.uint64(k)], high * roots[turn * np.uint64(k + 4)]
                put(work, to + k * stride, 0, low)
                put(work, to + (k + 4) * stride, 0, high)


@inline
def _radix_2(work: Array, source: int, target: int, span: int, stride: int, roots: Array) -> None:
    for j in range(span):
        root = splat(roots[j * stride])
        for q in range(stride):
            at, to = source + j * stride + q, target + 2 * j * stride + q
            a, b = get(work, at, 0), get(work, at + span * stride, 0)
            put(work, to, 0, a + b)
            put(work, to + stride, 0, (a - b) * root)


@inline
def _radix_odd(work: Array, source: int, target: int, span: int, stride: int, roots: Array, radix: int) -> None:
    gap = span * stride
    for j in range(span):
        for q in range(stride):
            at = source + j * stride + q
            for k in range(radix):
                value, turn = get(work, at, 0), 0
                for i in range(1, radix):
                    turn += k - radix if turn + k >= radix else k
                    value = mac(value, get(work, at + i * gap, 0), roots[turn * gap])
                put(work, target + (radix * j + k) * stride + q, 0, value * roots[j * k * stride])


@kernel
def fft_lanes(work: Array, plan: LanePlan, source: int) -> int:
    """Stockham's unscaled FFT of the half of `work` that starts at row `source`. Returns the result's row."""
    length = plan.roots.size
    span, stride = length, 1
    for stage in range(plan.radices.size):
        radix = plan.radices[stage]
        span //= radix
        if radix == 8:
            _radix_8(work, source, length - source, span, stride, plan.roots)
        elif radix == 4:
            _radix_4(work, source, length - source, span, stride, plan.roots)
        elif radix == 2:
            _radix_2(work, source, length - source, span, stride, plan.roots)
        else:
            _radix_odd(work, source, length - source, span, stride, plan.roots, radix)
        source, stride = length - source, stride * radix
    return source


@inline
def _dense(plan: RowPlan, planes: Array, row: int, start: int, column: int, sign: float) -> Vector:
    """A vector of the DFT of one run, or with `sign` -1 of its conjugate."""
    from_real = from_imag = splat(0j)
    start = np.uint64(start)  # type: ignore[assignment]
    for d in range(plan.dense.shape[0]):
        roots = get(plan.dense, d, column)
        from_real = mac(from_real, roots, planes[np.uint64(row), 0, start + np.uint64(d)])
        from_imag = mac(from_imag, roots, planes[np.uint64(row), 1, start + np.uint64(d)])
    return mac(from_real, times_j(from_imag), sign)


@inline
def _along_vector(z: Vector, table: Array) -> Vector:
    """The DFT of a vector's lanes, in bit-reversed order."""
    z = mac(exchange(z, 8), z, load(table, 0)) * get(table, 4, 0)
    z = mac(exchange(z, 4), z, load(table, 2 * LANES)) * get(table, 5, 0)
    z = mac(exchange(z, 2), z, load(table, 4 * LANES)) * get(table, 6, 0)
    return mac(exchange(z, 1), z, load(table, 6 * LANES))


@inline
def _along_reversed_vector(z: Vector, table: Array) -> Vector:
    """The DFT of lanes that are in bit-reversed order."""
    z = mac(exchange(z, 1), z, load(table, 6 * LANES)) * get(table, 6, 0)
    z = mac(exchange(z, 2), z, load(table, 4 * LANES)) * get(table, 5, 0)
    z = mac(exchange(z, 4), z, load(table, 2 * LANES)) * get(table, 4, 0)
    return mac(exchange(z, 8), z, load(table, 0))


@inline
def _fft_dense_runs(source: Array, row: int, target: Array, to: int, plan: RowPlan, work: Array, middle: Array) -> None:
    runs, run, padded = plan.twiddles.shape[0], plan.dense.shape[0], plan.dense.shape[2]
    for column in range(0, padded, LANES):
        for r in range(runs):
            put(work, r, 0, get(source, row, r * run + column))
        result = fft_lanes(work, plan.across, 0)
        for r in range(runs):
            put(middle, r, column, get(work, result + r, 0) * get(plan.twiddles, r, column))
    put(target, to, target.shape[2] - LANES, 0j)
    for r in range(runs):
        for column in range(0, padded, LANES):
            put(target, to, r * run + column, _dense(plan, middle, r, 0, column, 1.0))


@inline
def _ifft_dense_runs(
    source: Array, row: int, target: Array, to: int, plan: RowPlan, work: Array, middle: Array
) -> None:
    runs, run, padded = plan.twiddles.shape[0], plan.dense.shape[0], plan.dense.shape[2]
    for r in range(runs):
        for column in range(0, padded, LANES):
            put(middle, r, column, _dense(plan, source, row, r * run, column, -1.0) * get(plan.twiddles, r, column))
    put(target, to, target.shape[2] - LANES, 0j)
    # Downwards, so that each run's first vector overwrites what the run before it overran.
    for column in range(padded - LANES, -1, -LANES):
        for r in range(runs):
            put(work, r, 0, get(middle, r, column))
        result = fft_lanes(work, plan.across, 0)
        for r in range(runs):
            put(target, to, r * run + column, conj(get(work, result + r, 0)))


@kernel
def fft_row(source: Array, row: int, target: Array, to: int, plan: RowPlan, work: Array, middle: Array) -> None:
    runs = plan.twiddles.shape[0]
    if plan.dense.shape[0] != LANES:
        _fft_dense_runs(source, row, target, to, plan, work, middle)
        return
    for r in range(runs):
        put(work, r, 0, get(source, row, r * LANES))
    result = fft_lanes(work, plan.across, 0) if runs > 1 else 0
    for r in range(runs):
        put(target, to, r * LANES, _along_vector(get(work, result + r, 0) * get(plan.twiddles, r, 0), plan.butterflies))


@kernel
def ifft_row(source: Array, row: int, target: Array, to: int, plan: RowPlan, work: Array, middle: Array) -> None:
    """The inverse of `fft_row`. Both ignore the source's lanes beyond N and zero the target's."""
    runs = plan.twiddles.shape[0]
    if plan.dense.shape[0] != LANES:
        _ifft_dense_runs(source, row, target, to, plan, work, middle)
        return
    for r in range(runs):
        put(
            work,
            r,
            0,
            _along_reversed_vector(conj(get(source, row, r * LANES)), plan.butterflies) * get(plan.twiddles, r, 0),
        )
    result = fft_lanes(work, plan.across, 0) if runs > 1 else 0
    for r in range(runs):
        put(target, to, r * LANES, conj(get(work, result + r, 0)))


@kernel
def _rows(source: Array, target: Array, plan: RowPlan, work: Array, middle: Array, inverse: bool) -> None:
    for row in range(source.shape[0]):
        if inverse:
            ifft_row(source, row, target, row, plan, work, middle)
        else:
            fft_row(source, row, target, row, plan, work, middle)


@kernel
def _columns(source: Array, target: Array, plan: LanePlan, work: Array, inverse: bool, scale: float) -> None:
    length = plan.roots.size
    for column in range(0, source.shape[2], LANES):
        for m in range(length):
            put(work, m, 0, get(source, m, column) if m < source.shape[0] else splat(0j))
        result = fft_lanes(work, plan, 0)
        for m in range(length):
            put(target, length - m if inverse and m else m, column, get(work, result + m, 0) * scale)


def fft_rows(planes: Array, length: int, *, inverse: bool = False, out: Array | None = None) -> Array:
    """Between delay-time and delay-Doppler. `out` may be `planes`, or have more rows."""
    plan, out = row_plan(length), empty(planes.shape) if out is None else out
    _rows(planes, out, plan, *row_scratch(plan), inverse)
    return out


def fft_columns(planes: Array, length: int, *, inverse: bool = False, unitary: bool = True) -> Array:
    """Between samples and subcarriers. Missing rows count as zeros."""
    out = empty((length, *planes.shape[1:]))
    _columns(planes, out, lane_plan(length), lane_scratch(length), inverse, length**-0.5 if unitary else 1.0)
    return out
