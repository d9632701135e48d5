"""Short all-pass filters that delay a signal by a fraction of a sample.

A sinc that is cut to a few taps loses energy, and half a sample's has a null at the band's edge. A delay does neither.
So each filter h is the one nearest to the sinc among those whose gain is flat:

    minimise  sum over l of (h(l) - sinc(l - delay))^2 + weight * mean over f of (|H(f)| - 1)^2

Its gain is within 0.55 dB of 1 at every frequency. Its phase is the delay's, except near the band's edges, where it
turns back so that the two edges meet. Laakso, Välimäki, Karjalainen and Laine (1996) survey such filters.
"""

import functools

import numpy as np

from otfs_jit import Array

LENGTH = 8
"""The taps of a filter that has room: half of them lie before its delay, and half after."""

_STEPS = 256  # of the table, in a sample
_WEIGHT = 100
_ITERATIONS = 40


@functools.cache
def _designed(length: int, whole: int) -> Array:
    """(steps + 1, length): the filters for the delays from `whole` to `whole` + 1, by damped Gauss-Newton steps.

    The phase can turn back to that of either whole delay. Both are tried, and the earlier one wins a tie.
    """
    taps = np.arange(length)
    sincs = np.sinc(taps - whole - np.linspace(0, 1, _STEPS + 1)[:, None])
    frequencies = (np.arange(4 * length) + 0.5) / (8 * length)
    dft = np.exp(-2j * np.pi * np.outer(taps, frequencies))
    weight = _WEIGHT / frequencies.size
    filters = np.eye(length)[[whole, whole + 1], None] + np.zeros_like(sincs)
    for _ in range(_ITERATIONS):
        slopes = (dft * np.exp(-1j * np.angle(filters @ dft))[..., None, :]).real  # of |H(f)| in each tap
        normal = 2 * np.eye(length) + weight * slopes @ slopes.swapaxes(-1, -2)
        filters = np.linalg.solve(normal, (sincs + filters + weight * slopes.sum(axis=-1))[..., None])[..., 0]
    costs = np.square(filters - sincs).sum(axis=-1) + weight * np.square(np.abs(filters @ dft) - 1).sum(axis=-1)
    best = np.where((costs[0] <= costs[1] + 1e-9)[:, None], filters[0], filters[1])
    best[[0, -1]] = np.eye(length)[[whole, whole + 1]]
    return best / np.linalg.norm(best, axis=1, keepdims=True)


def all_pass_taps(delays: Array, last_tap: int) -> Array:
    """The filters of `delays` (...) on the taps 0 to `last_tap`, as (..., taps). A whole delay has one tap.

    A filter that would reach beyond those taps is moved inside them, so its delay is then off its middle.

    >>> gains = np.abs(np.fft.fft(all_pass_taps(np.array([0.5, 4.5, 7.5]), 8), 64))
    >>> bool(0.94 < gains.min() and gains.max() < 1.06)
    True
    """
    if not (delays % 1).any() or not last_tap:
        return (np.arange(last_tap + 1) == np.rint(delays)[..., None]).astype(float)
    length = min(LENGTH, last_tap + 1)
    wholes = np.clip(delays.astype(int), 0, last_tap - 1)
    starts = np.clip(wholes + 1 - LENGTH // 2, 0, last_tap + 1 - length)
    steps = np.rint((delays - wholes).clip(0, 1) * _STEPS).astype(int)
    filters = np.empty((*delays.shape, length))
    for place in np.unique(wholes - starts).tolist():
        own = wholes - starts == place
        filters[own] = _designed(length, place)[steps[own]]
    weights = np.zeros((*delays.shape, last_tap + 1))
    np.put_along_axis(weights, starts[..., None] + np.arange(length), filters, axis=-1)
    return weights
