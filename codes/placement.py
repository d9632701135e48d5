"""The positions of the codewords' bits in a frame, and the kernels that interleave and deinterleave them."""

import numpy as np

from codes.rate_matching import selected
from otfs_jit import LANES, Array, empty, inline, kernel, load, store, zeros

_CHUNK = 4096
_MOST_PACKED_BYTES = 1 << 20  # bytes of a frame


class Placement:
    """Bit selection, scrambling and interleaving, as one map from codewords to a frame.

    Codeword w is a circular buffer of `length` bits, read from `start`. Its j-th bit goes to `slots[w, j]` of a frame.
    `signs`, shaped as `slots`, is -1 where that bit is scrambled, and 0 where the codeword sends no j-th bit.
    `background` is a frame that holds the LLRs of the positions that no codeword fills.
    """

    def __init__(
        self, slots: Array, background: Array, length: int, start: int = 0, signs: Array | None = None
    ) -> None:
        self.slots = slots
        self.background = background
        self.start = start
        self.signs = signs
        self.count = slots.shape[1]
        self._counts = np.full(len(slots), self.count) if signs is None else np.count_nonzero(signs, axis=1)
        sent = np.s_[:] if signs is None else signs != 0
        groups, planes = np.divmod(np.arange(len(slots), dtype=np.uint32)[:, None], 8)
        offsets = selected(groups * length + np.arange(length, dtype=np.uint32), start, self.count)
        self._offsets = np.zeros(background.size, np.uint16 if offsets.max() < 1 << 16 else np.uint32)
        self._masks = np.zeros(background.size, np.int8)
        self._flips = -1 * (background < 0).astype(np.int8)
        self._offsets[slots[sent]] = offsets[sent]
        self._masks[slots[sent]] = np.broadcast_to((1 << planes).astype(np.int8), slots.shape)[sent]
        if signs is not None:
            self._flips[slots[signs < 0]] = -1

    def frames(self, words: Array) -> Array:
        """Place `bit_sliced` codewords (frames, groups, length) into frames of 0 and -1."""
        frames = empty((len(words), self.background.size), np.int8)
        sources = words.reshape(len(words), -1).view(np.uint8)
        _place_bits(sources, *_scratch(sources), self._offsets, self._masks, self._flips, frames)
        return frames

    def gather(self, frames: Array, chosen: Array, skipped: Array, target: Array) -> None:
        """Deinterleave `frames` into `target[chosen]` (frames, codewords, count), except the `skipped` codewords."""
        sources = frames.view(np.uint8)
        _gather(sources, *_scratch(sources), self.slots, chosen, skipped, target)

    def scatter(self, values: Array, chosen: Array, wanted: Array, frames: Array) -> None:
        """Interleave the `wanted` codewords' `values` into `frames`. This is the reverse of `gather`."""
        _scatter(values, self.slots, self._counts, chosen, wanted, frames)


def bit_sliced(words: Array) -> Array:
    """Pack bits (frames, codewords, count) into (frames, groups, count). Bit p of group g is codeword 8 g + p."""
    frames, codewords, count = words.shape
    groups = zeros((frames, -(-codewords // 8), count), np.int8)
    for bit in range(min(codewords, 8)):
        is_one = words[:, bit::8] != 0
        groups.view(np.uint8)[:, : is_one.shape[1]] |= is_one.view(np.uint8) * np.uint8(1 << bit)
    return groups


def _scratch(sources: Array) -> tuple[Array, Array]:
    """Allocate room to pack four frames into 32-bit words, so that one load permutes a byte of each.

    The first array is empty, and frames are permuted one by one, if there is only one or they are too large.
    """
    is_packed = len(sources) > 1 and sources.shape[1] <= _MOST_PACKED_BYTES
    size = sources.shape[1] if is_packed else 0
    return empty((size,), np.uint32), empty((_CHUNK,), np.uint32)


@inline
def _pack_four_rows(sources: Array, first: int, words: Array) -> None:
    """Pack four rows, from the `first` on, into the bytes of `words`. The last row stands in for missing ones."""
    last = len(sources) - 1
    a = sources[first]
    b = sources[min(first + 1, last)]
    c = sources[min(first + 2, last)]
    d = sources[min(first + 3, last)]
    for i in range(np.uint64(words.size)):
        words[i] = a[i] | b[i] << 8 | c[i] << 16 | d[i] << 24


@inline
def _take(source: Array, positions: Array, values: Array) -> None:
    """Set values[i] = source[positions[i]], in a loop that is unrolled by eight."""
    count = np.uint64(positions.size)
    whole = count - count % np.uint64(8)
    for i in range(np.uint64(0), whole, np.uint64(8)):
        for j in range(8):
            values[i + np.uint64(j)] = source[positions[i + np.uint64(j)]]
    for i in range(whole, count):
        values[i] = source[positions[i]]


@inline
def _take_chunk(sources: Array, first: int, words: Array, positions: Array, chunk: Array) -> None:
    if words.size:
        _take(words, positions, chunk)
    else:
        _take(sources[first], positions, chunk)


@inline
def _bytes_of(words: Array, n: int, values: Array) -> None:
    """Copy byte `n` of each of the `words` into `values`."""
    whole = values.size - values.size % LANES
    for i in range(0, whole, LANES):
        store(values, i, load(words, i) >> 8 * n)
    for i in range(whole, values.size):
        values[i] = words[i] >> 8 * n


@kernel
def _place_bits(
    sources: Array, words: Array, chunk: Array, offsets: Array, masks: Array, flips: Array, frames: Array
) -> None:
    step = 4 if words.size else 1
    for first in range(0, len(frames), step):
        _pack_four_rows(sources, first, words)
        for start in range(0, offsets.size, _CHUNK):
            positions = offsets[start : start + _CHUNK]
            _take_chunk(sources, first, words, positions, chunk)
            mask = masks[start:]
            flip = flips[start:]
            for frame in range(first, min(first + step, len(frames))):
                row = frames[frame][start : start + _CHUNK]
                _bytes_of(chunk, frame - first, row)
                for i in range(np.uint64(row.size)):
                    row[i] = ~flip[i] if np.int8(row[i] & mask[i]) else flip[i]


@kernel
def _gather(
    sources: Array, words: Array, chunk: Array, slots: Array, chosen: Array, skipped: Array, target: Array
) -> None:
    step = 4 if words.size else 1
    for first in range(0, chosen.size, step):
        frames = chosen[first : first + step]
        _pack_four_rows(sources, first, words)
        for word in range(len(slots)):
            is_wanted = False
            for frame in frames:
                is_wanted |= not skipped[frame, word]
            if not is_wanted:
                continue
            for start in range(0, slots.shape[1], _CHUNK):
                positions = slots[word][start : start + _CHUNK]
                _take_chunk(sources, first, words, positions, chunk)
                for n in range(frames.size):
                    if not skipped[frames[n], word]:
                        _bytes_of(chunk, n, target[frames[n], word][start : start + _CHUNK])


@kernel
def _scatter(values: Array, slots: Array, counts: Array, chosen: Array, wanted: Array, frames: Array) -> None:
    for frame in chosen:
        for word in range(len(slots)):
            if wanted[frame, word]:
                source = values[frame, word]
                positions = slots[word]
                target = frames[frame]
                for i in range(np.uint64(0), np.uint64(counts[word])):
                    target[positions[i]] = source[i]
