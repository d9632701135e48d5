"""Unit-energy QAM with the labels of 3GPP TS 38.211, and its mapper and slicer.

Bits live in *bit planes*, int8 (..., rows, bits per symbol, width), where a negative value is a 1. So LLRs
are bit planes too. BPSK lies on the diagonal, as in the standard: 4-QAM with one bit on both axes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from otfs_jit import LANES, Array, get, inline, kernel, load, put
from otfs_jit.lanes import Vector, clamp, imag, like, nearest, pair, real, select, splat
from otfs_link.checks import one_of

ORDERS = (2, 4, 16, 64, 256, 1024)


class Qam(NamedTuple):
    bits: int
    axis_bits: int
    unit: float
    """An axis has its levels at odd multiples of this."""


def qam_of(order: Any) -> Qam:
    order = one_of("qam", order, ORDERS)
    bits = order.bit_length() - 1
    return Qam(bits, max(1, bits // 2), math.sqrt(1.5 / (max(order, 4) - 1)))


@inline
def plane_start(planes: Array, row: int, axis: int, bit: int) -> int:
    """The flat index of a row's plane for one bit of one axis; bit 0 is the sign."""
    return (row * planes.shape[1] + min(2 * bit + axis, planes.shape[1] - 1)) * planes.shape[2]


@inline
def in_units(z: Vector, qam: Qam) -> Vector:
    """Scale so that the levels are odd numbers. For BPSK, project on the diagonal."""
    if qam.bits == 1:
        along = (real(z) + imag(z)) * (0.5 / qam.unit)
        return pair(along, along)
    return z * (1 / qam.unit)


@inline
def nearest_level(y: Vector, qam: Qam) -> Vector:
    return nearest(clamp(y, (1 << qam.axis_bits) - 1) * 0.5 - 0.5) * 2.0 + 1.0


@inline
def nearest_symbol(z: Vector, qam: Qam) -> Vector:
    y = in_units(z, qam)
    return pair(nearest_level(real(y), qam), nearest_level(imag(y), qam)) * qam.unit


@inline
def _level(bits: Array, row: int, axis: int, column: int, qam: Qam) -> Vector:
    level = zero = splat(0.0)
    for bit in range(qam.axis_bits - 1, -1, -1):
        size = (1 << (qam.axis_bits - 1 - bit)) - level
        is_one = like(zero, load(bits, plane_start(bits, row, axis, bit) + column)) < 0.0
        level = select(is_one, zero - size, size)
    return level * qam.unit


@kernel
def map_rows(bits: Array, symbols: Array, qam: Qam) -> None:
    for row in range(bits.shape[0]):
        for column in range(0, bits.shape[2], LANES):
            put(symbols, row, column, pair(_level(bits, row, 0, column, qam), _level(bits, row, 1, column, qam)))


@kernel
def slice_rows(estimates: Array, symbols: Array, qam: Qam) -> None:
    for row in range(estimates.shape[0]):
        for column in range(0, estimates.shape[2], LANES):
            put(symbols, row, column, nearest_symbol(get(estimates, row, column), qam))


def qam_points(qam: int) -> Array:
    """The constellation, (qam,) complex128. Point i carries the bits of i, the most significant first.

    >>> (qam_points(16)[:4] * np.sqrt(10)).round()
    array([1.+1.j, 1.+3.j, 3.+1.j, 3.+3.j])
    """
    shape = qam_of(qam)
    qam = 1 << shape.bits
    signs = 1 - 2 * (np.arange(qam)[:, None] >> np.arange(shape.bits)[::-1] & 1)
    signs = np.broadcast_to(signs, (qam, 2 * shape.axis_bits)).reshape(qam, shape.axis_bits, 2)
    levels = np.zeros((qam, 2))
    for depth in range(shape.axis_bits):
        levels = signs[:, -1 - depth] * (2**depth - levels)
    return levels @ np.array([1, 1j]) * shape.unit
