"""The random numbers of frames. Each depends on the seed, its purpose and the frame's number alone, on every device.

Those three give a stream its *key*. Word i of the stream is SplitMix64's (Steele, Lea and Flood, 2014), which is a
function of key + i, so a whole batch is drawn at once. Words and keys are held as int64.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, inline, kernel, load, put, to_device, zeros
from otfs_jit.lanes import like, log, splat, sqrt
from otfs_link.ops.arrays import by_frame, combine, lane_mask, packed_shape, per_frame, unpack
from otfs_link.ops.phasors import quadrupled_turn

CHANNEL, BITS, NOISE, TAIL_NOISE, GUARD_NOISE, TRANSMITTER_STAGES, RECEIVER_STAGES = range(7)
_PURPOSES = 8  # A retransmission's streams are numbered on from these.
# These lie beyond those of the last transmission.
TRANSMITTER_OSCILLATOR, RECEIVER_OSCILLATOR, OFFSETS, BURST_NOISE, FRAME_BEFORE, CSI_ERROR = range(1024, 1030)

GAMMA, FIRST_FACTOR, SECOND_FACTOR = (
    word - (1 << 64) for word in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_FIRST_UNIFORM = 1 << 40  # A stream's uniform variates take words that its noise does not reach.
_ROWS_AT_ONCE = 16
_SERIAL_COLUMNS = 32


def word_of(key: Any, index: Any) -> Any:
    """Word `index` of the stream with this `key`. The masks make the shifts unsigned."""
    word = key + (index + 1) * GAMMA
    word = (word ^ word >> 30 & (1 << 34) - 1) * FIRST_FACTOR
    word = (word ^ word >> 27 & (1 << 37) - 1) * SECOND_FACTOR
    return word ^ word >> 31 & (1 << 33) - 1


def keys_of(rng: np.random.Generator) -> Array:
    """The key of one stream, which is a generator's next word."""
    return rng.integers(1 << 64, size=1, dtype=np.uint64).view(np.int64)


@functools.lru_cache(maxsize=64)
def _key_of_keys(seed: int, stream: int) -> Array:
    return np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(1, np.uint64).view(np.int64)


class FrameStreams(NamedTuple):
    """The random streams of the frames with these `numbers`, in one transmission."""

    seed: int
    numbers: Array
    transmission: int = 0

    def keys(self, purpose: int) -> Array:
        """Each frame's key. That of its bits is the same in every transmission."""
        stream = purpose + _PURPOSES * self.transmission * (purpose != BITS)
        return word_of(_key_of_keys(self.seed, stream), self.numbers.astype(np.int64))


def generators(keys: Array) -> Iterator[np.random.Generator]:
    """A NumPy generator for each key, for a user's code. Its first word is the key, so `keys_of` gives that back."""
    for key in keys.view(np.uint64).tolist():
        source = np.random.SFC64(key)
        state = source.state
        _, b, _, counter = (words := state["state"]["state"]).tolist()
        words[0] = (key - b - counter) % (1 << 64)
        source.state = state
        yield np.random.Generator(source)


_word_of = inline(word_of)


@Operation
def random_words(keys: Array, count: int, first: int = 0) -> Array:
    """So many words of each stream from the `first` on, (keys, `count`)."""
    return word_of(to_device(keys)[:, None], np.arange(first, first + count))


@kernel
def _fill_words(keys: Array, first: int, words: Array) -> None:
    for row, key in enumerate(keys):
        for i in range(np.uint64(words.shape[1])):
            words[row, i] = _word_of(key, first + np.int64(i))


@random_words.on_cpu
def _(keys: Array, count: int, first: int = 0) -> Array:
    words = empty((keys.size, count), np.int64)
    _fill_words(keys, first, words)
    return words


def uniforms(keys: Array, count: int) -> Array:
    """Variates that are uniform from 0 to below 1, float64 (keys, `count`)."""
    return (random_words(keys, count, _FIRST_UNIFORM) & (1 << 53) - 1).astype(np.float64) * 2.0**-53


@Operation
def random_bits(keys: Array, count: int) -> Array:
    """Random bits, int8 (keys, `count`), from the lowest of each word on."""
    octets = random_words(keys, -(-count // 64)).view(np.int8)
    return (octets[..., None] >> np.arange(8, dtype=np.int8) & 1).reshape(keys.size, -1)[:, :count]


@random_bits.on_cpu
def _(keys: Array, count: int) -> Array:
    return np.unpackbits(random_words(keys, -(-count // 64)).view(np.uint8), 1, count, "little").view(np.int8)


@Operation
def unit_noise(keys: Array, shape: tuple[int, ...]) -> Array:
    """Complex Gaussian noise of unit variance, (keys, *shape). The halves of one word give each sample's u and v.

        n = sqrt(-log u) e^(2 pi j v),   for uniform u and v (Box and Muller, 1958)

    31 bits of u reach 4.7 times the RMS amplitude, which all but 2e-10 of true samples stay below.
    """
    words = random_words(keys, math.prod(shape)).reshape(keys.size, *shape)
    u, v = ((half.astype(np.float32) + 0.5) * 2.0**-31 for half in (words & 0x7FFFFFFF, words >> 32))
    return np.sqrt(-np.log(u)) * np.exp(1j * np.pi * v)


@kernel
def _box_muller(keys: Array, columns: int, mask: Array, halves: Array, noise: Array) -> None:
    frames, rows, _, width = noise.shape
    model = splat(0.0)
    for frame in range(frames):
        for first in range(0, rows, _ROWS_AT_ONCE):
            count = min(_ROWS_AT_ONCE, rows - first)
            for i in range(np.uint64(count * columns)):
                word = _word_of(keys[frame], first * columns + np.int64(i))
                halves[0, i] = word & 0x7FFFFFFF
                halves[1, i] = word >> 32
            for row in range(count):
                for column in range(0, width, LANES):
                    at = row * columns + column
                    uniform = (like(model, load(halves, at) & 0x7FFFFFFF) + 0.5) * 2.0**-31
                    radius = sqrt(0.0 - log(uniform)) * load(mask, column)
                    x = like(model, load(halves, halves.shape[1] + at)) * (np.pi / 4 * 2.0**-31)
                    put(noise, frame * rows + first + row, column, quadrupled_turn(x) * radius)


@unit_noise.on_cpu
def _(keys: Array, shape: tuple[int, ...]) -> Array:
    noise = empty((keys.size, *packed_shape(shape)))
    width = noise.shape[-1]
    halves = zeros((2, min(_ROWS_AT_ONCE, math.prod(shape[:-1])) * width), np.int32)
    _box_muller(keys, shape[-1], lane_mask(shape[-1], width), halves, by_frame(noise))
    return noise


def serial_noise(keys: Array, shape: tuple[int, ...]) -> Array:
    """The same noise unpacked, as complex64."""
    count = math.prod(shape)
    rows = unpack(unit_noise(keys, (-(-count // _SERIAL_COLUMNS), _SERIAL_COLUMNS)), _SERIAL_COLUMNS, np.complex64)
    return rows.reshape(keys.size, -1)[:, :count].reshape(keys.size, *shape)


def add_noise(signal: Array, noise: Array, variances: Array, *, reuse: bool = False) -> Array:
    return combine(signal, 1.0, noise, per_frame(np.sqrt(variances)), reuse=reuse)
