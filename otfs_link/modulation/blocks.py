"""The QAM mapper and demapper on plain arrays."""

import math

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, kernel
from otfs_link.checks import bit_array, finite_array, one_of, variance_array
from otfs_link.modulation.qam import Qam, qam_of, qam_points

_LEAST_VARIANCE = 1e-100
_FARTHEST = 1e100


def map_qam(bits: ArrayLike, qam: int) -> Array:
    """Bits (..., S log2(qam)) to symbols (..., S) complex128, with the labels of TS 38.211 5.1.

    >>> (map_qam([0, 0, 1, 1, 1, 0, 0, 0], qam=16) * np.sqrt(10)).round()
    array([ 3.+3.j, -1.+1.j])
    """
    checked = bit_array("bits", bits)
    count = qam_of(qam).bits
    if checked.shape[-1] % count:
        raise ValueError(f"bits must have a multiple of {count} along the last axis, not shape {checked.shape}")
    labels = np.zeros((*checked.shape[:-1], checked.shape[-1] // count), np.int16)
    for bit in range(count):
        labels = 2 * labels + checked[..., bit::count]
    return qam_points(qam)[labels]


@kernel
def _demap_axis(y: Array, precisions: Array, levels: Array, exact: bool, metrics: Array, llrs: Array) -> None:
    """Level i carries the bits of i. Each sum is taken from its own largest term, so LLRs of any size are right."""
    count = llrs.shape[1]
    for symbol in range(y.size):
        for i in range(levels.size):
            metrics[i] = (2 * y[symbol] - levels[i]) * levels[i]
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


def _demap(symbols: Array, variances: Array, qam: Qam, exact: bool) -> Array:
    """Thaj and Viterbo's (78) or (79) in double precision. The chain takes the kernels of `demapper`, which round."""
    labels = np.arange(1 << qam.axis_bits)
    on_real_axis = sum((labels >> bit & 1) << (2 * bit + (qam.bits > 1)) for bit in range(qam.axis_bits))
    levels = qam_points(1 << qam.bits)[on_real_axis].real
    precisions = 1 / np.maximum(variances, _LEAST_VARIANCE)
    axes = [symbols.real + symbols.imag] if qam.bits == 1 else [symbols.real, symbols.imag]
    llrs = np.empty((len(axes), symbols.size, qam.axis_bits))
    for y, own in zip(axes, llrs, strict=True):
        _demap_axis(y.clip(-_FARTHEST, _FARTHEST), precisions, levels.copy(), exact, np.empty(levels.size), own)
    return llrs.transpose(1, 2, 0)


def demap_qam(symbols: ArrayLike, variance: ArrayLike, qam: int, method: str = "exact") -> Array:
    """Symbols (..., S) in complex noise of `variance` to LLRs log P(0) / P(1), (..., S log2(qam)) float64.

    `variance` broadcasts to the symbols. `method` is "exact" (log-MAP) or "max-log".

    >>> demap_qam([0.5 - 1j], variance=np.sqrt(2), qam=4).round(4)
    array([ 1., -2.])
    """
    values = finite_array("symbols", symbols, np.complex128)
    shape = qam_of(qam)
    exact = one_of("method", method, ("exact", "max-log")) == "exact"
    if not values.ndim:
        raise ValueError("symbols must have shape (..., symbols), not ()")
    variances = np.broadcast_to(variance_array(variance, values.shape), values.shape)
    llrs = _demap(values.ravel(), variances.flatten(), shape, exact)
    return llrs.reshape(*values.shape[:-1], values.shape[-1] * shape.bits)
