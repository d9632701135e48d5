"""The FFT between samples and subcarriers, which runs down the columns of a signal.

The kernel takes 16 columns at once, and any length. It works in place, by decimation in frequency, and leaves the bins
in digit-reversed order. Its inverse takes them in that order, so a convolution never sorts them.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, get, inline, kernel, put, store
from otfs_jit.lanes import Vector, imag, mac, pair, real, splat, times_j
from otfs_jit.memory import load_for
from otfs_jit.registers import REGISTER_LANES, register_of_zeros
from otfs_link.ops.sizes import radices_of

_ROW = 2 * LANES  # A row has so many floats.
_CACHED_ROWS = 128  # A run of so many stays in the fastest cache through all its passes.
_COS_72, _SIN_72 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS_144, _SIN_144 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)


@Operation
def fft_columns(signal: Array, length: int, inverse: bool = False, unitary: bool = True) -> Array:
    """X(f) = sum over m of x(m) e^(-2 pi j f m / length), on the first `length` rows. Missing rows count as zeros."""
    transform = np.fft.ifft if inverse else np.fft.fft
    return transform(signal, length, axis=-2, norm="ortho" if unitary else "forward" if inverse else "backward")


class LanePlan(NamedTuple):
    """The tables of an FFT of one length."""

    passes: Array
    """Each row has a pass's radix, its first row, the row after its last, and the rows between two of its points."""
    roots: Array
    places: Array
    """The row in which each bin ends."""
    has_odd: bool | None
    """Whether any radix is odd. With None, the compiler leaves out their code."""


class _Points(NamedTuple):
    """The places of one butterfly's points in the flat `work`. Point k has the twiddle factor roots[k turn]."""

    work: Array
    at: int
    gap: int
    roots: Array
    turn: int
    inverse: bool


def _passes(radices: list[int], first: int, stop: int) -> Iterator[tuple[int, int, int, int]]:
    """The passes over these rows, which go depth first until a run of rows fits the cache."""
    for done, radix in enumerate(radices, 1):
        span = math.prod(radices[done:])
        yield radix, first, stop, span
        if stop - first > _CACHED_ROWS and span >= _CACHED_ROWS // 4:
            for start in range(first, stop, span):
                yield from _passes(radices[done:], start, start + span)
            return


@functools.cache
def lane_plan(length: int) -> LanePlan:
    radices = radices_of(length)
    passes = np.array(list(_passes(radices, 0, length)), np.int64).reshape(-1, 4)
    roots = np.exp(-2j * np.pi * np.arange(length) / length)
    places = np.arange(length).reshape(radices).T.flatten()
    return LanePlan(passes, roots.astype(np.complex64), places, length.bit_count() > 1 or None)


@functools.cache
def _scratch_rows(length: int) -> int:
    """The rows beyond the `length` serve a radix above 5, and stagger the cache's sets."""
    return length + (max([5, *radices_of(length)]) | 1)


def lane_scratch(length: int, count: int = 1) -> Array:
    """Planes (count, rows, 2, 16) for so many FFTs of this `length`."""
    return empty((count, _scratch_rows(length), 2, LANES))


@inline
def _take(points: _Points, k: int) -> Vector:
    """The inverse is the transposed FFT, with real and imaginary parts exchanged."""
    model = register_of_zeros()
    re = load_for(points.work, points.at + k * points.gap, model)
    im = load_for(points.work, points.at + k * points.gap + LANES, model)
    if not points.inverse:
        return pair(re, im)
    return pair(im, re) * points.roots[np.uint64(k * points.turn)] if k and points.turn else pair(im, re)


@inline
def _give(points: _Points, k: int, value: Vector) -> None:
    if points.inverse:
        value = pair(imag(value), real(value))
    elif k and points.turn:
        value *= points.roots[np.uint64(k * points.turn)]
    store(points.work, points.at + k * points.gap, real(value))
    store(points.work, points.at + k * points.gap + LANES, imag(value))


@inline
def _give_pair(points: _Points, k: int, other: int, middle: Vector, apart: Vector) -> None:
    _give(points, k, middle + apart)
    _give(points, other, middle - apart)


@inline
def _four_points(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    turned = times_j(b - d)
    return (a + c) + (b + d), (a - c) - turned, (a + c) - (b + d), (a - c) + turned


@inline
def _radix_3(points: _Points) -> None:
    a = _take(points, 0)
    b = _take(points, 1)
    c = _take(points, 2)
    _give(points, 0, a + (b + c))
    _give_pair(points, 2, 1, mac(a, b + c, -0.5), times_j(b - c) * 0.75**0.5)


@inline
def _radix_4(points: _Points) -> None:
    a, b, c, d = _four_points(_take(points, 0), _take(points, 1), _take(points, 2), _take(points, 3))
    _give(points, 0, a)
    _give(points, 1, b)
    _give(points, 2, c)
    _give(points, 3, d)


@inline
def _radix_5(points: _Points) -> None:
    a = _take(points, 0)
    b = _take(points, 1)
    c = _take(points, 2)
    d = _take(points, 3)
    e = _take(points, 4)
    _give(points, 0, a + (b + e) + (c + d))
    near = mac(mac(a, b + e, _COS_72), c + d, _COS_144)
    _give_pair(points, 4, 1, near, times_j(mac((b - e) * _SIN_72, c - d, _SIN_144)))
    far = mac(mac(a, b + e, _COS_144), c + d, _COS_72)
    _give_pair(points, 3, 2, far, times_j(mac((b - e) * _SIN_144, c - d, -_SIN_72)))


@inline
def _radix_8(points: _Points) -> None:
    even = _four_points(_take(points, 0), _take(points, 2), _take(points, 4), _take(points, 6))
    a, b, c, d = _four_points(_take(points, 1), _take(points, 3), _take(points, 5), _take(points, 7))
    _give_pair(points, 0, 4, even[0], a)
    _give_pair(points, 1, 5, even[1], (b - times_j(b)) * 0.5**0.5)
    _give_pair(points, 6, 2, even[2], times_j(c))
    _give_pair(points, 7, 3, even[3], (d + times_j(d)) * 0.5**0.5)


@inline
def _radix_odd(points: _Points, radix: int) -> None:
    """A butterfly of an odd radix, by the DFT's definition, from a copy in the spare rows."""
    length = points.roots.size
    copy = _Points(points.work, length * _ROW + points.at % LANES, _ROW, points.roots, 0, False)
    for i in range(radix):
        _give(copy, i, _take(points, i))
    for k in range(radix):
        value = _take(copy, 0)
        turn = 0
        for i in range(1, radix):
            turn += k - radix if turn + k >= radix else k
            value = mac(value, _take(copy, i), points.roots[np.uint64(turn * (length // radix))])
        _give(points, k, value)


@inline
def _pass(work: Array, plan: LanePlan, index: int, inverse: bool, has_odd: bool | None) -> None:
    radix = plan.passes[index, 0]
    span = plan.passes[index, 3]
    stop = plan.passes[index, 2] * _ROW
    gap = span * _ROW
    turn = plan.roots.size // (radix * span) if span > 1 else 0
    for j in range(span):
        start = (plan.passes[index, 1] + j) * _ROW
        while start < stop:
            for at in range(start, start + LANES, REGISTER_LANES):
                points = _Points(work, at, gap, plan.roots, j * turn, inverse)
                last = _Points(work, at, _ROW, plan.roots, 0, inverse)
                if radix == 4:
                    _radix_4(points)
                elif radix == 8:
                    _radix_8(last)
                elif radix == 2:
                    _give_pair(last, 0, 1, _take(last, 0), _take(last, 1))
                elif has_odd is None:
                    pass
                elif radix == 5:
                    _radix_5(points)
                elif radix == 3:
                    _radix_3(points)
                else:
                    _radix_odd(points, radix)
            start += radix * gap


@kernel
def fft_lanes(work: Array, plan: LanePlan) -> None:
    """The unscaled FFT of one `lane_scratch`, in place. Bin f ends in row `plan.places[f]`."""
    for index in range(np.uint64(len(plan.passes))):
        _pass(work, plan, index, False, plan.has_odd)


@kernel
def ifft_lanes(work: Array, plan: LanePlan) -> None:
    """The inverse of `fft_lanes`, times the length."""
    for index in range(len(plan.passes)):
        _pass(work, plan, np.uint64(len(plan.passes) - 1 - index), True, plan.has_odd)  # type: ignore[arg-type]


@kernel
def fft_column(planes: Array, column: int, work: Array, plan: LanePlan) -> None:
    """`fft_lanes` of 16 lanes of `planes` (rows, 2, width). Missing rows count as zeros."""
    for m in range(plan.roots.size):
        put(work, m, 0, get(planes, m, column) if m < len(planes) else splat(0j))
    fft_lanes(work, plan)


@kernel
def _columns(source: Array, target: Array, plan: LanePlan, work: Array, inverse: bool, scale: float) -> None:
    length = plan.roots.size
    for signal in range(source.shape[0]):
        for column in range(0, source.shape[3], LANES):
            fft_column(source[signal], column, work, plan)
            for m in range(length):
                row = plan.places[np.uint64(length - m if inverse and m else m)]
                put(target, signal * length + m, column, get(work, row, 0) * scale)


@fft_columns.on_cpu
def _(signal: Array, length: int, inverse: bool = False, unitary: bool = True) -> Array:
    out = empty((*signal.shape[:-3], length, *signal.shape[-2:]))
    source, target = (each.reshape(-1, *each.shape[-3:]) for each in (signal, out))
    _columns(source, target, lane_plan(length), lane_scratch(length)[0], inverse, length**-0.5 if unitary else 1.0)
    return out
