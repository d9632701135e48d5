"""Solves (G^H G + diag(loading)) x = G^H r by an L D L^H factorisation, for one register of blocks at a time.

Element c depth + i of `band` holds entry (c + i, c).
"""

from typing import NamedTuple

import numpy as np

from otfs_jit import Array, inline, kernel, store
from otfs_jit.lanes import Vector, conj, imag, like, mac, maximum, msub, pair, real, times_j
from otfs_jit.memory import load_for
from otfs_jit.registers import REGISTER_LANES, fetch, get_for, keep, put_any, register_of_zeros
from otfs_link.ops.channel.taps import Taps, tap_gain
from otfs_link.ops.lmmse.band.plan import Plan


class System(NamedTuple):
    """The equations of a batch. An empty array plays no part.

    All arrays but `loading` and `boundaries` have the plan's margin of lanes on each side.
    """

    received: Array  # planes (frames, receive * rows)
    weights: Array  # (frames or 1, receive * rows, width): the factor that whitens each equation's noise
    factors: Array  # planes (guard): the factor on each sample that precedes a block
    loading: Array  # (frames, transmit or transmit * unknowns, width)
    boundaries: Array  # complex128 (2, frames, blocks, size, size + 1): [matrix, vector] to add, then the result
    receive: int
    transmit: int
    rows: int


class Work(NamedTuple):
    band: Array
    solution: Array
    column: Array


@inline
def _gain(taps: Taps, frame: int, pair: int, tap: int, m: int, rows: int, column: int) -> Vector:
    """Return a tap's gain in row m. Taps without a basis list every gain."""
    if taps.a.size:
        return tap_gain(taps, frame, pair, tap, m, column, register_of_zeros())
    at = frame * taps.b.shape[1] + (pair * taps.delays.size + tap) * rows + m
    return get_for(taps.b, at, column, register_of_zeros())


@inline
def _add_equation(taps: Taps, system: System, plan: Plan, work: Work, frame: int, equation: int, column: int) -> None:
    """Add one received row g, with its sample r, to the normal equations: g^H g to the band, and g^H r."""
    zero = register_of_zeros()
    model = real(fetch(work.band, 0))
    m = np.int64(plan.rows[equation])
    lane = column + plan.lanes[equation]
    count = np.int64(plan.counts[equation])
    positions = plan.positions[equation]
    for r in range(system.receive):
        row = r * system.rows + m
        weight = zero + 1.0
        sample = pair(zero, zero)
        if system.weights.size:
            at = min(frame, system.weights.shape[0] - 1) * system.weights.shape[1] + row
            weight = load_for(system.weights, at * system.weights.shape[2] + lane, zero)
        if system.received.size:
            sample = get_for(system.received, frame * system.received.shape[1] + row, lane, zero) * weight
        for i in range(count):
            tap = np.int64(plan.taps[equation, np.uint64(i)])
            link = r * system.transmit + plan.antennas[equation, np.uint64(i)]
            gain = _gain(taps, frame, link, tap, m, system.rows, lane) * weight
            if system.factors.size and m < taps.delays[tap]:
                gain *= get_for(system.factors, system.factors.shape[0] + m - taps.delays[tap], lane, zero)
            keep(work.column, i, conj(like(model, gain)))
        for i in range(count):
            at = np.int64(positions[np.uint64(i)])
            gain = conj(fetch(work.column, i))
            keep(work.solution, at, mac(fetch(work.solution, at), conj(gain), like(model, sample)))
            at *= plan.depth - 1
            for j in range(i, count):
                to = at + positions[np.uint64(j)]
                keep(work.band, to, mac(fetch(work.band, to), fetch(work.column, j), gain))


@inline
def _loading(system: System, plan: Plan, frame: int, c: int, column: int) -> Vector:
    each = system.loading.shape[1]
    row = c % system.transmit if each == system.transmit else np.int64(plan.sources[c])
    return load_for(system.loading, (frame * each + row) * system.loading.shape[2] + column, register_of_zeros())


@inline
def _clear(work: Work, c: int, depth: int) -> None:
    zero = pair(register_of_zeros(), register_of_zeros())
    keep(work.solution, c, zero)
    for i in range(c * depth, (c + 1) * depth):
        keep(work.band, i, zero)


@inline
def _pivot(work: Work, c: int, depth: int, loading: Vector) -> Vector:
    """Replace diagonal entry c by the inverse of its sum with the loading, and return that."""
    inverse = 1.0 / (maximum(real(fetch(work.band, c * depth)), 0.0) + like(real(fetch(work.band, 0)), loading))
    keep(work.band, c * depth, pair(inverse, inverse))
    return inverse


@inline
def _eliminate_two(work: Work, c: int, depth: int, loadings: tuple[Vector, Vector]) -> None:
    """Eliminate columns c and c + 1 in one pass, and substitute forwards. This leaves 1 / D, with L below it."""
    band = work.band
    one = c * depth  # where each column's row c would lie
    other = (c + 1) * depth - 1
    first_inverse = _pivot(work, c, depth, loadings[0])
    first_known = fetch(work.solution, c)
    second_known = fetch(work.solution, c + 1)
    if depth > 1:
        entry = fetch(band, one + 1) * first_inverse
        for i in range(1, depth):
            keep(band, other + i, msub(fetch(band, other + i), fetch(band, one + i), conj(entry)))
        keep(band, one + 1, entry)
        second_known = msub(second_known, entry, first_known)
        keep(work.solution, c + 1, second_known)
    second_inverse = _pivot(work, c + 1, depth, loadings[1])
    for k in range(2, depth + 1):
        first = fetch(band, one + k) * first_inverse if k < depth else first_known * 0.0
        second = fetch(band, other + k) * second_inverse
        to = one + k * depth - k
        for i in range(k, depth):
            left = msub(fetch(band, to + i), fetch(band, one + i), conj(first))
            keep(band, to + i, msub(left, fetch(band, other + i), conj(second)))
        keep(band, to + depth, msub(fetch(band, to + depth), fetch(band, other + depth), conj(second)))
        if k < depth:
            keep(band, one + k, first)
        keep(band, other + k, second)
        keep(work.solution, c + k, msub(msub(fetch(work.solution, c + k), first, first_known), second, second_known))


@inline
def _substitute_back(work: Work, c: int, depth: int, reach: int) -> Vector:
    """Solve row c of D L^H x = y, given the later unknowns."""
    x = fetch(work.solution, c) * real(fetch(work.band, c * depth))
    other = x * 0.0
    for k in range(reach - 1, 0, -1):
        x, other = msub(other, conj(fetch(work.band, c * depth + k)), fetch(work.solution, c + k)), x
    keep(work.solution, c, x + other)
    return x + other


@inline
def _invert_column(work: Work, c: int, depth: int, reach: int) -> None:
    """Takahashi's recursion: replace column c of L by that of the inverse. Its diagonal must stay real."""
    band = work.band
    column = work.column
    at = c * depth
    diagonal = real(fetch(band, at))
    zero = pair(like(diagonal, 0.0), like(diagonal, 0.0))
    for k in range(1, reach):
        keep(column, k, zero)
    for k in range(1, reach):
        entry = fetch(band, at + k)
        start = at + k * depth - k
        by_real = entry * real(fetch(band, start + k))
        by_imag = zero
        for i in range(k + 1, reach):
            z = fetch(band, start + i)
            lower = fetch(band, at + i)
            keep(column, i, msub(fetch(column, i), z, entry))
            by_real = mac(by_real, lower, real(z))
            by_imag = mac(by_imag, lower, imag(z))
        inverse = fetch(column, k) - by_real + times_j(by_imag)
        diagonal -= real(conj(entry) * inverse)
        keep(band, at + k, inverse)
    keep(band, at, pair(diagonal, real(zero)))


@inline
def _exchange_boundaries(boundaries: Array, work: Work, frame: int, column: int, depth: int, is_found: bool) -> None:
    """Copy the boundary unknowns' prior into the band and the solution, or with `is_found` copy their result out."""
    size = boundaries.shape[3]
    for lane in range(min(REGISTER_LANES, boundaries.shape[2] - column)):
        boundary = boundaries[int(is_found), frame, column + lane]
        for c in range(size):
            for i in range(c, size + 1):
                entry = work.solution[c] if i == size else work.band[c * depth + i - c]
                at = (c, i) if i == size else (i, c)
                if is_found:
                    boundary[at] = complex(entry[0, lane], entry[1, lane])
                else:
                    entry[0, lane] = boundary[at].real
                    entry[1, lane] = boundary[at].imag


@kernel
def solve(
    taps: Taps, system: System, plan: Plan, work: Work, frames: Array, blocks: int, first_mmse: int,
    out: Array, mmse: Array,
) -> None:  # fmt: skip
    """Filter the blocks of these `frames`, and write the estimates to `out`.

    From unknown `first_mmse` on, `mmse` gets the loading times the inverse's diagonal. If `system.received` is empty,
    it gets the loading over the pivots instead, whose product gives the determinant.
    """
    count = plan.sources.size
    depth = plan.depth
    for frame in frames:
        for column in range(0, blocks, REGISTER_LANES):
            for c in range(depth - 1):
                _clear(work, c, depth)
            if system.boundaries.size:
                _exchange_boundaries(system.boundaries, work, frame, column, depth, False)
            for c in range(0, count, 2):
                for ahead in range(c + depth - 1, c + depth + 1):
                    _clear(work, ahead, depth)
                for equation in range(plan.first[c], plan.first[min(c + 2, count)]):
                    _add_equation(taps, system, plan, work, frame, equation, column)
                second = _loading(system, plan, frame, min(c + 1, count - 1), column)
                _eliminate_two(work, c, depth, (_loading(system, plan, frame, c, column), second))
            for c in range(count - 1, plan.first_own - 1, -1):
                at = frame * mmse.shape[1] + plan.sources[c]
                if system.received.size:
                    x = _substitute_back(work, c, depth, min(depth, count - c))
                    if plan.is_own[c]:
                        put_any(out, at, column, x)
                    if c >= first_mmse:
                        _invert_column(work, c, depth, min(depth, count - c))
                if plan.is_own[c] and c >= first_mmse:
                    error = real(fetch(work.band, c * depth)) * _loading(system, plan, frame, c, column)
                    store(mmse, at * mmse.shape[2] + column, error)
            if system.boundaries.size:
                _exchange_boundaries(system.boundaries, work, frame, column, depth, True)
