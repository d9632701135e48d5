"""The random streams of frames, and their noise. Each depends on the seed, its purpose and the frame's number alone."""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, inline, kernel, load, put, round_up
from otfs_jit.lanes import like, log, splat, sqrt
from otfs_link.ops.arrays import combine, lane_mask, per_frame, rows_of, unpack
from otfs_link.ops.phasors import quadrupled_turn
from otfs_link.ops.sizes import row_width

CHANNEL, BITS, NOISE, TAIL_NOISE, GUARD_NOISE, TRANSMITTER_STAGES, RECEIVER_STAGES = range(7)
_PURPOSES = 8  # A retransmission's streams are numbered on from these.
# These lie beyond those of the last transmission.
TRANSMITTER_OSCILLATOR, RECEIVER_OSCILLATOR, OFFSETS, BURST_NOISE, FRAME_BEFORE = range(1024, 1029)
_WORD = (1 << 32) - 1
_WARM_UP = 12
_this_thread = threading.local()


def _hash_steps(start: int, factor: int, skipped: int, count: int) -> Array:
    return np.array([start * pow(factor, skipped + i, 1 << 32) % (1 << 32) for i in range(count + 1)], np.int64)


# The constants of NumPy's SeedSequence, at the point where it has taken in the seed and the purpose.
_MIXING = _hash_steps(0x43B0D7E5, 0x931E8875, 20, 4)
_OUTPUT = _hash_steps(0x8B51F9DD, 0x58F38DED, 0, 6)


@inline
def _hashed(value: int, steps: Array, step: int) -> int:
    value = (value ^ steps[step]) * steps[step + 1] & _WORD
    return value ^ value >> 16


@kernel
def _seed_states(pool: Array, frames: Array, mixing: Array, output: Array, states: Array) -> None:
    """What SeedSequence makes of each frame's number, without its cost. `states` are (frames, 8) halves of words."""
    for frame in range(frames.size):
        for half in range(6):
            mixed = pool[half % 4] - _hashed(frames[frame], mixing, half % 4) * 0x4973F715 & _WORD
            states[frame, half] = _hashed(mixed ^ mixed >> 16, output, half)


@functools.lru_cache(maxsize=64)
def _pool(seed: int, purpose: int) -> Array:
    return (np.random.SeedSequence(seed, spawn_key=(purpose,)).pool * np.uint32(0xCA01F9DD)).astype(np.int64)


class FrameStreams(NamedTuple):
    """The random streams of the frames with these `numbers`, in one transmission."""

    seed: int
    numbers: Array
    transmission: int = 0

    def generators(self, purpose: int, *, reused: bool = False) -> Iterator[np.random.Generator]:
        """A generator for each frame. Those that are `reused` are quicker, and last only until the next is taken."""
        make = generators if reused else own_generators
        return make(self.seed, purpose + _PURPOSES * self.transmission, self.numbers)

    def words(self, purpose: int, shape: tuple[int, ...]) -> Array:
        """Random uint64, (frames, *shape)."""
        stream = purpose + _PURPOSES * self.transmission
        return _start(self.seed, stream, self.numbers, math.prod(shape))[0].reshape(len(self.numbers), *shape)

    def bits(self, count: int) -> Array:
        """Random bits, int8 (frames, count), which are the same in every transmission."""
        words = _start(self.seed, BITS, self.numbers, -(-count // 64))[0]
        return np.unpackbits(words.view(np.uint8), axis=1, count=count).view(np.int8)


def own_generators(seed: int, purpose: int, frames: Array) -> Iterator[np.random.Generator]:
    """The plain statement of the streams: NumPy's SFC64, seeded by the seed, the purpose and the frame."""
    for frame in frames.tolist():
        yield np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(purpose, frame))))


@kernel
def _run_sfc64(states: Array, skipped: int, words: Array) -> None:
    """NumPy's SFC64 for each frame, without a call for each word. It leaves the states where it ends."""
    for frame in range(len(states)):
        a = states[frame, 0]
        b = states[frame, 1]
        c = states[frame, 2]
        count = states[frame, 3]
        for i in range(-skipped, words.shape[1]):
            word = a + b + count
            a = b ^ b >> np.uint64(11)
            b = c + (c << np.uint64(3))
            c = (c << np.uint64(24) | c >> np.uint64(40)) + word
            count += np.uint64(1)
            if i >= 0:
                words[frame, np.uint64(i)] = word
        states[frame, 0] = a
        states[frame, 1] = b
        states[frame, 2] = c
        states[frame, 3] = count


def _start(seed: int, purpose: int, frames: Array, count: int) -> tuple[Array, Array]:
    """The first `count` words of each frame's stream, and the states behind them."""
    states = np.ones((frames.size, 4), np.uint64)
    words = empty((frames.size, count), np.uint64)
    if frames.max() >> 32:
        sequences = (np.random.SeedSequence(seed, spawn_key=(purpose, frame)) for frame in frames.tolist())
        states[:, :3] = [each.generate_state(3, np.uint64) for each in sequences]
    else:
        _seed_states(_pool(seed, purpose), frames.astype(np.int64), _MIXING, _OUTPUT, states.view(np.uint32))
    _run_sfc64(states, _WARM_UP, words)
    return words, states


def generators(seed: int, purpose: int, frames: Array) -> Iterator[np.random.Generator]:
    """The same streams from one generator that is set again, since making one costs more than a small frame."""
    if not hasattr(_this_thread, "rng"):
        _this_thread.rng = np.random.Generator(np.random.SFC64(0))
    source = _this_thread.rng.bit_generator
    state = source.state | {"has_uint32": 0}
    for own in _start(seed, purpose, frames, 0)[1]:
        state["state"]["state"] = own
        source.state = state
        yield _this_thread.rng


@Operation
def unit_noise(words: Array, columns: int) -> Array:
    """Complex Gaussian noise of unit variance, (..., `columns`), from a random uint64 word for each packed place.

        n = sqrt(-log u) e^(2 pi j v),   for uniform u and v (Box and Muller, 1958)

    31 bits of u reach 4.7 times the RMS amplitude, which all but 2e-10 of true samples stay below.
    """
    u, v = np.moveaxis(words.view(np.int32).reshape(*words.shape[:-1], -1, 2, LANES), -2, 0)
    noise = np.sqrt(-np.log(((u & 0x7FFFFFFF) + 0.5) * 2.0**-31)) * np.exp(1j * np.pi * 2.0**-31 * v)
    return noise.reshape(words.shape)[..., :columns]


@kernel
def _box_muller(words: Array, mask: Array, noise: Array) -> None:
    width = noise.shape[2]
    model = splat(0.0)
    for row in range(noise.shape[0]):
        for column in range(0, width, LANES):
            at = 2 * (row * width + column)
            uniform = (like(model, load(words, at) & 0x7FFFFFFF) + 0.5) * 2.0**-31
            radius = sqrt(0.0 - log(uniform)) * load(mask, column)
            x = like(model, load(words, at + LANES)) * (np.pi / 4 * 2.0**-31)  # This is a quarter of the angle.
            put(noise, row, column, quadrupled_turn(x) * radius)


@unit_noise.on_cpu
def _(words: Array, columns: int) -> Array:
    width = words.shape[-1]
    noise = empty((*words.shape[:-1], 2, width))
    _box_muller(words.reshape(-1).view(np.int32), lane_mask(columns, width), rows_of(noise))
    return noise


def draw_noise(words_of: Callable[[tuple[int, ...]], Array], *shape: int) -> Array:
    """Packed unit noise (..., N). `words_of` gives random words of a shape, and may put an axis of frames in front."""
    return unit_noise(words_of((*shape[:-1], row_width(shape[-1]))), shape[-1])


def serial_noise(words_of: Callable[[tuple[int, ...]], Array], *shape: int) -> Array:
    """The same as complex64 (..., samples)."""
    return unpack(unit_noise(words_of((*shape[:-1], round_up(shape[-1]))), shape[-1]), shape[-1], np.complex64)


def add_noise(signal: Array, noise: Array, variances: Array, *, reuse: bool = False) -> Array:
    return combine(signal, 1.0, noise, per_frame(np.sqrt(variances)), reuse=reuse)
