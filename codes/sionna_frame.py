"""A frame of codewords on Sionna's own encoder, interleaver and decoder."""

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS, sionna_blocks
from codes.decoder import CheckRule
from codes.frame import Decoding, FrameCode, Interleaver
from codes.ldpc import LdpcCode
from otfs_jit.memory import Array, zeros

_BATCH = 16  # XLA compiles again for every new batch size


class SionnaFrameCode(FrameCode):
    def __init__(
        self, code: LdpcCode, interleaver: Interleaver, places: Array, size: int, iterations: int, rule: CheckRule
    ) -> None:
        super().__init__(code, interleaver, places, size, iterations, rule)
        self._places = places
        self._encode = sionna_blocks.xla(sionna_blocks.encoder(code.info_bits, code.length))
        self._permute, self._restore = sionna_blocks.interleavers(interleaver.kind, interleaver.parameter)
        self._decode = sionna_blocks.FullWordDecoder(code, iterations)

    def _frame_of(self, coded: Array) -> Array:
        frame = zeros((self._size,), np.int8)
        frame[self._places] = self._permute(np.concatenate([coded.ravel().astype(np.int8), self._padding]))
        return frame

    def encode(self, info: Array) -> Array:
        return self._frame_of(-self._encode(info))

    def deinterleave(self, state: Decoding, frame: Array) -> None:
        state.llrs[:] = self._restore(frame[self._places])[: state.llrs.size]

    def decode(self, state: Decoding, *, soft: bool = False) -> None:
        llrs, output = (values.reshape(self.codewords, -1) for values in (state.llrs, state.output))
        unsolved, size = np.flatnonzero(~state.solved), min(_BATCH, self.codewords)
        for start in range(0, unsolved.size, size):
            words = np.resize(unsolved[start : start + size], size)
            posteriors, solved = self._decode(llrs[words] / LLR_STEPS)
            state.solved[words], state.info[words] = solved, posteriors[:, : self.code.info_bits] < 0
            steps = posteriors[:, self.code.sent_positions] * LLR_STEPS
            if soft:
                steps = np.where(solved[:, None], np.sign(steps) * LLR_LIMIT, steps - llrs[words])
            output[words] = np.sign(steps) * np.minimum(np.ceil(np.abs(steps)), LLR_LIMIT)

    def interleave(self, state: Decoding) -> Array:
        return self._frame_of(state.output)
