"""Frames that each carry one scrambled transport block, with its retransmissions."""

from collections.abc import Callable, Sequence

import numpy as np

from codes import LLR_LIMIT
from codes.decoder import Decoder
from codes.encoder import Encoder
from codes.frame import Decoding, FrameCode, Transmission
from codes.ldpc import LdpcCode
from codes.placement import Placement
from codes.transport import BlockFormat, scrambling_sequence
from otfs_jit import Array, aligned, empty, zeros


class TransportCode(FrameCode):
    """The code of frames that carry a transport block. CRCs decide what is solved, whatever the syndromes say."""

    def __init__(
        self, block: BlockFormat, versions: Sequence[int], positions: Array, size: int,
        decoder_for: Callable[[LdpcCode], Decoder],
    ) -> None:  # fmt: skip
        order, sent = block.bit_positions()
        signs = (sent * (1 - 2 * scrambling_sequence(block.coded_bits)[order])).astype(np.int8)
        slots = positions[order].astype(np.uint32)
        background = np.zeros(size, np.int8)
        made: dict[tuple[int, int], Transmission] = {}
        transmissions = []
        for index, version in enumerate(versions):
            code = block.code(versions[: index + 1])
            if (version, code.length) not in made:
                placement = Placement(slots, background, code.length, block.start(version), signs)
                made[version, code.length] = Transmission(code, placement, Encoder(code), decoder_for(code))
            transmissions.append(made[version, code.length])
        super().__init__(*transmissions)
        self._block = block
        self.info_bits = block.size
        self.rate = block.size / block.coded_bits

    def _segments(self, info: Array) -> Array:
        return self._block.segments(info)

    def start(self, frames: int) -> Decoding:
        bits = zeros((frames, self.codewords, self._word_bits), np.int8)
        return Decoding(self._transmissions[0], bits, zeros((frames, self.info_bits), np.int8))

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
            frames, codewords = np.nonzero(undetected_errors)
            self._forget(state, chosen[frames], codewords)
        return np.asarray(solved.all(axis=1))

    def _forget(self, state: Decoding, frames: Array, codewords: Array) -> None:
        """Discard the output and the messages of codewords on which the decoder has converged wrongly."""
        soft = state.extrinsic[frames, None]
        state.output[frames, codewords] = np.where(soft, 0, state.llrs[frames, codewords])
        state.feedback_pending[frames, codewords] = True
        state.has_messages[frames] = False

    def _output_as_sent(self, state: Decoding, frames: Array) -> Array:
        # A solved codeword's parity may be unfinished, or lie beyond what was sent when it was solved.
        certain = np.zeros_like(state.solved)
        certain[frames] = state.solved[frames] & state.feedback_pending[frames]
        if count := int(certain.sum()):
            words = empty((count, state.output.shape[2]), np.int8)
            state.transmission.encoder.encode(aligned(state.bits[certain], np.int8), words.reshape(-1))
            state.output[certain] = (1 - 2 * words) * np.int8(LLR_LIMIT)
        return super()._output_as_sent(state, frames)

    def retransmit(self, state: Decoding, chosen: Array, transmission: int) -> None:
        super().retransmit(state, chosen, transmission)
        state.bits = aligned(state.bits, np.int8)  # a deep copy of the state has lost the room for kernels to overrun
        state.output[chosen] = 0
        state.feedback_pending[chosen] = True
        state.extrinsic[chosen] = True

    def codeword_errors(self, state: Decoding, info: Array) -> Array:
        starts = np.arange(0, self.info_bits, self._block.share)
        return np.logical_or.reduceat(state.info != info, starts, axis=1).sum(axis=1)
