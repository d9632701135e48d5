"""The channels of a batch of frames, as the gains of their taps.

A tap's gain is a short sum of outer products, g(l, m, n) = sum over the tap's terms t of a_t(m) b_t(n), where m is
the row of the received sample and n its block. All antenna pairs share the a. So no kernel stores all L M N gains.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from otfs_jit import LANES, Array, Operation, get, inline, kernel, put, to_device, to_host
from otfs_jit.lanes import Vector, mac, power, splat, total
from otfs_jit.registers import get_for
from otfs_link.ops.arrays import blank, by_frame, multiply, pack, picked_blocks, unpack
from otfs_link.ops.geometry import Geometry

# Single precision carries no signal more than 100 dB above its rounding noise.
LEAST_NOISE = 1e-10
MOST_NOISE = 1e12


def scales_of(energies: Array) -> Array:
    """The scales of `TapGains`, for channels of these energies."""
    usual = (energies == 0) | ((energies > 1e-3) & (energies < 1e3))
    return np.exp2(np.rint(np.log2(np.where(usual, 1.0, energies)) / 2))


@dataclass(frozen=True, eq=False)
class Basis:
    """The a of every term. A real one that all frames share is the fast form for taps with many paths."""

    term_delays: Array
    """The delay of each term's tap, as ascending int64."""
    columns: Array
    """The column of `a` that each term takes, as uint32."""
    a: Array
    """It is (frames or 1, rows, columns), in float32 or complex64."""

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


class Taps(NamedTuple):
    """The gains as kernels take them. `first` has each tap's first term, and `b` is planes (frames, links * terms)."""

    delays: Array
    first: Array
    columns: Array
    a: Array
    b: Array


class TapGains:
    """`b` is packed, (frames, receive, transmit, terms, N).

    The gains are in units of each frame's `scale`, which keeps any channel within single precision, and so are the
    signals that meet them. They include each transmit antenna's share of the power.
    """

    def __init__(self, basis: Basis, b: Array, geometry: Geometry, scale: Array) -> None:
        self.basis = basis
        self.b = b
        self.geometry = geometry
        self.scale = scale
        self.rows = geometry.rows - geometry.tail
        self.blocks = geometry.grid.doppler_bins
        self.frames, self.receive, self.transmit = b.shape[:3]
        self.width = b.shape[-1]
        self.delays = basis.delays
        self.isi_rows = geometry.isi_rows(int(basis.delays[-1]))
        self.unmodelled: Array | float = 0.0
        """The power of each frame's true channel that these taps leave out."""

    def __getitem__(self, frames: Array | slice) -> Self:
        basis = self.basis if len(self.basis.a) == 1 else self.basis.with_a(self.basis.a[frames])
        return type(self)(basis, self.b[frames], self.geometry, self.scale[frames])

    @cached_property
    def taps(self) -> Taps:
        return Taps(self.basis.delays, self.basis.first, self.basis.columns, self.basis.a, by_frame(self.b))

    def each_tap(self, rows: Array | slice = slice(None), sent_rows: Array | None = None) -> Iterator[Array]:
        """Each tap's g(l, m, n) in these `rows`, as complex64 (frames, receive, transmit, rows, N).

        Or it is taken in the rows to which the tap brings the `sent_rows`, and is 0 where they lie beyond the block.
        """
        a = self.basis.a[:, None, None, rows].take(self.basis.columns, axis=-1)
        if sent_rows is not None:
            arrivals = sent_rows[:, None] + self.basis.term_delays
            a = np.pad(a, [(0, 0)] * 3 + [(0, self.isi_rows), (0, 0)])[..., arrivals, np.arange(a.shape[-1])]
        b = unpack(self.b, self.blocks, np.complex64)
        return (a[..., first:stop] @ b[..., first:stop, :] for first, stop in itertools.pairwise(self.basis.first))

    def gains(self, rows: Array | slice = slice(None), sent_rows: Array | None = None) -> Array:
        """The same as one array, (frames, receive, transmit, L, rows, N)."""
        return np.stack(list(self.each_tap(rows, sent_rows)), axis=3)

    def rotated(self, phasors: Array) -> Self:
        """The gains with each block's channel times its factor, (frames, N)."""
        b = multiply(self.b.reshape(self.frames, -1, *self.b.shape[3:]), pack(phasors[:, None]))
        return type(self)(self.basis, b.reshape(self.b.shape), self.geometry, self.scale)

    def shifted(self, cfos: Array) -> Self:
        """The gains behind a mixer of each frame's CFO, in radians a sample."""
        in_block, of_blocks = self.geometry.mixer(cfos)
        a = (to_device(self.basis.a) * in_block[..., None]).astype(np.complex64)
        return type(self)(self.basis.with_a(a), self.rotated(of_blocks).b, self.geometry, self.scale)

    def with_rotated_taps(self, cfos: Array) -> Self:
        """The gains with tap l times e^(j cfo l). A mixer does that, besides adding its CFO to every Doppler."""
        phasors = np.exp(1j * np.outer(cfos, self.basis.term_delays))[:, None, None, :, None]
        return type(self)(self.basis, pack(unpack(self.b, self.blocks) * phasors), self.geometry, self.scale)

    def of_blocks(self, blocks: Array, geometry: Geometry) -> Self:
        """The channels that some of the blocks see, as those of a shorter frame whose blocks are kept apart."""
        return type(self)(self.basis, picked_blocks(self.b, blocks), geometry, self.scale)

    @cached_property
    def tap_energies(self) -> Array:
        return _tap_energies(self) / (self.blocks * self.receive)

    @cached_property
    def energy(self) -> Array:
        return self.tap_energies.sum(axis=1)

    @cached_property
    def delay_spreads(self) -> Array:
        """Each frame's RMS delay spread, in samples."""
        shares = self.tap_energies / np.maximum(self.energy, 1e-30)[:, None]
        return np.sqrt(np.maximum((shares * self.delays**2).sum(axis=1) - (shares * self.delays).sum(axis=1) ** 2, 0))

    @cached_property
    def isi_power(self) -> Array:
        """The power that each of the `isi_rows` gets from before its block's guard, (frames, receive, rows, N)."""
        is_late = self.delays[:, None] - np.arange(self.isi_rows) > self.geometry.grid.guard
        return (np.square(np.abs(self.gains(slice(self.isi_rows)))) * is_late[..., None]).sum(axis=(2, 3))

    @cached_property
    def padded_taps(self) -> Taps:
        """The taps, with no gain in as many further rows as a symbol's last branches need."""
        if not self.isi_rows:
            return self.taps
        return self.taps._replace(a=np.pad(self.taps.a, [(0, 0), (0, self.isi_rows), (0, 0)]))

    def usable_noise(self, variance: Array) -> Array:
        return np.minimum(np.maximum(variance, LEAST_NOISE * np.maximum(self.energy, 1e-3)), MOST_NOISE)


@inline
def tap_gain(taps: Taps, frame: int, link: int, tap: int, m: int, column: int, model: Vector) -> Vector:
    """g(l, m, n) of one antenna pair, for as many blocks n as `model` has lanes."""
    own = np.uint64(min(frame, taps.a.shape[0] - 1))
    row = np.uint64(m)
    first = taps.first[np.uint64(tap)]
    base = frame * taps.b.shape[1] + link * taps.columns.size
    gain = get_for(taps.b, base + first, column, model) * taps.a[own, row, taps.columns[np.uint64(first)]]
    for term in range(first + 1, taps.first[np.uint64(tap + 1)]):
        factor = taps.a[own, row, taps.columns[np.uint64(term)]]
        gain = mac(gain, get_for(taps.b, base + term, column, model), factor)
    return gain


@inline
def row_gains(taps: Taps, frame: int, link: int, tap: int, m: int, out: Array, to: int, step: int) -> None:
    """Write a tap's gains in all blocks to every `step`-th row of `out` from `to` on, with one look-up of what they
    share."""
    own = taps.a[np.uint64(min(frame, taps.a.shape[0] - 1)), np.uint64(m)]
    first = taps.first[np.uint64(tap)]
    stop = taps.first[np.uint64(tap + 1)]
    base = frame * taps.b.shape[1] + link * taps.columns.size
    factor = own[taps.columns[np.uint64(first)]]
    for column in range(0, taps.b.shape[3], LANES):
        gain = get(taps.b, base + first, column) * factor
        for term in range(first + 1, stop):
            gain = mac(gain, get(taps.b, base + term, column), own[taps.columns[np.uint64(term)]])
        put(out, to, 0, gain)
        to += step


@Operation
def _tap_energies(channel: TapGains) -> Array:
    """Each tap's energy in the first samples of the blocks, (frames, L)."""
    return to_host(np.square(np.abs(channel.gains(slice(1)))).sum(axis=(1, 2, 4, 5))).astype(float)


@kernel
def _sum_first_rows(taps: Taps, energies: Array) -> None:
    for frame in range(energies.shape[0]):
        for tap in range(energies.shape[1]):
            energy = splat(0.0)
            for link in range(taps.b.shape[1] // taps.columns.size):
                for column in range(0, taps.b.shape[3], LANES):
                    energy += power(tap_gain(taps, frame, link, tap, 0, column, energy))
            energies[frame, tap] = total(energy)


@_tap_energies.on_cpu
def _(channel: TapGains) -> Array:
    energies = np.empty((channel.frames, channel.delays.size))
    _sum_first_rows(channel.taps, energies)
    return energies


@Operation
def impulse_responses(channel: TapGains, weights: Array) -> Array:
    """The static channels that have the `weights` (frames or 1, sets, terms) in the place of a(m).

        h(set, l, n) = sum over the terms t of tap l of weights(set, t) b_t(n)

    They are (frames, receive, transmit, sets, last delay + 1, N).
    """
    is_own = np.arange(channel.delays[-1] + 1)[:, None] == channel.basis.term_delays
    return is_own @ (weights[:, None, None, ..., None] * unpack(channel.b, channel.blocks)[:, :, :, None])


@kernel
def _add_taps(delays: Array, weights: Array, b: Array, impulses: Array) -> None:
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


@impulse_responses.on_cpu
def _(channel: TapGains, weights: Array) -> Array:
    shape = weights.shape[1], int(channel.delays[-1]) + 1, channel.blocks
    impulses = blank((channel.frames, channel.receive * channel.transmit, *shape))
    _add_taps(channel.basis.term_delays, weights, channel.b, impulses)
    return impulses.reshape(*channel.b.shape[:3], *impulses.shape[2:])
