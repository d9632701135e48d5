"""A frame of codewords behind one interleaver, on the compiled kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from codes.decoder import CheckRule, Decoder
from codes.encoder import Encoder
from codes.ldpc import LdpcCode
from otfs_jit.compiler import kernel
from otfs_jit.lanes import exp, like, magnitude, select, splat, total
from otfs_jit.memory import Array, empty, load, prefetch, zeros
from otfs_jit.vector_types import LANES

_PADDING_SEED = 2
_AHEAD = 48


class Interleaver(NamedTuple):
    kind: str
    parameter: int
    permutation: Array


@dataclass(eq=False)
class Decoding:
    """One receiver's work on one frame. `llrs` and `output` are in the order of the codewords."""

    solved: Array
    info: Array
    llrs: Array
    output: Array
    stale: Array
    """The codewords whose output has not been fed back yet."""
    feedback: Array | None = None
    messages: Array | None = None


@kernel
def _gather(source: Array, slots: Array, target: Array, skipped: Array, length: int) -> None:
    for word in range(skipped.size):
        if not skipped[word]:
            for i in range(np.uint64(word * length), np.uint64((word + 1) * length)):
                target[i] = source[slots[i]]


@kernel
def _scatter(source: Array, slots: Array, target: Array, chosen: Array, length: int, sign: int) -> None:
    for word in range(chosen.size):
        if chosen[word]:
            for i in range(np.uint64(word * length), np.uint64((word + 1) * length)):
                prefetch(target, slots[i + np.uint64(_AHEAD)])
                target[slots[i]] = sign * source[i]


@kernel
def _expected_errors(llrs: Array, skipped: Array, length: int, lanes: Array) -> float:
    errors = splat(0.0)
    for word in range(skipped.size):
        if not skipped[word]:
            for i in range(0, length, LANES):
                odds = exp(magnitude(like(errors, load(llrs, word * length + i))) * (-1 / LLR_STEPS))
                errors += select(load(lanes, 0) < length - i, odds / (odds + 1.0), 0.0)
    return total(errors)


class FrameCode:
    """Fills a frame with as many codewords as fit, then fixed pseudo-random bits, and interleaves it all.

    Frames are flat int8 arrays of `size` in which a negative value is a 1. Interleaved bit i lies at `places[i]`.
    """

    def __init__(
        self, code: LdpcCode, interleaver: Interleaver, places: Array, size: int, iterations: int, rule: CheckRule
    ) -> None:
        self.code, self.codewords = code, places.size // code.length
        self._coded_bits = self.codewords * code.length
        self._slots = np.zeros(places.size + _AHEAD, np.uint32)
        self._slots[interleaver.permutation] = places
        padding = np.random.default_rng(_PADDING_SEED).choice([-LLR_LIMIT, LLR_LIMIT], places.size - self._coded_bits)
        self._padding, self._size = padding.astype(np.int8), size
        self._encoder, self._decoder = Encoder(code), Decoder(code, iterations, rule)

    def _padded_frame(self) -> Array:
        frame = zeros((self._size,), np.int8)
        frame[self._slots[self._coded_bits : -_AHEAD]] = self._padding
        return frame

    def encode(self, info: Array) -> Array:
        """Information bits (codewords, k), each 0 or 1, to a frame."""
        coded, frame = empty((self._coded_bits,), np.int8), self._padded_frame()
        self._encoder.encode(info, coded)
        _scatter(coded, self._slots, frame, np.ones(self.codewords, bool), self.code.length, -1)
        return frame

    def start(self) -> Decoding:
        llrs, output = (empty((self._coded_bits,), np.int8) for _ in range(2))
        info = empty((self.codewords, self.code.info_bits), np.int8)
        return Decoding(np.zeros(self.codewords, bool), info, llrs, output, np.zeros(self.codewords, bool))

    def deinterleave(self, state: Decoding, frame: Array) -> None:
        _gather(frame, self._slots, state.llrs, state.solved, self.code.length)

    def decode(self, state: Decoding, *, soft: bool = False) -> None:
        """Decode what is unsolved. `soft` gives extrinsic output, and goes on from the last call's messages."""
        state.stale |= ~state.solved
        resume = state.messages is not None
        if soft and not resume:
            state.messages = self._decoder.new_messages(self.codewords)
        self._decoder.decode(
            state.llrs, state.solved, state.info, state.output, extrinsic=soft, messages=state.messages, resume=resume
        )

    def interleave(self, state: Decoding) -> Array:
        """The decoder's output as a frame, with certainty for the padding."""
        if state.feedback is None:
            state.feedback = self._padded_frame()
        _scatter(state.output, self._slots, state.feedback, state.stale, self.code.length, 1)
        state.stale[:] = False
        return state.feedback

    def expected_errors(self, state: Decoding) -> float:
        """The share of wrong signs in the output, as the posterior LLRs themselves have it."""
        lanes = np.arange(LANES, dtype=np.float32)
        return _expected_errors(state.output, state.solved, self.code.length, lanes) / self._coded_bits
