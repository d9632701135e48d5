"""A study's interleaver on plain arrays."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from codes import interleavers
from otfs_jit import Array
from otfs_link.base.checks import number_array, one_of, whole_number
from otfs_link.base.limits import MAX_FRAME_BITS, MAX_FRAME_SAMPLES
from otfs_link.phy.modulation.points import bits_of

Kind = Literal["random", "row-column", "symbol"]


class Interleaver:
    """The permutation that a study applies to a frame of `length` bits: output i is input `permutation[i]`.

    `"row-column"` writes rows of `depth` and reads by columns. `"symbol"` applies the bit interleaver of TS 38.212
    5.4.2.2 for `qam` to each codeword, by default one of the whole length, and then shuffles whole symbols.

    >>> Interleaver(6, "row-column", depth=3).interleave([10, 11, 12, 13, 14, 15])
    array([10, 13, 11, 14, 12, 15])
    """

    def __init__(
        self, length: int, kind: Kind = "random", *,
        depth: int | None = None, qam: int | None = None, codeword_length: int | None = None,
    ) -> None:  # fmt: skip
        self.length = length = whole_number("length", length, 1, MAX_FRAME_BITS)
        kind = one_of("kind", kind, get_args(Kind))
        if kind != "row-column" and depth is not None:
            raise ValueError('depth applies only to kind="row-column"')
        if kind != "symbol" and (qam is not None or codeword_length is not None):
            raise ValueError('qam and codeword_length apply only to kind="symbol"')
        if kind == "row-column":
            order = interleavers.row_column_permutation(length, whole_number("depth", depth, 1, MAX_FRAME_SAMPLES))
        elif kind == "symbol":
            qam_bits = bits_of(qam)
            if length % qam_bits:
                raise ValueError(f"length must be a multiple of {qam_bits}, the bits of a symbol, not {length}")
            word = length if codeword_length is None else whole_number("codeword_length", codeword_length, 1, length)
            order = interleavers.symbol_permutation(length, word, qam_bits)
        else:
            order = interleavers.random_permutation(length)
        self._order = order.astype(np.intp)
        self._inverse = interleavers.deinterleaved(np.arange(length), order)

    @property
    def permutation(self) -> Array:
        return self._order.copy()

    def interleave(self, x: ArrayLike) -> Array:
        """Interleave bits, LLRs or any numbers (..., length). The shape and the dtype stay the same."""
        return number_array("x", x, self.length).take(self._order, axis=-1)

    def deinterleave(self, x: ArrayLike) -> Array:
        """Undo `interleave`."""
        return number_array("x", x, self.length).take(self._inverse, axis=-1)
