"""Frames that each carry one scrambled transport block, with its retransmissions."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from codes import LLR_LIMIT
from codes.decoder import Decoder
from codes.encoder import Encoder
from codes.frame import Decoding, FrameCode, Transmission
from codes.ldpc import LdpcCode
from codes.placement import Placement
from codes.transport import BlockFormat, scrambling_sequence
from otfs_jit import Array, aligned, empty, to_host, zeros


class TransportCode(FrameCode):
    """The code of frames that carry a transport block. CRCs decide what is solved, whatever the syndromes say."""

    def __init__(
        self, block: BlockFormat, versions: Sequence[int], positions: Array, size: int,
        decoder_for: Callable[[LdpcCode], Decoder],
    ) -> None:  # fmt: skip
        order, sent = block.bit_positions()
        signs = (sent * (1 - 2 * scrambling_sequence(block.coded_bits)[order])).astype(np.int8)
        slots = positions[order]
        background = np.zeros(size, np.int8)

        @functools.cache
        def transmission(version: int, code: LdpcCode) -> Transmission:
            placement = Placement(slots, signs, background, code.length, block.start(version))
            return Transmission(code, placement, Encoder(code), decoder_for(code))

        super().__init__(*(transmission(each, block.code(versions[: i + 1])) for i, each in enumerate(versions)))
        self._block = block
        self.info_bits = block.size
        self.rate = block.size / block.coded_bits

    def _segments(self, info: Array) -> Array:
        return self._block.segments(info)

    def start(self, frames: int) -> Decoding:
        state = super().start(frames)
        state.info = zeros((frames, self.info_bits), np.int8)
        return state

    def decode(self, state: Decoding, chosen: Array, llrs: Array, soft: bool = False) -> Array:
        # Solved codewords keep their LLRs too, in case the block's CRC takes them back.
        self._receive(state, chosen, llrs, np.zeros_like(state.solved))
        parity_holds = self._decode_words(state, chosen, soft)[chosen]
        words = state.bits[chosen]
        solved = state.solved[chosen] | self._block.word_crc.passes(words)
        state.info[chosen], delivered = self._block.desegment(words)
        # If all codewords pass and the block does not, any of them may be the wrong one.
        solved[solved.all(axis=1) & ~delivered] = False
        undetected_errors = (parity_holds | state.solved[chosen]) & ~solved
        state.solved[chosen] = solved
        if undetected_errors.any():
            self.forget(state, chosen, undetected_errors)
        return np.asarray(solved.all(axis=1))

    def _output_as_sent(self, state: Decoding, frames: Array) -> Array:
        # A solved codeword's parity may be unfinished, or lie beyond what was sent when it was solved.
        certain = np.zeros_like(state.solved)
        certain[frames] = state.solved[frames] & state.feedback_pending[frames]
        if count := int(certain.sum()):
            words = empty((count, state.output.shape[2]), np.int8)
            state.transmission.encoder.encode(aligned(state.bits[certain], np.int8), words)
            state.output[certain] = (1 - 2 * words) * np.int8(LLR_LIMIT)
        return super()._output_as_sent(state, frames)

    def codeword_errors(self, state: Decoding, info: Array) -> Array:
        is_wrong = np.pad(state.info != info, [(0, 0), (0, -self.info_bits % self._block.share)])
        return to_host(is_wrong.reshape(len(info), -1, self._block.share).any(axis=2).sum(axis=1))
