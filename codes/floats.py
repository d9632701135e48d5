"""Decoding of floating-point LLRs of any scale by the fixed-point decoder, whose steps are 1/8 and end at 16.

The LLRs are first used as they are. A codeword that then fails, and whose LLRs are far from the size that its rate
calls for, is tried again with them scaled to that size: the steps may have rounded them away, or clipped them.
"""

from typing import NamedTuple

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from codes.check_rules import CheckRule
from codes.crc import Crc
from codes.decoder import Decoder
from codes.ldpc import PUNCTURED_COLUMNS, LayerOrder, LdpcCode
from codes.rate_matching import HUGE_LLR
from otfs_jit import Array, empty, table, to_device, to_host

CHUNK_BITS = 1 << 17
"""Work in pieces of about this many LLRs, whose temporaries stay in the cache."""
_FAR = 3  # LLRs that are this factor off their expected size are scaled for a second attempt.
_TINY = np.float32(1e-35)  # It is below any step.


class Words(NamedTuple):
    """The result of decoding a batch of codewords, with a row for each."""

    bits: Array
    solved: Array
    steps: Array
    """These are the input LLRs times `scales`, quantised to the decoder's steps."""
    extrinsics: Array
    """These are the extrinsic LLRs, in the same steps. They are saturated for a word whose parity checks hold."""
    scales: Array


def chunks(rows: int, length: int, most_bits: int = CHUNK_BITS) -> list[slice]:
    """Split so many rows of one `length` into runs of at most `most_bits` values, or of one row."""
    step = max(1, most_bits // length)
    return [slice(start, start + step) for start in range(0, rows, step)]


def _quantise(llrs: Array, scales: float | Array) -> Array:
    with np.errstate(over="ignore"):
        values = llrs * (LLR_STEPS * scales)
    steps = empty(llrs.shape, np.int8)
    return np.rint(values.clip(-LLR_LIMIT, LLR_LIMIT, out=values), out=steps, casting="unsafe")


def _fitting_scales(llrs: Array, info_bits: int) -> Array:
    """Return the factor that brings each row's median |LLR| to that of BPSK near the code's threshold.

    The median leaves out zeros and infinities.
    """
    sizes = np.sort(np.abs(llrs), axis=1)
    zeros = to_host(np.count_nonzero(sizes == 0, axis=1))
    finite = to_host(np.count_nonzero(sizes < min(HUGE_LLR, float(np.finfo(sizes.dtype).max)), axis=1))
    medians = to_host(sizes[np.arange(len(sizes)), np.minimum((zeros + finite) // 2, sizes.shape[1] - 1)]).astype(float)
    rates = np.minimum(info_bits / np.maximum(sizes.shape[1] - zeros, 1), 0.9)
    return np.where(finite > zeros, -3 * np.log2(1 - rates) / medians.clip(1 / HUGE_LLR, HUGE_LLR), 1.0)


class FloatDecoder:
    """An LDPC decoder for floating-point LLRs. A `crc` replaces the syndrome in saying `solved`."""

    def __init__(self, code: LdpcCode, iterations: int, rule: CheckRule, order: LayerOrder, crc: Crc | None) -> None:
        self._code = code
        self._decoder = Decoder(code, iterations, rule, order)
        self._crc = crc
        self._tie_break_bits = code.tie_break_bits[code.sent_positions]

    def _attempt(self, steps: Array) -> Words:
        bits = empty((len(steps), self._code.info_bits), np.int8)
        solved = np.zeros(len(steps), bool)
        extrinsics = empty(steps.shape, np.int8)
        self._decoder.decode(steps, solved, bits, extrinsics, extrinsic=True)
        if self._crc is not None:
            solved = self._crc.passes(bits)
        return Words(bits, solved, steps, extrinsics, np.ones(len(steps)))

    def decode(self, llrs: Array) -> Words:
        """Decode LLRs (codewords, length), which must hold no NaN."""
        words = self._attempt(_quantise(llrs, 1.0))
        if words.solved.all():
            return words
        failed = np.flatnonzero(~words.solved)
        scales = _fitting_scales(llrs[failed], self._code.info_bits)
        if (far := (scales > _FAR) | (scales < 1 / _FAR)).any():
            failed = failed[far]
            scales = scales[far]
            again = self._attempt(_quantise(llrs[failed], to_device(scales[:, None])))._replace(scales=scales)
            better = again.solved | (scales > _FAR * LLR_STEPS)  # Then the first attempt saw little but zeros.
            for kept, found in zip(words, again, strict=True):
                kept[failed[better]] = found[better]
        return words

    def coded_bits(self, words: Words) -> Array:
        """Return hard decisions on the transmitted bits. A solved word is a codeword, whatever its input says."""
        posteriors = words.extrinsics + words.steps * (~words.solved[:, None]).astype(np.int16)
        decisions: Array = posteriors < table(self._tie_break_bits)
        systematic = words.bits[:, PUNCTURED_COLUMNS * self._code.lifting :]
        decisions[:, : systematic.shape[1]] = systematic
        return decisions

    def llrs(self, words: Words, given: Array) -> Array:
        """Return the posteriors as finite float32: the `given` LLRs, unquantised, plus the extrinsic ones.

        Their signs are the hard decisions. So a solved word drops an input that it overrules, and any other sum that
        is zero or has the wrong sign becomes a tiny value of the right sign.
        """
        signs = 1 - 2 * self.coded_bits(words).view(np.int8)
        with np.errstate(over="ignore"):
            step = (1 / LLR_STEPS / words.scales).clip(1e-30, 1e28).astype(np.float32)[:, None]
            sizes = given.astype(np.float32) * signs
        np.maximum(sizes, np.where(words.solved, 0, -1e30).astype(np.float32)[:, None], out=sizes)
        np.minimum(sizes, np.float32(1e30), out=sizes)
        sizes += words.extrinsics * signs * step
        return np.maximum(sizes, _TINY, out=sizes) * signs
