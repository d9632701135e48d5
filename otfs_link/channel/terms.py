"""A channel's taps as sums of outer products: g(l, m, n) = sum over the tap's terms t of a_t(m) b_t(n).

m is the row of the received sample and n its block. A path gives one term to each tap that it reaches.
Where that would be many, a tap is expanded in a basis over m instead.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from otfs_jit.compiler import kernel
from otfs_jit.memory import Array
from otfs_link.channel.impulse_response import ImpulseResponse, delays_in_samples, gains_at
from otfs_link.channel.model import Draw
from otfs_link.channel.paths import Paths
from otfs_link.channel.taps import tap_weights
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.layout import Timing

_TOLERANCE = 1e-7  # of a basis: single precision


class Terms(NamedTuple):
    delays: Array  # (terms,) int64, ascending
    a: Array  # (terms, M) complex128
    b: Array  # (terms, N) complex128

    def taps(self) -> Iterator[tuple[int, Array]]:
        """Each tap's delay and its gains (M, N)."""
        for delay in np.unique(self.delays):
            yield int(delay), self.a[self.delays == delay].T @ self.b[self.delays == delay]


def path_delays(channel: Draw, grid: Grid) -> Array:
    if isinstance(channel, ImpulseResponse):
        return delays_in_samples(channel, grid.sample_rate_hz)
    if not isinstance(channel, Paths):
        raise TypeError(f"a channel must be Paths or an ImpulseResponse, not {type(channel).__name__}")
    return channel.delays


def path_powers(channel: Draw) -> Array:
    return np.abs(channel.gains) ** 2 if isinstance(channel, Paths) else np.mean(np.abs(channel.a) ** 2, axis=1)


def channel_terms(channel: Draw, grid: Grid, timing: Timing, last_tap: int) -> Terms:
    delays = path_delays(channel, grid)
    if delays.max() > last_tap:
        bound = "the guard" if last_tap == grid.guard else "the channel's last tap"
        raise ValueError(f"delays must not exceed {bound} ({last_tap}), but one is {delays.max():g} samples")
    weights = tap_weights(delays, last_tap)
    if isinstance(channel, Paths):
        return _of_paths(channel, weights, grid, timing)
    return _of_samples(channel, weights, grid, timing)


@kernel
def _fill_phasors(first: Array, steps: Array, out: Array) -> None:
    for row in range(first.size):
        out[row, 0] = first[row]
    for i in range(1, out.shape[1]):
        for row in range(first.size):
            out[row, i] = out[row, i - 1] * steps[row]


def _phasors(first: Array, rates: Array, count: int) -> Array:
    """first e^(j rate i) for i below `count`, by recurrence: several times faster than `np.exp`."""
    out = np.empty((rates.size, count), np.complex128)
    _fill_phasors(first, np.exp(1j * rates), out)
    return out


def _interpolation_order(half_turn: float, most: int) -> int:
    """The Chebyshev nodes that interpolate e^(j half_turn x) on [-1, 1]; the error is 2 (half_turn / 2)^K / K!."""
    order, error = 1, half_turn
    while error > _TOLERANCE and order < most:
        order += 1
        error *= half_turn / 2 / order
    return order


def terms_bytes(paths: int, taps: int, fractional: bool, max_doppler_bins: float, grid: Grid) -> int:
    """About the most memory that a response of such paths takes."""
    order = _interpolation_order(math.pi * max_doppler_bins / grid.doppler_bins, grid.delay_bins)
    terms = min(paths * (taps if fractional else 1), order * taps)
    return 32 * (terms * (grid.delay_bins + grid.doppler_bins + terms // 2) + paths * (grid.doppler_bins + order))


def _of_paths(paths: Paths, weights: Array, grid: Grid, timing: Timing) -> Terms:
    rows, rates = grid.delay_bins, 2 * math.pi / grid.samples * paths.dopplers
    b = _phasors(paths.gains, rates * timing.period, grid.doppler_bins)
    delay, path = np.nonzero(weights.T)
    first = weights[path, delay] * np.exp(1j * rates[path] * (timing.start - delay))
    taps = np.flatnonzero(weights.any(axis=0))
    order = _interpolation_order(float(np.abs(rates).max()) * rows / 2, rows)
    if delay.size <= order * taps.size:
        return Terms(delay.copy(), _phasors(first, rates[path], rows), b[path])
    if order < rows:
        nodes = chebyshev.chebpts1(order)
        at_rows = chebyshev.chebvander(np.linspace(-1, 1, rows), order - 1)
        basis = np.linalg.solve(chebyshev.chebvander(nodes, order - 1).T, at_rows.T)
        nodes = (nodes + 1) * (rows - 1) / 2
    else:
        nodes, basis = np.arange(float(rows)), np.eye(rows)
    at_nodes = np.exp(1j * np.outer(nodes + timing.start, rates))
    per_tap = [(at_nodes * weights[:, l] * np.exp(-1j * rates * l)) @ b for l in taps]
    return Terms(np.repeat(taps, order), np.tile(basis + 0j, (taps.size, 1)), np.concatenate(per_tap))


def _of_samples(channel: ImpulseResponse, weights: Array, grid: Grid, timing: Timing) -> Terms:
    m, n = np.ogrid[: grid.delay_bins, : grid.doppler_bins]
    gains = gains_at(channel, timing.start + m + n * timing.period, grid.sample_rate_hz)
    stacked = gains.transpose(1, 0, 2).reshape(grid.delay_bins, -1)
    energies, vectors = np.linalg.eigh(stacked @ stacked.conj().T)
    # Sionna's gains are rounded to single precision; that noise is not worth a term.
    rank = max(1, int(np.sum(np.cumsum(energies) > (100 * _TOLERANCE) ** 2 * energies.sum())))
    basis, taps = vectors[:, -rank:].T, np.flatnonzero(weights.any(axis=0))
    b = np.tensordot(weights[:, taps].T, basis.conj() @ gains, 1).reshape(-1, grid.doppler_bins)
    return Terms(np.repeat(taps, rank), np.tile(basis, (taps.size, 1)), b)
