"""Bit selection and the bit interleaver of TS 38.212 5.4.2. Our circular buffer leaves the filler bits out."""

import numpy as np

from codes import LLR_LIMIT
from codes.ldpc import PUNCTURED_COLUMNS, LdpcCode, Sizes
from otfs_jit import Array, Operation, inline, kernel, table
from otfs_jit.memory import copy_bytes

HUGE_LLR = 1e300
_FIRST_COLUMNS = {22: (0, 17, 33, 56), 10: (0, 13, 25, 43)}  # The keys count a base graph's information columns.


def version_start(code: LdpcCode, version: int) -> int:
    """Return the position at which a redundancy version starts in the circular buffer, by Table 5.4.2.1-2."""
    start = _FIRST_COLUMNS[code.info_columns][version] * code.lifting
    systematic = code.info_bits - PUNCTURED_COLUMNS * code.lifting
    filler = code.first_parity - code.info_bits
    return min(start, max(systematic, start - filler))


def selected(words: Array, start: int, count: int) -> Array:
    """Select `count` values from `start` on, with the last axis as a circular buffer (5.4.2.1)."""
    buffer_size = words.shape[-1]
    if start + count <= buffer_size:
        return words[..., start : start + count]
    laps, tail = divmod(start + count - buffer_size, buffer_size)
    return np.concatenate([words[..., start:], np.tile(words, laps), words[..., :tail]], axis=-1)


def add_selected(words: Array, start: int, llrs: Array) -> None:
    """Soft-combine: add each LLR to the position in the float64 `words` from which `selected` takes it.

    Infinite LLRs count as `HUGE_LLR`, so that two of opposite signs cancel.
    """
    values = llrs.astype(np.float64).clip(-HUGE_LLR, HUGE_LLR)
    buffer_size = words.shape[-1]
    head = min(values.shape[-1], buffer_size - start)
    laps, tail = divmod(values.shape[-1] - head, buffer_size)
    words[..., start : start + head] += values[..., :head]
    if laps:
        whole = values[..., head : head + laps * buffer_size]
        words += whole.reshape(*values.shape[:-1], laps, buffer_size).sum(axis=-2)
    words[..., :tail] += values[..., head + laps * buffer_size :]


@Operation
def combine_llrs(
    received: Array, signs: Array, earlier: Array, start: int, chosen: Array, totals: Array, llrs: Array
) -> None:
    """Descramble the `chosen` frames in place, and add each LLR to the position from which `selected` takes it.

    `totals` (frames, codewords, length) start from the `earlier` ones, if any. `llrs` are the totals, clipped.
    """
    received[chosen] = values = received[chosen] * table(signs)
    laps = np.pad(values, [(0, 0), (0, 0), (start, -(start + values.shape[2]) % totals.shape[2])])
    sums = laps.reshape(*laps.shape[:2], -1, totals.shape[2]).sum(axis=2, dtype=np.int32)
    totals[chosen] = sums = sums + earlier[chosen] if len(earlier) else sums
    llrs[chosen] = sums.clip(-LLR_LIMIT, LLR_LIMIT)


@combine_llrs.on_cpu
@kernel
def _combine_llrs(
    received: Array, signs: Array, earlier: Array, start: int, chosen: Array, totals: Array, llrs: Array
) -> None:
    buffer_size = totals.shape[2]
    for frame in chosen:
        for word in range(totals.shape[1]):
            sums = totals[frame, word]
            for i in range(np.uint64(buffer_size)):
                sums[i] = earlier[frame, word, i] if len(earlier) else 0
            for lap in range(-start, received.shape[2], buffer_size):
                values = received[frame, word][max(lap, 0) : lap + buffer_size]
                own_signs = signs[word][max(lap, 0) :]
                targets = sums[max(-lap, 0) :]
                for i in range(np.uint64(values.size)):
                    values[i] *= own_signs[i]
                    targets[i] += values[i]
            for i in range(np.uint64(buffer_size)):
                llrs[frame, word, i] = min(max(sums[i], np.int32(-LLR_LIMIT)), np.int32(LLR_LIMIT))


def interleaved_positions(count: int, qam_bits: int) -> Array:
    """Return the position to which the bit interleaver of 5.4.2.2 moves each of `count` selected bits."""
    return np.arange(count).reshape(-1, qam_bits).T.ravel()


@inline
def puncture(word: Array, sent: Array, at: int, sizes: Sizes) -> None:
    """Copy the transmitted bits of a full `word` to `sent[at:]`, without the first two columns and the filler."""
    z, info_bits, first_parity, length = sizes
    systematic = info_bits - 2 * z
    copy_bytes(sent, at, word, 2 * z, systematic)
    copy_bytes(sent, at + systematic, word, first_parity, length - systematic)


@inline
def depuncture(word: Array, sent: Array, at: int, sizes: Sizes) -> None:
    """Copy `sent[at:]` back into a full `word`. The bits that are not transmitted keep their values."""
    z, info_bits, first_parity, length = sizes
    systematic = info_bits - 2 * z
    copy_bytes(word, 2 * z, sent, at, systematic)
    copy_bytes(word, first_parity, sent, at + systematic, length - systematic)
