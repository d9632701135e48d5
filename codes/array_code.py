"""The base of the codes that are not compiled here, which are users' and Sionna's."""

from abc import ABC, abstractmethod

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from codes.decisions import rounded_output
from otfs_jit import Array


class ArrayCode(ABC):
    """A code that works on plain arrays, behind the calls of the compiled `Encoder` and `Decoder`."""

    info_bits: int
    length: int

    @abstractmethod
    def _encoded(self, bits: Array) -> Array:
        """Encode bits (words, `info_bits`) into codewords (words, `length`)."""

    @abstractmethod
    def _decoded(self, llrs: Array) -> tuple[Array, Array | None, Array | None]:
        """Decode float32 LLRs (words, `length`).

        Return the information bits, the coded bits' posterior LLRs or None, and which words pass a check or None.
        """

    def encode(self, info: Array, sent: Array) -> None:
        sent[:] = self._encoded(info.reshape(-1, self.info_bits)).reshape(sent.shape)

    def decode(self, llrs: Array, solved: Array, info: Array, output: Array, *, extrinsic: bool) -> None:
        """Decode the unsolved words. Without posteriors, or if a word passes, the output is the re-encoded bits."""
        if not (words := np.flatnonzero(~solved)).size:
            return
        steps = llrs.reshape(-1, self.length)[words]
        info[words], posteriors, passed = self._decoded(steps / np.float32(LLR_STEPS))
        solved[words] = False if passed is None else passed
        output = output.reshape(-1, self.length)
        if posteriors is not None:
            beliefs = posteriors.astype(float).clip(-LLR_LIMIT, LLR_LIMIT) * LLR_STEPS
            output[words] = rounded_output(beliefs - steps if extrinsic else beliefs, extrinsic)
            words = words[solved[words]]
        if words.size:
            output[words] = (1 - 2 * self._encoded(info[words]).astype(np.int8)) * LLR_LIMIT
