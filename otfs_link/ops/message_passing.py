"""Message passing in the delay-Doppler domain, after Raviteja, Phan, Hong and Viterbo (2018).

An edge (l, s) joins symbol (m, k) to observation (m + l, k + s mod N). An observation takes its other symbols
as Gaussian, so of each message only the mean and the variance are kept; damping them damps the probabilities.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import LANES, Array, Operation, aligned, empty, get, inline, kernel, load, put, round_up, store, zeros
from otfs_jit.lanes import Vector, conj, exp, mac, maximum, minimum, pair, power, real, select, splat, total
from otfs_link.ops.arrays import lane_mask, pack, unpack
from otfs_link.ops.demapper import Soft, precision_in_units
from otfs_link.ops.mapper import Constellation, Qam, axes_of, in_units, level_at, nearest_point, on_axis

_CONVERGED_PROBABILITY = 0.99
_LEAST_PRECISION = 1e-12
Beliefs = Iterator[tuple[Array, Array, float]]


class Edges(NamedTuple):
    delays: Array
    shifts: Array
    gains: Array
    """They are complex64 (M, edges), by the observation's row."""


@Operation
def pass_messages(y: Array, edges: Edges, noise: Array, rows: int, points: Constellation, damping: float) -> Beliefs:
    """Yield each iteration's estimates (`rows`, N), their variances, and the share of symbols that have converged.

    `y` is one frame (M, N), and `noise` each row's variance. On an edge of gain h, a symbol is observed as

        (y - the others' means) / h,   with the variance (noise + the others' variances) / |h|^2
    """
    q = points.points
    m, k, e = np.ogrid[:rows, : y.shape[1], : edges.delays.size]
    at = m + edges.delays[e], (k + edges.shifts[e]) % y.shape[1]
    h = edges.gains[at[0], e] * np.ones(k.shape)
    means, variances = 0 * h, np.ones(h.shape)
    while True:
        residual, spread = y.copy(), noise[:, None] * np.ones(y.shape)
        np.add.at(residual, at, -h * means)
        np.add.at(spread, at, np.abs(h) ** 2 * variances)
        weights = h.conj() / (spread[at] - np.abs(h) ** 2 * variances)
        own = np.stack([weights * (residual[at] + h * means), weights * h])[..., None]
        whole = own.sum(axis=3, keepdims=True)
        metrics = (2 * each[0] * q.conj() - each[1] * np.abs(q) ** 2 for each in (whole, whole - own))
        beliefs, sent = (scipy.special.softmax(each.real, axis=-1) for each in metrics)
        weighted, precision = whole[..., 0, 0]
        yield weighted / precision, 1 / precision.real, np.mean(beliefs.max(axis=-1) > _CONVERGED_PROBABILITY)
        powers = (1 - damping) * (variances + np.abs(means) ** 2) + damping * sent @ np.abs(q) ** 2
        means = (1 - damping) * means + damping * sent @ q
        variances = powers - np.abs(means) ** 2


@inline
def _axis_belief(y: Vector, closest: Vector, precision: Vector, qam: Qam) -> tuple[Vector, Vector, Vector]:
    """Return one axis's posterior mean, variance and largest probability. Moments are about the `closest` level."""
    mass = second = splat(0.0)
    first = splat(0j)
    for level in range(1 << qam.axis_bits):
        step = level_at(level, qam, qam.levels) - closest
        weight = exp(minimum(real(conj(step) * ((y - closest) * 2.0 - step)) * precision, 0.0))
        mass = mass + weight
        first = mac(first, step, weight)
        second = mac(second, power(step), weight)
    peak = 1.0 / mass
    return (closest + first * peak) * qam.unit, (second - power(first) * peak) * peak * qam.unit**2, peak


@inline
def _belief(weighted_mean: Vector, precision: Vector, qam: Qam) -> tuple[Vector, Vector, Vector]:
    """Return a symbol's posterior mean, its variance and the probability of its likeliest point."""
    variance = 1.0 / maximum(precision, _LEAST_PRECISION)
    y = in_units(weighted_mean * variance, qam)
    closest = nearest_point(y, qam)
    scaled = precision_in_units(variance, qam)
    mean, belief_variance, peak = _axis_belief(on_axis(y, 0, qam), on_axis(closest, 0, qam), scaled, qam)
    if axes_of(qam, qam.levels) == 1:
        return mean, belief_variance, peak
    mean_im, variance_im, peak_im = _axis_belief(on_axis(y, 1, qam), on_axis(closest, 1, qam), scaled, qam)
    return pair(real(mean), real(mean_im)), belief_variance + variance_im, peak if qam.bits == 1 else peak * peak_im


@kernel
def _iterate(
    edges: Edges, messages: Soft, observed: Soft, noise: Array, predicted: Soft, symbols: Soft,
    mask: Array, work: Soft, qam: Qam, damping: float,
) -> float:  # fmt: skip
    """Update all messages once, and return the number of symbols that have converged.

    `observed` is the received signal less the old messages' means, and `predicted` sums the new messages. Their rows
    are two periods long, so that a cyclic shift is an offset. The message of symbol row m on edge e lies in row
    m * edges + e. `work` holds each edge's precision-weighted estimate, and its precision.
    """
    count = edges.delays.size
    width = mask.size
    doubled = observed.values.shape[2]
    converged = 0.0
    for m in range(symbols.values.shape[0]):
        for column in range(0, width, LANES):
            weighted_mean = splat(0j)
            precision = splat(0.0)
            valid = load(mask, column)
            for e in range(count):
                row = m + edges.delays[e]
                at = edges.shifts[e] + column
                own = m * count + e
                h = splat(edges.gains[row, e])
                others = load(observed.variances, row * doubled + at)
                others -= power(h) * load(messages.variances, own * width + column)
                weight = 1.0 / (maximum(others, 0.0) + noise[row])
                residual = mac(get(observed.values, row, at), h, get(messages.values, own, column))
                put(work.values, e, 0, conj(h) * residual * weight)
                store(work.variances, e * LANES, power(h) * weight)
                weighted_mean += get(work.values, e, 0)
                precision += power(h) * weight
            variance = 1.0 / maximum(precision, _LEAST_PRECISION)
            put(symbols.values, m, column, weighted_mean * variance)
            store(symbols.variances, m * width + column, variance)
            converged += total(select(_belief(weighted_mean, precision, qam)[2] > _CONVERGED_PROBABILITY, valid, 0.0))
            for e in range(count):
                row = m + edges.delays[e]
                at = edges.shifts[e] + column
                own = m * count + e
                without = precision - load(work.variances, e * LANES)
                mean, belief_variance, _ = _belief(weighted_mean - get(work.values, e, 0), without, qam)
                old = get(messages.values, own, column)
                kept = load(messages.variances, own * width + column) + power(mean - old) * damping
                mean = old + (mean - old) * damping
                belief_variance = belief_variance * damping + kept * (1 - damping)
                put(messages.values, own, column, mean)
                store(messages.variances, own * width + column, belief_variance)
                h = splat(edges.gains[row, e]) * valid
                to = row * doubled + at
                put(predicted.values, row, at, mac(get(predicted.values, row, at), h, mean))
                store(predicted.variances, to, mac(load(predicted.variances, to), power(h), belief_variance))
    return converged


def _fold(doubled: Array, period: int) -> Array:
    return doubled[..., :period] + doubled[..., period : 2 * period]


@pass_messages.on_cpu
def _(y: Array, edges: Edges, noise: Array, rows: int, points: Constellation, damping: float) -> Beliefs:
    bins = y.shape[1]
    width = round_up(bins)
    count = edges.delays.size
    messages = Soft(zeros((rows * count, 2, width)), aligned(np.broadcast_to(1, (rows * count, width))))
    work = Soft(empty((count, 2, LANES)), empty((count, LANES)))
    source = np.arange(len(y))[:, None] - edges.delays
    unknown = np.where((source >= 0) & (source < rows), np.abs(edges.gains) ** 2, 0).sum(axis=1)
    residual = y = pack(y)[..., :bins]
    variances = np.repeat(unknown[:, None], bins, axis=1)
    wrapped = np.arange(bins + width) % bins
    symbols = Soft(empty((rows, 2, width)), empty((rows, width)))
    mask = lane_mask(bins, width)
    while True:
        observed = Soft(residual.take(wrapped, axis=2), variances.take(wrapped, axis=1))
        predicted = Soft(zeros(observed.values.shape), zeros(observed.variances.shape))
        converged = _iterate(edges, messages, observed, noise, predicted, symbols, mask, work, points.qam, damping)
        yield unpack(symbols.values, bins), symbols.variances[:, :bins].copy(), converged / (rows * bins)
        residual = y - _fold(predicted.values, bins)
        variances = _fold(predicted.variances, bins)
