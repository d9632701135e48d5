"""A study's interleaver on plain arrays."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from codes import interleavers
from otfs_jit.memory import Array
from otfs_link.checks import whole_number
from otfs_link.coding.arrays import numbers, one_of
from otfs_link.limits import MAX_FRAME_SAMPLES

_MAX_LENGTH = 40 * MAX_FRAME_SAMPLES  # 1024-QAM on four antennas


class Interleaver:
    """The permutation that a study applies to a frame of `length` bits: output i is input `permutation[i]`.

    `"row-column"` writes rows of `depth` and reads by columns.

    >>> Interleaver(6, "row-column", depth=3).interleave([10, 11, 12, 13, 14, 15])
    array([10, 13, 11, 14, 12, 15])
    """

    def __init__(
        self, length: int, kind: Literal["random", "row-column"] = "random", *, depth: int | None = None
    ) -> None:
        length = whole_number("length", length, 1, _MAX_LENGTH)
        if one_of("kind", kind, ("random", "row-column")) == "row-column":
            order = interleavers.row_column_permutation(length, whole_number("depth", depth, 1, MAX_FRAME_SAMPLES))
        elif depth is None:
            order = interleavers.random_permutation(length)
        else:
            raise ValueError('depth applies only to kind="row-column"')
        self._order, self._inverse = order.astype(np.intp), np.empty(length, np.intp)
        self._inverse[self._order] = np.arange(length)

    @property
    def length(self) -> int:
        return self._order.size

    @property
    def permutation(self) -> Array:
        return self._order.copy()

    def interleave(self, x: ArrayLike) -> Array:
        """Bits, LLRs or any numbers (..., length). The shape and dtype stay."""
        return numbers("x", x, self.length).take(self._order, axis=-1)

    def deinterleave(self, x: ArrayLike) -> Array:
        """The reverse of `interleave`."""
        return numbers("x", x, self.length).take(self._inverse, axis=-1)
