"""The mapper and demapper on plain arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, kernel
from otfs_link.checks import bit_array, finite_array, one_of, variance_array
from otfs_link.modulation.constellation import Constellation, constellation_of

_LEAST_VARIANCE = 1e-100
_FARTHEST = 1e100


def qam_points(qam: int, constellation: Any = "qam", rate: float | None = None) -> Array:
    """The points, (qam,) complex128 of unit mean energy. Point i carries the bits of i, the most significant first.

    `constellation` is as `frame.constellation` in a study. "nu-qam" needs the code's `rate`.

    >>> (qam_points(16)[:4] * np.sqrt(10)).round()
    array([1.+1.j, 1.+3.j, 3.+1.j, 3.+3.j])
    >>> np.angle(qam_points(8, "psk")[:4], deg=True).round()
    array([  0.,  45., 135.,  90.])
    """
    return constellation_of(qam, constellation, rate).points.copy()


def map_qam(bits: ArrayLike, qam: int, constellation: Any = "qam", rate: float | None = None) -> Array:
    """Bits (..., S log2(qam)) to `qam_points` (..., S) complex128. Square QAM has the labels of TS 38.211 5.1.

    >>> (map_qam([0, 0, 1, 1, 1, 0, 0, 0], qam=16) * np.sqrt(10)).round()
    array([ 3.+3.j, -1.+1.j])
    """
    checked = bit_array("bits", bits)
    chosen = constellation_of(qam, constellation, rate)
    count = chosen.bits
    if checked.shape[-1] % count:
        raise ValueError(f"bits must have a multiple of {count} along the last axis, not shape {checked.shape}")
    labels = np.zeros((*checked.shape[:-1], checked.shape[-1] // count), np.int16)
    for bit in range(count):
        labels = 2 * labels + checked[..., bit::count]
    return chosen.points[labels]


@kernel
def _demap_axis(y: Array, precisions: Array, levels: Array, exact: bool, metrics: Array, llrs: Array) -> None:
    """Level i carries the bits of i. Each sum is taken from its own largest term, so LLRs of any size are right."""
    count = llrs.shape[1]
    for symbol in range(y.size):
        for i in range(levels.size):
            metrics[i] = ((2 * y[symbol] - levels[i]) * levels[i].conjugate()).real
        for bit in range(count):
            mask = 1 << (count - 1 - bit)
            for_zero = -math.inf
            for_one = -math.inf
            for i in range(levels.size):
                if i & mask:
                    for_one = max(for_one, metrics[i])
                else:
                    for_zero = max(for_zero, metrics[i])
            llrs[symbol, bit] = (for_zero - for_one) * precisions[symbol]
            if exact and count > 1:
                zeros = ones = 0.0
                for i in range(levels.size):
                    weight = math.exp((metrics[i] - (for_one if i & mask else for_zero)) * precisions[symbol])
                    ones += weight if i & mask else 0.0
                    zeros += 0.0 if i & mask else weight
                llrs[symbol, bit] += math.log(zeros / ones)


def _demap(symbols: Array, variances: Array, constellation: Constellation, exact: bool) -> Array:
    """Thaj and Viterbo's (78) or (79) in double precision. The chain takes the kernels of `demapper`, which round."""
    qam = constellation.qam
    levels = constellation.points
    symbols = symbols.view(float).clip(-_FARTHEST, _FARTHEST).view(complex)
    axes = [symbols]
    if qam.axes == 2 and qam.bits > 1:  # each axis by itself
        labels = np.arange(1 << qam.axis_bits)
        levels = levels[sum((labels >> bit & 1) << (2 * bit + 1) for bit in range(qam.axis_bits))].real
        axes = [symbols.real.copy(), symbols.imag.copy()]
    precisions = 1 / np.maximum(variances, _LEAST_VARIANCE)
    llrs = np.empty((len(axes), symbols.size, qam.axis_bits))
    for y, own in zip(axes, llrs, strict=True):
        _demap_axis(y, precisions, levels.copy(), exact, np.empty(levels.size), own)
    return llrs.transpose(1, 2, 0)


def demap_qam(
    symbols: ArrayLike, variance: ArrayLike, qam: int, method: str = "exact", constellation: Any = "qam",
    rate: float | None = None,
) -> Array:  # fmt: skip
    """Symbols (..., S) in complex noise of `variance` to LLRs log P(0) / P(1), (..., S log2(qam)) float64.

    `variance` broadcasts to the symbols. `method` is "exact" (log-MAP) or "max-log". The rest is as for `qam_points`.

    >>> demap_qam([0.5 - 1j], variance=np.sqrt(2), qam=4).round(4)
    array([ 1., -2.])
    """
    values = finite_array("symbols", symbols, np.complex128)
    chosen = constellation_of(qam, constellation, rate)
    exact = one_of("method", method, ("exact", "max-log")) == "exact"
    if not values.ndim:
        raise ValueError("symbols must have shape (..., symbols), not ()")
    variances = np.broadcast_to(variance_array(variance, values.shape), values.shape)
    llrs = _demap(values.flatten(), variances.flatten(), chosen, exact)
    return llrs.reshape(*values.shape[:-1], values.shape[-1] * chosen.bits)
