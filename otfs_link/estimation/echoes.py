"""Learns a delay profile from noisy looks at the taps: sparse Bayesian learning, with delays off the grid.

The model is look = sum over echoes i of sqrt(p_i) c_i sinc(l - delay_i) + unit noise, with c standard normal. Each step
takes one echo out and puts it back where the looks' likelihood is highest. W is the inverse of the looks' covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_jit.compiler import inline, kernel
from otfs_jit.lanes import like, mac
from otfs_jit.memory import Array, load, store
from otfs_jit.vector_types import LANES

_MARGIN_NATS = 2.0
_SCAN_STEP, _FIRST_STEP, _LEAST_STEP = 0.5, 1 / 16, 1e-4
_FLAT = 0.5  # in nats: a search ends when its best delay's neighbours are this close
_SETTLED = 3.0  # an echo's move in samples, times the root of its gain
_MOST_ROUNDS = 12
_MOST_REMOVABLE = 1e5  # taking a stronger echo out of W would cancel all its digits


class Echoes(NamedTuple):
    delays: Array
    powers: Array


class _Work(NamedTuple):
    looks: Array  # (K, L), or fewer rows with the same sum of outer products
    look_count: int  # K
    least_gain: float  # in nats, for an echo to be kept
    inverse: Array  # W, (L, L)
    whitened: Array  # looks W, (K, L)
    shapes: Array  # (L, LANES): a sinc in each lane
    seen: Array  # (LANES,): a W a of each
    ratios: Array  # (LANES,): the looks' power along each, over what the model expects
    column: Array  # (2, L)
    scan: Array  # (2 L + LANES + 1,)


@inline
def _highest(values: Array) -> int:
    best = 0
    for i in range(1, values.size):
        if values[i] > values[best]:
            best = i
    return best


@inline
def _fill_sinc(delay: float, out: Array) -> None:
    whole = round(delay)
    sine = math.sin(math.pi * (delay - whole)) / math.pi
    for l in range(out.size):
        out[l] = 1.0 if l == delay else (1 - 2 * ((l - whole) & 1)) * sine / (delay - l)


@kernel
def _try_delays(work: _Work, first: float, step: float) -> None:
    """Fill `seen` and `ratios` for the delays first + step i."""
    looks, taps = work.whitened.shape
    for lane in range(LANES):
        delay = min(max(first + step * lane, 0.0), taps - 1.0) + 1e-12  # so that no lane divides by zero
        whole = round(delay)
        work.seen[lane] = delay
        work.ratios[lane] = (1 - 2 * (whole & 1)) * math.sin(math.pi * (delay - whole)) / math.pi
    delays, sine = load(work.seen, 0), load(work.ratios, 0)
    for l in range(taps):
        store(work.shapes, l * LANES, sine / (delays - l))
        sine = 0.0 - sine
    seen = power = zero = like(delays, 0.0)
    for l in range(taps):
        shape = load(work.shapes, l * LANES)
        row = shape * (0.5 * work.inverse[l, l])
        for other in range(l):
            row = mac(row, load(work.shapes, other * LANES), work.inverse[l, other])
        seen = mac(seen, row, shape)
    for k in range(looks):
        along = zero
        for l in range(taps):
            along = mac(along, load(work.shapes, l * LANES), work.whitened[k, l])
        power = mac(power, along, along)
    store(work.seen, 0, seen * 2.0)
    store(work.ratios, 0, power / (seen * (2.0 * work.look_count)))


@inline
def _gain(ratio: float, looks: int) -> float:
    """What an echo of the best power adds to the log-likelihood."""
    return looks / 2 * max(ratio - 1 - math.log(ratio), 0.0) if ratio > 1 else 0.0


@kernel
def _add_echo(work: _Work, delay: float, power: float) -> None:
    """Update W by the matrix inversion lemma. A negative power takes an echo out."""
    if power == 0:
        return
    looks, taps = work.whitened.shape
    shape, column = work.column[0], work.column[1]
    _fill_sinc(delay, shape)
    column[:] = 0.0
    for l in range(taps):
        for other in range(taps):
            column[other] += work.inverse[l, other] * shape[l]
    seen = 0.0
    for l in range(taps):
        seen += column[l] * shape[l]
    weight = power / (1 + power * seen)
    for l in range(taps):
        factor = weight * column[l]
        for other in range(taps):
            work.inverse[l, other] -= factor * column[other]
    for k in range(looks):
        along = 0.0
        for l in range(taps):
            along += work.whitened[k, l] * shape[l]
        for l in range(taps):
            work.whitened[k, l] -= weight * along * column[l]


@kernel
def _rebuild(work: _Work, echoes: Echoes, count: int) -> None:
    work.inverse[:] = 0.0
    for l in range(work.looks.shape[1]):
        work.inverse[l, l] = 1.0
        for k in range(work.looks.shape[0]):
            work.whitened[k, l] = work.looks[k, l]
    for i in range(count):
        _add_echo(work, echoes.delays[i], echoes.powers[i])


@kernel
def _place(work: _Work, echoes: Echoes, i: int) -> float:
    """Put echo i at the best delay near its own. Returns its gain; if that is too small, its power is 0."""
    delay, step = echoes.delays[i], _FIRST_STEP
    while True:
        first = (round(delay / step) - LANES // 2) * step
        _try_delays(work, first, step)
        best = _highest(work.ratios)
        delay, ratio = min(max(first + step * best, 0.0), work.looks.shape[1] - 1.0), work.ratios[best]
        beside = min(work.ratios[max(best - 1, 0)], work.ratios[min(best + 1, LANES - 1)])
        gain = _gain(ratio, work.look_count)
        if gain - _gain(beside, work.look_count) < _FLAT or step < _LEAST_STEP:
            break
        step /= LANES // 2
    echoes.delays[i], echoes.powers[i] = delay, (ratio - 1) / work.seen[best] if gain > work.least_gain else 0.0
    _add_echo(work, delay, echoes.powers[i])
    return gain


@kernel
def _add_peaks(work: _Work, echoes: Echoes, count: int) -> int:
    """Add an echo at each peak of what the model leaves unexplained, the highest first."""
    places = 2 * work.looks.shape[1] - 1
    for first in range(0, places, LANES):
        _try_delays(work, first * _SCAN_STEP, _SCAN_STEP)
        store(work.scan, first, load(work.ratios, 0))
    scan = work.scan[:places]
    highest = scan[_highest(scan)]
    while count < echoes.delays.size:
        peak = _highest(scan)
        # A much lower peak may be a side lobe of the highest, and waits for the next round.
        if not (_gain(scan[peak], work.look_count) > work.least_gain / 2 and scan[peak] > highest / 16):
            break
        scan[max(peak - 2, 0) : peak + 3] = 0.0
        echoes.delays[count] = peak * _SCAN_STEP
        count += _place(work, echoes, count) > work.least_gain
    return count


@kernel
def _learn(work: _Work, echoes: Echoes, count: int) -> int:
    delays, powers = echoes
    for _ in range(_MOST_ROUNDS):
        _rebuild(work, echoes, count)
        kept, moved = 0, 0.0
        for i in range(count):
            delay, power, powers[i] = delays[i], powers[i], 0.0
            if power < _MOST_REMOVABLE:
                _add_echo(work, delay, -power)
            else:
                _rebuild(work, echoes, count)
            moved = max(moved, math.sqrt(_place(work, echoes, i)) * abs(delays[i] - delay))
        for i in range(count):
            delays[kept], powers[kept] = delays[i], powers[i]
            kept += powers[i] > 0
        count = _add_peaks(work, echoes, kept)
        if count == kept and moved < _SETTLED:
            break
    return count


def learn_echoes(looks: Array, start: Echoes | None = None) -> Echoes:
    """`looks` is real, (K, L). An echo is kept if it explains more than chance would among L taps."""
    count, taps = looks.shape
    if count > 2 * taps:
        looks = np.asarray(np.linalg.qr(looks, "r"))
    shapes = (taps, taps), looks.shape, (taps, LANES), (LANES,), (LANES,), (2, taps), (2 * taps + LANES,)
    work = _Work(np.ascontiguousarray(looks), count, _MARGIN_NATS + math.log(taps) / 2, *map(np.empty, shapes))
    echoes, known = Echoes(np.empty(2 * taps), np.empty(2 * taps)), 0
    if start is not None:
        known = start.delays.size
        echoes.delays[:known], echoes.powers[:known] = start
    found = _learn(work, echoes, known)
    return Echoes(echoes.delays[:found], echoes.powers[:found])
