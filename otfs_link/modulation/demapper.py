"""The demapper's kernels: from symbol estimates to bits' log-likelihood ratios (LLRs), and back to soft symbols.

An estimate is c = x + e, with Gaussian e of variance sigma^2 (Thaj and Viterbo, (77)). Gray-labelled QAM lets each axis
be demapped alone. LLRs are log P(0) / P(1), as int8 bit planes (rows, bits of a symbol, width) in steps of 1/8.
"""

from typing import NamedTuple

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from otfs_jit import LANES, Array, get, inline, kernel, load, store
from otfs_jit.lanes import (
    Vector,
    clamp,
    exp,
    imag,
    like,
    log,
    magnitude,
    maximum,
    minimum,
    nearest,
    pair,
    real,
    select,
    splat,
)
from otfs_link.dsp.planes import value_at
from otfs_link.modulation.qam import Qam, in_units, plane_start

LEAST_VARIANCE = 1e-12
MOST_VARIANCE = 1e12
_FARTHEST = 1e6


class Soft(NamedTuple):
    """Symbols as kernels take them: planes (rows, 2, width), and their variances (rows, width or 1)."""

    values: Array
    variances: Array


@inline
def precision_in_units(variance: Vector, qam: Qam) -> Vector:
    """p such that a level's likelihood is e^(-p (y - level)^2). BPSK's one bit is seen on two axes."""
    return qam.unit * qam.unit * (2 if qam.bits == 1 else 1) / maximum(variance, LEAST_VARIANCE)


@inline
def _in_level_units(soft: Soft, row: int, column: int, qam: Qam) -> tuple[Vector, Vector]:
    variance = value_at(soft.variances, row, column)
    y = in_units(get(soft.values, row, column), qam)
    return pair(clamp(real(y), _FARTHEST), clamp(imag(y), _FARTHEST)), precision_in_units(variance, qam)


@inline
def _max_log_axis(y: Vector, precision: Vector, llrs: Array, row: int, axis: int, column: int, qam: Qam) -> None:
    """(79) on one axis, whose levels are the odd numbers. `near` and `far` are its two least distances.

    `near` is to the nearest level of all. `far` is to the nearest whose bit differs, which lies 1 beyond that bit's
    threshold. Gray labels are symmetric, so reflecting y puts each bit's threshold at 0 in turn.
    """
    folded = y
    for bit in range(1, qam.axis_bits):
        folded = (1 << (qam.axis_bits - bit)) - magnitude(folded)
    near = magnitude(folded) - 1.0
    for bit in range(qam.axis_bits):
        far = magnitude(y) + 1.0
        size = nearest(minimum((far - near) * (far + near) * (precision * LLR_STEPS), LLR_LIMIT))  # (79)
        store(llrs, plane_start(llrs, row, axis, bit) + column, select(y < 0.0, 0.0 - size, size))
        y = (1 << (qam.axis_bits - 1 - bit)) - magnitude(y)


@kernel
def max_log_llrs(soft: Soft, llrs: Array, qam: Qam) -> None:
    """L = (min over q in Q1 of |c - q|^2 - min over q in Q0 of |c - q|^2) / sigma^2.

    Qb has the points whose bit is b. This is Thaj and Viterbo's (79), with the sign of their definition (78).
    """
    for row in range(llrs.shape[0]):
        for column in range(0, llrs.shape[2], LANES):
            y, precision = _in_level_units(soft, row, column, qam)
            _max_log_axis(real(y), precision, llrs, row, 0, column, qam)
            _max_log_axis(imag(y), precision, llrs, row, 1, column, qam)


@inline
def _label_bit(level: int, bit: int, qam: Qam) -> int:
    """Levels are numbered down from the highest. Their labels are a Gray code with all but the sign inverted."""
    return ((level ^ (level >> 1)) >> (qam.axis_bits - 1 - bit) & 1) ^ (bit > 0)


@inline
def _load_priors(weights: Array, priors: Array, row: int, axis: int, column: int, qam: Qam) -> None:
    """Each level's log prior, up to a constant. Neighbouring levels differ in one bit."""
    value = splat(0.0)
    store(weights, 0, value)
    for level in range(1, 1 << qam.axis_bits):
        bit = qam.axis_bits - 1
        while not level >> (qam.axis_bits - 1 - bit) & 1:
            bit -= 1
        llr = like(value, load(priors, plane_start(priors, row, axis, bit) + column))
        value += llr * ((1 - 2 * _label_bit(level, bit, qam)) / LLR_STEPS)
        store(weights, level * LANES, value)


@inline
def _weigh_levels(weights: Array, y: Vector, precision: Vector, qam: Qam) -> None:
    """Turn the log priors in `weights` into posteriors, the largest of which is 1."""
    count = 1 << qam.axis_bits
    best = splat(-np.inf)
    for level in range(count):
        distance = y - (count - 1 - 2 * level)
        metric = load(weights, level * LANES) - distance * distance * precision
        store(weights, level * LANES, metric)
        best = maximum(best, metric)
    for level in range(count):
        store(weights, level * LANES, exp(load(weights, level * LANES) - best))


@inline
def _level_moments(weights: Array, qam: Qam) -> tuple[Vector, Vector]:
    """The axis's mean and variance."""
    count = 1 << qam.axis_bits
    mass = mean = variance = splat(0.0)
    for level in range(count):
        mass += load(weights, level * LANES)
        mean += load(weights, level * LANES) * (count - 1 - 2 * level)
    inverse = 1.0 / mass
    mean *= inverse
    for level in range(count):
        distance = mean - (count - 1 - 2 * level)
        variance += load(weights, level * LANES) * distance * distance
    return mean * qam.unit, variance * inverse * (qam.unit * qam.unit)


@kernel
def log_map_llrs(soft: Soft, priors: Array, llrs: Array, weights: Array, qam: Qam) -> None:
    """L = log(sum over Q0 of P(q) exp(-|c - q|^2 / sigma^2) / the same over Q1) - the bit's prior LLR.

    With `priors` of zero this is Thaj and Viterbo's (78). Otherwise it is the extrinsic LLR of BICM with iterative
    decoding (Li and Ritcey, 1997), and P(q) is the product of the prior probabilities of q's bits.
    """
    for row in range(llrs.shape[0]):
        for column in range(0, llrs.shape[2], LANES):
            y, precision = _in_level_units(soft, row, column, qam)
            for axis in range(2):
                _load_priors(weights, priors, row, axis, column, qam)
                _weigh_levels(weights, imag(y) if axis else real(y), precision, qam)
                for bit in range(qam.axis_bits):
                    for_zero = for_one = splat(0.0)
                    for level in range(1 << qam.axis_bits):
                        if _label_bit(level, bit, qam):
                            for_one += load(weights, level * LANES)
                        else:
                            for_zero += load(weights, level * LANES)
                    at = plane_start(llrs, row, axis, bit) + column
                    llr = log(for_zero / for_one) * LLR_STEPS - like(for_one, load(priors, at))  # (78)
                    store(llrs, at, nearest(clamp(llr, LLR_LIMIT)))


@kernel
def posterior_moments(soft: Soft, priors: Array, posterior: Soft, weights: Array, qam: Qam) -> None:
    """The mean and the variance of x, whose points have the weights P(q) exp(-|c - q|^2 / sigma^2)."""
    for row in range(priors.shape[0]):
        for column in range(0, priors.shape[2], LANES):
            y, precision = _in_level_units(soft, row, column, qam)
            variance = splat(0.0)
            for axis in range(2):
                _load_priors(weights, priors, row, axis, column, qam)
                _weigh_levels(weights, imag(y) if axis else real(y), precision, qam)
                mean, spread = _level_moments(weights, qam)
                store(posterior.values, (2 * row + axis) * priors.shape[2] + column, mean)
                variance += spread
            store(posterior.variances, row * priors.shape[2] + column, variance)
