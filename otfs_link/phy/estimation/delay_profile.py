"""Learns a delay profile by sparse Bayesian learning (Tipping and Faul, 2003), with delays off the grid.

    observation(l) = sum over multipath components i of sqrt(p_i) c_i sinc(l - delay_i) + unit noise

The c are standard normal. Each step takes one component out, and puts it back where the likelihood of the K
observations is highest. W is the inverse of their covariance.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, inline, kernel, load, round_up, store
from otfs_jit.lanes import Vector, like, mac, maximum, minimum, total

_MARGIN_NATS = 2.0
_SCAN_STEP = 0.5
_FIRST_STEP = 1 / 16
_LEAST_STEP = 1e-4
_FLAT = 0.5  # in nats: a search ends when its best delay's neighbours are this close
_SETTLED = 3.0  # a multipath component's move in samples, times the root of its gain
_MOST_ROUNDS = 12
_MOST_REMOVABLE = 1e5  # taking a stronger component out of W would cancel all its digits
_ROUNDER = 1.5 * 2.0**52


class Components(NamedTuple):
    delays: Array
    powers: Array


class _Work(NamedTuple):
    observations: Array  # (K, L), or fewer rows with the same sum of outer products
    size: int  # K
    least_gain: float  # in nats, for a multipath component to be kept
    cauchy: Array  # (-1)^j / -j at L + j, and 0 at L
    matrix: Array  # W above observations W, in rows of whole vectors
    shapes: Array  # (L, LANES): a sinc in each lane
    column: Array  # two rows: one component's a and W a
    precisions: Array  # (LANES,): a W a of each
    ratios: Array  # (LANES,): the observations' power along each, over what the model expects
    scan: Array  # (2 L + LANES,)
    fractions: Array  # (L,): 2 c


@inline
def _highest(values: Array) -> int:
    best = 0
    for i in range(1, values.size):
        if values[i] > values[best]:
            best = i
    return best


@inline
def fill_sinc(delay: float, taps: int, out: Array) -> None:
    """sinc(l - delay) on the taps, and zeros beyond."""
    whole = round(delay)
    sine = math.sin(math.pi * (delay - whole)) / math.pi
    for l in range(out.size):
        out[l] = (1.0 if l == delay else (1 - 2 * ((l - whole) & 1)) * sine / (delay - l)) if l < taps else 0.0


@inline
def dot(x: Array, i: int, y: Array, j: int) -> float:
    """Of row i of x and row j of y, which hold whole vectors."""
    width = x.shape[1]
    products = load(x, i * width) * load(y, j * width)
    for at in range(LANES, width, LANES):
        products = mac(products, load(x, i * width + at), load(y, j * width + at))
    return total(products)


@inline
def _sine(delays: Vector) -> Vector:
    """sin(pi delays) / pi, up to its sign."""
    part = delays - ((delays + _ROUNDER) - _ROUNDER)
    square = part * part * math.pi**2
    series = like(part, 1.0)
    for n in range(16, 0, -2):
        series = 1.0 - series * square * (1 / (n * (n + 1)))
    return part * series


@kernel
def _split_fractions(work: _Work) -> None:
    """A sinc is a_l = (-1)^l s / (d - l). So by partial fractions a W a is a single sum, whatever the delay d:

    a W a = sum over l of a_l (W_ll a_l + 2 s (-1)^l c_l),   c_l = sum over k != l of (-1)^(k - l) W_lk / (l - k)
    """
    taps = work.observations.shape[1]
    width = work.matrix.shape[1]
    for l in range(taps):
        sums = load(work.matrix, l * width) * load(work.cauchy, taps - l)
        for at in range(LANES, width, LANES):
            sums = mac(sums, load(work.matrix, l * width + at), load(work.cauchy, taps - l + at))
        work.fractions[l] = 2 * total(sums)


@kernel
def _try_delays(work: _Work, first: float, step: float) -> None:
    """Fill `precisions` and `ratios` for the delays first + step i. The `fractions` must be those of W."""
    matrix = work.matrix
    taps = work.observations.shape[1]
    for lane in range(LANES):
        work.precisions[lane] = first + step * lane
    delays = minimum(maximum(load(work.precisions, 0), 0.0), taps - 1.0) + 1e-12  # so that no lane divides by zero
    sine = _sine(delays)
    precisions = power = zero = like(delays, 0.0)
    for l in range(taps):
        shape = sine / (delays - l)
        store(work.shapes, l * LANES, shape)
        precisions = mac(precisions, shape, mac(shape * matrix[l, l], sine, work.fractions[l]))
        sine = 0.0 - sine
    for k in range(taps, len(matrix)):
        along = zero
        for l in range(taps):
            along = mac(along, load(work.shapes, l * LANES), matrix[k, l])
        power = mac(power, along, along)
    store(work.precisions, 0, precisions)
    store(work.ratios, 0, power / (precisions * work.size))


@inline
def _gain(ratio: float, observations: int) -> float:
    """What a multipath component of the best power adds to the log-likelihood."""
    return observations / 2 * max(ratio - 1 - math.log(ratio), 0.0) if ratio > 1 else 0.0


@kernel
def _add_component(work: _Work, delay: float, power: float) -> None:
    """Update W by the matrix inversion lemma. A negative power takes a multipath component out."""
    if power == 0:
        return
    matrix = work.matrix
    column = work.column
    taps = work.observations.shape[1]
    width = work.matrix.shape[1]
    fill_sinc(delay, taps, column[0])
    for at in range(0, width, LANES):
        sums = load(matrix, at) * column[0, 0]
        for l in range(1, taps):
            sums = mac(sums, load(matrix, l * width + at), column[0, l])
        store(column, width + at, sums)
    weight = -power / (1 + power * dot(column, 0, column, 1))
    for row in range(len(matrix)):
        factor = weight * (column[1, row] if row < taps else dot(matrix, row, column, 0))
        for at in range(0, width, LANES):
            store(matrix, row * width + at, mac(load(matrix, row * width + at), load(column, width + at), factor))


@kernel
def _rebuild(work: _Work, components: Components, count: int) -> None:
    observations, taps = work.observations.shape
    work.matrix[:] = 0.0
    for l in range(taps):
        work.matrix[l, l] = 1.0
        for k in range(observations):
            work.matrix[taps + k, l] = work.observations[k, l]
    for i in range(count):
        _add_component(work, components.delays[i], components.powers[i])


@kernel
def _place(work: _Work, components: Components, i: int) -> float:
    """Put component i at the best delay near its own. Returns its gain; if that is too small, its power is 0."""
    delay = components.delays[i]
    step = _FIRST_STEP
    _split_fractions(work)
    while True:
        first = (round(delay / step) - LANES // 2) * step
        _try_delays(work, first, step)
        best = _highest(work.ratios)
        delay = min(max(first + step * best, 0.0), work.observations.shape[1] - 1.0)
        ratio = work.ratios[best]
        beside = min(work.ratios[max(best - 1, 0)], work.ratios[min(best + 1, LANES - 1)])
        gain = _gain(ratio, work.size)
        if gain - _gain(beside, work.size) < _FLAT or step < _LEAST_STEP:
            break
        step /= LANES // 2
    components.delays[i] = delay
    components.powers[i] = (ratio - 1) / work.precisions[best] if gain > work.least_gain else 0.0
    _add_component(work, delay, components.powers[i])
    return gain


@kernel
def _add_peaks(work: _Work, components: Components, count: int) -> int:
    """Add a multipath component at each peak of what the model leaves unexplained, the highest first."""
    places = 2 * work.observations.shape[1] - 1
    _split_fractions(work)
    for first in range(0, places, LANES):
        _try_delays(work, first * _SCAN_STEP, _SCAN_STEP)
        store(work.scan, first, load(work.ratios, 0))
    scan = work.scan[:places]
    highest = scan[_highest(scan)]
    while count < components.delays.size:
        peak = _highest(scan)
        # A much lower peak may be a side lobe of the highest, and waits for the next round.
        if not (_gain(scan[peak], work.size) > work.least_gain / 2 and scan[peak] > highest / 16):
            break
        scan[max(peak - 2, 0) : peak + 3] = 0.0
        components.delays[count] = peak * _SCAN_STEP
        count += _place(work, components, count) > work.least_gain
    return count


@kernel
def _learn(work: _Work, components: Components, count: int) -> int:
    delays, powers = components
    for _ in range(_MOST_ROUNDS):
        _rebuild(work, components, count)
        kept = 0
        moved = 0.0
        for i in range(count):
            delay = delays[i]
            power = powers[i]
            powers[i] = 0.0
            if power < _MOST_REMOVABLE:
                _add_component(work, delay, -power)
            else:
                _rebuild(work, components, count)
            moved = max(moved, math.sqrt(_place(work, components, i)) * abs(delays[i] - delay))
        for i in range(count):
            delays[kept] = delays[i]
            powers[kept] = powers[i]
            kept += powers[i] > 0
        count = _add_peaks(work, components, kept)
        if count == kept and moved < _SETTLED:
            break
    return count


@functools.cache
def _cauchy(taps: int) -> Array:
    j = np.arange(-taps, round_up(taps) + 1)
    return np.where(j, (2 * (j % 2) - 1) / np.where(j, j, 1), 0)


def learn_components(observations: Array, start: Components | None = None) -> Components:
    """`observations` is real, (K, L). A component is kept if it explains more than chance would among L taps."""
    count, taps = observations.shape
    width = round_up(observations.shape[1])
    if count > 2 * taps:
        observations = np.asarray(np.linalg.qr(observations, "r"))
    matrices = map(np.empty, [(taps + len(observations), width), (taps, LANES), (2, width)])
    vectors = map(np.empty, [LANES, LANES, 2 * taps + LANES, taps])
    least_gain = _MARGIN_NATS + math.log(taps) / 2
    work = _Work._make([np.ascontiguousarray(observations), count, least_gain, _cauchy(taps), *matrices, *vectors])
    components = Components(np.empty(2 * taps), np.empty(2 * taps))
    known = 0
    if start is not None:
        known = start.delays.size
        components.delays[:known], components.powers[:known] = start
    found = _learn(work, components, known)
    return Components(components.delays[:found], components.powers[:found])
