"""What the fixed-point decoder does with a codeword around its layers: loading, the tests for stopping, and storing."""

from codes import LLR_LIMIT
from codes.layers import BYTE_BIAS, Work
from codes.ldpc import Sizes
from codes.registers import WIDTH, count_lanes, excess, holds_bytes, item, load_halves, load_lanes, smaller, widen
from otfs_jit import Array, inline, store
from otfs_jit.lanes import Vector, any_lane, clamp, like, magnitude, maximum, minimum, select

_BYTE_LIMIT = 121  # LLRs are clipped here, so that the largest message of 8 bits outweighs them.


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
        return like(model, clamp(llrs, _BYTE_LIMIT)) + BYTE_BIAS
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
def failed_parity_checks(work: Work, busy: int) -> int:
    """Test the syndrome. Bit s of the result says that a check of slot s fails, or has a bit with an LLR of 0.

    The test stops as soon as all `busy` slots have failed.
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
    """Say whether the soft syndrome is too poor for the codeword to converge in the iterations that are left.

        agreement = sum of the checks' messages / sum of their magnitudes

    It is 0 where checks hold only by chance, and 1 where all hold. Erased checks have no weight. The bound is fitted to
    lie under the trajectories of the codewords of rate 1/2 that min-star solves.
    """
    lanes = WIDTH >> (work.slots - 1)
    signed = 0
    unsigned = 0
    for lane in range(slot * lanes, (slot + 1) * lanes):
        signed = signed + item(work.syndrome_sums, lane)
        unsigned = unsigned + item(work.syndrome_sums, WIDTH + lane)
    agreement = (signed / unsigned + work.margin) / work.termination_threshold  # It is NaN if all is erased.
    # A codeword with overconfident LLRs does not converge steadily, and may be solved at any time.
    if unsigned << item(work.coarse, slot) > work.overconfident:
        agreement *= 2
    return agreement < 0.05 * iteration and agreement < 0.6 - 0.025 * (iterations - iteration)


@inline
def _needs_coarse_steps(work: Work, sizes: Sizes) -> bool:
    """Say whether a quarter of the LLRs are saturated. Some may then be wrong, and messages need more range."""
    large = known = sizes[1] - sizes[2]  # The filler does not count.
    for i in range(0, work.columns * sizes[0], WIDTH):
        size = magnitude(load_lanes(work.word, i))
        large = large + count_lanes(excess(size, _BYTE_LIMIT) > 0)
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
