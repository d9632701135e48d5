"""A user's own channel code, and the checks that it passes before anything is simulated."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from codes import LLR_LIMIT, LLR_STEPS
from codes.array_code import ArrayCode
from otfs_jit import Array
from otfs_link.base.checks import as_array, bit_array, whole_number
from otfs_link.errors import StudyError
from otfs_link.phy.coding.settings import MAX_LENGTH, AnyCode

_PROBE_WORDS = 4  # A code must decode so many noiseless words before a study starts.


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


class OwnCode(ArrayCode):
    """A user's `Code` as the code of frames. What it returns is checked at every call."""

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
        bits, posteriors, solved = self._decoded(signs * np.float32(LLR_LIMIT / LLR_STEPS))
        hint = "LLRs are log P(0) / P(1), so a positive one means 0"
        if wrong := np.count_nonzero(bits != sent):
            problem = f"{self.name} decodes its own noiseless words with {wrong} of {sent.size} bits wrong"
            raise ValueError(f"{problem}; {hint}")
        if posteriors is not None and not (posteriors * signs > 0).all():
            raise ValueError(f"{self.name}'s posterior LLRs of its own noiseless words have the wrong signs; {hint}")
        if solved is not None and not solved.all():
            raise ValueError(f"{self.name}'s own noiseless words fail its check")
        return posteriors is not None

    def _encoded(self, bits: Array) -> Array:
        name = f"what {self.name}.encode returns"
        return _shaped(name, bit_array(name, self._code.encode(bits.copy())), len(bits), self.length)

    def _decoded(self, llrs: Array) -> tuple[Array, Array | None, Array | None]:
        found = self._code.decode(llrs)
        if isinstance(found, tuple) and len(found) not in (2, 3):
            raise ValueError(f"{self.name}.decode must return bits, (bits, LLRs) or (bits, LLRs, solved)")
        parts: list[Any] = [*found, None] if isinstance(found, tuple) else [found, None, None]
        bits, posteriors, solved = parts[:3]
        name = f"the bits that {self.name}.decode returns"
        bits = _shaped(name, bit_array(name, bits), len(llrs), self.info_bits)
        if posteriors is not None:
            name = f"the posterior LLRs that {self.name}.decode returns"
            posteriors = _shaped(name, as_array(name, posteriors), *llrs.shape)
            if posteriors.dtype.kind not in "iuf" or np.isnan(posteriors).any():
                raise ValueError(f"{name} must be real numbers, without NaN")
        if solved is not None:
            name = f"the checks that {self.name}.decode returns"
            solved = _shaped(name, bit_array(name, solved), len(llrs)) > 0
        return bits, posteriors, solved
