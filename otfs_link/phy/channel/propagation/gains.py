"""A tap's gains within a kernel: g(l, m, n) = sum over the tap's terms t of a_t(m) b_t(n)."""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, get, inline, put
from otfs_jit.lanes import Vector, mac
from otfs_jit.registers import get_for


class Taps(NamedTuple):
    delays: Array  # (L,)
    first: Array  # (L + 1,): each tap's first term
    columns: Array  # (terms,): each term's column of `a`
    a: Array  # (frames or 1, rows, columns), float32 or complex64
    b: Array  # planes (frames, receive * transmit * terms, N)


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
