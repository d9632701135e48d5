"""The compiled layered LDPC decoder."""

from typing import Literal

import numpy as np

from codes.fixed_point import decode_words
from codes.ldpc import LayerOrder, LdpcCode
from codes.registers import WIDTH
from codes.sum_product import SumProduct
from codes.workspace import LARGEST_PAIRED, Rule, column_stride, message_count, workspace
from otfs_jit import Array, empty

CheckRule = Literal["min-star", "min-sum", "offset-min-sum", "normalised-min-sum", "sum-product"]
_RULES = {
    "min-star": Rule(np.int8, boldness=1.0),
    "min-sum": Rule(np.int16, boldness=0.6),
    "offset-min-sum": Rule(np.int16, boldness=0.8, offset=13),
    "normalised-min-sum": Rule(np.int16, boldness=0.65, shift=2),
}


class _FixedPoint:
    def __init__(self, code: LdpcCode, iterations: int, rule: Rule, give_up: bool) -> None:
        self._code = code
        self._iterations = iterations
        self._rule = rule
        self._give_up = give_up
        self._spare: dict[int, list[tuple[Array, Array, Array]]] = {1: [], 2: []}

    def new_messages(self, codewords: int) -> Array:
        sums = (
            (self._code.columns * column_stride(self._code) + WIDTH) * 2 // np.dtype(self._rule.message_type).itemsize
        )
        return empty((codewords, message_count(self._code, 1) + sums), self._rule.message_type)

    def decode(
        self, llrs: Array, solved: Array, info: Array, output: Array, extrinsic: bool, kept: Array | None, resume: bool
    ) -> int:
        slots = 2 if kept is None and solved.size > 1 and self._code.lifting <= LARGEST_PAIRED else 1
        try:
            work, messages, sums = taken = self._spare[slots].pop()
        except IndexError:  # the first call, or other threads hold them all
            work = workspace(self._code, slots, self._rule)
            messages = work["messages"][:, : message_count(self._code, slots)]
            taken = work, messages, (sums := messages.view(np.int16))
        if kept is not None:
            messages = kept
            sums = kept.view(np.int16)
        spent: int = decode_words(
            llrs, solved, info, output, work, messages, sums, self._iterations, self._give_up, extrinsic, resume
        )
        self._spare[slots].append(taken)
        return spent


class Decoder:
    """Several threads may share one. A codeword's result does not depend on the others of a call, nor on the machine.

    With `give_up`, the fixed-point rules stop early on a codeword that will not be solved. Sum-product never does.
    """

    def __init__(
        self, code: LdpcCode, iterations: int, rule: CheckRule = "min-star", order: LayerOrder = "standard", *,
        give_up: bool = True,
    ) -> None:  # fmt: skip
        if order != "standard":
            code = LdpcCode(code.info_bits, code.length, code.lifting, code.shifts, order)
        self._inner = (
            SumProduct(code, iterations)
            if rule == "sum-product"
            else _FixedPoint(code, iterations, _RULES[rule], give_up)
        )

    def new_messages(self, codewords: int) -> Array:
        """Room for check-to-bit messages that `decode` keeps from one call to the next."""
        return self._inner.new_messages(codewords)

    def decode(
        self, llrs: Array, solved: Array, info: Array, output: Array, *,
        extrinsic: bool = False, messages: Array | None = None, resume: bool = False,
    ) -> int:  # fmt: skip
        """Decode the codewords that are not yet `solved`, and mark those that pass the parity check.

        `llrs` and `output` are flat int8 arrays that start with codewords * n values. `output` gets the
        posterior LLRs, or with `extrinsic` what the code adds to the input, which is certainty for a solved
        codeword. `info` (codewords, k) gets the bits. With `resume`, decoding goes on from `messages`.
        Returns the iterations run over all codewords.
        """
        if len(messages) < solved.size if messages is not None else resume:
            raise ValueError(f"messages must have room for each of the {solved.size} codewords")
        return self._inner.decode(llrs, solved, info, output, extrinsic, messages, resume)
