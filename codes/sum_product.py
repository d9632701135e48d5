"""The exact layered sum-product decoder, in single precision. It is a reference, written to be plain."""

import numpy as np

from codes import LLR_STEPS
from codes.ldpc import LdpcCode
from codes.ties import hard_bits, rounded_output
from otfs_jit import LANES, Array, empty, inline, kernel, load, round_up, store, zeros
from otfs_jit.lanes import Vector, exp, log, magnitude, maximum, select, splat

_CERTAIN = 1e4
_LEAST_ODDS = 1e-26  # where `exp` stops: a message is at most 60


class SumProduct:
    """The layered sum-product decoder. A check sends each bit the LLR 2 atanh(product of the others' tanh(L / 2))."""

    def __init__(self, code: LdpcCode, iterations: int) -> None:
        self._code = code
        self._iterations = iterations
        z = code.lifting
        _, columns, shifts = code.edges
        self._bits = (columns[:, None] * z + (shifts[:, None] + np.arange(z)) % z).astype(np.uint32)

    def new_messages(self, codewords: int) -> Array:
        return empty((codewords, len(self._bits), round_up(self._code.lifting)))

    def decode(
        self, llrs: Array, solved: Array, info: Array, output: Array, extrinsic: bool, kept: Array | None, resume: bool
    ) -> int:
        code = self._code
        total_iterations = 0
        own = self.new_messages(1)[0]
        first = code.edges[0]
        checks = code.checks
        work = zeros((3, int(np.diff(first).max()), own.shape[1]))
        for codeword in np.flatnonzero(~solved):
            sent = np.s_[codeword * code.length : (codeword + 1) * code.length]
            word = np.zeros(code.columns * code.lifting, np.float32)
            messages = own if kept is None else kept[codeword]
            word[code.info_bits : code.info_columns * code.lifting] = _CERTAIN
            word[code.sent_positions] = channel = llrs[sent] / np.float32(LLR_STEPS)
            if not resume:
                messages.fill(0)
            iterations, solved[codeword] = _decode(word, messages, first, self._bits, work, checks, self._iterations)
            total_iterations += iterations
            info[codeword] = hard_bits(word[: code.info_bits], code.tie_break_bits[: code.info_bits])
            values: Array = word[code.sent_positions]
            if extrinsic:
                values = np.where(values < 0, -_CERTAIN, _CERTAIN) if solved[codeword] else values - channel
            output[sent] = rounded_output(values * LLR_STEPS, extrinsic)
        return total_iterations


@inline
def _combine(x: Vector, y: Vector) -> Vector:
    """Return the odds that the sum of two bits is wrong, from their own odds e^-|LLR|. Large LLRs lose no precision."""
    return (x + y) / (1.0 + x * y)


@inline
def _update_layer(word: Array, messages: Array, bits: Array, work: Array) -> None:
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
            size = 0.0 - log(maximum(_combine(load(before, at), right), _LEAST_ODDS))
            store(messages, at, select(load(inputs, at) < 0, 0.0 - sign, sign) * size)
            right = _combine(right, load(odds, at))
    for edge in range(degree):
        for i in range(z):
            word[bits[edge, i]] = inputs[edge, i] + messages[edge, i]


@inline
def _syndrome_is_zero(word: Array, first: Array, bits: Array, checks: Array) -> bool:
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
            start = first[layer]
            stop = first[layer + 1]
            _update_layer(word, messages[start:stop], bits[start:stop], work)
        if _syndrome_is_zero(word, first, bits, checks):
            return iteration + 1, True
    return iterations, False
