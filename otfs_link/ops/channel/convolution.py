"""The channel's action on blocks of samples. The kernels take it term by term, or by FFTs."""

from typing import Any

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, inline, kernel
from otfs_jit.lanes import Vector, mac, pair
from otfs_jit.registers import REGISTER_LANES, get_for, put_any, register_of_zeros
from otfs_link.ops.arrays import pack, unpack
from otfs_link.ops.channel.taps import TapGains, Taps, impulse_responses
from otfs_link.ops.fft.columns import LanePlan, lane_plan, lane_scratch
from otfs_link.ops.fft.filter_bank import analyse, mix, synthesise, transfer_functions
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.sizes import quick_length

_FFT_TERMS = 7  # An FFT costs as much as so many terms of the direct sum.


@Operation
def convolve(sent: Array, channel: TapGains, preceding: Array | None = None, received: Array | None = None) -> Array:
    """r(m, n) = sum over l of g(l, m, n) s(m - l, n), or what is left of `received` without that.

    This is Thaj and Viterbo's (18). One frame that is `sent` may serve all. Rows that it lacks at its end are zero.
    The rows `preceding` each block are by default its guard.
    """
    geometry = channel.geometry
    reach = int(channel.delays[-1])
    preceding = guard_rows_of(sent, geometry, reach) if preceding is None else preceding
    rows = _padded(np.concatenate([preceding, sent], axis=2), reach - preceding.shape[2], geometry.rows)
    arrival: Any = 0
    for delay, gains in zip(channel.delays.tolist(), channel.each_tap(), strict=True):
        arrival = arrival + (gains * rows[:, None, :, reach - delay : reach - delay + geometry.rows]).sum(axis=2)
    arrival = arrival if received is None else received - arrival
    arrival[:, :, channel.rows :, :-1] = 0  # Only the last block has a tail.
    return arrival


@Operation
def convolve_adjoint(received: Array, channel: TapGains, rows: int) -> Array:
    """The matched filter, s(m, n) = sum over l of conj(g(l, m + l, n)) r(m + l, n), for the first `rows` of each block.

    What it finds in front of a block goes to the samples that the guard has put there.
    """
    geometry = channel.geometry
    reach = int(channel.delays[-1])
    sent: Any = 0
    for delay, gains in zip(channel.delays.tolist(), channel.each_tap(), strict=True):
        sent = sent + _padded((gains.conj() * received[:, :, None]).sum(axis=1), reach - delay, delay)
    return fold_guard_rows(sent, geometry, reach)[:, :, :rows]


def _padded(signal: Array, before: int, after: int) -> Array:
    return np.pad(signal, [(0, 0), (0, 0), (before, after), (0, 0)])


def guard_rows_of(sent: Array, geometry: Geometry, count: int) -> Array:
    """The `count` rows that the guard puts in front of each packed block, whose last rows may be missing."""
    if geometry.preceded_by == "nothing":
        return sent[:, :, :0]
    ends = sent[:, :, geometry.grid.delay_bins - count :]
    if geometry.factors is None:
        return ends
    guards = geometry.guard_rows(_padded(unpack(ends, geometry.grid.doppler_bins), 0, count - ends.shape[2]))
    return guards if sent.dtype.kind == "c" else pack(guards)


def fold_guard_rows(extended: Array, geometry: Geometry, count: int) -> Array:
    """The adjoint of putting `count` rows in front of each block, for delays within the guard. It works in place."""
    guards, blocks = extended[:, :, :count], extended[:, :, count:]
    if count and geometry.preceded_by != "nothing":
        guards = guards if geometry.factors is None else guards * geometry.factors[-count:].conj()
        size = geometry.grid.delay_bins
        blocks[:, :, size - count : size] += np.roll(guards, -(geometry.preceded_by == "previous"), axis=3)
    return blocks


@inline
def _sent_row(sent: Array, before: Array, signal: int, m: int, column: int, model: Vector) -> Vector:
    if 0 <= m < sent.shape[2]:
        return get_for(sent, signal * sent.shape[2] + m, column, model)
    if -before.shape[2] <= m < 0:
        return get_for(before, (signal + 1) * before.shape[2] + m, column, model)
    return pair(model, model)


@inline
def _four_gains(taps: Taps, frame: int, link: int, tap: int, m: int, column: int) -> tuple[Vector, ...]:
    """`tap_gain` in rows m to m + 3, which share each load of b. Rows beyond the last repeat it."""
    zero = register_of_zeros()
    a = taps.a[np.uint64(min(frame, taps.a.shape[0] - 1))]
    last = len(a) - 1
    rows = np.uint64(m), np.uint64(min(m + 1, last)), np.uint64(min(m + 2, last)), np.uint64(min(m + 3, last))
    base = frame * taps.b.shape[1] + link * taps.columns.size
    g0 = g1 = g2 = g3 = pair(zero, zero)
    for term in range(taps.first[np.uint64(tap)], taps.first[np.uint64(tap + 1)]):
        b = get_for(taps.b, base + term, column, zero)
        which = taps.columns[np.uint64(term)]
        g0 = mac(g0, b, a[rows[0], which])
        g1 = mac(g1, b, a[rows[1], which])
        g2 = mac(g2, b, a[rows[2], which])
        g3 = mac(g3, b, a[rows[3], which])
    return g0, g1, g2, g3


@kernel
def _convolve(taps: Taps, sent: Array, before: Array, start: Array, sign: float, rows: int, out: Array) -> None:
    """The first `rows` of start + sign G sent. An empty `start` is zero, and so are rows that the signals lack."""
    _, transmit, given, _, width = sent.shape
    frames, receive = out.shape[:2]
    zero = register_of_zeros()
    for frame in range(frames):
        for r in range(receive):
            for m in range(0, rows, 4):
                for column in range(0, width, REGISTER_LANES):
                    y0 = y1 = y2 = y3 = pair(zero, zero)
                    for t in range(transmit):
                        signal = min(frame, len(sent) - 1) * transmit + t
                        for tap in range(taps.delays.size):
                            g0, g1, g2, g3 = _four_gains(taps, frame, r * transmit + t, tap, m, column)
                            source = m - taps.delays[np.uint64(tap)]
                            if 0 <= source < given - 3:
                                at = signal * given + source
                                x0 = get_for(sent, at, column, zero)
                                x1 = get_for(sent, at + 1, column, zero)
                                x2 = get_for(sent, at + 2, column, zero)
                                x3 = get_for(sent, at + 3, column, zero)
                            else:
                                x0 = _sent_row(sent, before, signal, source, column, zero)
                                x1 = _sent_row(sent, before, signal, source + 1, column, zero)
                                x2 = _sent_row(sent, before, signal, source + 2, column, zero)
                                x3 = _sent_row(sent, before, signal, source + 3, column, zero)
                            y0 = mac(y0, g0, x0)
                            y1 = mac(y1, g1, x1)
                            y2 = mac(y2, g2, x2)
                            y3 = mac(y3, g3, x3)
                    for i, y in enumerate((y0, y1, y2, y3)):
                        if m + i < rows:
                            at = (frame * receive + r) * out.shape[2] + m + i
                            first = get_for(start, at, column, zero) if start.size else pair(zero, zero)
                            put_any(out, at, column, mac(first, y, sign))


@kernel
def _convolve_by_ffts(
    impulses: Array, windows: Array, sent: Array, start: Array, plan: LanePlan, bank: Array, out: Array
) -> None:
    """out = start + sum over k of windows[k + 1] (impulses[k] * windows[0] sent), where * is a cyclic convolution."""
    frames, receive, transmit, count = impulses.shape[:4]
    inputs = bank[:transmit]
    outputs = bank[transmit : transmit + count * receive]
    spectra = bank[transmit + count * receive :]
    for frame in range(frames):
        for column in range(0, out.shape[-1], LANES):
            transfer_functions(impulses[frame], count, column, spectra, plan)
            analyse(sent[min(frame, len(sent) - 1)], column, windows[:1], inputs, plan)
            mix(spectra, inputs, outputs, False, plan)
            synthesise(outputs, windows[1:], start[frame], out[frame], column)


def _prefers_ffts(channel: TapGains) -> bool:
    """Whether FFTs are quicker. With real a that all frames share, the channel is one convolution for each a."""
    pairs = channel.receive * channel.transmit
    ffts = channel.basis.a.shape[2] * (pairs + channel.receive) + channel.transmit
    direct = pairs * channel.basis.columns.size * (1 - channel.delays[-1] / channel.rows)
    return channel.basis.a.dtype == np.float32 and _FFT_TERMS * ffts < direct


def _by_ffts(channel: TapGains, sent: Array, start: Array, sign: float, out: Array) -> None:
    """The result is right but for the rows that delays bring something into from before the block."""
    rows, count = channel.basis.a.shape[1:]
    length = quick_length(rows)
    windows = np.full((1 + count, length), sign, np.float32)
    windows[1:, :rows] = channel.basis.a[0].T
    impulses = impulse_responses(channel, np.eye(count, dtype=np.complex64).take(channel.basis.columns, axis=1)[None])
    bank = lane_scratch(length, channel.transmit + count * channel.receive * (1 + channel.transmit))
    _convolve_by_ffts(impulses, windows, sent, start, lane_plan(length), bank, out)


@convolve.on_cpu
def _(sent: Array, channel: TapGains, preceding: Array | None = None, received: Array | None = None) -> Array:
    geometry = channel.geometry
    reach = int(channel.delays[-1])
    before = np.ascontiguousarray(guard_rows_of(sent, geometry, reach) if preceding is None else preceding)
    out = empty((channel.frames, channel.receive, geometry.rows, 2, channel.width))
    start, sign = (out[:, :0, :0].copy(), 1.0) if received is None else (received, -1.0)
    if by_ffts := _prefers_ffts(channel):
        _by_ffts(channel, sent, start, sign, out)
    _convolve(channel.taps, sent, before, start, sign, reach if by_ffts else geometry.rows, out)
    out[:, :, channel.rows :, :, : channel.blocks - 1] = 0
    return out
