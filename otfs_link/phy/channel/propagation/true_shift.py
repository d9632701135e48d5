"""The Doppler shift that a true channel's paths share, and the channel that is left once a receiver has taken it out.

The shift is the paths' mean Doppler, weighted by their powers, which leaves the least inter-carrier interference. A
mixer of the angular frequency w multiplies the gain g(l, q) by e^(j w q).
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_jit import Array, to_host
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.impulse_response import ImpulseResponse
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.realisation import Realisation, checked_delays, last_tap_of, path_powers
from otfs_link.phy.channel.taps import tap_weights

_MOST_RATIO = 2  # Paths evidently share a shift if their highest Doppler is below so many times their lowest.


class Shifts(NamedTuple):
    cfos: Array
    """Each frame's, in radians a sample."""
    spread_bins: float | None = None
    """How far a path's Doppler may lie from the shift, if the study states one."""


def shifts_of(channel: Stacked | Realisation, grid: Grid, is_stated: bool) -> Array:
    """Each frame's shift, in radians a sample. Unless the study `is_stated` to have one, the paths must show it."""
    if isinstance(channel, ImpulseResponse):  # Sampled gains show each path's Doppler by their turn from step to step.
        steps = (channel.a[..., 1:] * channel.a[..., :-1].conj()).reshape(1, len(channel.a), -1).sum(axis=-1)
        dopplers = np.angle(steps) * (channel.sampling_frequency_hz or grid.sample_rate_hz) / grid.sample_rate_hz
        powers = path_powers(channel)[None]
    else:
        paths = Stacked.of(channel) if isinstance(channel, Paths) else channel
        dopplers = paths.dopplers * (2 * math.pi / grid.samples)
        if paths.phase_series is not None:  # Its odd terms make the phase's change from the frame's start to its end.
            dopplers = dopplers + 2 * paths.phase_series[..., 1::2].sum(axis=-1) / grid.longest_frame
        powers = np.square(np.abs(paths.gains)).sum(axis=(2, 3))
    means = (dopplers * powers).sum(axis=1) / np.maximum(powers.sum(axis=1), 1e-300)
    along = np.where(powers > 0, dopplers * np.sign(means)[:, None], np.abs(means)[:, None])
    return to_host(means * (is_stated | (along.max(axis=1) < _MOST_RATIO * along.min(axis=1))))


def mixed_paths(channel: Paths, cfo: float, grid: Grid) -> Paths:
    """Paths without drift, behind a mixer of this `cfo`. Each tap of a fractional delay becomes a path of its own."""
    weights = tap_weights(checked_delays(channel, grid, grid.reach), min(grid.reach, last_tap_of(channel)), grid)
    path, tap = np.nonzero(weights)
    own = Stacked.of(channel)
    series = own.phase_series
    return Stacked(
        own.gains[:, path] * (weights[path, tap] * np.exp(1j * cfo * tap))[:, None, None],
        tap.astype(float),
        own.dopplers[:, path] + cfo * grid.samples / (2 * math.pi),
        phase_series=series if series is None or series.shape[1] == 1 else series[:, path],
    ).paths(0)
