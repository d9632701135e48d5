"""A channel class of the user's: its draws as a study takes them, and the statistics of a few trial draws."""

import contextlib
import math

import numpy as np

from otfs_link.base.checks import plain
from otfs_link.base.delays import snap_delays
from otfs_link.errors import StudyError
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.keys import ChannelKeys
from otfs_link.link.channel.model import ChannelModel
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.impulse_response import ImpulseResponse, steps_per_sample
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.realisation import Realisation, antenna_shape, path_delays, path_powers
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.channel.statistics import PathStatistics
from otfs_link.phy.channel.taps import centring_shifts

# The mean gain of this many flat Rayleigh draws is 10 dB low twice in a million.
_TRIAL_DRAWS = 8


def spread_of(model: ChannelModel, grid: Grid) -> Spread:
    """Return the bounds on the draws with their `shift_samples`, which only a built-in channel applies itself."""
    last_tap, doppler = map(plain, stated := model.spread(grid))
    if isinstance(model.shift_samples, float) and not isinstance(model, ChannelKeys) and not model.open_ended(grid):
        shifted_tap = last_tap + math.ceil(model.shift_samples)
        last_tap = shifted_tap if last_tap > grid.guard else min(shifted_tap, grid.guard)
    return Spread(last_tap, doppler, **getattr(stated, "__dict__", {}))


def shifted(draw: Realisation, model: ChannelModel, grid: Grid) -> Realisation:
    """Return the draw with the model's `shift_samples`, which only a built-in channel has already applied."""
    if model.shift_samples is None or isinstance(model, ChannelKeys):
        return draw
    given = path_delays(draw, grid)
    powers = path_powers(draw)
    if model.shift_samples == "auto":
        last_tap = spread_of(model, grid).last_tap
        delays = given + centring_shifts(given, powers, np.array([0, given.size]), last_tap, grid)
    else:
        delays = np.where(powers > 0, snap_delays(given + model.shift_samples), 0)
    if delays.min() < 0:
        raise StudyError(f"moves a delay of {given.min():g} samples below 0", "channel.shift_samples")
    if isinstance(draw, Paths):
        return Stacked.of(draw)._replace(delays=snap_delays(delays)).paths(0)
    return ImpulseResponse(draw.a, delays / grid.sample_rate_hz, sampling_frequency_hz=draw.sampling_frequency_hz)


def check_shape(draw: Realisation, model: ChannelModel, antennas: Antennas) -> None:
    """Refuse a draw that is made for other antennas than the study's."""
    if (shape := antenna_shape(draw)) != antennas.shape:
        found = f"{type(model).__name__}.draw gives a channel for {shape[0]} receive and {shape[1]} transmit antennas"
        wanted = f"[antennas] has receive = {antennas.receive} and transmit = {antennas.transmit}"
        raise StudyError(f"{found}, but {wanted}; a path's gains have the shape (receive, transmit)", "channel")


def trial_draws(model: ChannelModel, grid: Grid, count: int = _TRIAL_DRAWS) -> list[Realisation]:
    """Draw the first frames from a generator of their own. A failure ends them, and is left for the run to report."""
    draws = []
    # A copy draws them, so that what a class caches when it draws does not travel to the workers.
    copy = model.model_copy()
    rng = np.random.Generator(np.random.SFC64(0))
    with contextlib.suppress(Exception):
        for frame in range(count):
            antenna_shape(draw := copy.draw(rng, grid, frame))  # This refuses what is no channel.
            draws.append(draw)
    return draws


def _max_doppler_bins(draw: Realisation, grid: Grid) -> float:
    """For sampled gains this is the highest of the paths' RMS Dopplers, which the steps between samples show.

    A phasor that turns by w in each step has |a[n + 1] - a[n]| / |a[n + 1] + a[n]| = tan(w / 2).
    """
    if isinstance(draw, Paths):
        return float(np.abs(draw.dopplers).max())
    before, after = (each.reshape(len(each), -1) for each in (draw.a[..., :-1], draw.a[..., 1:]))
    steps, sizes = (np.linalg.norm(each, axis=1) for each in (after - before, after + before))
    return float(np.arctan2(steps, sizes).max() / np.pi * steps_per_sample(draw, grid.sample_rate_hz) * grid.samples)


def trial_statistics(model: ChannelModel, grid: Grid) -> PathStatistics | None:
    """Return the statistics of the trial draws, or None if the first one fails."""
    if not (draws := trial_draws(model, grid)):
        return None
    given = [path_delays(draw, grid) for draw in draws]
    delays = np.concatenate([path_delays(shifted(draw, model, grid), grid) for draw in draws])
    powers = np.concatenate([path_powers(draw) for draw in draws])
    starts = np.cumsum([0, *map(len, given)])
    doppler = max(_max_doppler_bins(draw, grid) for draw in draws)
    return PathStatistics(np.concatenate(given), delays, powers, starts, doppler, isinstance(draws[0], ImpulseResponse))
