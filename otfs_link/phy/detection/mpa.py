"""Message passing in the delay-Doppler domain, after Raviteja, Phan, Hong and Viterbo (2018).

An edge (l, s) joins symbol (m, k) to observation (m + l, k + s mod N). An observation takes its other symbols
as Gaussian, so of each message only the mean and the second moment are kept; damping them damps the
probabilities. Edges too weak to keep count as noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, empty, get, inline, kernel, load, put, round_up, store, zeros
from otfs_jit.lanes import Vector, conj, exp, mac, maximum, minimum, pair, power, real, select, splat, total
from otfs_link.base.limits import MAX_WORK_BYTES
from otfs_link.ops.planes import from_planes, lane_mask, to_planes
from otfs_link.phy.channel.propagation.response import Response
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.modulation.demapper import Soft, precision_in_units
from otfs_link.phy.modulation.qam import Qam, axes_of, in_units, level_at, nearest_point, on_axis
from otfs_link.phy.waveform.symbols import Symbols

_CONVERGED_PROBABILITY = 0.99
_NEGLIGIBLE = 1e-9
_LEAST_PRECISION = 1e-12
_LEAST_NOISE = 1e-6  # of the channel's energy: variances are differences of single-precision sums
_BYTES_PER_MESSAGE = 12


class _Edges(NamedTuple):
    delays: Array
    shifts: Array
    gains: Array  # (M, edges) complex64, by the observation's row


class _Messages(NamedTuple):
    """The messages from symbols to observations. That of symbol row m on edge e lies in row m * edges + e."""

    means: Array
    variances: Array


class _Work(NamedTuple):
    weighted_means: Array  # each edge's precision-weighted estimate
    precisions: Array


def _significant_edges(response: Response, most: int) -> tuple[_Edges, Array]:
    """Return the `most` strongest edges, and the power of the others in each row."""

    def doppler_spectra() -> Iterator[Array]:
        return (np.fft.fft(gains[0, 0], norm="forward") for _, gains in response.tap_gains(0))

    powers = []
    rest = np.zeros(response.rows)
    for gains in doppler_spectra():
        strength = gains.real**2 + gains.imag**2
        powers.append(strength.mean(axis=0))
        rest += strength.sum(axis=1)
    flat = np.concatenate(powers)
    count = max(1, min(most, np.count_nonzero(flat > _NEGLIGIBLE * flat.sum())))
    tap, shifts = np.divmod(np.sort(np.argsort(-flat, kind="stable")[:count]), response.blocks)
    kept = np.hstack([gains[:, shifts[tap == index]] for index, gains in enumerate(doppler_spectra())])
    edges = _Edges(response.delays[tap], shifts, np.ascontiguousarray(kept, np.complex64))
    return edges, np.maximum(rest - np.sum(np.abs(kept) ** 2, axis=1), 0)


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
    edges: _Edges, messages: _Messages, observed: Soft, noise: Array, predicted: Soft, symbols: Soft,
    mask: Array, work: _Work, qam: Qam, damping: float,
) -> float:  # fmt: skip
    """Update all messages once, and return the number of symbols that have converged.

    `observed` is the received signal less the old messages' means, and `predicted` sums the new messages. Their rows
    are two periods long, so that a cyclic shift is an offset.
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
                residual = mac(get(observed.values, row, at), h, get(messages.means, own, column))
                put(work.weighted_means, e, 0, conj(h) * residual * weight)
                store(work.precisions, e * LANES, power(h) * weight)
                weighted_mean += get(work.weighted_means, e, 0)
                precision += power(h) * weight
            variance = 1.0 / maximum(precision, _LEAST_PRECISION)
            put(symbols.values, m, column, weighted_mean * variance)
            store(symbols.variances, m * width + column, variance)
            converged += total(select(_belief(weighted_mean, precision, qam)[2] > _CONVERGED_PROBABILITY, valid, 0.0))
            for e in range(count):
                row = m + edges.delays[e]
                at = edges.shifts[e] + column
                own = m * count + e
                without = precision - load(work.precisions, e * LANES)
                mean, belief_variance, _ = _belief(weighted_mean - get(work.weighted_means, e, 0), without, qam)
                old = get(messages.means, own, column)
                kept = load(messages.variances, own * width + column) + power(mean - old) * damping
                mean = old + (mean - old) * damping
                belief_variance = belief_variance * damping + kept * (1 - damping)
                put(messages.means, own, column, mean)
                store(messages.variances, own * width + column, belief_variance)
                h = splat(edges.gains[row, e]) * valid
                to = row * doubled + at
                put(predicted.values, row, at, mac(get(predicted.values, row, at), h, mean))
                store(predicted.variances, to, mac(load(predicted.variances, to), power(h), belief_variance))
    return converged


def _fold(doubled: Array, period: int) -> Array:
    return doubled[..., :period] + doubled[..., period : 2 * period]


def message_passing(received: ReceivedFrames, iterations: int, damping: float, neighbours: int) -> Iterator[Symbols]:
    """Detect one frame. After each iteration, yield the estimates with the most converged symbols so far."""
    layout = received.layout
    response = received.response
    noise = received.white_noise[0]
    rows = layout.rows
    qam = received.constellation.qam
    bins = response.blocks
    width = round_up(response.blocks)
    affordable = MAX_WORK_BYTES // 2 // (rows * width * _BYTES_PER_MESSAGE)
    edges, dropped = _significant_edges(
        response, min(neighbours * int(np.count_nonzero(response.tap_energies)), affordable)
    )
    count = edges.delays.size
    noise_floor = (dropped + max(noise, _LEAST_NOISE * response.energy[0])).astype(np.float32)
    y = to_planes(np.fft.fft(from_planes(received.planes[0, 0], bins), norm="ortho"), bins)
    if ibi_rows := response.isi_rows:  # IBI from the block before is noise, and that into the next is left out.
        noise_floor[:ibi_rows] += response.isi_power[0, 0].mean(axis=-1)
        noise_floor = np.pad(noise_floor, (0, ibi_rows), "edge")
        y = np.pad(y, [(0, ibi_rows), (0, 0), (0, 0)])
        edges = edges._replace(gains=np.pad(edges.gains, [(0, ibi_rows), (0, 0)]))
    messages = _Messages(zeros((rows * count, 2, width)), empty((rows * count, width)))
    messages.variances.fill(1)
    work = _Work(empty((count, 2, LANES)), empty((count, LANES)))
    source = np.arange(len(y))[:, None] - edges.delays
    unknown = np.where((source >= 0) & (source < rows), np.abs(edges.gains) ** 2, 0).sum(axis=1)
    residual = y
    variances = np.repeat(unknown[:, None], bins, axis=1)
    wrapped = np.arange(bins + width) % bins
    lanes = np.resize(np.argsort(layout.places[1][0]), response.width)
    best_share = -1.0
    for _ in range(iterations):
        observed = Soft(residual.take(wrapped, axis=2), variances.take(wrapped, axis=1))
        predicted = Soft(zeros(observed.values.shape), zeros(observed.variances.shape))
        symbols = Soft(empty((rows, 2, width)), empty((rows, width)))
        mask = lane_mask(bins, width)
        converged = _iterate(edges, messages, observed, noise_floor, predicted, symbols, mask, work, qam, damping)
        share = converged / (rows * bins)
        if share >= best_share:
            best_share = share
            best = Symbols(layout, *(part.take(lanes, axis=-1)[None, None] for part in symbols))
        yield best
        if share == 1 or (best_share > 0.95 and share < best_share - 0.2):
            return
        residual = y - _fold(predicted.values, bins)
        variances = _fold(predicted.variances, bins)
