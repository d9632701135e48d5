"""The demapper: from symbol estimates to bits' log-likelihood ratios (LLRs), and back to soft symbols.

An estimate is c = x + e, with Gaussian e of variance sigma^2 (Thaj and Viterbo, (77)). Square QAM lets each axis be
demapped alone. LLRs are log P(0) / P(1), shaped as the bits of `mapper.py`, as int8 in steps of 1/8.
"""

from typing import NamedTuple

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from otfs_jit import LANES, Array, Operation, empty, get, inline, kernel, load, put, store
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
    power,
    real,
    select,
    splat,
)
from otfs_link.ops.arrays import broadcast, rows_of, value_at
from otfs_link.ops.mapper import Constellation, Qam, axes_of, in_units, label_bit, level_at, on_axis, plane_start

LEAST_VARIANCE = 1e-12
MOST_VARIANCE = 1e12
_FARTHEST = 1e6


class Soft(NamedTuple):
    """Symbols, and variances that broadcast to them."""

    values: Array
    variances: Array


def level_metrics(estimates: Array, variances: Array, constellation: Constellation) -> Array:
    """-|c - q|^2 / sigma^2 for each level q, but for a constant: (levels, axes, ...)."""
    levels = constellation.levels.reshape(-1, *(1,) * (1 + estimates.ndim))
    axes = estimates[None] if np.iscomplexobj(levels) else np.stack([estimates.real, estimates.imag])
    return (2 * (axes * levels.conj()).real - np.abs(levels) ** 2) / variances


def bit_llrs(metrics: Array, exact: bool) -> Array:
    """The LLRs (bits, ...) of `level_metrics`. Sums are taken relative to their largest term, so none overflows."""
    llrs = []
    for bit in range(len(metrics).bit_length() - 1):
        by_value = metrics.reshape(2**bit, 2, -1, *metrics.shape[1:])  # The second axis is the bit's value.
        best = by_value.max(axis=(0, 2))
        if exact and len(metrics) > 2:
            best = best + np.log(np.exp(by_value - best[:, None]).sum(axis=(0, 2)))
        llrs.append(best[0] - best[1])
    return np.concatenate(llrs)


def _with_priors(metrics: Array, priors: Array) -> Array:
    """Add log P(q), which is minus the sum of the prior LLRs of q's ones."""
    bits = len(metrics).bit_length() - 1
    ones = np.arange(len(metrics))[:, None] >> np.arange(bits)[::-1] & 1
    return metrics - (ones @ np.moveaxis(priors, -2, 0).reshape(bits, -1) / LLR_STEPS).reshape(metrics.shape)


@Operation
def demap(estimates: Array, variances: Array, constellation: Constellation, priors: Array | None = None) -> Array:
    """The max-log LLRs of Thaj and Viterbo's (79), or with the bits' `priors` the exact extrinsic LLRs.

        L = (min over q in Q1 of |c - q|^2 - min over q in Q0 of |c - q|^2) / sigma^2
        L = log(sum over Q0 of P(q) exp(-|c - q|^2 / sigma^2) / the same over Q1) - the bit's prior LLR

    Qb has the points whose bit is b, and P(q) is the product of the prior probabilities of q's bits. With priors of
    zero the second is their (78). Otherwise it is that of BICM with iterative decoding (Li and Ritcey, 1997).
    """
    metrics = level_metrics(estimates, np.maximum(variances, LEAST_VARIANCE), constellation)
    llrs = bit_llrs(metrics, False) if priors is None else bit_llrs(_with_priors(metrics, priors), True)
    steps = np.moveaxis(llrs, 0, -2) * LLR_STEPS - (0 if priors is None else priors)
    return np.rint(steps.clip(-LLR_LIMIT, LLR_LIMIT)).astype(np.int8)


@Operation
def posterior_moments(estimates: Array, variances: Array, constellation: Constellation, priors: Array) -> Soft:
    """The mean and the variance of each x, whose points q have the weights P(q) exp(-|c - q|^2 / sigma^2)."""
    metrics = _with_priors(level_metrics(estimates, np.maximum(variances, LEAST_VARIANCE), constellation), priors)
    weights = np.exp(metrics - metrics.max(axis=0))
    weights /= weights.sum(axis=0)
    levels = constellation.levels.reshape(-1, *(1,) * (weights.ndim - 1))
    means = (weights * levels).sum(axis=0)
    spreads = (weights * np.abs(levels - means) ** 2).sum(axis=(0, 1))
    return Soft(means[0] if len(means) == 1 else means[0] + 1j * means[1], spreads)


@inline
def precision_in_units(variance: Vector, qam: Qam) -> Vector:
    """Return p such that a level's likelihood is e^(-p (y - level)^2). BPSK's one bit lies on both axes."""
    return qam.unit * qam.unit * (2 if qam.bits < qam.axes else 1) / maximum(variance, LEAST_VARIANCE)


@inline
def _in_level_units(soft: Soft, row: int, column: int, qam: Qam) -> tuple[Vector, Vector]:
    variance = value_at(soft.variances, row, column)
    y = in_units(get(soft.values, row, column), qam)
    return pair(clamp(real(y), _FARTHEST), clamp(imag(y), _FARTHEST)), precision_in_units(variance, qam)


@inline
def _max_log_axis(y: Vector, precision: Vector, llrs: Array, row: int, axis: int, column: int, qam: Qam) -> None:
    """Compute the max-log LLRs (79) of one axis whose levels are the odd numbers, from two distances for each bit.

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
        store(llrs, plane_start(llrs, row, axis, bit, qam) + column, select(y < 0.0, 0.0 - size, size))
        y = (1 << (qam.axis_bits - 1 - bit)) - magnitude(y)


@inline
def _merge_last_bit(weights: Array, bit: int, exact: bool) -> tuple[Vector, Vector]:
    """Return the weights of the levels whose `bit` is 0 and 1: their sums if `exact`, and else their largest.

    Levels that differ in that bit alone are neighbours. They merge, which leaves the table for the bit before it.
    """
    if not bit:
        return load(weights, 0), load(weights, LANES)
    for_zero = for_one = splat(0.0 if exact else -np.inf)
    for at in range(0, LANES << bit, 2 * LANES):
        a = load(weights, 2 * at)
        b = load(weights, 2 * at + LANES)
        c = load(weights, 2 * at + 2 * LANES)
        d = load(weights, 2 * at + 3 * LANES)
        for_zero = for_zero + (b + c) if exact else maximum(for_zero, maximum(b, c))
        for_one = for_one + (a + d) if exact else maximum(for_one, maximum(a, d))
        store(weights, at, a + b if exact else maximum(a, b))
        store(weights, at + LANES, c + d if exact else maximum(c, d))
    return for_zero, for_one


@inline
def _max_log(
    y: Vector, precision: Vector, llrs: Array, row: int, column: int, weights: Array, qam: Qam, levels: Array | None
) -> None:
    if levels is None:
        _max_log_axis(real(y), precision, llrs, row, 0, column, qam)
        _max_log_axis(imag(y), precision, llrs, row, 1, column, qam)
        return
    for axis in range(qam.axes):
        y_axis = on_axis(y, axis, qam)
        for level, point in enumerate(levels):
            store(weights, level * LANES, 0.0 - power(y_axis - point))
        for bit in range(qam.axis_bits - 1, -1, -1):
            for_zero, for_one = _merge_last_bit(weights, bit, False)
            llr = (for_zero - for_one) * (precision * LLR_STEPS)  # (79)
            store(llrs, plane_start(llrs, row, axis, bit, qam) + column, nearest(clamp(llr, LLR_LIMIT)))


@kernel
def _max_log_llrs(soft: Soft, llrs: Array, weights: Array, qam: Qam) -> None:
    for row in range(llrs.shape[0]):
        for column in range(0, llrs.shape[2], LANES):
            y, precision = _in_level_units(soft, row, column, qam)
            _max_log(y, precision, llrs, row, column, weights, qam, qam.levels)


@inline
def _load_priors(weights: Array, priors: Array, row: int, axis: int, column: int, qam: Qam) -> None:
    """Write each level's log prior, up to a constant, to `weights`. Neighbouring levels differ in one bit."""
    value = splat(0.0)
    store(weights, 0, value)
    for level in range(1, 1 << qam.axis_bits):
        bit = qam.axis_bits - 1
        while not level >> (qam.axis_bits - 1 - bit) & 1:
            bit -= 1
        llr = like(value, load(priors, plane_start(priors, row, axis, bit, qam) + column))
        value += llr * ((1 - 2 * label_bit(level, bit, qam.axis_bits)) / LLR_STEPS)
        store(weights, level * LANES, value)


@inline
def _weigh_levels(weights: Array, y: Vector, precision: Vector, qam: Qam) -> None:
    """Turn the log priors in `weights` into posteriors, the largest of which is 1."""
    count = 1 << qam.axis_bits
    best = splat(-np.inf)
    for level in range(count):
        metric = load(weights, level * LANES) - power(y - level_at(level, qam, qam.levels)) * precision
        store(weights, level * LANES, metric)
        best = maximum(best, metric)
    for level in range(count):
        store(weights, level * LANES, exp(load(weights, level * LANES) - best))


@inline
def _level_moments(weights: Array, qam: Qam) -> tuple[Vector, Vector]:
    """Return the posterior mean and variance of one axis."""
    count = 1 << qam.axis_bits
    mass = variance = splat(0.0)
    mean = splat(0j)
    for level in range(count):
        mass += load(weights, level * LANES)
        mean += load(weights, level * LANES) * level_at(level, qam, qam.levels)
    inverse = 1.0 / mass
    mean = on_axis(mean * inverse, 0, qam)
    for level in range(count):
        variance += load(weights, level * LANES) * power(mean - level_at(level, qam, qam.levels))
    return mean * qam.unit, variance * inverse * (qam.unit * qam.unit)


@kernel
def _log_map_llrs(soft: Soft, priors: Array, llrs: Array, weights: Array, qam: Qam) -> None:
    for row in range(llrs.shape[0]):
        for column in range(0, llrs.shape[2], LANES):
            y, precision = _in_level_units(soft, row, column, qam)
            for axis in range(axes_of(qam, qam.levels)):
                _load_priors(weights, priors, row, axis, column, qam)
                _weigh_levels(weights, on_axis(y, axis, qam), precision, qam)
                for bit in range(qam.axis_bits - 1, -1, -1):
                    for_zero, for_one = _merge_last_bit(weights, bit, True)
                    at = plane_start(llrs, row, axis, bit, qam) + column
                    llr = log(for_zero / for_one) * LLR_STEPS - like(for_one, load(priors, at))  # (78)
                    store(llrs, at, nearest(clamp(llr, LLR_LIMIT)))


@kernel
def _posterior_moments(soft: Soft, priors: Array, posterior: Soft, weights: Array, qam: Qam) -> None:
    for row in range(priors.shape[0]):
        for column in range(0, priors.shape[2], LANES):
            y, precision = _in_level_units(soft, row, column, qam)
            symbol = splat(0j)
            variance = splat(0.0)
            for axis in range(axes_of(qam, qam.levels)):
                _load_priors(weights, priors, row, axis, column, qam)
                _weigh_levels(weights, on_axis(y, axis, qam), precision, qam)
                mean, axis_variance = _level_moments(weights, qam)
                symbol = pair(real(symbol), real(mean)) if axis else mean
                variance += axis_variance
            put(posterior.values, row, column, symbol)
            store(posterior.variances, row * priors.shape[2] + column, variance)


def _soft(planes: Array, variances: Array) -> Soft:
    return Soft(rows_of(planes), broadcast(planes, variances))


@demap.on_cpu
def _(estimates: Array, variances: Array, constellation: Constellation, priors: Array | None = None) -> Array:
    llrs = empty((*estimates.shape[:-2], constellation.bits, estimates.shape[-1]), np.int8)
    weights = empty((constellation.levels.size, LANES))
    if priors is None:
        _max_log_llrs(_soft(estimates, variances), rows_of(llrs), weights, constellation.qam)
    else:
        _log_map_llrs(_soft(estimates, variances), rows_of(priors), rows_of(llrs), weights, constellation.qam)
    return llrs


@posterior_moments.on_cpu
def _(estimates: Array, variances: Array, constellation: Constellation, priors: Array) -> Soft:
    moments = Soft(empty(estimates.shape), empty((*priors.shape[:-2], priors.shape[-1])))
    weights = empty((constellation.levels.size, LANES))
    _posterior_moments(_soft(estimates, variances), rows_of(priors), _soft(*moments), weights, constellation.qam)
    return moments
