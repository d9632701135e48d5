"""The positions of the codewords' bits in a frame, and the kernels that interleave and deinterleave them."""

from functools import cached_property

import numpy as np

from codes import LLR_LIMIT
from codes.array_code import ArrayCode
from codes.encoder import Encoder
from codes.rate_matching import selected
from otfs_jit import LANES, Array, Operation, empty, inline, kernel, load, store, table, zeros

_CHUNK = 4096  # So many values are permuted at a time, so that they stay in the first-level cache.
_MOST_PACKED_BYTES = 1 << 20  # Larger frames are permuted one by one.
_PADDING_SEED = 2


class Placement:
    """Bit selection, scrambling and interleaving, as one map from codewords to a frame.

    Codeword w is a circular buffer of `length` bits, read from `start`. Its j-th bit goes to `slots[w, j]` of a frame.
    `signs`, shaped as `slots`, is -1 where that bit is scrambled, 1 where it is not, and 0 where there is no j-th bit.
    `background` is a frame that holds the LLRs of the positions that no codeword fills.
    """

    def __init__(self, slots: Array, signs: Array, background: Array, length: int, start: int = 0) -> None:
        self.slots = slots
        self.signs = signs
        self.background = background
        self.start = start
        self.count = slots.shape[1]
        self.is_permutation = self.count == length and start == 0 and bool((signs == 1).all())
        """This says that each bit is sent once, as it is, so that deinterleaving alone gives the decoder's input."""
        self.length = length
        self.counts = np.count_nonzero(signs, axis=1)

    @cached_property
    def sources(self) -> Array:
        """The flat index into `slots` of each position of a frame, or -1 where no codeword fills it."""
        sources = np.full(self.background.size, -1, np.int32)
        sources[self.slots[self.signs != 0]] = np.flatnonzero(self.signs)
        return sources

    @cached_property
    def sliced(self) -> tuple[Array, Array, Array]:
        """For each position, its byte of the `bit_sliced` codewords, the mask of its bit, and -1 if that is flipped."""
        sent = self.signs != 0
        groups, bits = np.divmod(np.arange(len(self.slots), dtype=np.uint32)[:, None], 8)
        own = selected(groups * self.length + np.arange(self.length, dtype=np.uint32), self.start, self.count)
        offsets = np.zeros(self.background.size, np.uint32)
        masks = np.zeros(self.background.size, np.int8)
        flips = -1 * (self.background < 0).astype(np.int8)
        offsets[self.slots[sent]] = own[sent]
        masks[self.slots[sent]] = np.repeat((1 << bits).astype(np.int8), self.counts)
        flips[self.slots[self.signs < 0]] = -1
        return offsets, masks, flips


def _in_frames(placement: Placement, values: Array) -> Array:
    sources = table(placement.sources)
    return np.where(sources < 0, table(placement.background), values.reshape(len(values), -1)[:, sources])


@Operation
def encode_frames(placement: Placement, encoder: Encoder | ArrayCode, info: Array) -> Array:
    """Encode `info` (frames, codewords, k), and place the codewords into frames, in which a negative value is a 1."""
    words = empty((*info.shape[:2], placement.length), np.int8)
    encoder.encode(info, words)
    return _in_frames(placement, (1 - 2 * selected(words, placement.start, placement.count)) * table(placement.signs))


@Operation
def deinterleave(placement: Placement, frames: Array, chosen: Array, skipped: Array, target: Array) -> None:
    """Deinterleave `frames` into `target[chosen]` (frames, codewords, count), except the `skipped` codewords."""
    target[chosen] = np.where(skipped[chosen, :, None], target[chosen], frames[:, table(placement.slots)])


@Operation
def interleave(placement: Placement, values: Array, chosen: Array, wanted: Array, frames: Array) -> None:
    """Interleave the `wanted` codewords' `values` into `frames[chosen]`. This is the reverse of `deinterleave`."""
    earlier = frames[chosen][:, table(placement.slots)]
    frames[chosen] = _in_frames(placement, np.where(wanted[chosen, :, None], values[chosen], earlier))


def fill_frame(positions: Array, size: int, count: int, length: int) -> Placement:
    """Fill the `positions` of a frame of `size` with as many codewords as fit, and then with fixed pseudo-random bits.

    Each codeword sends `count` bits of its `length`, and repeats some if those are more.
    """
    coded_bits = positions.size // count * count
    slots = positions[:coded_bits].reshape(-1, count)
    background = np.zeros(size, np.int8)
    padding = np.random.default_rng(_PADDING_SEED).choice([-LLR_LIMIT, LLR_LIMIT], positions.size - coded_bits)
    background[positions[coded_bits:]] = padding
    return Placement(slots, np.ones(slots.shape, np.int8), background, length)


def bit_sliced(words: Array) -> Array:
    """Pack bits (frames, codewords, count) into (frames, groups, count). Bit p of group g is codeword 8 g + p."""
    frames, codewords, count = words.shape
    groups = zeros((frames, -(-codewords // 8), count), np.int8)
    _slice_words(words, groups)
    return groups


@kernel
def _slice_words(words: Array, groups: Array) -> None:
    for frame in range(len(words)):
        for word in range(words.shape[1]):
            bits, group, mask = words[frame, word], groups[frame, word // 8], np.int8(1 << word % 8)
            for i in range(np.uint64(bits.size)):
                group[i] |= mask if bits[i] else np.int8(0)


def _permute(sources: Array, positions: Array, chosen: Array, skipped: Array, target: Array) -> None:
    """Set target[chosen[n], w] = sources[n, positions[w]], unless skipped[chosen[n], w].

    Four rows are packed into 32-bit words, so that one load permutes a byte of each. If there is only one row, or they
    are too large, the kernel gets no room for those words, and takes the rows one by one.
    """
    is_packed = len(sources) > 1 and sources.shape[1] <= _MOST_PACKED_BYTES
    words = empty((sources.shape[1] if is_packed else 0,), np.uint32)
    _gather(sources.view(np.uint8), words, empty((_CHUNK,), np.uint32), positions, chosen, skipped, target)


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
    """Eight at a time keep the compiler from using gather instructions, which take twice as long."""
    count = np.uint64(positions.size)
    whole = count - count % np.uint64(8)
    for i in range(np.uint64(0), whole, np.uint64(8)):
        for j in range(8):
            values[i + np.uint64(j)] = source[positions[i + np.uint64(j)]]
    for i in range(whole, count):
        values[i] = source[positions[i]]


@inline
def _bytes_of(words: Array, n: int, values: Array) -> None:
    """Copy byte `n` of each of the `words` into `values`."""
    whole = values.size - values.size % LANES
    for i in range(0, whole, LANES):
        store(values, i, load(words, i) >> 8 * n)
    for i in range(whole, values.size):
        values[i] = words[i] >> 8 * n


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
                if words.size:
                    _take(words, positions, chunk)
                else:
                    _take(sources[first], positions, chunk)
                for n in range(frames.size):
                    if not skipped[frames[n], word]:
                        _bytes_of(chunk, n, target[frames[n], word][start : start + _CHUNK])


@kernel
def _to_signs(frames: Array, masks: Array, flips: Array) -> None:
    for frame in frames:
        for i in range(np.uint64(frame.size)):
            frame[i] = ~flips[i] if np.int8(frame[i] & masks[i]) else flips[i]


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


@encode_frames.on_cpu
def _(placement: Placement, encoder: Encoder | ArrayCode, info: Array) -> Array:
    count = len(info)
    is_bit_sliced = isinstance(encoder, Encoder)  # The compiled encoder takes eight codewords in a byte.
    given = bit_sliced(info) if is_bit_sliced else info
    words = empty((*given.shape[:2], placement.length), np.int8)
    encoder.encode(given, words)
    words = words if is_bit_sliced else bit_sliced(words)
    offsets, masks, flips = placement.sliced
    frames = empty((count, offsets.size), np.int8)
    _permute(words.reshape(count, -1), offsets[None], np.arange(count), np.zeros((count, 1), bool), frames[:, None])
    _to_signs(frames, masks, flips)
    return frames


deinterleave.on_cpu(lambda placement, frames, *others: _permute(np.ascontiguousarray(frames), placement.slots, *others))
interleave.on_cpu(lambda placement, values, *others: _scatter(values, placement.slots, placement.counts, *others))
