"""The kernels that send blocks through a channel: term by term, or by FFTs."""

import numpy as np

from otfs_jit import LANES, Array, inline, kernel
from otfs_jit.lanes import Vector, mac, pair
from otfs_jit.registers import REGISTER_LANES, get_for, put_any, register_of_zeros
from otfs_link.ops.column_fft import LanePlan
from otfs_link.ops.filter_bank import analyse, mix, synthesise, transfer_functions
from otfs_link.phy.channel.propagation.gains import Taps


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
def convolve(taps: Taps, sent: Array, before: Array, start: Array, sign: float, rows: int, out: Array) -> None:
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
def convolve_by_ffts(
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
