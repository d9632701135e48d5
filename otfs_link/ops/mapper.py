"""The mapper and the slicer.

Bits are int8 (..., rows, bits of a symbol, N), where a negative value is a 1, so that LLRs can stand for them. Packed,
their last axis has a row's width. BPSK lies on the diagonal, as in TS 38.211: it is 4-QAM with one bit on both axes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, get, inline, kernel, load, put, to_device
from otfs_jit.lanes import Vector, clamp, imag, like, magnitude, minimum, nearest, pair, power, real, select, splat
from otfs_link.ops.arrays import rows_of


class Qam(NamedTuple):
    """A constellation for kernels. Square QAM has two `axes` with real levels; any other has one, with its points.

    Levels are numbered so that neighbours differ in one bit of their labels: on a real axis, down from the highest.
    """

    bits: int
    axes: int
    axis_bits: int
    unit: float
    levels: Array | None
    """The levels are complex64, in `unit`s. None stands for the odd numbers, for which kernels have closed forms."""


@dataclass(frozen=True, eq=False)
class Constellation:
    """The `points`, of which point i carries the bits of i with the most significant first, and the kernels' form."""

    qam: Qam
    points: Array

    @property
    def bits(self) -> int:
        return self.qam.bits

    @property
    def is_uniform(self) -> bool:
        """Whether it is the square QAM of TS 38.211."""
        return self.qam.levels is None

    @cached_property
    def levels(self) -> Array:
        """The real levels of one axis of square QAM, whose axes take a symbol's bits in turn; or else the points."""
        if self.qam.axes == 1 or self.bits == 1:
            return self.points
        labels = np.arange(1 << self.qam.axis_bits)
        return self.points[sum((labels >> bit & 1) << (2 * bit + 1) for bit in range(self.qam.axis_bits))].real


@Operation
def map_bits(bits: Array, constellation: Constellation) -> Array:
    """The point that carries each symbol's bits."""
    weights = 1 << np.arange(constellation.bits, dtype=np.int16)[::-1, None]
    return to_device(constellation.points.astype(np.complex64))[((bits < 0) * weights).sum(axis=-2, dtype=np.int32)]


@Operation
def decide(estimates: Array, constellation: Constellation) -> Array:
    """The nearest points, which is Thaj and Viterbo's hard decision D(c), (49)."""

    def nearest_level(y: Array) -> Array:
        best = np.zeros_like(y) + levels[0]
        for level in levels[1:]:
            best = np.where(np.abs(y - level) < np.abs(y - best), level, best)
        return best

    levels = constellation.levels.tolist()
    if np.iscomplexobj(levels):
        return nearest_level(estimates)
    return nearest_level(estimates.real) + 1j * nearest_level(estimates.imag)


@inline
def label_bit(level: int, bit: int, axis_bits: int) -> int:
    """Return one bit of a level's label. The labels are a Gray code with all but the sign inverted."""
    return ((level ^ (level >> 1)) >> (axis_bits - 1 - bit) & 1) ^ (bit > 0)


@inline
def axes_of(qam: Qam, levels: Array | None) -> int:
    return 2 if levels is None else qam.axes


@inline
def level_at(level: int, qam: Qam, levels: Array | None) -> Any:
    return np.complex64((1 << qam.axis_bits) - 1 - 2 * level) if levels is None else levels[np.uint64(level)]


@inline
def on_axis(y: Vector, axis: int, qam: Qam) -> Vector:
    """Return the component of y on one axis, as a complex vector."""
    return y if axes_of(qam, qam.levels) == 1 else pair(imag(y) if axis else real(y), splat(0.0))


@inline
def plane_start(planes: Array, row: int, axis: int, bit: int, qam: Qam) -> int:
    """Return the flat index of a row's plane for one bit of one axis. Bit 0 is the sign."""
    plane = min(axes_of(qam, qam.levels) * bit + axis, planes.shape[1] - 1)
    return (row * planes.shape[1] + plane) * planes.shape[2]


@inline
def in_units(z: Vector, qam: Qam) -> Vector:
    """Scale z to the unit of the levels. For BPSK, also project it on the diagonal."""
    if qam.bits < qam.axes:
        along = (real(z) + imag(z)) * (0.5 / qam.unit)
        return pair(along, along)
    return z * (1 / qam.unit)


@inline
def _nearest_level(y: Vector, qam: Qam, levels: Array | None) -> Vector:
    if levels is None:
        return nearest(clamp(y, (1 << qam.axis_bits) - 1) * 0.5 - 0.5) * 2.0 + 1.0
    size = splat(levels[0].real)
    for level in range(np.uint64(1), np.uint64(levels.size // 2)):
        lower = levels[level].real
        size = select(magnitude(y) * 2.0 < levels[level - np.uint64(1)].real + lower, lower, size)
    return select(y < 0.0, 0.0 - size, size)


@inline
def _nearest_point(y: Vector, qam: Qam, levels: Array | None) -> Vector:
    if levels is not None:  # noqa: SIM102 - a test by itself lets the compiler drop the branch
        if qam.axes == 1:
            least = splat(np.inf)
            best = splat(0j)
            for point in levels:
                distance = power(y - point)
                is_nearer = distance < least
                best = pair(select(is_nearer, point.real, real(best)), select(is_nearer, point.imag, imag(best)))
                least = minimum(distance, least)
            return best
    return pair(_nearest_level(real(y), qam, levels), _nearest_level(imag(y), qam, levels))


@inline
def nearest_point(y: Vector, qam: Qam) -> Vector:
    """Return the point nearest to y, with both in the unit of the levels."""
    return _nearest_point(y, qam, qam.levels)


@inline
def nearest_symbol(z: Vector, qam: Qam) -> Vector:
    return nearest_point(in_units(z, qam), qam) * qam.unit


@inline
def _level(bits: Array, row: int, axis: int, column: int, qam: Qam, levels: Array | None) -> Vector:
    """Map the bits of one axis to its level."""
    odd = zero = splat(0.0)
    for bit in range(qam.axis_bits - 1, -1, -1):
        size = (1 << (qam.axis_bits - 1 - bit)) - odd
        is_one = like(zero, load(bits, plane_start(bits, row, axis, bit, qam) + column)) < 0.0
        odd = select(is_one, zero - size, size)
    if levels is None:
        return pair(odd, zero)
    re = im = zero
    for level, value in enumerate(levels):
        is_own = odd == levels.size - 1 - 2 * level
        re = select(is_own, value.real, re)
        im = select(is_own, value.imag, im)
    return pair(re, im)


@kernel
def _map_rows(bits: Array, symbols: Array, qam: Qam) -> None:
    for row in range(bits.shape[0]):
        for column in range(0, bits.shape[2], LANES):
            symbol = _level(bits, row, 0, column, qam, qam.levels)
            if axes_of(qam, qam.levels) == 2:
                symbol = pair(real(symbol), real(_level(bits, row, 1, column, qam, qam.levels)))
            put(symbols, row, column, symbol * qam.unit)


@kernel
def _slice_rows(estimates: Array, symbols: Array, qam: Qam) -> None:
    for row in range(estimates.shape[0]):
        for column in range(0, estimates.shape[2], LANES):
            put(symbols, row, column, nearest_symbol(get(estimates, row, column), qam))


@map_bits.on_cpu
def _(bits: Array, constellation: Constellation) -> Array:
    symbols = empty((*bits.shape[:-2], 2, bits.shape[-1]))
    _map_rows(rows_of(bits), rows_of(symbols), constellation.qam)
    return symbols


@decide.on_cpu
def _(estimates: Array, constellation: Constellation) -> Array:
    symbols = empty(estimates.shape)
    _slice_rows(rows_of(estimates), rows_of(symbols), constellation.qam)
    return symbols
