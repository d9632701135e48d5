"""The base graphs and lifting sizes of TS 38.212, and the code that they give for a size and a rate."""

import functools
from pathlib import Path

import numpy as np

from codes.ldpc import PUNCTURED_COLUMNS, LdpcCode
from otfs_jit import Array

MOST_BITS = {1: 8448, 2: 3840}
"""A codeword of each base graph holds at most so many information bits."""
_SHAPES = {1: (46, 68), 2: (42, 52)}
_LIFTING_SETS = {
    base << doublings: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}


@functools.cache
def _shift_table(graph: int) -> Array:
    """Load Table 5.3.2-2 or -3 as shifts (sets, layers, columns), with -1 where the base graph has a 0."""
    entries = np.loadtxt(Path(__file__).with_name(f"base_graph_{graph}.txt"), np.int16)
    table = np.full((8, *_SHAPES[graph]), -1, np.int16)
    table[:, entries[:, 0], entries[:, 1]] = entries[:, 2:].T
    return table


def base_graph(size: int, rate: float) -> int:
    """Choose the base graph for a transport block of this size and rate, by 6.2.2."""
    return 2 if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


def _lifting(info_bits: int, graph: int) -> int:
    """Choose the lifting size Z, by 5.2.2."""
    columns = 22 if graph == 1 else 10 if info_bits > 640 else 9 if info_bits > 560 else 8 if info_bits > 192 else 6
    return min(z for z in _LIFTING_SETS if columns * z >= info_bits)


@functools.lru_cache(maxsize=64)
def ldpc_code(info_bits: int, length: int, graph: int | None = None) -> LdpcCode:
    """Return the code that sends `length` bits, or the whole mother code if bits must be repeated."""
    if graph is None:
        graph = base_graph(info_bits, info_bits / length) if info_bits <= MOST_BITS[2] else 1
    z = _lifting(info_bits, graph)
    shifts = _shift_table(graph)[_LIFTING_SETS[z]]
    shifts = np.where(shifts < 0, shifts, shifts % z)
    buffer_size = info_bits + (len(shifts) - PUNCTURED_COLUMNS) * z  # It leaves out the filler bits.
    return LdpcCode(info_bits, min(length, buffer_size), z, shifts)
