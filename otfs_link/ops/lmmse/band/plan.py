"""The order in which one block's unknowns are eliminated, which makes G^H G a band matrix.

A block with zeros before it is a band as it stands. A cyclic block is *folded*: samples from its two ends
alternate, which doubles the band and is exact. Or a block is solved within a *window* that overlaps its neighbours.
"""

import functools
from typing import NamedTuple

import numpy as np

from otfs_jit import Array

FOLDED = -1


class Shape(NamedTuple):
    """Everything that decides the sparsity pattern of a block's equations."""

    delays: tuple[int, ...]
    unknowns: int  # of each transmit antenna, in a block
    received: int  # rows of a block
    transmit: int
    preceded_by: str
    overlap: int  # samples on each side, or FOLDED
    period: int = 0  # from one block to the next, where that is more than the unknowns
    boundary: int = 0  # so many first unknowns must lie within the band


class Plan(NamedTuple):
    """The tables by which the kernel builds the band. *Equations* are received rows, sorted by their first unknown."""

    rows: Array  # (equations,)
    lanes: Array  # (equations,): the offset of its block in the lanes
    counts: Array  # (equations,): how many unknowns it holds
    positions: Array  # (equations, entries), ascending: those unknowns
    taps: Array  # (equations, entries)
    antennas: Array  # (equations, entries)
    first: Array  # (unknowns + 1,): the first equation that begins at each unknown
    sources: Array  # (unknowns,): its row in a signal, counted over all antennas
    is_own: Array  # (unknowns,): false in the overlap
    first_own: int
    depth: int
    margin: int  # the lanes that a window needs on each side


def folded_order(size: int) -> Array:
    """Return the samples of a cyclic block in the order 0, size - 1, 1, size - 2 and so on."""
    return np.column_stack([np.arange(size), np.arange(size)[::-1]]).ravel()[:size]


@functools.lru_cache(maxsize=32)
def plan_for(shape: Shape) -> Plan:
    delays = np.array(shape.delays)
    size, height, transmit, preceded_by, overlap, period, boundary = shape[1:]
    period = period or size
    blocks = np.zeros(height, int)
    rows = np.arange(height)
    if preceded_by != "nothing" and overlap != FOLDED:
        reach = -(-overlap // period)
        blocks, rows = (index.ravel() for index in np.mgrid[-reach : reach + 1, :height])
        inside = np.abs(blocks * period + np.minimum(rows, period - 1) - (period - 1) / 2) < period / 2 + overlap
        blocks = blocks[inside]
        rows = rows[inside]
    source = rows[:, None] - delays
    times = source + period * blocks[:, None]
    is_present = np.ones(source.shape, bool)
    if preceded_by == "nothing":
        is_present = (source >= 0) & (source < size)
    elif height > size:
        is_present = (source < period) & (times % period < size)
    if overlap == FOLDED:
        order = folded_order(size)
        slots = np.argsort(order)[times % size]
    else:
        order = np.arange(min(times[is_present].min(), 0), max(times[is_present].max() + 1, size))
        order = order[order % period < size]
        slots = np.searchsorted(order, times)
    count = order.size * transmit
    positions = np.where(is_present[..., None], slots[..., None] * transmit + np.arange(transmit), count).reshape(
        rows.size, -1
    )
    entries = np.argsort(positions, axis=1)
    positions = np.take_along_axis(positions, entries, axis=1)
    counts = is_present.sum(axis=1) * transmit
    kept = np.argsort(positions[:, 0], kind="stable")[: np.count_nonzero(counts)]
    positions = positions[kept]
    entries = entries[kept]
    counts = counts[kept]
    margin = int(np.abs(blocks).max()) if preceded_by == "previous" else 0
    is_own = np.repeat((order >= 0) & (order < size), transmit)
    tables = (
        rows[kept], (blocks[kept] + margin) * (margin > 0), counts, positions, *np.divmod(entries, transmit),
        np.searchsorted(positions[:, 0], np.arange(count + 1)),
        (order[:, None] % period + size * np.arange(transmit)).ravel(),
    )  # fmt: skip
    depth = int((positions[np.arange(kept.size), counts - 1] - positions[:, 0]).max(initial=boundary)) + 1
    # The tables are unsigned, which spares every look-up Numba's test for a negative index.
    return Plan._make(
        [*(np.ascontiguousarray(t, np.uint32) for t in tables), is_own, int(is_own.argmax()), depth, margin]
    )
