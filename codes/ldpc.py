"""The NR LDPC code as plain arrays, its range of sizes, and a test of whether it can be decoded at all."""

from functools import cached_property
from typing import Literal

import numpy as np

from codes import ties
from otfs_jit import Array

CORE_LAYERS = 4
PUNCTURED_COLUMNS = 2
MIN_INFO_BITS = 12
MAX_INFO_BITS = 8448
MAX_RATE = 0.95
LayerOrder = Literal["standard", "least-punctured"]


def size_problem(info_bits: int, length: int) -> str | None:
    """Return the reason why no NR LDPC code has these sizes, or None if one does."""
    if info_bits / length > MAX_RATE:
        return f"the rate {info_bits}/{length} is above {MAX_RATE}"
    if not MIN_INFO_BITS <= info_bits <= MAX_INFO_BITS:
        return f"{info_bits} information bits are outside {MIN_INFO_BITS} to {MAX_INFO_BITS}"
    return None


def sionna_accepts(info_bits: int, length: int) -> bool:
    """Say whether Sionna has this code. It repeats no bits, so it stops at rate 1/5 on base graph 2, and 1/3 on 1."""
    rate = info_bits / length
    on_graph_2 = info_bits <= (3840 if rate <= 0.25 else 3824)
    return size_problem(info_bits, length) is None and rate >= (1 / 5 if on_graph_2 else 1 / 3)


def circular_buffer_size(info_bits: int, lifting: int, layers: int) -> int:
    """Return the length of the circular buffer: the mother code, less its punctured columns and its filler bits."""
    return info_bits + (layers - PUNCTURED_COLUMNS) * lifting


class LdpcCode:
    """A quasi-cyclic code. Check i of a layer reads bit (i + shift) mod z of each of its columns.

    The full word is the information bits, zero filler bits up to `info_columns` * z, then parity.
    What is sent skips the first 2 z bits and the filler, and ends after `length` bits.
    """

    def __init__(
        self, info_bits: int, length: int, lifting: int, shifts: Array, order: LayerOrder = "standard"
    ) -> None:
        self.info_bits = info_bits
        self.length = length
        self.lifting = lifting
        self.shifts = shifts  # (layers, columns) of the base graph; -1 where there is no edge
        self.info_columns = shifts.shape[1] - shifts.shape[0]
        self.buffer_size = circular_buffer_size(info_bits, lifting, len(shifts))
        self.parity_sent = length + PUNCTURED_COLUMNS * lifting - info_bits
        self.layers = max(CORE_LAYERS, -(-self.parity_sent // lifting))  # A layer with no parity sent is useless.
        self.columns = self.info_columns + self.layers
        first_parity = self.info_columns * lifting
        self.sizes = lifting, info_bits, first_parity, length  # for kernels
        self.order = np.arange(self.layers)  # A decoder takes the layers in this order.
        if order == "least-punctured":
            # A check says nothing while two of its bits are unknown, so those that need fewer of them go first.
            is_edge = shifts[: self.layers] >= 0
            self.order = np.lexsort((is_edge.sum(axis=1), is_edge[:, :PUNCTURED_COLUMNS].sum(axis=1)))

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        """The graph's edges: each layer's first edge, in `order`, then each edge's column and its shift.

        Columns that hold only filler bits are left out.
        """
        used = self.shifts[self.order, : self.columns] >= 0
        used[:, -(-self.info_bits // self.lifting) : self.info_columns] = False
        layer, column = np.nonzero(used)
        first = np.searchsorted(layer, np.arange(self.layers + 1))
        return first, np.ascontiguousarray(column), self.shifts[self.order[layer], column].astype(np.int64)

    @cached_property
    def checks(self) -> Array:
        """The number of useful checks in each layer, in `order`: all of the core's, and those whose parity is sent."""
        sent = (self.parity_sent - self.order * self.lifting).clip(0, self.lifting)
        return np.where(self.order < CORE_LAYERS, self.lifting, sent)

    @cached_property
    def tie_break_bits(self) -> Array:
        """The hard decision on an LLR of 0 at each bit of the full word, counted from the last information bit."""
        return ties.tie_break_bits(-self.info_bits, self.columns * self.lifting)

    @cached_property
    def sent_positions(self) -> Array:
        """The index of each transmitted bit in the full word."""
        kept = np.r_[: self.info_bits, self.info_columns * self.lifting : self.columns * self.lifting]
        return kept[PUNCTURED_COLUMNS * self.lifting :][: self.length]


def decodable(code: LdpcCode, received: Array | None = None) -> bool:
    """Say whether belief propagation finds every information bit if the `received` bits, by default all, are certain.

    A check gives a bit once it knows all its others. That stalls in short codes of high rate, which send too little
    to recover their punctured bits.
    """
    z = code.lifting
    first, columns, shifts = code.edges
    unknown = np.ones(code.columns * z, bool)
    unknown[code.info_bits : code.info_columns * z] = False
    unknown[code.sent_positions if received is None else code.sent_positions[received]] = False
    layers = np.split(columns[:, None] * z + (shifts[:, None] + np.arange(z)) % z, first[1:-1])
    while unknown[: code.info_bits].any():
        before = np.count_nonzero(unknown)
        for bits in layers:
            unknown[bits[:, unknown[bits].sum(axis=0) == 1]] = False
        if np.count_nonzero(unknown) == before:
            return False
    return True
