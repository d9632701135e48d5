"""Encoding and decoding of batches of frames, each of which holds several codewords behind one interleaver."""

from typing import NamedTuple

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from codes.array_code import ArrayCode
from codes.decisions import tie_break_bits
from codes.decoder import Decoder, new_messages
from codes.encoder import Encoder
from codes.ldpc import LdpcCode
from codes.placement import Placement, deinterleave, encode_frames, interleave
from codes.rate_matching import combine_llrs, selected
from otfs_jit import LANES, Array, Operation, aligned, empty, kernel, load, table, to_host, zeros
from otfs_jit.lanes import exp, like, magnitude, select, splat, total


class Transmission(NamedTuple):
    """One HARQ transmission. Its code reaches as far into the circular buffer as it and the earlier ones do."""

    code: LdpcCode | ArrayCode
    placement: Placement
    encoder: Encoder | ArrayCode
    decoder: Decoder | ArrayCode


class Decoding:
    """The decoder's state for a batch of frames. Arrays are (frames, codewords, ...), except `info` and `feedback`."""

    def __init__(self, transmission: Transmission, frames: int) -> None:
        self.solved = np.zeros((frames, len(transmission.placement.slots)), bool)
        self.bits = zeros((*self.solved.shape, transmission.code.info_bits), np.int8)
        self.info = self.bits.reshape(frames, self.solved.shape[1] * transmission.code.info_bits)
        self.begin(transmission)

    def begin(self, transmission: Transmission, earlier: Array | None = None) -> None:
        """Make room for the LLRs of a new transmission."""
        self.transmission = transmission
        self.earlier = earlier
        """The HARQ soft buffer holds the sum of the LLRs of earlier transmissions."""
        shape = (*self.solved.shape, transmission.code.length)
        self.output = empty(shape, np.int8)
        self.received = self.totals = self.llrs = empty(shape, np.int8)
        """`received` has an LLR for each transmitted bit, `totals` adds up a bit's copies, and `llrs` clips those."""
        if not transmission.placement.is_permutation:
            self.received = zeros((*self.solved.shape, transmission.placement.count), np.int8)
            self.totals = zeros(shape, np.int32) if earlier is None else earlier.copy()
        self.feedback_pending = np.zeros(self.solved.shape, bool)
        """This marks the codewords whose output has not yet been copied to `feedback`."""
        self.extrinsic, self.has_messages = np.zeros((2, len(self.solved)), bool)
        self.feedback: Array | None = None
        self.messages: Array | None = None


@Operation
def expected_errors(llrs: Array, skipped: Array, chosen: Array) -> Array:
    """Sum the error probabilities 1 / (1 + e^|LLR|) over each chosen frame's codewords that are not `skipped`."""
    errors = (1 / (1 + np.exp(np.abs(llrs[chosen]) / np.float32(LLR_STEPS)))).sum(axis=2)
    return (to_host(errors) * ~skipped[chosen]).sum(axis=1)


@kernel
def _expected_errors(llrs: Array, skipped: Array, chosen: Array, lanes: Array, sums: Array) -> None:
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


@expected_errors.on_cpu
def _(llrs: Array, skipped: Array, chosen: Array) -> Array:
    sums = np.empty(len(chosen))
    _expected_errors(llrs, skipped, chosen, np.arange(LANES, dtype=np.float32), sums)
    return sums


def break_ties(frames: Array) -> Array:
    """Turn frames of int8 LLRs into values that are negative exactly where the hard decision is 1."""
    tie_bits = table(tie_break_bits(0, frames[0].size)).reshape(frames.shape[1:])
    return np.subtract(frames, tie_bits, out=empty(frames.shape, np.int8))


class FrameCode:
    """The code of whole frames, which are rows of int8 in which a negative value is a 1. Threads may share it.

    `chosen` is an ascending int64 array that picks frames of a `Decoding`.
    """

    def __init__(self, *transmissions: Transmission) -> None:
        self._transmissions = transmissions
        code, placement, _, _ = transmissions[0]
        self.codewords = len(placement.slots)
        self.info_bits = self.codewords * code.info_bits
        self.rate = code.info_bits / placement.count
        self.parity_bits = placement.count - code.info_bits if isinstance(code, LdpcCode) else 0

    def encode(self, info: Array, transmission: int = 0) -> Array:
        """Encode information bits (frames, info_bits), each 0 or 1, into frames."""
        code, placement, encoder, _ = self._transmissions[transmission]
        segments = self._segments(info).reshape(len(info), self.codewords, code.info_bits)
        return encode_frames(placement, encoder, segments)

    def _segments(self, info: Array) -> Array:
        """Return the information bits of each frame's codewords, one codeword after another."""
        return info.astype(np.int8, order="C", copy=False)

    def start(self, frames: int) -> Decoding:
        """Return the state of so many frames before their first transmission."""
        return Decoding(self._transmissions[0], frames)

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
        deinterleave(placement, llrs, chosen, skipped, state.received)
        if not placement.is_permutation:
            earlier = state.totals[:0] if state.earlier is None else state.earlier
            combine_llrs(state.received, placement.signs, earlier, placement.start, chosen, state.totals, state.llrs)

    def _decode_words(self, state: Decoding, chosen: Array, soft: bool) -> Array:
        """Run the decoder on the chosen frames' unsolved codewords, and return those that pass their parity checks."""
        decoder = state.transmission.decoder
        tried = np.zeros_like(state.solved)
        tried[chosen] = ~state.solved[chosen]
        passed = np.zeros_like(tried)
        if soft and state.messages is None and isinstance(decoder, Decoder):
            state.messages = new_messages(decoder, tried.size)
        for resume in set(state.has_messages[chosen].tolist()):
            wanted = tried & (state.has_messages == resume)[:, None]
            done = ~wanted
            words = state.llrs, done.reshape(-1), state.bits.reshape(tried.size, -1), state.output
            if isinstance(decoder, Decoder):
                messages = state.messages if soft or resume else None
                decoder.decode(*words, extrinsic=soft, messages=messages, resume=resume)
            else:
                decoder.decode(*words, extrinsic=soft)
            passed |= wanted & done
        state.feedback_pending |= tried
        state.extrinsic[chosen] = soft
        state.has_messages[chosen] |= soft
        return passed

    def forget(self, state: Decoding, chosen: Array, wrong: Array | None = None) -> None:
        """Discard what the decoder has added to the chosen frames' `wrong` codewords, by default the unsolved ones."""
        rows, codewords = np.nonzero(~state.solved[chosen] if wrong is None else wrong)
        frames = chosen[rows]
        state.output[frames, codewords] = np.where(state.extrinsic[frames, None], 0, state.llrs[frames, codewords])
        state.feedback_pending[frames, codewords] = True
        state.has_messages[frames] = False

    def feedback(self, state: Decoding, chosen: Array) -> Array:
        """Return the decoder's output, interleaved into frames in which the padding is certain. Do not change it."""
        placement = state.transmission.placement
        if state.feedback is None:
            state.feedback = empty((len(state.solved), placement.background.size), np.int8)
            state.feedback[:] = table(placement.background)
        if (frames := chosen[state.feedback_pending[chosen].any(axis=1)]).size:
            values = state.output if placement.is_permutation else self._output_as_sent(state, frames)
            interleave(placement, values, frames, state.feedback_pending, state.feedback)
            state.feedback_pending[frames] = False
        return state.feedback if len(chosen) == len(state.solved) else aligned(state.feedback[chosen], np.int8)

    def _output_as_sent(self, state: Decoding, frames: Array) -> Array:
        """Rate-match the output. The extrinsic LLR of one copy of a bit includes the LLRs of its other copies."""
        placement = state.transmission.placement
        values = empty(state.received.shape, np.int8)
        adds = (state.extrinsic[frames, None] & ~state.solved[frames])[..., None]
        beliefs = selected(state.output[frames] + adds * state.totals[frames], placement.start, placement.count)
        beliefs = (beliefs - adds * state.received[frames]).clip(np.int32(-LLR_LIMIT), np.int32(LLR_LIMIT))
        values[frames] = beliefs * table(placement.signs)
        return values

    def expected_errors(self, state: Decoding, chosen: Array) -> Array:
        """Estimate each frame's coded bit error rate from the magnitudes of its posterior LLRs."""
        return expected_errors(state.output, state.solved, chosen) / (self.codewords * state.output.shape[2])

    def retransmit(self, state: Decoding, chosen: Array, transmission: int) -> None:
        """Keep the last LLRs in the soft buffer, and turn to a new transmission. Only `chosen` frames may go on."""
        following = self._transmissions[transmission]
        earlier = zeros((*state.solved.shape, following.code.length), np.int32)
        earlier[chosen, :, : state.totals.shape[2]] = state.totals[chosen]
        state.begin(following, earlier)
        state.bits = aligned(state.bits, np.int8)  # A deep copy of the state has lost the room for kernels to overrun.
        state.output[chosen] = 0
        state.feedback_pending[chosen] = True
        state.extrinsic[chosen] = True

    def codeword_errors(self, state: Decoding, info: Array) -> Array:
        """Count the codewords of each frame that differ from the sent `info`."""
        return to_host((state.bits != info.reshape(state.bits.shape)).any(axis=2).sum(axis=1))
