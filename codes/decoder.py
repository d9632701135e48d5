"""The compiled layered LDPC decoder, and its loop over codewords, iterations and layers."""

from dataclasses import replace
from typing import Literal

import numpy as np

from codes import sum_product
from codes.fixed_point import (
    add_soft_syndrome,
    clear_messages,
    failed_parity_checks,
    keep_sums,
    start_word,
    store_word,
    terminates_early,
)
from codes.layers import update_layer
from codes.ldpc import LayerOrder, LdpcCode
from codes.rate_matching import depuncture, puncture
from codes.registers import WIDTH, holds_bytes, item
from codes.workspace import LARGEST_PAIRED, RULES, column_stride, workspace
from otfs_jit import Array, empty, kernel, round_up
from otfs_jit.memory import copy_bytes

CheckRule = Literal["min-star", "min-sum", "offset-min-sum", "normalised-min-sum", "sum-product"]
_FIRST_TERMINATION_TEST = 4  # From this iteration on, every second one tests for early termination.


class Decoder:
    """The layered belief-propagation decoder of an NR LDPC code, with a choice of check-node rules.

    Several threads may share one. A codeword's result depends neither on the others of a call, nor on the machine. With
    `early_termination`, the fixed-point rules stop on a codeword that will not converge. Sum-product never does.
    """

    def __init__(
        self, code: LdpcCode, iterations: int, rule: CheckRule = "min-star", order: LayerOrder = "standard", *,
        early_termination: bool = True,
    ) -> None:  # fmt: skip
        self.code = replace(code, layer_order=order)
        self.iterations = iterations
        self.rule = rule
        self.early_termination = early_termination
        # Each call borrows a workspace with one slot or two, so that threads never share one.
        self._idle_workspaces: dict[int, list[tuple[Array, Array]]] = {1: [], 2: []}

    def _message_count(self, slots: int) -> int:
        return self.code.edges[1].size * round_up(slots * self.code.lifting, WIDTH)

    def new_messages(self, codewords: int) -> Array:
        """Allocate the check-to-bit messages that `decode` keeps from one call to the next."""
        if self.rule == "sum-product":
            return sum_product.new_messages(self.code, codewords)
        kind = np.dtype(RULES[self.rule].message_type)
        sum_bytes = 2 * (self.code.columns * column_stride(self.code) + WIDTH)
        return empty((codewords, self._message_count(1) + sum_bytes // kind.itemsize), kind)

    def decode(
        self, llrs: Array, solved: Array, info: Array, output: Array, *,
        extrinsic: bool = False, messages: Array | None = None, resume: bool = False,
    ) -> int:  # fmt: skip
        """Decode the codewords that are not yet `solved`, mark those that pass, and count the iterations of them all.

        `llrs` and `output` are contiguous int8 with n values for each codeword. `output` gets the posterior LLRs, or
        with `extrinsic` what the code adds to the input, which is certainty for a solved codeword. `info`
        (codewords, k) gets the bits. With `resume`, decoding goes on from `messages`.
        """
        if (resume and messages is None) or (messages is not None and len(messages) < solved.size):
            raise ValueError(f"messages must have room for each of the {solved.size} codewords")
        code = self.code
        if self.rule == "sum-product":
            return sum_product.decode(code, llrs, solved, info, output, messages, self.iterations, extrinsic, resume)
        slots = 2 if messages is None and solved.size > 1 and code.lifting <= LARGEST_PAIRED else 1
        try:
            work, own_messages = self._idle_workspaces[slots].pop()
        except IndexError:  # This is the first call, or other threads hold every workspace.
            work = workspace(code, slots, RULES[self.rule])
            own_messages = work["messages"][:, : self._message_count(slots)]
        kept = own_messages if messages is None else messages
        total_iterations: int = decode_words(
            llrs.ravel(), solved, info, output.ravel(), work, kept, kept.view(np.int16),
            self.iterations, self.early_termination, extrinsic, resume,
        )  # fmt: skip
        self._idle_workspaces[slots].append((work, own_messages))
        return total_iterations


@kernel
def decode_words(
    llrs: Array, solved: Array, info: Array, output: Array, workspace: Array, kept: Array, kept_sums: Array,
    iterations: int, early_termination: bool, extrinsic: bool, resume: bool,
) -> int:  # fmt: skip
    """Decode every codeword that is not yet `solved`, and return the number of iterations.

    Each slot takes the next codeword as soon as it is done with one. `busy` has a bit for each slot.

    `kept` has one row of messages for all codewords, or, with one slot, a row for each. That row ends with the sums of
    the messages, and `kept_sums` is the same memory as 16-bit numbers.
    """
    work = workspace[0]
    sizes = _, k, _, length = item(work.sizes, 0), item(work.sizes, 1), item(work.sizes, 2), item(work.sizes, 3)
    first_sum = item(work.first, work.layers) * work.vectors * WIDTH >> holds_bytes(kept)
    # The standard's first layer reads both punctured columns, so it is `idle` in the first iteration. Skipping it
    # leaves its messages blank, and two vectors of those are enough to spare clearing all others.
    skipped = 1 if work.idle and work.slots == 1 and work.vectors > 1 and kept_sums.shape[1] == first_sum else 0
    waiting = total_iterations = row = busy = 0
    while True:
        testing = 0
        before = busy
        for slot in range(work.slots):
            while waiting < solved.size and item(solved, waiting):
                waiting += 1
            if not busy >> slot & 1 and waiting < solved.size:
                work.codeword[slot] = waiting
                work.iteration[slot] = 0
                row = waiting if len(kept) > 1 else 0
                depuncture(work.word, llrs, waiting * length, sizes)
                start_word(slot, work, sizes, kept_sums[row][first_sum:], resume, skipped)
                waiting = waiting + 1
                busy = busy | 1 << slot
            work.iteration[slot] = iteration = item(work.iteration, slot) + 1
            is_due = iteration >= _FIRST_TERMINATION_TEST and iteration & 1 == 0
            testing |= (early_termination and is_due) << slot
        if not busy:
            return total_iterations
        messages = kept[row]
        fresh = skipped if busy != before else 0
        if busy != before and not resume:
            clear_messages(work, messages, busy ^ before, 1 if skipped else work.layers)
        for layer in range(fresh, work.layers):
            update_layer(layer, work, messages, fresh > 0)
            if testing & busy:
                add_soft_syndrome(layer, work)
        failing = failed_parity_checks(work, busy)
        for slot in range(work.slots):
            codeword = item(work.codeword, slot)
            iteration = item(work.iteration, slot)
            passed = not failing >> slot & 1
            if busy >> slot & 1 and (
                passed
                or iteration >= iterations
                or (testing >> slot & 1 and terminates_early(slot, work, iteration, iterations))
            ):
                if extrinsic and not passed:
                    depuncture(work.word, llrs, codeword * length, sizes)
                store_word(slot, work, sizes, extrinsic, passed)
                copy_bytes(info, codeword * k, work.bits, 0, k)
                puncture(work.llrs, output, codeword * length, sizes)
                keep_sums(work, kept_sums[row][first_sum:])
                solved[codeword] = passed
                total_iterations = total_iterations + iteration
                busy = busy ^ 1 << slot
