"""Kernel helpers that move bits or LLRs between the sent codeword and the full word."""

from otfs_jit.compiler import inline
from otfs_jit.memory import LINE_BYTES, Array, load_line, store

Sizes = tuple[int, int, int, int]


@inline
def copy_bytes(target: Array, to: int, source: Array, start: int, count: int) -> None:
    """Copy exactly `count` bytes between flat arrays."""
    if count < LINE_BYTES:
        for i in range(count):
            target[to + i] = source[start + i]
        return
    last = count - LINE_BYTES
    for i in range(0, last, LINE_BYTES):
        store(target, to + i, load_line(source, start + i))
    store(target, to + last, load_line(source, start + last))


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
