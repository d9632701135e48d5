"""Encoding and decoding of batches of frames, each of which holds several codewords behind one interleaver."""

from typing import NamedTuple, Protocol

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from codes.encoder import Encoder
from codes.ldpc import LdpcCode
from codes.placement import Placement, bit_sliced
from codes.rate_matching import combine_llrs, selected
from otfs_jit import LANES, Array, aligned, empty, kernel, load, zeros
from otfs_jit.lanes import exp, like, magnitude, select, splat, total

_PADDING_SEED = 2


class CodeSizes(Protocol):
    info_bits: int
    length: int


class WordEncoder(Protocol):
    """An encoder of codewords: `codes.encoder.Encoder`, whose docstring describes the call, Sionna's or a user's."""

    def encode(self, info: Array, sent: Array) -> None: ...


class WordDecoder(Protocol):
    """A decoder of codewords: `codes.decoder.Decoder`, whose docstrings describe the calls, Sionna's or a user's."""

    def new_messages(self, codewords: int) -> Array | None: ...

    def decode(
        self, llrs: Array, solved: Array, info: Array, output: Array, *,
        extrinsic: bool, messages: Array | None, resume: bool,
    ) -> int | None: ...  # fmt: skip


class Transmission(NamedTuple):
    """One HARQ transmission. Its code reaches as far into the circular buffer as it and the earlier ones do."""

    code: CodeSizes
    placement: Placement
    encoder: WordEncoder
    decoder: WordDecoder


class Decoding:
    """The decoder's state for a batch of frames. Arrays are (frames, codewords, ...), except `info` and `feedback`."""

    def __init__(self, transmission: Transmission, bits: Array, info: Array) -> None:
        self.bits = bits
        self.info = info
        self.solved = np.zeros(bits.shape[:2], bool)
        self.begin(transmission)

    def begin(self, transmission: Transmission, earlier: Array | None = None) -> None:
        """Make room for the LLRs of a new transmission."""
        self.transmission = transmission
        self.earlier = earlier
        """The HARQ soft buffer holds the sum of the LLRs of earlier transmissions."""
        shape = (*self.solved.shape, transmission.code.length)
        self.llrs = empty(shape, np.int8)
        self.output = empty(shape, np.int8)
        self.received = self.llrs
        self.totals = self.llrs
        """`received` has an LLR for each transmitted bit, and `totals` adds up those of repeated bits."""
        if transmission.placement.signs is not None or transmission.placement.count != shape[-1]:
            self.received = zeros((*self.solved.shape, transmission.placement.count), np.int8)
            self.totals = np.zeros(shape, np.int32) if earlier is None else earlier.copy()
        self.feedback_pending = np.zeros(self.solved.shape, bool)
        """This marks the codewords whose output has not yet been copied to `feedback`."""
        self.extrinsic, self.has_messages = np.zeros((2, len(self.solved)), bool)
        self.feedback: Array | None = None
        self.messages: Array | None = None


@kernel
def _expected_errors(llrs: Array, skipped: Array, chosen: Array, lanes: Array, sums: Array) -> None:
    """Sum the error probabilities 1 / (1 + e^|LLR|) over each chosen frame's codewords that are not `skipped`."""
    _, codewords, length = llrs.shape
    for n in range(chosen.size):
        errors = splat(0.0)
        for word in range(codewords):
            if not skipped[chosen[n], word]:
                for i in range(0, length, LANES):
                    values = load(llrs, (chosen[n] * codewords + word) * length + i)
                    odds = exp(magnitude(like(errors, values)) * (-1 / LLR_STEPS))
                    errors += select(load(lanes, 0) < length - i, odds / (odds + 1.0), 0.0)
        sums[n] = total(errors)


def fill_frame(code: CodeSizes, length: int, permutation: Array, positions: Array, size: int) -> Placement:
    """Place as many codewords of `length` as fit, then fixed pseudo-random bits, interleaved onto `positions`."""
    slots = np.empty(positions.size, np.uint32)
    coded_bits = positions.size // length * length
    slots[permutation] = positions
    background = np.zeros(size, np.int8)
    padding = np.random.default_rng(_PADDING_SEED).choice([-LLR_LIMIT, LLR_LIMIT], positions.size - coded_bits)
    background[slots[coded_bits:]] = padding
    return Placement(slots[:coded_bits].reshape(-1, length), background, code.length)


class FrameCode:
    """The code of whole frames, which are rows of int8 in which a negative value is a 1. Threads may share it.

    `chosen` is an ascending int64 array that picks frames of a `Decoding`.
    """

    def __init__(self, *transmissions: Transmission) -> None:
        self._transmissions = transmissions
        self.transmissions = len(transmissions)
        code, placement, _, _ = transmissions[0]
        self.codewords = len(placement.slots)
        self._word_bits = code.info_bits
        self.info_bits = self.codewords * code.info_bits
        self.rate = code.info_bits / placement.count
        self.parity_bits = placement.count - code.info_bits if isinstance(code, LdpcCode) else 0

    def encode(self, info: Array, transmission: int = 0) -> Array:
        """Encode information bits (frames, info_bits), each 0 or 1, into frames."""
        code, placement, encoder, _ = self._transmissions[transmission]
        segments = self._segments(info).reshape(len(info), self.codewords, code.info_bits)
        is_bit_sliced = isinstance(encoder, Encoder)  # The compiled encoder takes eight codewords in a byte.
        given = bit_sliced(segments) if is_bit_sliced else segments
        words = empty((*given.shape[:2], code.length), np.int8)
        encoder.encode(given.reshape(-1, code.info_bits), words.reshape(-1))
        return placement.frames(words if is_bit_sliced else bit_sliced(words))

    def _segments(self, info: Array) -> Array:
        return np.ascontiguousarray(info, np.int8)

    def start(self, frames: int) -> Decoding:
        bits = zeros((frames, self.codewords, self._word_bits), np.int8)
        return Decoding(self._transmissions[0], bits, bits.reshape(frames, self.info_bits))

    def decode(self, state: Decoding, chosen: Array, llrs: Array, soft: bool = False) -> Array:
        """Decode the unsolved codewords, and return which of the chosen frames now pass all their checks.

        With `soft`, the output is extrinsic, and decoding resumes from the last call's messages.
        """
        self._receive(state, chosen, llrs, state.solved)
        state.solved |= self._decode_words(state, chosen, soft)
        return np.asarray(state.solved[chosen].all(axis=1))

    def _receive(self, state: Decoding, chosen: Array, llrs: Array, skipped: Array) -> None:
        """Deinterleave and descramble the LLRs, and combine them with the soft buffer."""
        placement = state.transmission.placement
        if llrs.shape != (len(chosen), placement.background.size) or np.any(chosen[-1:] >= len(state.solved)):
            raise ValueError(f"LLRs of shape {llrs.shape} do not fit the {len(chosen)} chosen frames")
        placement.gather(np.ascontiguousarray(llrs), chosen, skipped, state.received)
        if state.received is state.llrs:
            return
        signs = np.ones(state.received.shape[1:], np.int8) if placement.signs is None else placement.signs
        earlier = state.totals[:0] if state.earlier is None else state.earlier
        combine_llrs(state.received, signs, earlier, placement.start, chosen, state.totals, state.llrs)

    def _decode_words(self, state: Decoding, chosen: Array, soft: bool) -> Array:
        """Run the decoder on the chosen frames' unsolved codewords. Returns those that now pass their parity checks."""
        passed = np.zeros(state.solved.shape, bool)
        if soft and state.messages is None:
            state.messages = state.transmission.decoder.new_messages(state.solved.size)
        for resume in False, True:
            if not (frames := chosen[state.has_messages[chosen] == resume]).size:
                continue
            done = np.ones(state.solved.shape, bool)
            done[frames] = state.solved[frames]
            tried = ~done
            state.transmission.decoder.decode(
                state.llrs.reshape(-1), done.reshape(-1), state.bits.reshape(-1, self._word_bits),
                state.output.reshape(-1), extrinsic=soft, messages=state.messages if soft or resume else None,
                resume=resume,
            )  # fmt: skip
            state.feedback_pending |= tried
            passed |= tried & done
        state.extrinsic[chosen] = soft
        state.has_messages[chosen] |= soft
        return passed

    def forget(self, state: Decoding, chosen: Array) -> None:
        """Discard the output and the messages of the chosen frames' unsolved codewords."""
        frames, codewords = np.nonzero(~state.solved[chosen])
        state.output[chosen[frames], codewords] = 0
        state.feedback_pending[chosen[frames], codewords] = True
        state.has_messages[chosen] = False

    def feedback(self, state: Decoding, chosen: Array) -> Array:
        """Return the decoder's output, interleaved into frames in which the padding is certain. Do not change it."""
        placement = state.transmission.placement
        if state.feedback is None:
            state.feedback = empty((len(state.solved), placement.background.size), np.int8)
            state.feedback[:] = placement.background
        if (frames := chosen[state.feedback_pending[chosen].any(axis=1)]).size:
            values = state.output if state.received is state.llrs else self._output_as_sent(state, frames)
            placement.scatter(values, frames, state.feedback_pending, state.feedback)
            state.feedback_pending[frames] = False
        return state.feedback if len(chosen) == len(state.solved) else aligned(state.feedback[chosen], np.int8)

    def _output_as_sent(self, state: Decoding, frames: Array) -> Array:
        """Rate-match the output. The extrinsic LLR of one copy of a bit includes the LLRs of its other copies."""
        placement = state.transmission.placement
        values = np.empty_like(state.received)
        adds = (state.extrinsic[frames, None] & ~state.solved[frames])[..., None]
        beliefs = selected(state.output[frames] + adds * state.totals[frames], placement.start, placement.count)
        beliefs = (beliefs - adds * state.received[frames]).clip(np.int32(-LLR_LIMIT), np.int32(LLR_LIMIT))
        values[frames] = beliefs if placement.signs is None else beliefs * placement.signs
        return values

    def expected_errors(self, state: Decoding, chosen: Array) -> Array:
        """Estimate each frame's coded bit error rate from the magnitudes of its posterior LLRs."""
        sums = np.empty(len(chosen))
        _expected_errors(state.output, state.solved, chosen, np.arange(LANES, dtype=np.float32), sums)
        return sums / (self.codewords * state.output.shape[2])

    def retransmit(self, state: Decoding, chosen: Array, transmission: int) -> None:
        """Keep the last LLRs in the soft buffer, and turn to a new transmission. Only `chosen` frames may go on."""
        following = self._transmissions[transmission]
        earlier = np.zeros((*state.solved.shape, following.code.length), np.int32)
        earlier[chosen, :, : state.totals.shape[2]] = state.totals[chosen]
        state.begin(following, earlier)

    def codeword_errors(self, state: Decoding, info: Array) -> Array:
        """Count the codewords of each frame that differ from the sent `info`."""
        return (state.bits != info.reshape(state.bits.shape)).any(axis=2).sum(axis=1)
