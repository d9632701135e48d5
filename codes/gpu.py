"""The fixed-point decoder of `decoder.py` as a Triton kernel, with the same integers.

A program decodes one codeword after another, so that its scratch stays in the caches, and its lanes are the checks of a
layer. A layer is padded to `WIDTH` checks. Those that do not exist all read and write one spare bit.
"""

import math

import numpy as np
import triton
import triton.language as tl

from codes import LLR_LIMIT
from codes.check_rules import BYTE_LIMIT, WORD_LIMIT, least_agreement
from codes.decoder import Decoder, decode_words, new_messages
from codes.ldpc import LdpcCode
from otfs_jit import Array, empty, per_device, round_up, table, to_device, to_host, zeros
from otfs_jit.gpu import Tile, launch, resident_programs

_LLR_LIMIT, _BYTE_LIMIT, _WORD_LIMIT = map(tl.constexpr, (LLR_LIMIT, BYTE_LIMIT, WORD_LIMIT))
_FILLER = tl.constexpr(-2)


@triton.jit
def _in_steps(llrs: Tile, coarse: Tile, MIN_STAR: tl.constexpr) -> Tile:
    wide = llrs.to(tl.int32)
    clipped = tl.minimum(tl.maximum(wide, -_BYTE_LIMIT), _BYTE_LIMIT)
    return tl.where(coarse > 0, wide + (wide >> 1 & 1) >> 1, clipped) if MIN_STAR else wide << 2


@triton.jit
def _box_plus(x: Tile, y: Tile, coarse: Tile, rounding: Tile) -> Tile:
    small = tl.minimum(x, y)
    return tl.maximum(small - (tl.maximum(22 - 10 * coarse - tl.abs(x - y), 0) >> 2), small + rounding >> 1)


@triton.jit
def _update_checks(
    posteriors: Tile, messages: Tile, edge_bits: Tile, has_messages: Tile, coarse: Tile, offset: Tile, shift: Tile,
    DEGREE: tl.constexpr, WIDTH: tl.constexpr, MIN_STAR: tl.constexpr,
) -> Tile:  # fmt: skip
    """Update the checks whose first `messages` and `edge_bits` these are. Return their usual messages."""
    least = tl.full(edge_bits.shape, 128 if MIN_STAR else _WORD_LIMIT, tl.int32)
    second, third, signs = least, least, least * 0
    kept = ()
    for edge in tl.static_range(DEGREE):
        bit = posteriors + tl.load(edge_bits + edge * WIDTH)
        value = tl.load(bit).to(tl.int32) - tl.load(messages + edge * WIDTH, has_messages, 0)
        size = tl.abs(tl.minimum(value, 127) if MIN_STAR else value)
        third = tl.minimum(third, tl.maximum(second, size))
        second = tl.minimum(second, tl.maximum(least, size))
        least = tl.minimum(least, size)
        signs ^= value
        kept = kept + ((bit, value, size),)  # type: ignore[assignment]  # noqa: RUF005
    if MIN_STAR:
        to_least = _box_plus(second, third, coarse, 0)
        to_others = _box_plus(least, to_least, coarse, 1)
    else:
        to_least = tl.maximum(second - (second >> shift) - offset, 0)
        to_others = tl.maximum(least - (least >> shift) - offset, 0)
    for edge in tl.static_range(DEGREE):
        bit, value, size = kept[edge]  # type: ignore[misc]
        size = tl.where(size <= least, to_least, to_others)
        message = tl.where(signs ^ value < 0, -size, size)
        tl.store(messages + edge * WIDTH, message)
        tl.store(bit, value + message)
    return tl.where(signs < 0, -to_others, to_others)


@triton.jit
def _passes(
    posteriors: Tile, edge_bits: Tile, first: Tile, checks: Tile, start: Tile, stop: Tile, lane: Tile,
    WIDTH: tl.constexpr,
) -> Tile:  # fmt: skip
    """Whether all checks hold in the layers from `start` to `stop`. A failing one, or an LLR of 0, sets a sign bit."""
    failures = lane * 0
    for layer in range(start, stop):
        for check in range(0, WIDTH, lane.shape[0]):
            signs, ties = lane * 0, lane * 0
            for edge in range(tl.load(first + layer), tl.load(first + layer + 1)):
                value = tl.load(posteriors + tl.load(edge_bits + edge * WIDTH + check + lane)).to(tl.int32)
                signs ^= value
                ties |= tl.abs(value) - 1
            failures |= tl.where(check + lane < tl.load(checks + layer), signs | ties, 0)
    return tl.min(failures) >= 0


# Triton would compile again wherever a number is 1, or a multiple of 16.
_SIZES = "count", "info_bits", "length", "bits", "layers", "iterations"


@triton.jit(do_not_specialize=[*_SIZES, "offset", "shift", "extrinsic", "resume", "keeps"])
def _decode(
    info: Tile, output: Tile, spent: Tile, ticket: Tile, all_posteriors: Tile, all_messages: Tile, llrs: Tile,
    rows: Tile, edge_bits: Tile, first: Tile, checks: Tile, sources: Tile, tie_bits: Tile, bounds: Tile, count: Tile,
    info_bits: Tile, length: Tile, bits: Tile, layers: Tile, iterations: Tile, offset: Tile, shift: Tile,
    extrinsic: Tile, resume: Tile, keeps: Tile,
    DEGREES: tl.constexpr, WIDTH: tl.constexpr, LANES: tl.constexpr, MIN_STAR: tl.constexpr,
) -> None:  # fmt: skip
    """`spent` gets each codeword's iterations, negated if it fails. `DEGREES` has a bit for each layer's degree."""
    lane, wide = tl.arange(0, LANES), tl.arange(0, 4 * LANES)
    program, edges = tl.program_id(0).to(tl.int64), tl.load(first + layers)
    posteriors = all_posteriors + program * (bits + WIDTH)
    word = tl.atomic_add(ticket, 1)
    while word < count:
        row = tl.load(rows + word)
        messages = all_messages + tl.where(keeps > 0, row, program) * (edges + 1) * WIDTH
        saturated, nonzero = wide * 0, wide * 0
        for at in range(0, length, 4 * LANES):
            size = tl.abs(tl.load(llrs + row * length + at + wide, at + wide < length, 0).to(tl.int32))
            saturated, nonzero = saturated + (size > _BYTE_LIMIT), nonzero + (size > 0)
        coarse = ((4 * tl.sum(saturated) > tl.sum(nonzero)) & MIN_STAR).to(tl.int32)
        coarse = tl.where(resume > 0, tl.load(messages + edges * WIDTH), coarse)
        for at in range(0, bits, 4 * LANES):
            source = tl.load(sources + at + wide, at + wide < bits, -1)
            llr = tl.where(source == _FILLER, _LLR_LIMIT, tl.load(llrs + row * length + source, source >= 0, 0))
            tl.store(posteriors + at + wide, _in_steps(llr, coarse, MIN_STAR), at + wide < bits)
        tl.debug_barrier()
        for at in range(0, resume * edges * WIDTH, LANES):
            bit = posteriors + tl.load(edge_bits + at + lane)
            tl.store(bit, tl.load(bit) + tl.load(messages + at + lane))
            tl.debug_barrier()

        iteration, passed, goes_on = word * 0, word < 0, word >= 0
        while goes_on:
            signed, unsigned = lane * 0, lane * 0
            for layer in range(layers):
                edge = tl.load(first + layer)
                degree, useful = tl.load(first + layer + 1) - edge, tl.load(checks + layer)
                for known in tl.static_range(1, 20):
                    if DEGREES >> known & 1:  # noqa: SIM102
                        if degree == known:
                            for check in range(0, WIDTH, LANES):
                                own = edge * WIDTH + check + lane
                                usual = _update_checks(
                                    posteriors, messages + own, edge_bits + own, lane * 0 < iteration + resume, coarse,
                                    offset, shift, known, WIDTH, MIN_STAR,
                                )  # fmt: skip
                                usual = tl.where(check + lane < useful, usual, 0)
                                signed, unsigned = signed + usual, unsigned + tl.abs(usual)
                tl.debug_barrier()
            iteration += 1
            passed = _passes(posteriors, edge_bits, first, checks, 0, 1, lane, WIDTH)
            if passed:
                passed = _passes(posteriors, edge_bits, first, checks, 1, layers, lane, WIDTH)
            goes_on = ~passed & (iteration < iterations)
            least = tl.load(bounds + 1 + iteration)
            if goes_on & (least == least):
                total = tl.sum(unsigned)
                agreement = tl.sum(signed) + tl.load(bounds) * total  # This is `will_not_converge`.
                goes_on = tl.where(total << coarse > tl.load(bounds + 1), 2 * agreement, agreement) >= least * total

        for at in range(0, bits, 4 * LANES):
            source = tl.load(sources + at + wide, at + wide < bits, -1)
            value = tl.load(posteriors + at + wide, at + wide < bits, 0).to(tl.int32)
            tie_bit = tl.load(tie_bits + at + wide, at + wide < info_bits, 0)
            tl.store(
                info + row * info_bits + at + wide, tl.where(value == 0, tie_bit, value < 0), at + wide < info_bits
            )
            found = value - extrinsic * _in_steps(
                tl.load(llrs + row * length + source, source >= 0, 0), coarse, MIN_STAR
            )
            found = found << coarse if MIN_STAR else tl.where(found < 0, found, found + 3) >> 2
            found = tl.where(passed & (extrinsic > 0), tl.where(value < 0, -_LLR_LIMIT, _LLR_LIMIT), found)
            tl.store(
                output + row * length + source, tl.minimum(tl.maximum(found, -_LLR_LIMIT), _LLR_LIMIT), source >= 0
            )
        tl.store(messages + edges * WIDTH, coarse)
        tl.store(spent + word, tl.where(passed, iteration, -iteration))
        tl.debug_barrier()
        word = tl.atomic_add(ticket, 1)


def _width(code: LdpcCode) -> int:
    return round_up(code.lifting, 32 if code.lifting <= 32 else 64)


@per_device
def _tables(decoder: Decoder) -> list[Array]:
    """The kernel's arguments from `edge_bits` to `bounds`. An iteration that makes no test of termination has NaN."""
    code, most = decoder.code, decoder.iterations
    assert decoder.rule is not None
    spare = code.columns * code.lifting
    edge_bits = np.pad(code.edge_bits, [(0, 0), (0, _width(code) - code.lifting)], constant_values=spare)
    sources = np.full(spare, -1, np.int16)
    sources[code.info_bits : code.first_parity], sources[code.sent_positions] = _FILLER.value, np.arange(code.length)
    bounds = decoder.rule.termination_bounds(code)
    least = [least_agreement(bounds, i, most) if decoder.tests_termination(i) else np.nan for i in range(1, most + 1)]
    graph: tuple[Array, ...] = (
        edge_bits.astype(np.int16),
        code.edges[0].astype(np.int32),
        code.checks.astype(np.int32),
        sources,
    )
    numbers = np.array([bounds.margin, bounds.overconfident, *least])
    return [*map(to_device, graph), table(code.tie_break_bits), to_device(numbers)]


@new_messages.on_gpu
def _(decoder: Decoder, codewords: int) -> Array:
    if decoder.rule is None:
        return new_messages.plain(decoder, codewords)
    return empty((codewords, (len(decoder.code.edge_bits) + 1) * _width(decoder.code)), decoder.rule.message_type)


@decode_words.on_gpu
def _(
    decoder: Decoder, llrs: Array, solved: Array, info: Array, output: Array, messages: Array | None,
    extrinsic: bool, resume: bool,
) -> int:  # fmt: skip
    code, rule = decoder.code, decoder.rule
    if rule is None or solved.all():
        return decode_words.plain(decoder, llrs, solved, info, output, messages, extrinsic, resume)
    rows, width, bits = np.flatnonzero(~solved), _width(code), code.columns * code.lifting
    lanes = math.gcd(width, 128)
    programs = min(resident_programs(lanes // 32), rows.size)
    spent = empty(rows.shape, np.int32)
    scratch = zeros((1,), np.int32), empty((programs, bits + width), np.int16)
    launch(
        _decode, programs,
        [info, output, spent, *scratch, new_messages(decoder, programs) if messages is None else messages],
        llrs, rows, *_tables(decoder), rows.size, code.info_bits, code.length, bits, code.layers, decoder.iterations,
        rule.offset, rule.shift, int(extrinsic), int(resume), int(messages is not None),
        DEGREES=sum(1 << degree for degree in set(np.diff(code.edges[0]).tolist())), WIDTH=width, LANES=lanes,
        MIN_STAR=rule.is_min_star, num_warps=lanes // 32, enable_fp_fusion=False,
    )  # fmt: skip
    iterations = to_host(spent)
    solved[rows] = iterations > 0
    return int(np.abs(iterations).sum())
