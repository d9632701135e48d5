"""One layer of the fixed-point decoder. Posteriors have 16 bits, and the messages' type chooses the check rule.

Min-star's messages are stored plus 128, which makes them cheap to widen, and so are its posteriors.
"""

from typing import Any, TypeAlias

from codes.check_rules import WORD_LIMIT
from codes.registers import (
    WIDTH,
    average,
    excess,
    flip,
    holds_bytes,
    item,
    larger,
    load_halves,
    load_lanes,
    narrow,
    smaller,
    store_halves,
    widen,
)  # fmt: skip
from otfs_jit import Array, inline, store
from otfs_jit.lanes import Vector, like, magnitude, select

Work: TypeAlias = Any
"""This is the NumPy record that codes/workspace.py defines. Its fields exist as attributes only in compiled code."""
BYTE_BIAS = 128


@inline
def _box_plus(small: Vector, apart: Vector, half: Vector, knee: Vector) -> Vector:
    """`check_rules._box_plus` of the magnitudes `small` and `small + apart`. The result is at least `half`."""
    correction = average(average(excess(knee, apart), 0), 0)  # This is (knee + 1 - apart) / 4, rounded.
    return larger(excess(small, correction), half)


@inline
def _min_star(least: Vector, second: Vector, third: Vector, knee: Vector) -> tuple[Vector, Vector]:
    """Return a check's messages to its least reliable bit and to the others, from its three smallest inputs."""
    rest = _box_plus(second, third - second, average(excess(second, 1), 0), knee)
    small = smaller(least, rest)
    return rest ^ BYTE_BIAS, _box_plus(small, larger(least, rest) - small, average(small, 0), knee) ^ BYTE_BIAS


@inline
def _min_sum(size: Vector, work: Work) -> Vector:
    """Apply the offset and the normalisation of the min-sum rule to a message's magnitude."""
    size = smaller(size, WORD_LIMIT)
    return excess(size - (size >> work.shift), work.offset)


@inline
def _update(degree: int, first: int, work: Work, messages: Array, fresh: bool) -> None:
    """Update one layer: subtract its old messages from the posteriors, compute the new ones, and add those."""
    posteriors = work.posteriors
    summaries = work.summaries
    vectors = work.vectors
    apart = work.apart
    step = WIDTH >> (work.slots - 1)
    for vector in range(vectors):
        at = first * vectors + vector * degree
        old = 0 if fresh else at
        signs = like(load_lanes(messages, 0), 0)
        least = second = third = signs + (128 if holds_bytes(messages) else 32767)
        for edge in range(degree):
            value = load_halves(posteriors, item(work.reads, at + edge), apart)
            value -= widen(load_lanes(messages, (old + edge) * WIDTH))
            store(work.inputs, (vector * degree + edge) * WIDTH, value)
            short = narrow(value, messages)
            signs ^= short
            size = magnitude(short)
            third = smaller(third, larger(second, size))
            second = smaller(second, larger(least, size))
            least = smaller(least, size)
        if holds_bytes(messages):
            to_least, to_others = _min_star(least, second, third, load_lanes(work.correction_knees, 0))
        else:
            to_least = _min_sum(second, work)
            to_others = _min_sum(least, work)
        store(summaries, 3 * vector * WIDTH, least)
        store(summaries, (3 * vector + 1) * WIDTH, flip(to_least, signs))  # A byte 128 + x turns into 128 - x.
        store(summaries, (3 * vector + 2) * WIDTH, flip(to_others, signs))
    for vector in range(vectors):
        at = first * vectors + vector * degree
        least = load_lanes(summaries, 3 * vector * WIDTH)
        to_least = load_lanes(summaries, (3 * vector + 1) * WIDTH)
        to_others = load_lanes(summaries, (3 * vector + 2) * WIDTH)
        for edge in range(degree):
            value = load_lanes(work.inputs, (vector * degree + edge) * WIDTH)
            short = narrow(value, messages)
            message = flip(select(magnitude(short) == least, to_least, to_others), short)
            store(messages, (at + edge) * WIDTH, message)
            store_halves(posteriors, item(work.writes, first + edge) + vector * step, apart, value + widen(message))


@inline
def update_layer(layer: int, work: Work, messages: Array, fresh: bool) -> None:
    """Update one layer of checks. With `fresh`, the first layer's messages, which are zero, stand for the old ones."""
    first = item(work.first, layer)
    degree = item(work.first, layer + 1) - first
    # The common degrees are spelled out, so that the compiler unrolls the loops over their edges.
    if degree == 4:
        _update(4, first, work, messages, fresh)
    elif degree == 5:
        _update(5, first, work, messages, fresh)
    elif degree == 6:
        _update(6, first, work, messages, fresh)
    elif degree == 7:
        _update(7, first, work, messages, fresh)
    elif degree == 8:
        _update(8, first, work, messages, fresh)
    elif degree == 10:
        _update(10, first, work, messages, fresh)
    else:
        _update(degree, first, work, messages, fresh)
    # Repeat each column's first vector behind it. A parity column beyond the core is never rotated.
    z = item(work.sizes, 0)
    for edge in range(first, item(work.rotated, layer)):
        start = item(work.writes, edge)
        store_halves(work.posteriors, start + z, work.apart, load_halves(work.posteriors, start, work.apart))
