"""Hard decisions on LLRs of exactly 0, which erasures and the decoder's finite steps both leave.

If such a tie went to 0, the all-zero codeword would decode better than any other, and silence would pass every parity
check and CRC. So a parity check with a tied bit fails, and the bit is decided by a fixed coin of its place.
"""

import functools

import numpy as np

from codes import LLR_LIMIT
from otfs_jit import Array, empty


@functools.lru_cache(maxsize=64)
def coins(start: int, count: int) -> Array:
    """The Thue-Morse sequence from `start` on: the parity of each place's ones. Even a short run of it is half ones."""
    folded = np.arange(start, start + count).astype(np.uint16)
    for shift in 8, 4, 2, 1:
        folded ^= folded >> shift
    return (folded & 1).astype(np.int8)


def hard_bits(llrs: Array, coins: Array) -> Array:
    return np.where(llrs == 0, coins, llrs < 0)


def rounded_output(steps: Array, extrinsic: bool) -> Array:
    """A decoder's output, in whole steps. A posterior is never rounded to a tie, since its sign is the decision."""
    return np.sign(steps) * np.rint(np.abs(steps)).clip(0 if extrinsic else 1, LLR_LIMIT)


def untied(frames: Array) -> Array:
    """Frames of int8 LLRs to values that are negative where the hard decision is 1."""
    tosses = coins(0, frames[0].size).reshape(frames.shape[1:])
    return np.subtract(frames, tosses, out=empty(frames.shape, np.int8))
