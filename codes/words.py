"""Kernel helpers that move bits or LLRs between the sent codeword and the full word."""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from codes.registers import element
from otfs_jit.compiler import inline
from otfs_jit.memory import Array

Sizes = tuple[int, int, int, int]


@intrinsic
def copy_bytes(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """Copy `count` bytes between C-contiguous arrays, at flat indices. The two runs must not overlap."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        ends = (element(context, builder, sig.args[i], args[i], args[i + 1]) for i in (0, 2))
        cgutils.raw_memcpy(builder, *ends, args[4], 1)

    return types.void(target, types.intp, source, types.intp, types.intp), codegen


@inline
def puncture(word: Array, sent: Array, at: int, sizes: Sizes) -> None:
    z, info_bits, first_parity, length = sizes
    systematic = info_bits - 2 * z
    copy_bytes(sent, at, word, 2 * z, systematic)
    copy_bytes(sent, at + systematic, word, first_parity, length - systematic)


@inline
def depuncture(word: Array, sent: Array, at: int, sizes: Sizes) -> None:
    """The reverse of `puncture`. Places that are not sent keep their values."""
    z, info_bits, first_parity, length = sizes
    systematic = info_bits - 2 * z
    copy_bytes(word, 2 * z, sent, at, systematic)
    copy_bytes(word, first_parity, sent, at + systematic, length - systematic)
