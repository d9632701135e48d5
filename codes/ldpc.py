"""The NR LDPC code as plain arrays, and the sizes that it has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codes import ties
from otfs_jit.memory import Array

CORE_LAYERS = 4
PUNCTURED_COLUMNS = 2
MIN_INFO_BITS, MAX_INFO_BITS = 12, 8448
MAX_RATE = 0.95


def refusal(info_bits: int, length: int) -> str | None:
    """Why there is no such code, or None."""
    if info_bits / length > MAX_RATE:
        return f"the rate {info_bits}/{length} is above {MAX_RATE}"
    if not MIN_INFO_BITS <= info_bits <= MAX_INFO_BITS:
        return f"{info_bits} information bits are outside {MIN_INFO_BITS} to {MAX_INFO_BITS}"
    return None


def sionna_accepts(info_bits: int, length: int) -> bool:
    """Sionna repeats no bits, so it stops at rate 1/5 on base graph 2, and at 1/3 on base graph 1."""
    rate = info_bits / length
    on_graph_2 = info_bits <= (3840 if rate <= 0.25 else 3824)
    return refusal(info_bits, length) is None and rate >= (1 / 5 if on_graph_2 else 1 / 3)


def ring_size(info_bits: int, lifting: int, layers: int) -> int:
    """The bits of the circular buffer: the mother code, less its punctured columns and its filler."""
    return info_bits + (layers - PUNCTURED_COLUMNS) * lifting


@dataclass(frozen=True, eq=False)
class LdpcCode:
    """A quasi-cyclic code. Check i of a layer reads bit (i + shift) mod z of each of its columns.

    The full word is the information bits, zero filler bits up to `info_columns` * z, then parity.
    What is sent skips the first 2 z bits and the filler, and ends after `length` bits.
    """

    info_bits: int
    length: int
    lifting: int
    shifts: Array
    """(layers, columns) of the base graph; -1 where there is no edge."""

    @property
    def info_columns(self) -> int:
        return self.shifts.shape[1] - self.shifts.shape[0]

    @property
    def ring(self) -> int:
        return ring_size(self.info_bits, self.lifting, len(self.shifts))

    @property
    def parity_sent(self) -> int:
        return self.length + PUNCTURED_COLUMNS * self.lifting - self.info_bits

    @property
    def layers(self) -> int:
        """The layers that matter: one whose own parity bits are never sent says nothing."""
        return max(CORE_LAYERS, -(-self.parity_sent // self.lifting))

    @property
    def columns(self) -> int:
        return self.info_columns + self.layers

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        """Each layer's first edge, then each edge's column and shift. Columns of filler alone are left out."""
        used = self.shifts[: self.layers, : self.columns] >= 0
        used[:, -(-self.info_bits // self.lifting) : self.info_columns] = False
        layer, column = np.nonzero(used)
        first = np.searchsorted(layer, np.arange(self.layers + 1))
        return first, np.ascontiguousarray(column), self.shifts[layer, column].astype(np.int64)

    @cached_property
    def sizes(self) -> tuple[int, int, int, int]:
        """For kernels: z, the information bits, the place of the first parity bit, the length."""
        return self.lifting, self.info_bits, self.info_columns * self.lifting, self.length

    @cached_property
    def coins(self) -> Array:
        """What a tie decides in each place of the full word. They count from the last information bit."""
        return ties.coins(-self.info_bits, self.columns * self.lifting)

    @cached_property
    def sent_positions(self) -> Array:
        """Where each sent bit lies in the full word."""
        kept = np.r_[: self.info_bits, self.info_columns * self.lifting : self.columns * self.lifting]
        return kept[PUNCTURED_COLUMNS * self.lifting :][: self.length]
