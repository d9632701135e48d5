"""The Rake's sweep, and the weights of its error variance. Equations are numbered as in Thaj and Viterbo's paper."""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, get, inline, kernel, load, put, store, to_device
from otfs_jit.lanes import conj, mac, maximum, msub, power, splat, total
from otfs_link.ops.channel.response import Response
from otfs_link.ops.channel.taps import Taps, row_gains, tap_gain
from otfs_link.ops.fft.rows import RowPlan, fft_rows, row_scratch, transform_rows
from otfs_link.ops.mapper import Constellation, Qam, decide, nearest_symbol
from otfs_link.ops.single_tap import LEAST_POWER
from otfs_link.ops.transforms import RowFft

_LANES_AT_ONCE = 64
_SAME_LEVEL = 1e-5


class RakeState(NamedTuple):
    """What a sweep changes in place."""

    x: Array
    """The current estimate, in the delay-time domain."""
    dy: Array
    """The residual noise plus interference (RNPI), y - H x. It has `isi_rows` further rows."""
    combined: Array
    """The combiner's output c in the delay-Doppler domain, unless the `hardness` is 0."""


class SweepOptions(NamedTuple):
    relaxation: float
    hardness: float
    """The weight w of the hard decision in x = (1 - w) c + w hard(c)."""
    sequential: bool
    """Whether each row's change is taken out of the residual at once."""


def branch_gains(response: Response, rows: int) -> Array:
    """nu_(m+l,l), as (frames, receive, layers, L, m, N). Branches that fall into the next block have no gain."""
    return response.gains(sent_rows=np.arange(rows))


@Operation
def rake_sweep(
    state: RakeState, active: Array, response: Response, fft: RowFft, points: Constellation, options: SweepOptions
) -> None:
    """Algorithm 2 of section IV-A, once, on the `active` frames. It takes each data row m in turn:

        dg_m = sum over taps l of conj(nu_(m+l,l)) dy_(m+l)        (57)
        d_m = sum over taps l of |nu_(m+l,l)|^2                    (59)
        c_m = x_m + relaxation dg_m / d_m                          (56), and (76) for the relaxation
        x_m = F_N^H D(F_N c_m)                                     D picks the nearest QAM points, (49)
        dy_(m+l) -= nu_(m+l,l) (x_m - its last value)              (58)

    Each is a vector over the N blocks, and nu is a tap's gain. Receive antennas add branches, and a row's layers are
    swept in turn.
    """
    x, dy, combined = (each[active] for each in state)
    gains = branch_gains(response, x.shape[2])[active]
    for m, layer in np.ndindex(x.shape[2], x.shape[1]):
        nu = gains[:, :, layer, :, m]
        dg = (nu.conj() * dy[:, :, m + response.delays]).sum(axis=(1, 2))
        d = np.maximum(np.square(np.abs(nu)).sum(axis=(1, 2)), LEAST_POWER)
        c = combined[:, layer, m] = fft_rows.plain(x[:, layer, m] + options.relaxation * dg / d, fft.plan, False)
        decided = fft_rows.plain(c + options.hardness * (decide.plain(c, points) - c), fft.plan, True)
        if options.sequential:
            dy[:, :, m + response.delays] -= nu * (decided - x[:, layer, m])[:, None, None]
        x[:, layer, m] = decided
    state.x[active], state.dy[active], state.combined[active] = x, dy, combined


class _Work(NamedTuple):
    """Scratch memory. Narrow frames are swept several at a time, since each row must wait for the last."""

    gains: Array
    """The nu of the current row, which are kept for the update: planes (frames, vectors of a row, branches)."""
    rows: Array
    """Each frame's c_m, and then its x_m."""
    lanes: Array
    middle: Array


@inline
def _combine(
    taps: Taps, frames: Array, layer: int, m: int, x: Array, dy: Array, work: _Work, relaxation: float
) -> None:
    """Combine the branches of row m by MRC, (56), (57) and (59), and leave c_m in `work.rows`."""
    _, transmit, rows, _, width = x.shape
    receive = dy.shape[1]
    count = taps.delays.size
    branch = 0
    for i, frame in enumerate(frames):
        for r in range(receive):
            for tap in range(count):
                row = m + taps.delays[np.uint64(tap)]
                to = branch + r * count + tap
                row_gains(taps, frame, r * transmit + layer, tap, row, work.gains, to, receive * count)
        for column in range(0, width, LANES):
            dg = splat(0j)
            d = splat(0.0)
            for r in range(receive):
                for delay in taps.delays:
                    nu = get(work.gains, branch, 0)
                    dg = mac(dg, conj(nu), get(dy, (frame * receive + r) * dy.shape[2] + m + delay, column))  # (57)
                    d += power(nu)  # (59)
                    branch += 1
            own = get(x, (frame * transmit + layer) * rows + m, column)
            put(work.rows, i, column, mac(own, dg, relaxation / maximum(d, LEAST_POWER)))  # (56) and (76)


@inline
def _decide(
    frames: Array, layer: int, m: int, combined: Array, work: _Work, plan: RowPlan, qam: Qam, hardness: float
) -> None:
    """Slice c_m, (49). This leaves x_m in `work.rows`, and F_N c_m in `combined`.

    With a `hardness` below 1, x_m is a blend of the decision and c_m.
    """
    _, transmit, rows, _, width = combined.shape
    own = work.rows[: frames.size]
    transform_rows(own, own, plan, work.lanes, work.middle, False)
    for i, frame in enumerate(frames):
        for column in range(0, width, LANES):
            c = get(own, i, column)
            put(combined, (frame * transmit + layer) * rows + m, column, c)
            put(own, i, column, mac(c * (1 - hardness), nearest_symbol(c, qam), hardness))
    transform_rows(own, own, plan, work.lanes, work.middle, True)


@inline
def _update(
    delays: Array, frames: Array, layer: int, m: int, x: Array, dy: Array, work: _Work, sequential: bool
) -> None:
    """Store the new x_m, and if `sequential` subtract its change from the residual, (58)."""
    _, transmit, rows, _, width = x.shape
    receive = dy.shape[1]
    branch = 0
    for i, frame in enumerate(frames):
        at = (frame * transmit + layer) * rows + m
        for column in range(0, width, LANES):
            change = get(work.rows, i, column) - get(x, at, column)
            put(x, at, column, get(work.rows, i, column))
            if not sequential:
                continue
            for r in range(receive):
                for delay in delays:
                    row = (frame * receive + r) * dy.shape[2] + m + delay
                    put(dy, row, column, msub(get(dy, row, column), get(work.gains, branch, 0), change))  # (58)
                    branch += 1


@kernel
def _sweep(
    state: RakeState, active: Array, taps: Taps, work: _Work, plan: RowPlan, qam: Qam, options: SweepOptions
) -> None:
    x, dy, combined = state
    for first in range(0, active.size, len(work.rows)):
        frames = active[first : first + len(work.rows)]
        for m in range(x.shape[2]):
            for layer in range(x.shape[1]):
                _combine(taps, frames, layer, m, x, dy, work, options.relaxation)
                if options.hardness > 0:
                    _decide(frames, layer, m, combined, work, plan, qam, options.hardness)
                _update(taps.delays, frames, layer, m, x, dy, work, options.sequential)


@rake_sweep.on_cpu
def _(
    state: RakeState, active: Array, response: Response, fft: RowFft, points: Constellation, options: SweepOptions
) -> None:
    rows = empty((max(_LANES_AT_ONCE // response.width, 1), 2, response.width))
    gains = empty((rows.size // (2 * LANES) * response.receive * response.delays.size, 2, LANES))
    work = _Work(gains, rows, *row_scratch(fft.plan))
    _sweep(state, np.flatnonzero(active), response.padded_taps, work, fft.plan, points.qam, options)


@Operation
def through_combiner(powers: Array, response: Response, rows: int, stride: int) -> Array:
    """The power (frames, layers, `rows`) that residuals of these `powers` (frames, receive, M) leave behind the MRC.

        sigma_m^2 = sum over taps l of eta_(m,l) power_(m+l),   eta_(m,l) = mean of |nu_(m+l,l) / d_m|^2       (81)

    eta is taken in the middle of each stretch of `stride` rows.
    """
    first = np.arange(0, rows, stride)
    gains = np.square(np.abs(response.gains(sent_rows=(first + np.minimum(first + stride, rows)) // 2)))
    d = np.maximum(gains.sum(axis=(1, 3), keepdims=True), LEAST_POWER)
    etas = (gains / d / d).mean(axis=-1)
    delayed = to_device(powers)[:, :, None, response.delays[:, None] + np.arange(rows)]
    return (etas[..., np.arange(rows) // stride] * delayed).sum(axis=(1, 3))


@kernel
def _weigh_residual(taps: Taps, powers: Array, stride: int, etas: Array, gains: Array, variances: Array) -> None:
    """`etas` and `gains` are scratch, with a vector for each branch: the sum so far of |nu / d|^2, and |nu|^2."""
    frames, transmit, rows = variances.shape
    count = taps.delays.size
    receive = powers.shape[1]
    branches = receive * count
    for frame in range(frames):
        for layer in range(transmit):
            for first in range(0, rows, stride):
                stop = min(first + stride, rows)
                for branch in range(branches):
                    store(etas, branch * LANES, splat(0.0))
                for column in range(0, taps.b.shape[3], LANES):
                    d = splat(0.0)
                    for r, tap in np.ndindex((receive, count)):
                        row = (first + stop) // 2 + taps.delays[tap]
                        nu = tap_gain(taps, frame, r * transmit + layer, tap, row, column, d)
                        store(gains, (r * count + tap) * LANES, power(nu))
                        d += power(nu)  # (59)
                    inverse = 1.0 / maximum(d, LEAST_POWER)
                    for at in range(0, branches * LANES, LANES):
                        store(etas, at, load(etas, at) + load(gains, at) * inverse * inverse)
                for r, tap in np.ndindex((receive, count)):
                    eta = total(load(etas, (r * count + tap) * LANES))
                    delayed = powers[frame, r][taps.delays[tap] :]
                    for m in range(np.uint64(first), np.uint64(stop)):
                        variances[frame, layer, m] += eta * delayed[m]  # (81)


@through_combiner.on_cpu
def _(powers: Array, response: Response, rows: int, stride: int) -> Array:
    variances = np.zeros((response.frames, response.transmit, rows))
    etas, gains = empty((2, response.receive * response.delays.size, LANES))
    _weigh_residual(response.padded_taps, powers, stride, etas, gains, variances)
    return variances / response.blocks


@Operation
def keep_errors(decided: Array, sent: Array, uniforms: Array, counts: Array, by_axis: bool) -> Array:
    """Correct the `decided` symbols but for about `counts` errors in each frame, which the `uniforms` pick.

    An error is one of a symbol, or `by_axis` of its real or imaginary part, for which a uniform has two parts.
    """
    decided, sent, uniforms = (np.stack([each.real, each.imag], axis=-2) for each in (decided, sent, uniforms))
    kept = _keep_errors(decided, sent, uniforms, counts, by_axis)
    return kept[..., 0, :] + 1j * kept[..., 1, :]


def _keep_errors(decided: Array, sent: Array, uniforms: Array, counts: Array, by_axis: bool) -> Array:
    is_wrong = np.abs(decided - sent) > _SAME_LEVEL
    if not by_axis:
        is_wrong = is_wrong.any(axis=-2, keepdims=True)
        uniforms = uniforms[..., :1, :]
    wrong = is_wrong.sum(axis=(1, 2, 3, 4), keepdims=True)
    return np.where(uniforms * wrong < counts.reshape(wrong.shape), decided, sent)


keep_errors.on_cpu(_keep_errors)
