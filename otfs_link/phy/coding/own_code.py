"""A user's own channel code, and the checks that it passes before anything is simulated."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from codes import LLR_LIMIT, LLR_STEPS
from codes.ties import rounded_output
from otfs_jit import Array
from otfs_link.base.checks import as_array, bit_array, whole_number
from otfs_link.errors import StudyError
from otfs_link.phy.coding.settings import MAX_LENGTH, AnyCode

_PROBE_WORDS = 4


class Code(AnyCode):
    """Subclass this for a code of your own. Give it `length` and `information_bits`, `encode` and `decode`.

    Fields are its options, as for a receiver of your own. `interleaver` is as in the `[code]` table.
    """

    def encode(self, bits: Array) -> ArrayLike:
        """Encode information bits (words, `information_bits`) int8, each 0 or 1, into codewords (words, `length`)."""
        raise NotImplementedError(f"{type(self).__name__} must define encode(bits)")

    def decode(self, llrs: Array) -> Any:
        """Decode LLRs log P(0) / P(1), (words, `length`) float32, and return the information bits.

        Or return (bits, the coded bits' posterior LLRs), which soft turbo loops need. A third item, (words,), marks the
        words that pass a check of yours, and are not decoded again; the second may then be None.
        """
        raise NotImplementedError(f"{type(self).__name__} must define decode(llrs)")

    def _sizes(self, capacity: int) -> tuple[Any, Any]:
        """Return the codeword's length and its number of information bits, for a frame of `capacity` bits."""
        return getattr(self, "length", None), getattr(self, "information_bits", None)


def _shaped(name: str, values: Array, *shape: int) -> Array:
    if values.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {values.shape}")
    return values


class OwnCode:
    """Adapts a user's `Code` to `WordEncoder` and `WordDecoder`, and checks what it returns at every call."""

    def __init__(self, code: Code, capacity: int) -> None:
        self._code = code
        self.name = type(code).__name__
        try:
            length, info_bits = code._sizes(capacity)
            self.length = whole_number(f"{self.name}.length", length, 1, MAX_LENGTH)
            self.info_bits = whole_number(f"{self.name}.information_bits", info_bits, 1, self.length)
            self.gives_llrs = self._probe()
        except Exception as error:
            cause = error if isinstance(error, ValueError | NotImplementedError) else f"{self.name} raised {error!r}"
            raise StudyError(str(cause), "code") from error

    def _probe(self) -> bool:
        """Decode a few noiseless words, and say whether posterior LLRs come with the bits."""
        sent = np.random.default_rng(0).integers(2, size=(_PROBE_WORDS, self.info_bits), dtype=np.int8)
        sent[0] = 1 - sent[1]
        signs = 1 - 2 * self._encoded(sent)
        bits, posteriors, solved = self._decoded(signs * LLR_LIMIT)
        hint = "LLRs are log P(0) / P(1), so a positive one means 0"
        if wrong := np.count_nonzero(bits != sent):
            raise ValueError(
                f"{self.name} decodes its own noiseless words with {wrong} of {sent.size} bits wrong; {hint}"
            )
        if posteriors is not None and not (posteriors * signs > 0).all():
            raise ValueError(f"{self.name}'s posterior LLRs of its own noiseless words have the wrong signs; {hint}")
        if solved is not None and not solved.all():
            raise ValueError(f"{self.name}'s own noiseless words fail its check")
        return posteriors is not None

    def _encoded(self, bits: Array) -> Array:
        name = f"what {self.name}.encode returns"
        return _shaped(name, bit_array(name, self._code.encode(bits.copy())), len(bits), self.length)

    def _decoded(self, steps: Array) -> tuple[Array, Array | None, Array | None]:
        found = self._code.decode(steps.astype(np.float32) / np.float32(LLR_STEPS))
        if isinstance(found, tuple) and len(found) not in (2, 3):
            raise ValueError(f"{self.name}.decode must return bits, (bits, LLRs) or (bits, LLRs, solved)")
        parts: list[Any] = [*found, None] if isinstance(found, tuple) else [found, None, None]
        bits, posteriors, solved = parts[:3]
        name = f"the bits that {self.name}.decode returns"
        bits = _shaped(name, bit_array(name, bits), len(steps), self.info_bits)
        if posteriors is not None:
            name = f"the posterior LLRs that {self.name}.decode returns"
            posteriors = _shaped(name, as_array(name, posteriors), *steps.shape)
            if posteriors.dtype.kind not in "iuf" or np.isnan(posteriors).any():
                raise ValueError(f"{name} must be real numbers, without NaN")
        if solved is not None:
            name = f"the checks that {self.name}.decode returns"
            solved = _shaped(name, bit_array(name, solved), len(steps)) > 0
        return bits, posteriors, solved

    def encode(self, info: Array, sent: Array) -> None:
        sent[:] = self._encoded(info).ravel()

    def new_messages(self, codewords: int) -> None:
        """Return nothing, since a user's decoder keeps no messages between calls."""

    def decode(self, llrs: Array, solved: Array, info: Array, output: Array, *, extrinsic: bool, **_: Any) -> None:
        """Decode the unsolved words. Without posteriors, or if a word passes, the output is the re-encoded bits."""
        if not (words := np.flatnonzero(~solved)).size:
            return
        steps = llrs.reshape(-1, self.length)[words]
        info[words], posteriors, passed = self._decoded(steps)
        solved[words] = False if passed is None else passed
        output = output.reshape(-1, self.length)
        if posteriors is not None:
            beliefs = posteriors.astype(float).clip(-LLR_LIMIT, LLR_LIMIT) * LLR_STEPS
            output[words] = rounded_output(beliefs - steps if extrinsic else beliefs, extrinsic)
            words = words[solved[words]]
        if words.size:
            output[words] = (1 - 2 * self._encoded(info[words])) * LLR_LIMIT
