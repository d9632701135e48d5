"""The channels of a batch of frames, in the form that kernels use.

A tap's gain is a short sum of outer products, g(l, m, n) = sum over the tap's terms t of a_t(m) b_t(n), where m is
the row of the received sample and n its block. All antenna pairs share the a.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from otfs_jit import LANES, Array, empty, get, kernel, put, zeros
from otfs_jit.lanes import mac, power, splat, total
from otfs_link.ops.column_fft import lane_plan, lane_scratch, quick_length
from otfs_link.ops.planes import by_frame, combine, from_planes, rotate, to_planes
from otfs_link.ops.row_fft import row_width
from otfs_link.phy.channel.propagation.convolution import convolve, convolve_by_ffts
from otfs_link.phy.channel.propagation.gains import Taps, tap_gain
from otfs_link.phy.waveform.geometry import Geometry

# Single precision carries no signal more than 100 dB above its rounding noise.
LEAST_NOISE = 1e-10
MOST_NOISE = 1e12
_NODES = 12
_FFT_TERMS = 7  # an FFT costs as much as so many terms of the direct sum


def scales_of(energies: Array) -> Array:
    """The scales of a `Response`, for channels of these energies."""
    usual = (energies == 0) | ((energies > 1e-3) & (energies < 1e3))
    return np.exp2(np.rint(np.log2(np.where(usual, 1.0, energies)) / 2))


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

    def with_a(self, a: Array) -> "Basis":
        other = Basis(self.term_delays, self.columns, a)
        vars(other).update(first=self.first, delays=self.delays)
        return other

    def of(self, frames: Array | slice) -> "Basis":
        return self if len(self.a) == 1 else self.with_a(self.a[frames])


@kernel
def _add_taps(delays: Array, weights: Array, b: Array, impulses: Array) -> None:
    """impulses[frame, link, set, l] = sum over the terms of tap l of weights[frame, set, term] b[frame, link, term]."""
    frames, pairs, sets, length = impulses.shape[:4]
    for signal in range(frames * pairs):
        own = weights[min(signal // pairs, weights.shape[0] - 1)]
        for chosen in range(sets):
            for term in range(delays.size):
                source = signal * delays.size + term
                target = (signal * sets + chosen) * length + delays[term]
                for column in range(0, b.shape[-1] if own[chosen, term] else 0, LANES):
                    value = mac(get(impulses, target, column), get(b, source, column), own[chosen, term])
                    put(impulses, target, column, value)


@functools.lru_cache(maxsize=4)
def orthonormal_polynomials(rows: int) -> Array:
    """(rows, up to 24), by rising degree."""
    return np.linalg.qr(legendre.legvander(np.linspace(-1, 1, rows), min(rows, 24) - 1))[0]


@kernel
def _tap_energies(taps: Taps, energies: Array) -> None:
    for frame in range(energies.shape[0]):
        for tap in range(energies.shape[1]):
            energy = splat(0.0)
            for link in range(taps.b.shape[1] // taps.columns.size):
                for column in range(0, taps.b.shape[3], LANES):
                    energy += power(tap_gain(taps, frame, link, tap, 0, column, energy))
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
        self.isi_rows = geometry.isi_rows(int(basis.delays[-1]))
        self.unmodelled: Array | float = 0.0
        """(frames,): the power of a true channel that these taps leave out."""
        self.taps = Taps(basis.delays, basis.first, basis.columns, basis.a, by_frame(b))

    def __getitem__(self, frames: Array | slice) -> "Response":
        return Response(self.basis.of(frames), self.b[frames], self.geometry, self.scale[frames])

    def rotated(self, phasors: Array) -> "Response":
        """The response with each block's channel times its factor, (frames, N)."""
        b = rotate(self.b.reshape(self.frames, 1, -1, 2, self.width), to_planes(phasors[:, None], self.width))
        return Response(self.basis, b.reshape(self.b.shape), self.geometry, self.scale)

    def shifted(self, rates: Array) -> "Response":
        """The response behind a mixer of each frame's angular frequency, in radians a sample."""
        in_block, of_blocks = self.geometry.turns(rates)
        a = (self.basis.a * in_block[..., None]).astype(np.complex64)
        return Response(self.basis.with_a(a), self.rotated(of_blocks).b, self.geometry, self.scale)

    def with_rotated_taps(self, rates: Array) -> "Response":
        """The response with tap l times e^(j rate l).

        It is what a mixer does beyond adding its rate to every path's Doppler.
        """
        turns = np.exp(1j * np.outer(rates, self.basis.term_delays))[:, None, None, :, None]
        b = to_planes(from_planes(self.b, self.blocks) * turns, self.width)
        return Response(self.basis, b, self.geometry, self.scale)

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

    @cached_property
    def delay_spreads(self) -> Array:
        """(frames,): RMS, in samples."""
        shares = self.tap_energies / np.maximum(self.energy, 1e-30)[:, None]
        return np.sqrt(np.maximum((shares * self.delays**2).sum(axis=1) - (shares * self.delays).sum(axis=1) ** 2, 0))

    @cached_property
    def first_gains(self) -> Array:
        """g(l, m, n) in the `isi_rows`: (frames, receive, transmit, L, rows, N)."""
        a = self.basis.a[:, None, None, : self.isi_rows].take(self.basis.columns, axis=-1).swapaxes(-1, -2)
        terms = a[..., None] * from_planes(self.b, self.blocks).astype(np.complex64)[..., None, :]
        return np.add.reduceat(terms, self.basis.first[:-1], axis=3)

    @cached_property
    def isi_power(self) -> Array:
        """(frames, receive, `isi_rows`, N): the power that each of those rows gets from before its block's guard."""
        is_late = self.delays[:, None] - np.arange(self.isi_rows) > self.geometry.grid.guard
        return (np.square(np.abs(self.first_gains)) * is_late[..., None]).sum(axis=(2, 3))

    @cached_property
    def padded_taps(self) -> Taps:
        """The taps, with no gain in as many further rows as a symbol's last branches need."""
        if not self.isi_rows:
            return self.taps
        return self.taps._replace(a=np.pad(self.taps.a, [(0, 0), (0, self.isi_rows), (0, 0)]))

    def usable_noise(self, variance: Array) -> Array:
        return np.minimum(np.maximum(variance, LEAST_NOISE * np.maximum(self.energy, 1e-3)), MOST_NOISE)

    def impulses(self, weights: Array) -> Array:
        """Planes (frames, receive, transmit, sets, last delay + 1), with `weights` (frames or 1, sets, terms) as a."""
        shape = weights.shape[1], int(self.delays[-1]) + 1, 2, self.width
        impulses = zeros((self.frames, self.receive * self.transmit, *shape))
        _add_taps(self.basis.term_delays, weights, self.b, impulses)
        return impulses.reshape(*self.b.shape[:3], *shape)

    @cached_property
    def _prefers_ffts(self) -> bool:
        """Whether FFTs are quicker.

        With real a that all frames share, the channel is one convolution for each of them.
        """
        count = self.basis.a.shape[2]
        pairs = self.receive * self.transmit
        ffts = count * (pairs + self.receive) + self.transmit
        direct = pairs * self.basis.columns.size * (1 - self.delays[-1] / self.rows)
        return self.basis.a.dtype == np.float32 and _FFT_TERMS * ffts < direct

    def _by_ffts(self, sent: Array, start: Array, sign: float, out: Array) -> None:
        """Right but for the rows that delays bring something into from before the block."""
        rows, count = self.basis.a.shape[1:]
        length = quick_length(rows)
        windows = np.full((1 + count, length), sign, np.float32)
        windows[1:, :rows] = self.basis.a[0].T
        impulses = self.impulses(np.eye(count, dtype=np.complex64).take(self.basis.columns, axis=1)[None])
        bank = lane_scratch(length, self.transmit + count * self.receive * (1 + self.transmit))
        convolve_by_ffts(impulses, windows, sent, start, lane_plan(length), bank, out)

    def _through(self, sent: Array, preceding: Array | None, start: Array | None, sign: float) -> Array:
        if preceding is None:
            preceding = self.geometry.preceding(sent, int(self.delays[-1]))
        out = empty((self.frames, self.receive, self.geometry.rows, 2, self.width))
        start = empty((self.frames, 0, 0, 2, self.width)) if start is None else start
        direct_rows = self.geometry.rows
        if self._prefers_ffts:
            self._by_ffts(sent, start, sign, out)
            direct_rows = int(self.delays[-1])
        before = np.ascontiguousarray(preceding)
        convolve(self.taps, sent, before, start, sign, direct_rows, out)
        if self.geometry.tail:
            out[:, :, self.rows :, :, : self.blocks - 1] = 0
        return out

    def apply(self, sent: Array, preceding: Array | None = None) -> Array:
        """r(q) = sum over l of g(l, q) s(q - l), Thaj and Viterbo's (18), on blocks.

        One frame that is `sent` may serve all. Rows that it lacks at its end are zero. The rows `preceding` each block
        are by default its guard.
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
        for link in range(y.b.shape[1] // y.columns.size):
            for i in range(tap_pairs.shape[0]):
                for column in range(0, y.b.shape[3], LANES):
                    error = energy = zero
                    for node in range(rows.size):
                        m = rows[node]
                        weight = weights[node]
                        one = other = splat(0j)
                        if tap_pairs[i, 0] >= 0:
                            one = tap_gain(x, frame, link, tap_pairs[i, 0], m, column, zero)
                        if tap_pairs[i, 1] >= 0:
                            other = tap_gain(y, frame, link, tap_pairs[i, 1], m, column, zero)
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
