"""The channels of a batch of frames, in the form that kernels use.

A tap's gain is a short sum of outer products, g(l, m, n) = sum over the tap's terms t of a_t(m) b_t(n), where m is
the row of the received sample and n its block. All antenna pairs share the a.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from otfs_jit import LANES, Array, empty, get, inline, kernel, put, zeros
from otfs_jit.lanes import Vector, mac, power, splat, total
from otfs_jit.registers import get_for
from otfs_link.dsp.planes import by_frame, combine, from_planes
from otfs_link.dsp.row_fft import row_width
from otfs_link.waveform.geometry import Geometry

# Single precision carries no signal more than 100 dB above its rounding noise.
LEAST_NOISE = 1e-10
MOST_NOISE = 1e12
_NODES = 12


class Taps(NamedTuple):
    delays: Array  # (L,)
    first: Array  # (L + 1,): each tap's first term
    columns: Array  # (terms,): each term's column of `a`
    a: Array  # (frames or 1, rows, columns), float32 or complex64
    b: Array  # planes (frames, receive * transmit * terms, N)


@inline
def tap_gain(taps: Taps, frame: int, pair: int, tap: int, m: int, column: int, model: Vector) -> Vector:
    """g(l, m, n) of one antenna pair, for as many blocks n as `model` has lanes."""
    own = np.uint64(min(frame, taps.a.shape[0] - 1))
    row = np.uint64(m)
    first = taps.first[np.uint64(tap)]
    base = frame * taps.b.shape[1] + pair * taps.columns.size
    gain = get_for(taps.b, base + first, column, model) * taps.a[own, row, taps.columns[np.uint64(first)]]
    for term in range(first + 1, taps.first[np.uint64(tap + 1)]):
        factor = taps.a[own, row, taps.columns[np.uint64(term)]]
        gain = mac(gain, get_for(taps.b, base + term, column, model), factor)
    return gain


@inline
def _put_gain(gain: Vector, times: Array, row: int, out: Array, to: int, column: int) -> None:
    put(out, to, column, gain if row < 0 else mac(get(out, to, column), gain, get(times, row, column)))


@inline
def row_gains(taps: Taps, frame: int, pair: int, tap: int, m: int, times: Array, row: int, out: Array, to: int) -> None:
    """The same for all blocks, with what they share looked up once.

    With a `row` of `times`, their product is added to row `to` of `out`. With -1, the gains are put there.
    """
    own = taps.a[np.uint64(min(frame, taps.a.shape[0] - 1)), np.uint64(m)]
    width = out.shape[2]
    first = taps.first[np.uint64(tap)]
    stop = taps.first[np.uint64(tap + 1)]
    base = frame * taps.b.shape[1] + pair * taps.columns.size
    factor = own[taps.columns[np.uint64(first)]]
    if stop == first + 1:
        for column in range(0, width, LANES):
            _put_gain(get(taps.b, base + first, column) * factor, times, row, out, to, column)
        return
    for column in range(0, width, LANES):
        gain = get(taps.b, base + first, column) * factor
        for term in range(first + 1, stop):
            gain = mac(gain, get(taps.b, base + term, column), own[taps.columns[np.uint64(term)]])
        _put_gain(gain, times, row, out, to, column)


@dataclass(frozen=True, eq=False)
class Basis:
    """The a of every term. A real one that all frames share is the fast form for taps with many paths."""

    term_delays: Array  # (terms,) int64, ascending
    columns: Array  # (terms,) uint32
    a: Array  # (frames or 1, rows, columns), float32 or complex64

    @cached_property
    def first(self) -> Array:
        return np.flatnonzero(np.diff(self.term_delays, prepend=-1, append=-1))

    @cached_property
    def delays(self) -> Array:
        return self.term_delays[self.first[:-1]]

    def of(self, frames: Array | slice) -> "Basis":
        if len(self.a) == 1:
            return self
        narrowed = Basis(self.term_delays, self.columns, self.a[frames])
        vars(narrowed).update(first=self.first, delays=self.delays)
        return narrowed


@kernel
def _convolve(
    taps: Taps, sent: Array, before: Array, start: Array, sign: float, transmit: int, sums: Array, out: Array
) -> None:
    """out = start + sign G sent. An empty `start` is zero, and so are rows that `sent` and `before` lack."""
    given = sent.shape[1] // transmit
    lead = before.shape[1] // transmit
    receive = taps.b.shape[1] // (taps.columns.size * transmit)
    rows = out.shape[1] // receive
    for at in range(out.shape[0] * out.shape[1]):
        frame = at // (receive * rows)
        r = at // rows % receive
        m = at % rows
        for t in range(transmit):
            for tap in range(taps.delays.size):
                source = m - taps.delays[tap]
                signal = frame * transmit + t
                if -lead <= source < given:
                    planes, row = (
                        (sent, signal * given + source) if source >= 0 else (before, (signal + 1) * lead + source)
                    )
                    row_gains(taps, frame, r * transmit + t, tap, m, planes, max(row, 0), sums, 0)
        for column in range(0, out.shape[3], LANES):
            convolved = get(sums, 0, column) * sign
            put(out, at, column, convolved + get(start, at, column) if start.size else convolved)
            put(sums, 0, column, 0j)


@kernel
def _tap_energies(taps: Taps, energies: Array) -> None:
    for frame in range(energies.shape[0]):
        for tap in range(energies.shape[1]):
            energy = splat(0.0)
            for pair in range(taps.b.shape[1] // taps.columns.size):
                for column in range(0, taps.b.shape[3], LANES):
                    energy += power(tap_gain(taps, frame, pair, tap, 0, column, energy))
            energies[frame, tap] = total(energy)


class Response:
    """`b` is planes (frames, receive, transmit, terms, 2, width), zero in the lanes beyond the `blocks`.

    Its gains are in units of each frame's `scale`, which keeps any channel within single precision, and so are the
    signals that meet it. They include each transmit antenna's share of the power.
    """

    def __init__(self, basis: Basis, b: Array, geometry: Geometry, scale: Array) -> None:
        self.basis = basis
        self.b = b
        self.geometry = geometry
        self.scale = scale
        self.rows = geometry.rows - geometry.tail
        self.blocks = geometry.grid.doppler_bins
        self.frames, self.receive, self.transmit, _, _, self.width = b.shape
        self.delays = basis.delays
        self.taps = Taps(basis.delays, basis.first, basis.columns, basis.a, by_frame(b))

    def __getitem__(self, frames: Array | slice) -> "Response":
        return Response(self.basis.of(frames), self.b[frames], self.geometry, self.scale[frames])

    def of_blocks(self, blocks: Array, geometry: Geometry) -> "Response":
        """The channels that some of the blocks see, as those of a shorter frame whose blocks are kept apart."""
        b = zeros((*self.b.shape[:-1], row_width(blocks.size)))
        b[..., : blocks.size] = self.b[..., blocks]
        return Response(self.basis, b, geometry, self.scale)

    @cached_property
    def tap_energies(self) -> Array:
        """(frames, L): at one receive antenna, over the first samples of the blocks."""
        energies = np.empty((self.frames, self.delays.size))
        _tap_energies(self.taps, energies)
        return energies / (self.blocks * self.receive)

    @cached_property
    def energy(self) -> Array:
        return self.tap_energies.sum(axis=1)

    def usable_noise(self, variance: Array) -> Array:
        return np.minimum(np.maximum(variance, LEAST_NOISE * np.maximum(self.energy, 1e-3)), MOST_NOISE)

    def _through(self, sent: Array, preceding: Array | None, start: Array | None, sign: float) -> Array:
        if preceding is None:
            preceding = self.geometry.preceding(sent, int(self.delays[-1]))
        out = empty((self.frames, self.receive, self.geometry.rows, 2, self.width))
        first = by_frame(out)[:0] if start is None else by_frame(start)
        before = preceding.reshape(self.frames, self.transmit * preceding.shape[2], 2, self.width)
        _convolve(
            self.taps, by_frame(sent), before, first, sign, self.transmit, zeros((1, 2, self.width)), by_frame(out)
        )
        if self.geometry.tail:
            out[:, :, self.rows :, :, : self.blocks - 1] = 0
        return out

    def apply(self, sent: Array, preceding: Array | None = None) -> Array:
        """r(q) = sum over l of g(l, q) s(q - l), Thaj and Viterbo's (18), on blocks.

        Rows that `sent` lacks at their end are zero. The rows `preceding` each block are by default its guard.
        """
        return self._through(sent, preceding, None, 1.0)

    def residual(self, received: Array, sent: Array) -> Array:
        return self._through(sent, None, received, -1.0)

    def tap_gains(self, frame: int) -> Iterator[tuple[int, Array]]:
        """Each tap's delay and its complex gains (receive, transmit, M, N)."""
        a = self.basis.a[min(frame, len(self.basis.a) - 1), : self.rows]
        for delay, start, stop in zip(self.delays, self.basis.first, self.basis.first[1:], strict=False):
            b = from_planes(self.b[frame, :, :, start:stop], self.blocks)
            yield int(delay), a[:, self.basis.columns[start:stop]] @ b


@kernel
def _differences(x: Taps, y: Taps, tap_pairs: Array, rows: Array, weights: Array, energies: Array) -> None:
    zero = splat(0.0)
    for frame in range(energies.shape[0]):
        for pair in range(y.b.shape[1] // y.columns.size):
            for i in range(tap_pairs.shape[0]):
                for column in range(0, y.b.shape[3], LANES):
                    error = energy = zero
                    for node in range(rows.size):
                        m = rows[node]
                        weight = weights[node]
                        one = other = splat(0j)
                        if tap_pairs[i, 0] >= 0:
                            one = tap_gain(x, frame, pair, tap_pairs[i, 0], m, column, zero)
                        if tap_pairs[i, 1] >= 0:
                            other = tap_gain(y, frame, pair, tap_pairs[i, 1], m, column, zero)
                        error = mac(error, power(one - other), weight)
                        energy = mac(energy, power(other), weight)
                    energies[frame, 0] += total(error)
                    energies[frame, 1] += total(energy)


@functools.cache
def _quadrature(rows: int) -> tuple[Array, Array]:
    """A few rows, and weights that sum any smooth function over a block. Pilots follow no faster channel."""
    if rows <= 8 * _NODES:
        return np.arange(rows), np.ones(rows)
    nodes = np.rint((legendre.leggauss(_NODES)[0] + 1) / 2 * (rows - 1)).astype(int)
    polynomials = legendre.legvander(np.linspace(-1, 1, rows), _NODES - 1)
    return nodes, np.linalg.solve(polynomials[nodes].T, polynomials.sum(axis=0))


def error_energies(estimate: Response, truth: Response) -> Array:
    """(frames, 2): the energies per received sample of the estimate's error and of the channel."""
    if ((ratios := estimate.scale / truth.scale) != 1).any():
        b = combine(estimate.b, ratios.reshape(-1, 1, 1, 1, 1))
        estimate = Response(estimate.basis, b, estimate.geometry, truth.scale)
    tap_pairs = np.full((max(estimate.delays[-1], truth.delays[-1]) + 1, 2), -1)
    for side, response in enumerate((estimate, truth)):
        tap_pairs[response.delays, side] = np.arange(response.delays.size)
    energies = np.zeros((truth.frames, 2))
    _differences(estimate.taps, truth.taps, tap_pairs[(tap_pairs >= 0).any(axis=1)], *_quadrature(truth.rows), energies)
    return energies * (truth.scale**2 / (truth.rows * truth.blocks * truth.receive))[:, None]
