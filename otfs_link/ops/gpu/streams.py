"""The noise of `ops/streams.py`."""

import math

import numpy as np
import triton
import triton.language as tl

from otfs_jit import Array, empty
from otfs_jit.gpu import Tile, launch, put
from otfs_link.ops.streams import FIRST_FACTOR, GAMMA, SECOND_FACTOR, unit_noise

_TILE = tl.constexpr(1024)
_GAMMA, _FIRST_FACTOR, _SECOND_FACTOR = (tl.constexpr(each % 2**64) for each in (GAMMA, FIRST_FACTOR, SECOND_FACTOR))
_PI = tl.constexpr(math.pi)


@triton.jit
def _word_of(key: Tile, index: Tile) -> Tile:
    word = key.to(tl.uint64) + (index + 1).to(tl.uint64) * _GAMMA
    word = (word ^ word >> 30) * _FIRST_FACTOR
    word = (word ^ word >> 27) * _SECOND_FACTOR
    return (word ^ word >> 31).to(tl.int64)


@triton.jit
def _noise(noise: Tile, keys: Tile, count: Tile) -> None:
    tiles = tl.cdiv(count, _TILE)
    frame, index = tl.program_id(0).to(tl.int64) // tiles, tl.program_id(0) % tiles * _TILE + tl.arange(0, _TILE)
    word = _word_of(tl.load(keys + frame), index)
    radius = tl.sqrt(-tl.log(((word & 0x7FFFFFFF).to(tl.float32) + 0.5) * 2.0**-31))
    angle = ((word >> 32).to(tl.float32) + 0.5) * (_PI * 2.0**-31)
    put(noise, frame * count + index, radius * tl.cos(angle), radius * tl.sin(angle), index < count)


@unit_noise.on_gpu
def _(keys: Array, shape: tuple[int, ...]) -> Array:
    noise, count = empty((keys.size, *shape), np.complex64), math.prod(shape)
    launch(_noise, keys.size * triton.cdiv(count, _TILE.value), [noise], keys, count)
    return noise
