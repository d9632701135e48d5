"""Where the bits of codewords lie in a frame, and the kernels that move them there and back."""

import numpy as np

from codes.rate_matching import selected
from otfs_jit import LANES, LINE_BYTES, Array, aligned, empty, kernel, load, load_line, round_up, store, zeros
from otfs_jit.lanes import like, select


class Placement:
    """Codeword w, of `length` bits, sends its bits from `start` on and around, the j-th to `slots[w, j]` of a frame.

    `signs`, shaped as `slots`, is -1 where that bit is scrambled, and 0 where the codeword sends no j-th bit.
    `background` is a frame that holds the LLRs of the places that no codeword fills.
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
        bits = len(slots) * length
        self._packed_bytes = round_up(-(-bits // 8), LINE_BYTES)
        sent = np.s_[:] if signs is None else signs != 0
        sources = selected(np.arange(bits, dtype=np.uint32).reshape(-1, length), start, self.count)[sent]
        planes, offsets = np.divmod(sources, self._packed_bytes)
        self._offsets = np.zeros(background.size, np.uint16 if self._packed_bytes <= 1 << 16 else np.uint32)
        self._masks = zeros(background.shape, np.int8)
        self._flips = aligned(-1 * (background < 0), np.int8)
        self._offsets[slots[sent]] = offsets
        self._masks[slots[sent]] = (1 << planes).astype(np.int8)
        if signs is not None:
            self._flips[slots[signs < 0]] = -1

    def frames(self, words: Array) -> Array:
        """The bits of codewords (frames, codewords, length), made by `empty`, as frames of 0 and -1."""
        frames = empty((len(words), self.background.size), np.int8)
        packed = empty((self._packed_bytes,), np.int8)
        _place_bits(words, packed, self._offsets, self._masks, self._flips, frames)
        return frames

    def gather(self, frames: Array, chosen: Array, skipped: Array, target: Array) -> None:
        """Fill `target[chosen]` (frames, codewords, count) from `frames`, but for the `skipped` codewords."""
        _gather(frames, self.slots, chosen, skipped, target)

    def scatter(self, values: Array, chosen: Array, wanted: Array, frames: Array) -> None:
        """The reverse of `gather`, for the `wanted` codewords."""
        _scatter(values, self.slots, self._counts, chosen, wanted, frames)


@kernel
def _place_bits(words: Array, packed: Array, offsets: Array, masks: Array, flips: Array, frames: Array) -> None:
    """Packed eight to a byte, the source of a large frame's gather stays in the fastest caches."""
    bits = words.shape[1] * words.shape[2]
    size = offsets.size
    for frame in range(len(frames)):
        for i in range(0, packed.size, LINE_BYTES):
            byte = like(load_line(packed, 0), 0)
            for plane in range(7, -1, -1):
                byte += byte
                if plane * packed.size + i < bits:
                    byte |= load_line(words, frame * bits + plane * packed.size + i) & 1
            store(packed, i, byte)
        row = frames[frame]
        for i in range(np.uint64(0), np.uint64(size), np.uint64(8)):
            for j in range(8):
                row[i + np.uint64(j)] = packed[offsets[i + np.uint64(j)]]
        for i in range(0, size, LANES):
            flip = load(flips, i)
            store(row, i, select((load(row, i) & load(masks, i)) == 0, flip, flip ^ -1))


@kernel
def _gather(frames: Array, slots: Array, chosen: Array, skipped: Array, target: Array) -> None:
    count = np.uint64(slots.shape[1])
    whole = count - count % np.uint64(8)
    for n in range(chosen.size):
        for word in range(len(slots)):
            if not skipped[chosen[n], word]:
                source = frames[n]
                places = slots[word]
                values = target[chosen[n], word]
                for i in range(np.uint64(0), whole, np.uint64(8)):
                    for j in range(8):
                        values[i + np.uint64(j)] = source[places[i + np.uint64(j)]]
                for i in range(whole, count):
                    values[i] = source[places[i]]


@kernel
def _scatter(values: Array, slots: Array, counts: Array, chosen: Array, wanted: Array, frames: Array) -> None:
    for frame in chosen:
        for word in range(len(slots)):
            if wanted[frame, word]:
                source = values[frame, word]
                places = slots[word]
                target = frames[frame]
                for i in range(np.uint64(0), np.uint64(counts[word])):
                    target[places[i]] = source[i]
