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
    "min-star": Rule(np.int8, termination_threshold=1.0),
    "min-sum": Rule(np.int16, termination_threshold=0.6),
    "offset-min-sum": Rule(np.int16, termination_threshold=0.8, offset=13),
    "normalised-min-sum": Rule(np.int16, termination_threshold=0.65, shift=2),
}


class _FixedPoint:
    """The min-star and min-sum decoders. Each call borrows a workspace, so that threads can share a decoder."""

    def __init__(self, code: LdpcCode, iterations: int, rule: Rule, early_termination: bool) -> None:
        self._code = code
        self._iterations = iterations
        self._rule = rule
        self._early_termination = early_termination
        self._free_workspaces: dict[int, list[Array]] = {1: [], 2: []}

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
            work = self._free_workspaces[slots].pop()
        except IndexError:  # This is the first call, or other threads hold every workspace.
            work = workspace(self._code, slots, self._rule)
        messages = work["messages"][:, : message_count(self._code, slots)] if kept is None else kept
        sums = messages.view(np.int16)
        spent: int = decode_words(
            llrs,
            solved,
            info,
            output,
            work,
            messages,
            sums,
            self._iterations,
            self._early_termination,
            extrinsic,
            resume,
        )
        self._free_workspaces[slots].append(work)
        return spent


class Decoder:
    """The layered belief-propagation decoder of an NR LDPC code, with a choice of check-node rules.

    Several threads may share one. A codeword's result depends neither on the others of a call, nor on the machine. With
    `early_termination`, the fixed-point rules stop on a codeword that will not converge. Sum-product never does.
    """

    def __init__(
        self, code: LdpcCode, iterations: int, rule: CheckRule = "min-star", order: LayerOrder = "standard", *,
        early_termination: bool = True,
    ) -> None:  # fmt: skip
        if order != "standard":
            code = LdpcCode(code.info_bits, code.length, code.lifting, code.shifts, order)
        self._inner = (
            SumProduct(code, iterations)
            if rule == "sum-product"
            else _FixedPoint(code, iterations, _RULES[rule], early_termination)
        )

    def new_messages(self, codewords: int) -> Array:
        """Allocate the check-to-bit messages that `decode` keeps from one call to the next."""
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
        if (resume and messages is None) or (messages is not None and len(messages) < solved.size):
            raise ValueError(f"messages must have room for each of the {solved.size} codewords")
        return self._inner.decode(llrs, solved, info, output, extrinsic, messages, resume)
