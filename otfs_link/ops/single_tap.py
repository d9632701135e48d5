"""The single-tap equalisers of one layer, which take each block's channel as static, and so diagonal in frequency."""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, get, kernel, load, put, store
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_link.ops.arrays import by_frame, mean_over_rows, per_frame, powers, unpack
from otfs_link.ops.channel.response import Response
from otfs_link.ops.demapper import Soft
from otfs_link.ops.fft.columns import LanePlan, fft_column, ifft_lanes, lane_plan, lane_scratch

LEAST_POWER = 1e-20
# A subcarrier k places away causes the share 3 / (pi k)^2 of the inter-carrier interference (ICI).
_ADJACENT_ICI = 3 / np.pi**2
_SECOND_ICI = 3 / (2 * np.pi) ** 2
_FAR_ICI = 1 - 2 * (_ADJACENT_ICI + _SECOND_ICI)


class StaticChannel(NamedTuple):
    """The channels that `equalise_blocks` inverts. The first two arrays are (frames, 1, taps or lags, N)."""

    impulses: Array
    """H is their FFT."""
    lags: Array
    """The ICI on each subcarrier is the real part of their FFT. If there are none, no error power is computed."""
    regularisers: Array
    """What is added to |H|^2 in each block."""
    noise: Array
    share: float
    """The share of the ICI that reaches the data."""


@Operation
def equalise_blocks(received: Array, channel: StaticChannel, size: int, rows: int) -> tuple[Array, Array, Array]:
    """The first `rows` samples of blocks of this `size` behind W, with each block's MMSE and error power.

    W = H* / (|H|^2 + regulariser),   MMSE = mean of 1 - W H
    error power = mean of |1 - W H|^2 + |W|^2 (noise + share ICI)
    """
    y, h = (np.fft.fft(each, size, axis=2) for each in (received, channel.impulses))
    gains = powers.plain(h)
    inverses = 1 / (gains + channel.regularisers)
    errors = mmse = channel.regularisers * inverses
    if channel.lags.size:
        ici = np.maximum(np.fft.fft(channel.lags, size, axis=2).real, 0)
        errors = mmse**2 + gains * inverses * inverses * (per_frame(channel.noise) + channel.share * ici)
    return np.fft.ifft(y * h.conj() * inverses, axis=2)[:, :, :rows], mean_over_rows(mmse), mean_over_rows(errors)


@kernel
def _equalise(
    received: Array, channel: StaticChannel, plan: LanePlan, work: Array, out: Array, mmse: Array, errors: Array
) -> None:
    rows = plan.roots.size
    width = out.shape[3]
    carriers = work[0]
    for frame in range(len(out)):
        for column in range(0, width, LANES):
            fft_column(received[frame, 0], column, carriers, plan)  # This is Y_tf, the paper's (63).
            fft_column(channel.impulses[frame, 0], column, work[1], plan)
            if channel.lags.size:
                fft_column(channel.lags[frame, 0], column, work[2], plan)
            regulariser = load(channel.regularisers, frame * width + column)
            inverses = error_power = splat(0.0)
            for f in range(rows):
                h = get(work[1], f, 0)
                inverse = 1.0 / (power(h) + regulariser)
                inverses += inverse
                put(carriers, f, 0, get(carriers, f, 0) * conj(h) * (inverse * (1 / rows)))  # (64)
                if channel.lags.size:
                    noise_plus_ici = maximum(real(get(work[2], f, 0)), 0.0) * channel.share + channel.noise[frame]
                    error = mac(regulariser * inverse * regulariser, power(h) * inverse, noise_plus_ici)
                    error_power = mac(error_power, error, inverse)
            store(mmse, frame * width + column, inverses * regulariser * (1 / rows))
            store(errors, frame * width + column, error_power * (1 / rows))
            ifft_lanes(carriers, plan)  # (65)
            for m in range(out.shape[1]):
                put(out, frame * out.shape[1] + m, column, get(carriers, m, 0))


@equalise_blocks.on_cpu
def _(received: Array, channel: StaticChannel, size: int, rows: int) -> tuple[Array, Array, Array]:
    samples = empty((len(received), 1, rows, *received.shape[3:]))
    mmse, errors, regularisers = empty((3, len(received), 1, 1, received.shape[-1]))
    regularisers[:] = channel.regularisers
    channel = channel._replace(regularisers=regularisers)
    _equalise(received, channel, lane_plan(size), lane_scratch(size, 3), by_frame(samples), mmse, errors)
    return samples, mmse, errors


@Operation
def equalise_subcarriers(
    received: Array, response: Response, noise: Array, ici_share: float, known: Soft | None = None
) -> Soft:
    """OFDM's symbols and their variances, by maximal ratio combining over the receive antennas.

        variance = 1 / sum of |H|^2 / (noise + I),   estimate = variance * sum of conj(H) Y / (noise + I)

    H is a subcarrier's mean channel over its OFDM symbol, and I the power of the ICI that falls on it. With one antenna
    that is Y / H: the MMSE estimate, rid of its bias. The means of any `known` symbols, which the `received` blocks no
    longer hold, are added back. Their variances then scale the ICI, in the place of the `ici_share`.
    """
    taps, lags = (unpack(each, response.blocks) for each in (response.mean_taps[:, :, 0, 0], response.lags))
    y, h, ici = (np.fft.fft(each, response.rows, axis=2) for each in (received, taps, lags))
    shares: Array | float = ici_share
    if known is not None:
        neighbours = {-2: _SECOND_ICI, -1: _ADJACENT_ICI, 1: _ADJACENT_ICI, 2: _SECOND_ICI}
        shares = sum(np.roll(known.variances, step, axis=2) * share for step, share in neighbours.items())
        shares = shares + _FAR_ICI * mean_over_rows(known.variances)
    weights = 1 / (np.maximum(ici.real, 0) * shares + per_frame(noise))
    variances = 1 / (np.maximum(np.abs(h) ** 2, LEAST_POWER) * weights).sum(axis=1, keepdims=True)
    estimates = (y * h.conj() * weights).sum(axis=1, keepdims=True) * variances / response.rows**0.5
    return Soft(estimates if known is None else estimates + known.values, variances)


@kernel
def _divide(
    received: Array, taps: Array, lags: Array, ici_share: float, noise: Array, known: Soft, plan: LanePlan, work: Array,
    out: Soft,
) -> None:  # fmt: skip
    frames, receive, rows, _, width = received.shape
    unitary = rows**-0.5
    for frame in range(frames):
        for column in range(0, width, LANES):
            for r in range(receive):
                fft_column(received[frame, r], column, work[3 * r], plan)
                fft_column(taps[frame, r], column, work[3 * r + 1], plan)
                fft_column(lags[frame, r], column, work[3 * r + 2], plan)
            far = splat(0.0)
            first = frame * rows * width + column
            if known.values.size:
                for f in range(rows):
                    far += load(known.variances, first + f * width) * (_FAR_ICI / rows)
            for f in range(rows):
                near = splat(ici_share)
                mean = splat(0j)
                if known.values.size:
                    near = far
                    mean = get(known.values, frame * rows + f, column)
                    for step, share in (1, _ADJACENT_ICI), (2, _SECOND_ICI):
                        below = load(known.variances, first + (f - step + 2 * rows) % rows * width)
                        above = load(known.variances, first + (f + step) % rows * width)
                        near += (below + above) * share
                combined = splat(0j)
                precision = splat(0.0)
                for r in range(receive):
                    at = plan.places[np.uint64(f)]
                    h = get(work[3 * r + 1], at, 0)
                    weight = 1.0 / (maximum(real(get(work[3 * r + 2], at, 0)), 0.0) * near + noise[frame])
                    combined = mac(combined, get(work[3 * r], at, 0) * conj(h), weight)
                    precision = mac(precision, maximum(power(h), LEAST_POWER), weight)
                variance = 1.0 / precision
                put(out.values, frame * rows + f, column, mac(mean, combined, variance * unitary))
                store(out.variances, first + f * width, variance)


@equalise_subcarriers.on_cpu
def _(received: Array, response: Response, noise: Array, ici_share: float, known: Soft | None = None) -> Soft:
    shape = response.frames, 1, response.rows
    out = Soft(empty((*shape, 2, response.width)), empty((*shape, response.width)))
    added = known or Soft(out.values[:0], out.variances[:0])
    work = lane_scratch(response.rows, 3 * response.receive)
    taps = response.mean_taps[:, :, 0, 0]
    _divide(received, taps, response.lags, ici_share, noise, added, lane_plan(response.rows), work, out)
    return out
