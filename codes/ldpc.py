"""The NR LDPC code as plain arrays, its range of sizes, and a test of whether it can be decoded at all.

An `LdpcCode` holds the graph and the order of its layers. Encoders and decoders need no other table of the standard.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from codes.decisions import tie_break_bits
from otfs_jit import Array, running_on, table

CORE_LAYERS = 4
PUNCTURED_COLUMNS = 2
MIN_INFO_BITS = 12
MAX_INFO_BITS = 8448
MAX_RATE = 0.95
LayerOrder = Literal["standard", "least-punctured"]
Sizes = tuple[int, int, int, int]
"""Kernels take a code's lifting size, information bits, first parity bit and length as this tuple."""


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


@dataclass(eq=False)
class LdpcCode:
    """A quasi-cyclic code. Check i of a layer reads bit (i + shift) mod z of each of its columns.

    The full word is the information bits, zero filler bits up to `info_columns` * z, then parity.
    What is sent skips the first 2 z bits and the filler, and ends after `length` bits.
    """

    info_bits: int
    length: int
    lifting: int
    shifts: Array
    """The base graph (layers, columns) holds each edge's shift, and -1 where there is no edge."""
    layer_order: LayerOrder = "standard"

    def __post_init__(self) -> None:
        self.info_columns = self.shifts.shape[1] - self.shifts.shape[0]
        self.first_parity = self.info_columns * self.lifting
        self.parity_sent = self.length + PUNCTURED_COLUMNS * self.lifting - self.info_bits
        self.layers = max(CORE_LAYERS, -(-self.parity_sent // self.lifting))  # A layer with no parity sent is useless.
        self.columns = self.info_columns + self.layers
        self.sizes: Sizes = self.lifting, self.info_bits, self.first_parity, self.length
        self.order = np.arange(self.layers)  # A decoder takes the layers in this order.
        if self.layer_order == "least-punctured":
            # A check says nothing while two of its bits are unknown, so those that need fewer of them go first.
            is_edge = self.shifts[: self.layers] >= 0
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
    def edge_bits(self) -> Array:
        """For each edge and each check of its layer, the index of the bit that it reads in the full word."""
        _, columns, shifts = self.edges
        z = self.lifting
        return (columns[:, None] * z + (shifts[:, None] + np.arange(z)) % z).astype(np.uint32)

    @cached_property
    def layer_bits(self) -> list[tuple[slice, Array]]:
        """Each layer's edges, and their `edge_bits`."""
        layers = itertools.starmap(slice, itertools.pairwise(self.edges[0].tolist()))
        return [(edges, self.edge_bits[edges].astype(np.intp)) for edges in layers]

    @cached_property
    def core_shift(self) -> int:
        """The rotation of the first parity column in the sum of the core layers, where all other parity cancels."""
        shifts, counts = np.unique(self.shifts[:CORE_LAYERS, self.info_columns], return_counts=True)
        return int(shifts[(counts == 1) & (shifts >= 0)][0])

    @cached_property
    def checks(self) -> Array:
        """The number of useful checks in each layer, in `order`: all of the core's, and those whose parity is sent."""
        sent = (self.parity_sent - self.order * self.lifting).clip(0, self.lifting)
        return np.where(self.order < CORE_LAYERS, self.lifting, sent)

    @cached_property
    def tie_break_bits(self) -> Array:
        """The hard decision on an LLR of 0 at each bit of the full word, counted from the last information bit."""
        return tie_break_bits(-self.info_bits, self.columns * self.lifting)

    @cached_property
    def sent_positions(self) -> Array:
        """The index of each transmitted bit in the full word."""
        kept = np.r_[: self.info_bits, self.first_parity : self.columns * self.lifting]
        return kept[PUNCTURED_COLUMNS * self.lifting :][: self.length]

    def full_words(self, sent: Array, filler: float) -> Array:
        """Put the values of transmitted bits (..., length) into full words, in which the unsent bits get zeros."""
        words = np.zeros_like(sent, shape=(*sent.shape[:-1], self.columns * self.lifting))
        words[..., self.info_bits : self.first_parity] = filler
        words[..., table(self.sent_positions)] = sent
        return words

    def decided_info(self, posteriors: Array) -> Array:
        """Return the hard decisions on the information bits, from the LLRs of full words."""
        llrs = posteriors[..., : self.info_bits]
        return np.where(llrs == 0, table(self.tie_break_bits)[: self.info_bits] > 0, llrs < 0)


@running_on(None)
def decodable(code: LdpcCode, received: Array | None = None) -> bool:
    """Say whether belief propagation finds every information bit if the `received` bits, by default all, are certain.

    A check gives a bit once it knows all its others. That stalls in short codes of high rate, which send too little
    to recover their punctured bits.
    """
    unknown = ~code.full_words(np.ones(code.length, bool) if received is None else received, filler=True)
    while unknown[: code.info_bits].any():
        before = np.count_nonzero(unknown)
        for _, bits in code.layer_bits:
            unknown[bits[:, unknown[bits].sum(axis=0) == 1]] = False
        if np.count_nonzero(unknown) == before:
            return False
    return True
