"""The kernel of the fixed-point decoder, around its layers: loading a codeword, the tests for stopping, and storing."""

from codes import LLR_LIMIT
from codes.check_rules import BYTE_LIMIT, FIRST_TERMINATION_TEST, least_agreement, will_not_converge
from codes.layers import BYTE_BIAS, Work, update_layer
from codes.ldpc import Sizes
from codes.rate_matching import depuncture, puncture
from codes.registers import WIDTH, count_lanes, excess, holds_bytes, item, load_halves, load_lanes, smaller, widen
from otfs_jit import Array, inline, kernel, store
from otfs_jit.lanes import Vector, any_lane, clamp, like, magnitude, maximum, minimum, select
from otfs_jit.memory import copy_bytes

_least_agreement, _will_not_converge = inline(least_agreement), inline(will_not_converge)


@inline
def _bias(work: Work) -> int:
    """Return the number that stands for 0 among the stored posteriors and messages."""
    return BYTE_BIAS if holds_bytes(work.summaries) else 0


@inline
def _as_posteriors(llrs: Vector, work: Work, coarse: int) -> Vector:
    """Convert int8 LLRs to the steps and the bias in which the posteriors are stored."""
    model = load_lanes(work.posteriors, 0)
    if holds_bytes(work.summaries):
        if coarse:
            wide = like(model, llrs)
            return (wide + (wide >> 1 & 1) >> 1) + BYTE_BIAS  # A half is rounded to even.
        return like(model, clamp(llrs, BYTE_LIMIT)) + BYTE_BIAS
    return like(model, llrs) << 2


@inline
def _as_llrs(value: Vector, work: Work, coarse: int) -> Vector:
    """Convert unbiased posteriors back to int8 LLRs."""
    if holds_bytes(work.summaries):
        value <<= coarse
    else:
        value = select(value < 0, value, value + 3) >> 2  # Rounding away from zero keeps the sign.
    return maximum(like(load_lanes(work.word, 0), minimum(maximum(value, -128), 127)), -LLR_LIMIT)


@inline
def _load_word(slot: int, work: Work, z: int, first_layer: int) -> None:
    """Load `work.word` into the posteriors, in the rotation that `first_layer` (0 or 1) expects."""
    coarse = item(work.coarse, slot)
    start = slot * work.apart
    for column in range(work.columns):
        source = item(work.rotations, 2 * column + first_layer)
        for i in range(start, start + z, WIDTH):
            at = column * z + source
            llrs = select(load_lanes(work.ramp, source) < 0, load_lanes(work.word, at), load_lanes(work.word, at - z))
            store(work.posteriors, i, _as_posteriors(llrs, work, coarse))
            source += WIDTH if source + WIDTH < z else WIDTH - z
        store(work.posteriors, start + z, load_lanes(work.posteriors, start))
        start += work.stride


@inline
def store_word(slot: int, work: Work, sizes: Sizes, extrinsic: bool, solved: bool) -> None:
    """Write a slot's hard decisions to `work.bits`, and its posterior or extrinsic LLRs to `work.llrs`."""
    z = sizes[0]
    start = slot * work.apart
    half = 0
    coarse = item(work.coarse, slot)
    for column in range(work.columns):
        for at in range(column * z, column * z + z, WIDTH):
            low = item(work.natural, half)
            high = item(work.natural, half + 1)
            value = load_halves(work.posteriors, start + low, high - low)
            llrs = _as_llrs(value - _bias(work), work, coarse)
            if at < sizes[1]:
                store(work.bits, at, (llrs - load_lanes(work.tie_break_bits, at)) >> 7 & 1)
            if extrinsic and solved:
                llrs = select(llrs < 0, like(llrs, -LLR_LIMIT), LLR_LIMIT)
            elif extrinsic:
                llrs = _as_llrs(value - _as_posteriors(load_lanes(work.word, at), work, coarse), work, coarse)
            store(work.llrs, at, llrs)
            half += 2


@inline
def clear_messages(work: Work, messages: Array, slots: int, layers: int) -> None:
    """Zero the messages of the first `layers`. `slots` has a bit for each slot to clear."""
    slot_masks = load_lanes(work.slot_masks, 0) & -(slots & 1) | load_lanes(work.slot_masks, WIDTH) & -(slots >> 1)
    blank = like(slot_masks, _bias(work))
    for i in range(0, item(work.first, layers) * work.vectors * WIDTH, WIDTH):
        store(messages, i, select(slot_masks < 0, blank, load_lanes(messages, i)))


@inline
def failing_slots(work: Work, busy: int) -> int:
    """Test the syndrome. Bit s of the result says that a check of slot s fails, or has a bit with an LLR of 0.

    A slot holds one of up to two codewords that are decoded together. The test stops once all `busy` ones have failed.
    """
    at = 0
    found = 0
    zero = like(load_lanes(work.posteriors, 0), 0)
    in_first = widen(load_lanes(work.slot_masks, 0)) << 15
    for layer in range(work.layers):
        degree = item(work.first, layer + 1) - item(work.first, layer)
        for vector in range(layer * work.vectors, (layer + 1) * work.vectors):
            signs = zero
            least = zero - 1  # It is unsigned, so it ends as 0 only with a tie.
            for edge in range(at, at + degree):
                value = load_halves(work.posteriors, item(work.tests, edge), work.apart) - _bias(work)
                signs ^= value
                least = smaller(least, value)
            signs = select(least == 0, zero - 1, signs) & load_lanes(work.checked, vector * WIDTH)
            at += degree
            if any_lane(signs < 0):
                found |= any_lane(signs & in_first < 0) + 2 * any_lane(signs & (in_first ^ -1) < 0)
                if found & busy == busy:
                    return found
    return found


@inline
def add_soft_syndrome(layer: int, work: Work) -> None:
    """Add the last layer's messages, and their magnitudes, to the soft syndrome. A failing check's are negative."""
    signed = unsigned = like(load_lanes(work.checked, 0), 0)
    for vector in range(work.vectors):
        message = widen(load_lanes(work.summaries, (3 * vector + 2) * WIDTH)) - _bias(work)
        message &= load_lanes(work.checked, (layer * work.vectors + vector) * WIDTH)
        signed = signed + message
        unsigned = unsigned + magnitude(message)
    so_far = -1 if layer else 0
    store(work.syndrome_sums, 0, (load_lanes(work.syndrome_sums, 0) & so_far) + signed)
    store(work.syndrome_sums, WIDTH, (load_lanes(work.syndrome_sums, WIDTH) & so_far) + unsigned)


@inline
def terminates_early(slot: int, work: Work, iteration: int, iterations: int) -> bool:
    """Apply `will_not_converge` to the soft syndrome of a slot."""
    lanes = WIDTH >> (work.slots - 1)
    signed = 0
    unsigned = 0
    for lane in range(slot * lanes, (slot + 1) * lanes):
        signed = signed + item(work.syndrome_sums, lane)
        unsigned = unsigned + item(work.syndrome_sums, WIDTH + lane)
    is_overconfident = unsigned << item(work.coarse, slot) > work.overconfident
    return _will_not_converge(
        signed, unsigned, is_overconfident, work.margin, _least_agreement(work, iteration, iterations)
    )


@inline
def _needs_coarse_steps(work: Work, sizes: Sizes) -> bool:
    """Say whether a quarter of the LLRs are saturated. Some may then be wrong, and messages need more range."""
    large = known = sizes[1] - sizes[2]  # The filler does not count.
    for i in range(0, work.columns * sizes[0], WIDTH):
        size = magnitude(load_lanes(work.word, i))
        large = large + count_lanes(excess(size, BYTE_LIMIT) > 0)
        known = known + WIDTH - count_lanes(size == 0)
    return 4 * large > known


@inline
def start_word(slot: int, work: Work, sizes: Sizes, sums: Array, resume: bool, first_layer: int) -> None:
    """Load a new codeword into a slot, and with `resume` add the messages that were kept from the last call.

    `sums` is empty, or holds each bit's sum of kept messages and then the flag for coarse steps. While the codeword is
    decoded, it holds the channel's LLRs instead.
    """
    if holds_bytes(work.summaries):
        work.coarse[slot] = coarse = item(sums, sums.size - 1) if resume else _needs_coarse_steps(work, sizes)
        slot_masks = load_lanes(work.slot_masks, slot * WIDTH)
        correction_knees = load_lanes(work.correction_knees, 0)
        store(work.correction_knees, 0, select(slot_masks < 0, 9 if coarse else 19, correction_knees))
        if sums.size:
            sums[-1] = coarse
    _load_word(slot, work, sizes[0], first_layer)
    for i in range(0, sums.size - WIDTH, WIDTH):
        llrs = load_lanes(work.posteriors, i)
        if resume:
            store(work.posteriors, i, llrs + load_lanes(sums, i))
        store(sums, i, llrs)


@inline
def keep_sums(work: Work, sums: Array) -> None:
    """Store each bit's sum of messages, which is its posterior less its channel LLR, for the next call."""
    for i in range(0, sums.size - WIDTH, WIDTH):
        store(sums, i, load_lanes(work.posteriors, i) - load_lanes(sums, i))


@kernel
def decode_slots(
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
            is_due = iteration >= FIRST_TERMINATION_TEST and iteration & 1 == 0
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
        failing = failing_slots(work, busy)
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
