"""The layered belief-propagation decoder of the NR LDPC code (Hocevar, 2004), stated plainly and then compiled."""

from dataclasses import replace
from typing import Any

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS, sum_product
from codes.check_rules import (
    BYTE_LIMIT,
    CERTAIN,
    FIRST_TERMINATION_TEST,
    RULES,
    CheckRule,
    Rule,
    least_agreement,
    message_sizes,
    sum_product_sizes,
    will_not_converge,
)
from codes.decisions import rounded_output
from codes.fixed_point import decode_slots
from codes.ldpc import LayerOrder, LdpcCode
from codes.registers import WIDTH
from codes.workspace import LARGEST_PAIRED, column_stride, workspace
from otfs_jit import Array, Operation, empty, round_up, table, to_host

_CERTAIN_LLR = np.int8(LLR_LIMIT)


class Decoder:
    """The decoder of one code, with a choice of check-node rules.

    Several threads may share one. A codeword's result depends neither on the others of a call, nor on the machine. With
    `early_termination`, the fixed-point rules stop on a codeword that will not converge. Sum-product never does.
    """

    def __init__(
        self, code: LdpcCode, iterations: int, rule: CheckRule = "min-star", order: LayerOrder = "standard", *,
        early_termination: bool = True,
    ) -> None:  # fmt: skip
        self.code = replace(code, layer_order=order)
        self.iterations = iterations
        self.rule = RULES.get(rule)
        """It is None for sum-product."""
        self.early_termination = early_termination
        # Each call of the kernel borrows a workspace with one slot or two, so that threads never share one.
        self.idle_workspaces: dict[int, list[tuple[Array, Array]]] = {1: [], 2: []}

    def tests_termination(self, iteration: int) -> bool:
        return self.early_termination and iteration >= FIRST_TERMINATION_TEST and iteration % 2 == 0

    def decode(
        self, llrs: Array, solved: Array, info: Array, output: Array, *,
        extrinsic: bool = False, messages: Array | None = None, resume: bool = False,
    ) -> int:  # fmt: skip
        """Decode the codewords that are not yet `solved`, mark those that pass, and count the iterations of them all.

        `llrs` and `output` are contiguous int8 with n values for each codeword. `output` gets the posterior LLRs, or
        with `extrinsic` what the code adds to the input, which is certainty for a solved codeword. `info`
        (codewords, k) gets the bits. With `resume`, decoding goes on from `messages`, which `new_messages` makes.
        """
        if (resume and messages is None) or (messages is not None and len(messages) < solved.size):
            raise ValueError(f"messages must have room for each of the {solved.size} codewords")
        return decode_words(self, llrs, solved, info, output, messages, extrinsic, resume)


@Operation
def new_messages(decoder: Decoder, codewords: int) -> Array:
    """Room for each codeword's check-to-bit messages. A last entry says whether they are in coarse steps."""
    return empty(
        (codewords, decoder.code.edge_bits.size + 1), decoder.rule.message_type if decoder.rule else np.float32
    )


def _in_steps(llrs: Array, rule: Rule | None, coarse: Array) -> Array:
    """Convert int8 LLRs to the steps of a rule."""
    if rule is None:
        return llrs.astype(np.float32) / LLR_STEPS
    wide = llrs.astype(np.int16)
    if not rule.is_min_star:
        return wide << 2
    return np.where(coarse > 0, wide + (wide >> 1 & 1) >> 1, wide.clip(-BYTE_LIMIT, BYTE_LIMIT))


def _as_llrs(values: Array, rule: Rule | None, coarse: Array, extrinsic: bool) -> Array:
    """Convert back. Rounding away from zero keeps the sign."""
    if rule is None:
        return rounded_output(values * LLR_STEPS, extrinsic).astype(np.int8)
    llrs = values << coarse if rule.is_min_star else np.where(values < 0, values, values + 3) >> 2
    return llrs.clip(-LLR_LIMIT, LLR_LIMIT).astype(np.int8)


def _iterate(
    decoder: Decoder, posteriors: Array, messages: Array, coarse: Array, iteration: int
) -> tuple[Array, Array]:
    """Update all layers in place. Say which codewords then pass their checks, and which will not converge."""
    code, rule = decoder.code, decoder.rule
    signed: Any = 0
    unsigned: Any = 0
    for (edges, bits), checks in zip(code.layer_bits, code.checks.tolist(), strict=True):
        inputs = posteriors[:, table(bits)] - messages[:, edges]
        is_odd = (inputs < 0).sum(axis=1, keepdims=True) % 2 > 0
        sizes, usual = message_sizes(inputs, rule, coarse[..., None]) if rule else (sum_product_sizes(inputs), inputs)
        messages[:, edges] = sent = np.where(is_odd != (inputs < 0), -sizes, sizes)
        posteriors[:, table(bits)] = inputs + sent
        signed = signed + np.where(is_odd, -usual, usual)[:, 0, :checks].sum(axis=1)
        unsigned = unsigned + usual[:, 0, :checks].sum(axis=1)
    failures: Any = 0
    for (_, bits), checks in zip(code.layer_bits, code.checks.tolist(), strict=True):
        values = posteriors[:, table(bits)][..., :checks]
        failures = failures + ((values < 0).sum(axis=1) % 2 + (values == 0).sum(axis=1)).sum(axis=1)
    passed, signed, unsigned, coarse = map(to_host, (failures == 0, signed, unsigned, coarse[:, 0]))
    if not (rule and decoder.tests_termination(iteration)):
        return passed, np.zeros_like(passed)
    bounds = rule.termination_bounds(code)
    is_overconfident = unsigned << coarse > bounds.overconfident
    least = least_agreement(bounds, iteration, decoder.iterations)
    return passed, will_not_converge(signed, unsigned, is_overconfident, bounds.margin, least)


def _propagate_beliefs(
    decoder: Decoder, posteriors: Array, coarse: Array, kept: Array | None, rows: Array, resume: bool
) -> tuple[Array, Array]:
    """Turn the channel's LLRs of full words into `posteriors`. Return whether each passed, and its iterations.

    An iteration takes each layer of checks in turn:

        input = posterior - message,   message = the rule on the check's other inputs,   posterior = input + message

    A check that reads an LLR of 0 fails. The messages are left in these `rows` of any that are `kept`.
    """
    code = decoder.code
    messages = np.zeros_like(posteriors, shape=(rows.size, *code.edge_bits.shape))
    if resume and kept is not None:
        messages[:] = kept[rows, :-1].reshape(messages.shape)
        for edges, bits in code.layer_bits:
            posteriors[:, table(bits)] += messages[:, edges]
    passed, iterations = np.zeros(rows.size, bool), np.zeros(rows.size, int)
    active = np.arange(rows.size)
    for iteration in range(1, decoder.iterations + 1):
        own = posteriors[active], messages[active]
        passed[active], is_stuck = _iterate(decoder, *own, coarse[active], iteration)
        posteriors[active], messages[active] = own
        iterations[active] = iteration
        if not (active := active[~passed[active] & ~is_stuck]).size:
            break
    if kept is not None:
        kept[rows, :-1] = messages.reshape(rows.size, -1)
    return passed, iterations


@Operation
def decode_words(
    decoder: Decoder, llrs: Array, solved: Array, info: Array, output: Array, messages: Array | None,
    extrinsic: bool, resume: bool,
) -> int:  # fmt: skip
    """Do what `Decoder.decode` describes.

    Min-star takes coarse steps where a quarter of the LLRs are saturated, since some may then be wrong, and messages
    need more range.
    """
    code, rule = decoder.code, decoder.rule
    if not (rows := np.flatnonzero(~solved)).size:
        return 0
    llrs = llrs.reshape(-1, code.length)[rows]
    coarse = np.zeros_like(llrs, np.int16, shape=(rows.size, 1))
    if resume and messages is not None:
        coarse[:] = messages[rows, -1:]
    elif rule and rule.is_min_star:
        coarse[:, 0] = 4 * np.count_nonzero(np.abs(llrs) > BYTE_LIMIT, axis=1) > np.count_nonzero(llrs, axis=1)
    if messages is not None:
        messages[rows, -1:] = coarse
    channel = _in_steps(code.full_words(llrs, LLR_LIMIT), rule, coarse)
    if rule is None:
        channel[:, code.info_bits : code.first_parity] = CERTAIN
    posteriors = channel.copy()
    solved[rows], iterations = _propagate_beliefs(decoder, posteriors, coarse, messages, rows, resume)
    info[rows] = code.decided_info(posteriors)
    found = _as_llrs(posteriors - channel if extrinsic else posteriors, rule, coarse, extrinsic)
    if extrinsic:
        found = np.where(solved[rows, None], np.where(posteriors < 0, -_CERTAIN_LLR, _CERTAIN_LLR), found)
    output.reshape(-1, code.length)[rows] = found[:, table(code.sent_positions)]
    return int(iterations.sum())


def _message_count(code: LdpcCode, slots: int) -> int:
    return code.edges[1].size * round_up(slots * code.lifting, WIDTH)


@new_messages.on_cpu
def _(decoder: Decoder, codewords: int) -> Array:
    code = decoder.code
    if decoder.rule is None:
        return sum_product.message_room(code, codewords)
    kind = np.dtype(decoder.rule.message_type)
    sum_bytes = 2 * (code.columns * column_stride(code) + WIDTH)
    return empty((codewords, _message_count(code, 1) + sum_bytes // kind.itemsize), kind)


@decode_words.on_cpu
def _(
    decoder: Decoder, llrs: Array, solved: Array, info: Array, output: Array, messages: Array | None,
    extrinsic: bool, resume: bool,
) -> int:  # fmt: skip
    code = decoder.code
    if decoder.rule is None:
        return sum_product.decode(code, llrs, solved, info, output, messages, decoder.iterations, extrinsic, resume)
    slots = 2 if messages is None and solved.size > 1 and code.lifting <= LARGEST_PAIRED else 1
    try:
        work, own_messages = decoder.idle_workspaces[slots].pop()
    except IndexError:  # This is the first call, or other threads hold every workspace.
        work = workspace(code, slots, decoder.rule)
        own_messages = work["messages"][:, : _message_count(code, slots)]
    kept = own_messages if messages is None else messages
    total_iterations: int = decode_slots(
        llrs.ravel(), solved, info, output.ravel(), work, kept, kept.view(np.int16),
        decoder.iterations, decoder.early_termination, extrinsic, resume,
    )  # fmt: skip
    decoder.idle_workspaces[slots].append((work, own_messages))
    return total_iterations
