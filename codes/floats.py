"""Decoding LLRs of any size on the decoder's steps of 1/8, which end at 16.

LLRs are taken at their word first. A codeword that then fails, and whose LLRs are far from the size that its rate
calls for, is tried again with them scaled to that size: the steps may have rounded them away, or clipped them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from codes.decoder import CheckRule, Decoder
from codes.ldpc import PUNCTURED_COLUMNS, LayerOrder, LdpcCode
from codes.rate_matching import add_selected
from otfs_jit import Array, empty

CHUNK_BITS = 1 << 17
"""Work in pieces of about this many LLRs, whose temporaries stay in the cache."""
_FAR = 3
_HUGE = 1e300
_TINY = np.float32(1e-35)  # below any step


class Words(NamedTuple):
    bits: Array
    solved: Array
    steps: Array
    """The LLRs times `scales`, as the decoder took them."""
    extrinsics: Array
    """What the code adds to them, in the same steps. It is certainty for a word whose parity checks hold."""
    scales: Array


def chunks(rows: int, length: int, most_bits: int = CHUNK_BITS) -> list[slice]:
    step = max(1, most_bits // length)
    return [slice(start, start + step) for start in range(0, rows, step)]


def combine(totals: Array, start: int, llrs: Array) -> None:
    """`add_selected` into float64 `totals`. Certainties that contradict each other cancel."""
    add_selected(totals, start, llrs.astype(np.float64).clip(-_HUGE, _HUGE))


def _steps(llrs: Array, scales: float | Array) -> Array:
    with np.errstate(over="ignore"):
        values = llrs * (LLR_STEPS * scales)
    steps = empty(llrs.shape, np.int8)
    return np.rint(values.clip(-LLR_LIMIT, LLR_LIMIT, out=values), out=steps, casting="unsafe")


def _fitting_scales(llrs: Array, info_bits: int) -> Array:
    """What brings each row's median size to that of BPSK near the code's threshold. Zeros and infinities stay out."""
    sizes = np.sort(np.abs(llrs), axis=1)
    zeros = np.count_nonzero(sizes == 0, axis=1)
    finite = np.count_nonzero(sizes < min(_HUGE, float(np.finfo(sizes.dtype).max)), axis=1)
    medians = sizes[np.arange(len(sizes)), np.minimum((zeros + finite) // 2, sizes.shape[1] - 1)].astype(float)
    rates = np.minimum(info_bits / np.maximum(sizes.shape[1] - zeros, 1), 0.9)
    return np.where(finite > zeros, -3 * np.log2(1 - rates) / medians.clip(1 / _HUGE, _HUGE), 1.0)


class FloatDecoder:
    """`check`, such as a CRC on rows of information bits, takes the place of the parity checks in the verdict."""

    def __init__(
        self, code: LdpcCode, iterations: int, rule: CheckRule, check: Callable[[Array], Array] | None = None,
        order: LayerOrder = "standard",
    ) -> None:  # fmt: skip
        self._code = code
        self._decoder = Decoder(code, iterations, rule, order)
        self._check = check
        self._coins = code.coins[code.sent_positions]

    def _attempt(self, steps: Array) -> Words:
        bits = empty((len(steps), self._code.info_bits), np.int8)
        solved = np.zeros(len(steps), bool)
        extrinsics = empty(steps.shape, np.int8)
        self._decoder.decode(steps.reshape(-1), solved, bits, extrinsics.reshape(-1), extrinsic=True)
        if self._check is not None:
            solved = self._check(bits)
        return Words(bits, solved, steps, extrinsics, np.ones(len(steps)))

    def decode(self, llrs: Array) -> Words:
        """Rows of the code's length, without NaN."""
        words = self._attempt(_steps(llrs, 1.0))
        if words.solved.all():
            return words
        failed = np.flatnonzero(~words.solved)
        scales = _fitting_scales(llrs[failed], self._code.info_bits)
        if (far := (scales > _FAR) | (scales < 1 / _FAR)).any():
            failed = failed[far]
            scales = scales[far]
            again = self._attempt(_steps(llrs[failed], scales[:, None]))._replace(scales=scales)
            better = again.solved | (scales > _FAR * LLR_STEPS)  # there the first attempt saw little but zeros
            for kept, found in zip(words, again, strict=True):
                kept[failed[better]] = found[better]
        return words

    def coded_bits(self, words: Words) -> Array:
        """Hard decisions on the bits that are sent. A solved word is a codeword, whatever its input says."""
        decisions: Array = words.extrinsics + words.steps * (~words.solved[:, None]).astype(np.int16) < self._coins
        systematic = words.bits[:, PUNCTURED_COLUMNS * self._code.lifting :]
        decisions[:, : systematic.shape[1]] = systematic
        return decisions

    def llrs(self, words: Words, given: Array) -> Array:
        """The posteriors as finite float32: the `given` LLRs, neither rounded nor clipped, plus the extrinsic ones.

        Their signs are the hard decisions. So a solved word drops an input that it overrules, and any other sum that
        ties or disagrees leans to its decision by next to nothing.
        """
        signs = 1 - 2 * self.coded_bits(words).view(np.int8)
        with np.errstate(over="ignore"):
            step = (1 / LLR_STEPS / words.scales).clip(1e-30, 1e28).astype(np.float32)[:, None]
            sizes = given.astype(np.float32) * signs
        sizes.clip(np.where(words.solved, 0, -1e30).astype(np.float32)[:, None], np.float32(1e30), out=sizes)
        sizes += words.extrinsics * signs * step
        return np.maximum(sizes, _TINY, out=sizes) * signs
