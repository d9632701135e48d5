"""The kernel of the exact layered sum-product decoder, in single precision."""

import numpy as np

from codes import LLR_STEPS
from codes.check_rules import CERTAIN, LEAST_ODDS
from codes.decisions import rounded_output
from codes.ldpc import LdpcCode
from otfs_jit import LANES, Array, empty, inline, kernel, load, round_up, store, zeros
from otfs_jit.lanes import Vector, exp, log, magnitude, maximum, select, splat


def message_room(code: LdpcCode, codewords: int) -> Array:
    return empty((codewords, len(code.edge_bits), round_up(code.lifting)))


def decode(
    code: LdpcCode, llrs: Array, solved: Array, info: Array, output: Array, kept: Array | None,
    iterations: int, extrinsic: bool, resume: bool,
) -> int:  # fmt: skip
    """Do what `Decoder.decode` describes."""
    rows = np.flatnonzero(~solved)
    channel = llrs.reshape(-1, code.length)[rows] / np.float32(LLR_STEPS)
    words = code.full_words(channel, CERTAIN)
    first = code.edges[0]
    work = zeros((3, int(np.diff(first).max()), round_up(code.lifting)))
    own = message_room(code, 1)[0]
    total_iterations = 0
    for row, word in zip(rows, words, strict=True):
        messages = own if kept is None else kept[row]
        if not resume:
            messages.fill(0)
        spent, solved[row] = _decode(word, messages, first, code.edge_bits, work, code.checks, iterations)
        total_iterations += spent
    info[rows] = code.decided_info(words)
    values = words.take(code.sent_positions, axis=1)
    if extrinsic:
        values = np.where(solved[rows, None], np.sign(values) * CERTAIN, values - channel)
    output.reshape(-1, code.length)[rows] = rounded_output(values * LLR_STEPS, extrinsic)
    return total_iterations


@inline
def _combine(x: Vector, y: Vector) -> Vector:
    """Return the odds that the sum of two bits is wrong, from their own odds e^-|LLR|. Large LLRs lose no precision."""
    return (x + y) / (1.0 + x * y)


@inline
def _update_layer(word: Array, messages: Array, bits: Array, work: Array) -> None:
    """Update one layer. A forward and a backward pass over the edges combine the odds of each bit's others."""
    degree, z = bits.shape
    width = messages.shape[1]
    inputs = work[0]
    odds = work[1]
    before = work[2]
    for edge in range(degree):
        for i in range(z):
            inputs[edge, i] = word[bits[edge, i]] - messages[edge, i]
    for i in range(0, z, LANES):
        sign = splat(1.0)
        left = splat(0.0)
        right = splat(0.0)
        for at in range(i, degree * width, width):
            value = load(inputs, at)
            store(odds, at, exp(0.0 - magnitude(value)))
            store(before, at, left)
            sign = select(value < 0, 0.0 - sign, sign)
            left = _combine(left, load(odds, at))
        for at in range(i + (degree - 1) * width, -1, -width):
            size = 0.0 - log(maximum(_combine(load(before, at), right), LEAST_ODDS))
            store(messages, at, select(load(inputs, at) < 0, 0.0 - sign, sign) * size)
            right = _combine(right, load(odds, at))
    for edge in range(degree):
        for i in range(z):
            word[bits[edge, i]] = inputs[edge, i] + messages[edge, i]


@inline
def _syndrome_is_zero(word: Array, first: Array, bits: Array, checks: Array) -> bool:
    """Say whether every useful check holds. One that reads an LLR of 0 does not."""
    for layer in range(first.size - 1):
        for i in range(checks[layer]):
            odd = False
            for edge in range(first[layer], first[layer + 1]):
                if word[bits[edge, i]] == 0:
                    return False
                odd ^= word[bits[edge, i]] < 0
            if odd:
                return False
    return True


@kernel
def _decode(
    word: Array, messages: Array, first: Array, bits: Array, work: Array, checks: Array, iterations: int
) -> tuple[int, bool]:
    """Turn the channel's LLRs in `word` into posteriors, going on from `messages`."""
    for edge in range(len(bits)):
        for i in range(bits.shape[1]):
            word[bits[edge, i]] += messages[edge, i]
    for iteration in range(iterations):
        for layer in range(first.size - 1):
            edges = slice(first[layer], first[layer + 1])
            _update_layer(word, messages[edges], bits[edges], work)
        if _syndrome_is_zero(word, first, bits, checks):
            return iteration + 1, True
    return iterations, False
