"""The NR LDPC encoder."""

import functools
import operator
from dataclasses import dataclass

import numpy as np

from codes.ldpc import CORE_LAYERS, LdpcCode, Sizes
from codes.rate_matching import puncture
from otfs_jit import LINE_BYTES, Array, Operation, inline, kernel, load_line, store, table
from otfs_jit.memory import copy_bytes


@dataclass(frozen=True)
class Encoder:
    """The systematic encoder of TS 38.212 5.3.2, which solves H c = 0 for the parity columns, one after another."""

    code: LdpcCode

    def encode(self, info: Array, sent: Array) -> None:
        """Encode `info` (..., k) into `sent` (..., n). Both are contiguous int8.

        The code is linear, so each of the eight bits of a byte may belong to a codeword of its own.
        """
        encode_words(self.code, info.reshape(-1, self.code.info_bits), sent.reshape(-1, self.code.length))


@Operation
def encode_words(code: LdpcCode, info: Array, sent: Array) -> None:
    """Each layer ends in a parity column, which is the sum of its other columns, and so follows from those before.

    The first follows from the sum of the four core layers, in which all other parity cancels.
    """
    z = code.lifting
    word = np.zeros_like(info, shape=(len(info), code.columns * z))
    word[:, : code.info_bits] = info
    sums = (np.bitwise_xor.reduce(word[:, table(bits)], axis=1) for _, bits in code.layer_bits[:CORE_LAYERS])
    word[:, code.first_parity : code.first_parity + z] = np.roll(
        functools.reduce(operator.xor, sums), code.core_shift, 1
    )
    for _, bits in code.layer_bits[: CORE_LAYERS - 1] + code.layer_bits[CORE_LAYERS:]:
        word[:, bits[-1, 0] : bits[-1, 0] + z] = np.bitwise_xor.reduce(word[:, table(bits)], axis=1)
    sent[:] = word[:, table(code.sent_positions)]


@inline
def _double(word: Array, doubled: Array, column: int, z: int) -> None:
    """Hold a column twice in a row, so that any rotation of it is one run of memory."""
    copy_bytes(doubled, 2 * z * column, word, z * column, z)
    copy_bytes(doubled, 2 * z * column + z, word, z * column, z)


@inline
def _sum_edges(
    word: Array, doubled: Array, target: int, z: int, columns: Array, shifts: Array, start: int, stop: int
) -> None:
    """Set column `target` to the sum of the rotated columns to its left, over the edges from `start` to `stop`."""
    for i in range(0, z, LINE_BYTES):
        parity = load_line(word, 0) & 0
        for edge in range(start, stop):
            if columns[edge] < target:
                parity ^= load_line(doubled, 2 * z * columns[edge] + shifts[edge] + i)
        store(word, z * target + i, parity)
    _double(word, doubled, target, z)


@kernel
def _encode(
    info: Array, sent: Array, first: Array, columns: Array, shifts: Array, sizes: Sizes, core_shift: int,
    word: Array, doubled: Array,
) -> None:  # fmt: skip
    z, k, first_parity, length = sizes
    core = first_parity // z
    for codeword in range(info.size // k):
        copy_bytes(word, 0, info, codeword * k, k)
        for column in range(core):
            _double(word, doubled, column, z)
        _sum_edges(word, doubled, core, z, columns, shifts, 0, first[CORE_LAYERS])
        copy_bytes(word, z * core, doubled, 2 * z * core + z - core_shift, z)
        _double(word, doubled, core, z)
        for layer in range(first.size - 1):
            if layer != CORE_LAYERS - 1:  # Each of the other layers ends in a new column, which is not shifted.
                stop = first[layer + 1]
                _sum_edges(word, doubled, columns[stop - 1], z, columns, shifts, first[layer], stop)
        puncture(word, sent, codeword * length, sizes)


@encode_words.on_cpu
def _(code: LdpcCode, info: Array, sent: Array) -> None:
    word = np.zeros(code.columns * code.lifting + LINE_BYTES, np.int8)
    doubled = np.empty(code.columns * 2 * code.lifting + LINE_BYTES, np.int8)
    _encode(info.reshape(-1), sent.reshape(-1), *code.edges, code.sizes, code.core_shift, word, doubled)
