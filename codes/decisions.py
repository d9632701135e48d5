"""Hard decisions on LLRs, and a rounding of LLRs that keeps them.

Erasures and the decoder's finite steps both leave LLRs of exactly 0. If such a tie went to 0, the all-zero codeword
would decode better than any other, and silence would pass every parity check and CRC. So a parity check with a tied
bit fails, and the decision is a fixed bit that depends on the position.
"""

import functools

import numpy as np

from codes import LLR_LIMIT
from otfs_jit import Array


@functools.lru_cache(maxsize=64)
def tie_break_bits(start: int, count: int) -> Array:
    """Return `count` bits of the Thue-Morse sequence from `start` on. Even a short run of it is half ones.

    Bit i of the sequence is the parity of the number of ones in i.
    """
    folded = np.arange(start, start + count).astype(np.uint16)
    for shift in 8, 4, 2, 1:
        folded ^= folded >> shift
    return (folded & 1).astype(np.int8)


def rounded_output(steps: Array, extrinsic: bool) -> Array:
    """Round a decoder's output to whole steps. A posterior is never rounded to 0, since its sign is the decision."""
    return np.sign(steps) * np.rint(np.abs(steps)).clip(0 if extrinsic else 1, LLR_LIMIT)
