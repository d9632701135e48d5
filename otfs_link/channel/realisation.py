"""What both kinds of drawn channel have in common, and the size of their expansion."""

import copy
import math
from collections.abc import Iterator

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.impulse_response import ImpulseResponse, delays_in_samples, gains_at
from otfs_link.channel.models.base import Draw
from otfs_link.channel.paths import Paths
from otfs_link.channel.taps import tap_weights
from otfs_link.waveform.grid import Grid

TOLERANCE = 1e-5  # of a basis: its error lies below the least noise that detectors allow for


def path_delays(channel: Draw, grid: Grid) -> Array:
    if isinstance(channel, ImpulseResponse):
        return delays_in_samples(channel, grid.sample_rate_hz)
    if not isinstance(channel, Paths):
        raise TypeError(f"a channel must be Paths or an ImpulseResponse, not {type(channel).__name__}")
    return channel.delays


def checked_delays(channel: Draw, grid: Grid, last_tap: int) -> Array:
    delays = path_delays(channel, grid)
    if delays.max() > last_tap:
        bound = "the guard" if last_tap == grid.guard else "the last tap of the channel's spread()"
        raise ValueError(f"delays must not exceed {bound} ({last_tap}), but one is {delays.max():g} samples")
    return delays


def cut_at(channel: Draw, last_tap: int) -> Draw:
    """The channel as a study's frame passes it: its sinc tails end at `last_tap`, wherever it is used later."""
    cut = copy.copy(channel)
    vars(cut)["_last_tap"] = last_tap
    return cut


def path_powers(channel: Draw) -> Array:
    gains = channel.gains if isinstance(channel, Paths) else channel.a
    return np.mean(np.abs(gains.reshape(len(gains), -1)) ** 2, axis=1)


def with_antenna_axes(gains: Array, trailing: int) -> Array:
    """(paths, receive, transmit, ...), for gains with `trailing` axes of time."""
    return gains[:, None, None] if gains.ndim == 1 + trailing else gains


def exact_taps(channel: Draw, grid: Grid, samples: int) -> Iterator[tuple[int, Array]]:
    """Each tap's delay l and g(l, q) for the first `samples` q, (receive, transmit, samples), in double precision."""
    weights = tap_weights(checked_delays(channel, grid, grid.guard), min(grid.guard, channel._last_tap))
    taps = np.flatnonzero(weights.any(axis=0)).tolist()
    if isinstance(channel, ImpulseResponse):
        gains = with_antenna_axes(gains_at(channel, np.arange(samples), grid.sample_rate_hz), 1)
        yield from ((l, np.tensordot(weights[:, l], gains, 1)) for l in taps)
        return
    # q = fine + coarse, so that the phasors are an outer product.
    rates, step = 2 * np.pi / grid.samples * channel.dopplers, math.isqrt(samples) + 1
    fine, coarse = (np.exp(1j * np.outer(rates, q)) for q in (np.arange(step), np.arange(0, samples, step)))
    gains = np.moveaxis(with_antenna_axes(channel.gains, 0), 0, -1)
    for l in taps:
        used = np.flatnonzero(weights[:, l])
        own = gains[:, :, None, used] * weights[used, l] * np.exp(-1j * rates[used] * l)
        yield l, ((own * coarse[used].T) @ fine[used]).reshape(*gains.shape[:2], -1)[..., :samples]


def interpolation_order(half_turn: float, most: int) -> int:
    """The Chebyshev nodes that interpolate e^(j half_turn x) on [-1, 1]; the error is 2 (half_turn / 2)^K / K!."""
    order, error = 1, half_turn
    while error > TOLERANCE and order < most:
        order += 1
        error *= half_turn / 2 / order
    return order


def terms_bytes(paths: int, taps: int, fractional: bool, max_doppler_bins: float, grid: Grid) -> int:
    """About the most memory that one antenna pair's response of such paths takes."""
    order = interpolation_order(math.pi * max_doppler_bins / grid.doppler_bins, grid.delay_bins)
    terms = min(paths * (taps if fractional else 1), order * taps)
    return 32 * (terms * (grid.delay_bins + grid.doppler_bins + terms // 2) + paths * (grid.doppler_bins + order))
