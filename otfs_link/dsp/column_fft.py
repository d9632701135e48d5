"""An FFT of any length down the columns of planes, 16 at once. Kernels can call it, unlike SciPy's."""

import functools
from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, empty, get, inline, kernel, put
from otfs_jit.lanes import Vector, mac, splat, times_j


class LanePlan(NamedTuple):
    radices: Array
    roots: Array


def radices_of(length: int) -> list[int]:
    found = []
    for radix in (8, 4, 2, *range(3, length + 1, 2)):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found


@functools.cache
def lane_plan(length: int) -> LanePlan:
    roots = np.exp(-2j * np.pi * np.arange(length) / length)
    return LanePlan(np.array(radices_of(length), np.int64), roots.astype(np.complex64))


def lane_scratch(length: int) -> Array:
    return empty((2 * length, 2, LANES))


@inline
def _radix_4(work: Array, source: int, target: int, span: int, stride: int, roots: Array) -> None:
    gap = span * stride
    for j in range(span):
        w1 = splat(roots[j * stride])
        w2 = splat(roots[2 * j * stride])
        w3 = splat(roots[3 * j * stride])
        for q in range(stride):
            at = source + j * stride + q
            to = target + 4 * j * stride + q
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
            at = source + j * stride + q
            to = target + 8 * j * stride + q
            turn = np.uint64(j * stride)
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
                low = even[k] + odd[k]
                high = even[k] - odd[k]
                if j:
                    low = low * roots[turn * np.uint64(k)]
                    high = high * roots[turn * np.uint64(k + 4)]
                put(work, to + k * stride, 0, low)
                put(work, to + (k + 4) * stride, 0, high)


@inline
def _radix_2(work: Array, source: int, target: int, span: int, stride: int, roots: Array) -> None:
    for j in range(span):
        root = splat(roots[j * stride])
        for q in range(stride):
            at = source + j * stride + q
            to = target + 2 * j * stride + q
            a = get(work, at, 0)
            b = get(work, at + span * stride, 0)
            put(work, to, 0, a + b)
            put(work, to + stride, 0, (a - b) * root)


@inline
def _radix_odd(work: Array, source: int, target: int, span: int, stride: int, roots: Array, radix: int) -> None:
    gap = span * stride
    for j in range(span):
        for q in range(stride):
            at = source + j * stride + q
            for k in range(radix):
                value = get(work, at, 0)
                turn = 0
                for i in range(1, radix):
                    turn += k - radix if turn + k >= radix else k
                    value = mac(value, get(work, at + i * gap, 0), roots[turn * gap])
                put(work, target + (radix * j + k) * stride + q, 0, value * roots[j * k * stride])


@kernel
def fft_lanes(work: Array, plan: LanePlan, source: int) -> int:
    """Stockham's unscaled FFT of the half of `work` that starts at row `source`. Returns the result's row."""
    length = plan.roots.size
    span = length
    stride = 1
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
        source = length - source
        stride = stride * radix
    return source


@kernel
def _columns(source: Array, target: Array, plan: LanePlan, work: Array, inverse: bool, scale: float) -> None:
    length = plan.roots.size
    given = source.shape[1]
    for signal in range(source.shape[0]):
        for column in range(0, source.shape[3], LANES):
            for m in range(length):
                put(work, m, 0, get(source, signal * given + m, column) if m < given else splat(0j))
            result = fft_lanes(work, plan, 0)
            for m in range(length):
                row = length - m if inverse and m else m
                put(target, signal * length + row, column, get(work, result + m, 0) * scale)


def fft_columns(planes: Array, length: int, *, inverse: bool = False, unitary: bool = True) -> Array:
    """Between samples and subcarriers, on planes (..., rows, 2, width). Missing rows count as zeros."""
    out = empty((*planes.shape[:-3], length, *planes.shape[-2:]))
    source, target = (each.reshape(-1, *each.shape[-3:]) for each in (planes, out))
    _columns(source, target, lane_plan(length), lane_scratch(length), inverse, length**-0.5 if unitary else 1.0)
    return out
