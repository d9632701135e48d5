"""Learns a delay profile by sparse Bayesian learning (Tipping and Faul, 2003), with delays off the grid.

    y(l) = sum over multipath components i of sqrt(p_i) c_i a_i(l) + unit noise,   a_i(l) = sinc(l - delay_i)

The c are standard normal, and W is the inverse of the covariance of y. The K observations y show a further component a
by the ratio of their power along W a to what the model expects there:

    ratio = mean of (y W a)^2 / (a W a)

Its most likely power is (ratio - 1) / (a W a). Each step takes one component out, and puts it back where that ratio is
highest. A frame takes hundreds of such small steps, so they are compiled.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, inline, kernel, load, round_up, store
from otfs_jit.lanes import like, mac, maximum, minimum, total

_MARGIN_NATS = 2.0
_CANDIDATES = np.arange(float(LANES))  # A search tries so many evenly spaced delays at once.
_FINEST_STEP = 1e-4
_FLAT_NATS = 0.5  # A search ends when the neighbours of its best delay are this close in likelihood.
_SETTLED = 3.0  # This bounds a component's last move in samples, times the root of its gain in nats.
_MOST_ROUNDS = 12
_MOST_REMOVABLE = 1e5  # Taking a stronger component out of W would cancel all its digits.


class Components(NamedTuple):
    """Multipath components, with their delays in samples."""

    delays: Array
    powers: Array


class _Search(NamedTuple):
    """The state of one search. Kernels cannot allocate, so it holds their scratch arrays too."""

    observations: Array  # They are the y, (K, L), or fewer rows with the same sum of outer products.
    size: int  # It is K.
    least_gain: float  # A component must add so many nats to the log-likelihood.
    delays: Array
    powers: Array
    matrix: Array  # Its first rows are the y W, and its last L rows are W.
    cauchy: Array  # Entry L + j is -(-1)^j / j, and entry L is 0.
    fractions: Array  # They are the 2 c of `_split_fractions`.
    sinc: Array  # It is the a of one component.
    projections: Array  # They are `matrix` times `sinc`, so they end in W a, and then in zeros.
    shapes: Array  # Each column is the b of one candidate.
    ratios: Array  # They belong to the candidates around one component.
    scan: Array  # These are the ratios at every half sample.


@inline
def _dot(x: Array, y: Array) -> float:
    """The inner product of `x`, which is padded with zeros to whole SIMD vectors, and the start of `y`."""
    products = load(x, 0) * load(y, 0)
    for at in range(LANES, x.size, LANES):
        products = mac(products, load(x, at), load(y, at))
    return total(products)


@inline
def fill_sinc(taps: Array, delay: float, amplitude: float) -> None:
    """Set tap l to amplitude sinc(l - delay). All taps have the same sine, but for its sign."""
    whole = round(delay)
    sine = amplitude * math.sin(math.pi * (delay - whole)) / math.pi
    for l in range(taps.size):
        taps[l] = amplitude if l == delay else (1 - 2 * ((l - whole) & 1)) * sine / (delay - l)


@inline
def _gain(ratio: float, observations: int) -> float:
    """What a component of the most likely power adds to the log-likelihood, in nats."""
    return observations / 2 * max(ratio - 1 - math.log(ratio), 0.0) if ratio > 1 else 0.0


@kernel
def _split_fractions(search: _Search) -> None:
    """The sinc at delay d is a multiple of b_l = (-1)^l / (d - l). By partial fractions b W b is then a single sum:

    b W b = sum over l of b_l (W_ll b_l + 2 (-1)^l c_l),   c_l = sum over k != l of (-1)^(k - l) W_lk / (l - k)
    """
    taps = search.fractions.size
    for l in range(taps):
        search.fractions[l] = 2 * _dot(search.matrix[l - taps], search.cauchy[taps - l :])


@kernel
def _try_delays(search: _Search, first: float, step: float, ratios: Array) -> None:
    """Fill in the `ratios` of the candidates at first + step i. The `fractions` must be those of the present W."""
    matrix = search.matrix
    taps = search.fractions.size
    delays = minimum(maximum(load(_CANDIDATES, 0) * step + first, 0.0), taps - 1.0) + 1e-12  # None divides by zero.
    expected = energy = zero = like(delays, 0.0)
    sign = like(delays, 1.0)
    for l in range(taps):
        shape = sign / (delays - l)
        store(search.shapes[l], 0, shape)
        expected = mac(expected, shape, mac(shape * matrix[l - taps, l], sign, search.fractions[l]))
        sign = 0.0 - sign
    for k in range(len(search.observations)):
        along = zero
        for l in range(taps):
            along = mac(along, load(search.shapes[l], 0), matrix[k, l])
        energy = mac(energy, along, along)
    store(ratios, 0, energy / (expected * search.size))


@kernel
def _project(search: _Search, delay: float) -> float:
    """Fill in the `sinc` a at this delay and its `projections`, and return a W a."""
    fill_sinc(search.sinc[: search.fractions.size], delay, 1.0)
    for k in range(len(search.matrix)):
        search.projections[k] = _dot(search.matrix[k], search.sinc)
    return _dot(search.sinc, search.projections[len(search.observations) :])


@kernel
def _add_component(search: _Search, power: float, precision: float) -> None:
    """Add the component that `_project` has given this `precision`, a W a, to W by the matrix inversion lemma.

    A negative power takes it out.
    """
    column = search.projections[len(search.observations) :]
    weight = -power / (1 + power * precision)
    for k in range(len(search.matrix)):
        row = search.matrix[k]
        factor = weight * search.projections[k]
        for at in range(0, row.size, LANES):
            store(row, at, mac(load(row, at), load(column, at), factor))


@kernel
def _rebuild(search: _Search, count: int) -> None:
    """Make W afresh from the first `count` components."""
    observations, taps = search.observations.shape
    search.matrix[:] = 0.0
    for l in range(taps):
        search.matrix[observations + l, l] = 1.0
        for k in range(observations):
            search.matrix[k, l] = search.observations[k, l]
    for i in range(count):
        _add_component(search, search.powers[i], _project(search, search.delays[i]))


@kernel
def _place(search: _Search, i: int) -> float:
    """Put component i at the best delay near its own, and return its gain. If that is too small, its power is 0."""
    ratios = search.ratios
    delay = search.delays[i]
    step = 1 / LANES
    _split_fractions(search)
    while True:
        first = (round(delay / step) - LANES // 2) * step
        _try_delays(search, first, step, ratios)
        best = int(ratios.argmax())
        delay = min(max(first + step * best, 0.0), search.fractions.size - 1.0)
        gain = _gain(ratios[best], search.size)
        neighbour = min(ratios[max(best - 1, 0)], ratios[min(best + 1, LANES - 1)])
        if gain - _gain(neighbour, search.size) < _FLAT_NATS or step < _FINEST_STEP:
            break
        step /= LANES // 2
    search.delays[i] = delay
    precision = _project(search, delay)
    search.powers[i] = (ratios[best] - 1) / precision if gain > search.least_gain else 0.0
    _add_component(search, search.powers[i], precision)
    return gain


@kernel
def _add_peaks(search: _Search, count: int) -> int:
    """Add a component at each peak of what the model leaves unexplained, the highest first. Return the new count."""
    scan = search.scan[: 2 * search.fractions.size - 1]
    _split_fractions(search)
    for first in range(0, scan.size, LANES):
        _try_delays(search, first / 2, 1 / 2, search.scan[first:])
    highest = scan[scan.argmax()]
    while count < search.delays.size:
        peak = scan.argmax()
        # A much lower peak may be a side lobe of the highest, and waits for the next round.
        if not (_gain(scan[peak], search.size) > search.least_gain / 2 and scan[peak] > highest / 16):
            break
        scan[max(peak - 2, 0) : peak + 3] = 0.0
        search.delays[count] = peak / 2
        count += _place(search, count) > search.least_gain
    return count


@kernel
def _learn(search: _Search) -> int:
    """Add components and place each again, until that changes little. Return their count."""
    count = 0
    for _ in range(_MOST_ROUNDS):
        _rebuild(search, count)
        moved = 0.0
        for i in range(count):
            delay, power = search.delays[i], search.powers[i]
            search.powers[i] = 0.0
            if power < _MOST_REMOVABLE:
                _add_component(search, -power, _project(search, delay))
            else:
                _rebuild(search, count)
            moved = max(moved, math.sqrt(_place(search, i)) * abs(search.delays[i] - delay))
        kept = 0
        for i in range(count):
            search.delays[kept], search.powers[kept] = search.delays[i], search.powers[i]
            kept += search.powers[i] > 0
        count = _add_peaks(search, kept)
        if count == kept and moved < _SETTLED:
            break
    return count


@functools.cache
def _cauchy(taps: int) -> Array:
    j = np.arange(-taps, round_up(taps) + 1)
    return np.where(j, (2 * (j % 2) - 1) / np.where(j, j, 1), 0)


def learn_components(observations: Array) -> Components:
    """The components that explain more of the real `observations`, (K, L), than chance would among L taps."""
    size, taps = observations.shape
    if size > 2 * taps:
        observations = np.asarray(np.linalg.qr(observations, "r"))
    rows, width = taps + len(observations), round_up(taps)
    delays, powers = np.empty((2, 2 * taps))
    search = _Search(
        np.ascontiguousarray(observations), size, _MARGIN_NATS + math.log(taps) / 2, delays, powers,
        matrix=np.empty((rows, width)), cauchy=_cauchy(taps), fractions=np.empty(taps),
        sinc=np.zeros(width), projections=np.zeros(rows + LANES),
        shapes=np.empty((taps, LANES)), ratios=np.empty(LANES), scan=np.empty(2 * width),
    )  # fmt: skip
    count = _learn(search)
    return Components(delays[:count], powers[:count])
