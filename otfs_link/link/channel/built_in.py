"""Places a built-in channel on a grid: its delays in samples, its Dopplers in bins, and the model that draws it."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.base.delays import snap_delays
from otfs_link.base.limits import MAX_PATHS
from otfs_link.errors import StudyError
from otfs_link.io.paths.table import PathTable
from otfs_link.link.channel.keys import ChannelKeys, doppler_key
from otfs_link.link.channel.listed import Listed
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.models.fading import Fading
from otfs_link.phy.channel.models.motion import Motion
from otfs_link.phy.channel.models.profiles import Profile, named_profile, profile_of
from otfs_link.phy.channel.models.trains import LIGHT_M_S, TRACKS, Train
from otfs_link.phy.channel.spread import Dopplers, Spread
from otfs_link.phy.channel.statistics import PathStatistics
from otfs_link.phy.channel.taps import best_lead, centring_shifts, needed_last_tap, simulated_delays, whole_lead

_TRACK_POSITIONS = 32


class Placed(NamedTuple):
    """This is all that the draws of a channel on one grid have in common. The `source` leaves out the `motion`."""

    source: Fading | Listed | Train
    statistics: PathStatistics
    spread: Spread
    motion: Motion


def is_drawn(channel: ChannelKeys) -> bool:
    """Tell whether the channel is a fading profile or a train, and so is not given path by path."""
    return channel._table is None


def motion_of(channel: ChannelKeys) -> Motion:
    return Motion(channel.doppler_shift_hz or 0.0, channel.doppler_rate_hz_per_s or 0.0)


def max_doppler_bins(channel: ChannelKeys, grid: Grid) -> float:
    """Return the highest Doppler that the keys state. That of a speed v at the carrier f is f v / c."""
    if doppler_key(channel) == "speed_kmh":
        return (channel.speed_kmh or 0) / (LIGHT_M_S * 3.6) * (channel.carrier_hz or 0) / grid.doppler_bin_hz
    return channel.max_doppler_bins or (channel.max_doppler_hz or 0) / grid.doppler_bin_hz


def _allowed_last_tap(channel: ChannelKeys, grid: Grid) -> int:
    return grid.guard if channel.last_tap is None else channel.last_tap


def last_tap_for(channel: ChannelKeys, delays: Array, grid: Grid) -> int:
    """Whole delays end at the longest. Fractional ones end at the given last tap, or else where their filters do."""
    if not (delays % 1).any():
        return min(int(delays.max()), _allowed_last_tap(channel, grid))
    return min(needed_last_tap(delays.max(), grid), grid.guard) if channel.last_tap is None else channel.last_tap


def _placed_delays(channel: ChannelKeys, given: Array, powers: Array, starts: Array, grid: Grid) -> Array:
    """Apply the keys `delays` and `shift_samples` to a profile or a table, as docs/channels.md describes them."""
    shift = channel.shift_samples
    delays = simulated_delays(given + shift if isinstance(shift, float) else given, channel.delays == "rounded")
    last_tap = _allowed_last_tap(channel, grid)
    if shift == "auto" and not (channel.fades and grid.is_all_pass):
        return delays + centring_shifts(delays, powers, starts, last_tap, grid)
    if shift == "auto":
        delays = snap_delays(delays - delays.min())
    if not isinstance(shift, float) and channel.fades and (delays % 1).any():
        return snap_delays(delays + best_lead(delays, powers, last_tap, grid))
    return delays


def _place_profile(channel: ChannelKeys, grid: Grid) -> tuple[Fading, PathStatistics, Dopplers]:
    """Each entry of the profile, other than a line of sight, is split into paths of equal power."""
    if channel.delays_ns and channel.powers_db:
        taps = profile_of(np.array(channel.delays_ns) * 1e-9 * grid.sample_rate_hz, channel.powers_db)
    else:
        taps = named_profile(str(channel.profile), grid.sample_rate_hz, channel.delay_spread_ns)
    if (count := taps.delays.size * channel.paths_per_tap) > MAX_PATHS:
        raise StudyError(f"makes {count} paths, past the limit of {MAX_PATHS}", "paths_per_tap")
    delays = _placed_delays(channel, taps.delays, taps.powers, np.array([0, taps.delays.size]), grid)
    copies = np.full(delays.size, channel.paths_per_tap)
    copies[: int(taps.line_of_sight)] = 1
    paths = Profile(np.repeat(delays, copies), np.repeat(taps.powers / copies, copies), taps.line_of_sight)
    doppler = max_doppler_bins(channel, grid)
    fading = Fading(paths, doppler, channel.doppler_spectrum, last_tap_for(channel, delays, grid), grid)
    statistics = PathStatistics(
        taps.delays.repeat(copies), paths.delays, paths.powers, np.array([0, copies.sum()]), doppler
    )
    return fading, statistics, Dopplers(0, doppler)


def _place_table(channel: ChannelKeys, table: PathTable, grid: Grid) -> tuple[Listed, PathStatistics, Dopplers]:
    """The common Doppler of each channel is the middle between its lowest and its highest."""
    scales = table.scales(channel.normalise)
    given = table.delays_in_samples(grid.sample_rate_hz)
    powers = table.powers * scales**2
    delays = _placed_delays(channel, given, powers, table.starts, grid)
    dopplers = table.dopplers_in_bins(grid.doppler_bin_hz)
    lows, highs = (extreme.reduceat(dopplers, np.unique(table.starts)[:-1]) for extreme in (np.minimum, np.maximum))
    bounds = Dopplers(float(np.abs(lows + highs).max()) / 2, float((highs - lows).max()) / 2)
    statistics = PathStatistics(given, delays, powers, table.starts, float(np.abs(dopplers).max()))
    return Listed(table.gains * scales, delays, dopplers, table), statistics, bounds


def _place_train(channel: ChannelKeys, grid: Grid) -> tuple[Train, PathStatistics, Dopplers]:
    """The statistics are those of even steps along the track, from the place where the delays lie furthest apart."""
    doppler = max_doppler_bins(channel, grid)
    track = TRACKS[str(channel.profile)]
    train = Train(track, (channel.speed_kmh or 0) / 3.6, doppler, grid, channel.delays == "rounded")
    positions_m = np.linspace(0, track.spacing_m, _TRACK_POSITIONS, endpoint=False)
    given, powers = map(np.ravel, train.delays_and_powers(positions_m))
    if not isinstance(shift := channel.shift_samples, float):
        is_fractional = (simulated_delays(given, train.rounds_delays) % 1).any()
        shift = whole_lead(given, powers, _allowed_last_tap(channel, grid), grid) if is_fractional else 0
    starts = np.arange(0, given.size + 1, given.size // _TRACK_POSITIONS)
    statistics = PathStatistics(given, simulated_delays(given + shift, train.rounds_delays), powers, starts, doppler)
    bounds = Dopplers(0, doppler) if track.is_sfn else Dopplers(doppler, train.change_bins / 2, "stated")
    return dataclasses.replace(train, shift_samples=shift), statistics, bounds


@functools.lru_cache(maxsize=64)
def placed(channel: ChannelKeys, grid: Grid) -> Placed:
    """Work out, once for each grid, what the channel's draws and checks need."""
    source: Fading | Listed | Train
    if channel._table:
        source, statistics, dopplers = _place_table(channel, channel._table, grid)
    else:
        source, statistics, dopplers = _place_profile(channel, grid) if channel.fades else _place_train(channel, grid)
    if statistics.delays.min() < 0:
        raise StudyError(f"moves a delay of {statistics.given_delays.min():g} samples below 0", "shift_samples")
    if any(motion := motion_of(channel)):
        shift = motion.highest_bins(grid)
        change = Motion(0, motion.rate_hz_per_s).highest_bins(grid)
        statistics = statistics._replace(max_doppler_bins=statistics.max_doppler_bins + shift)
        dopplers = Dopplers(dopplers.shift + shift, dopplers.width + change / 2, "stated")
    last_tap = last_tap_for(channel, statistics.delays, grid)
    has_filters = channel.last_tap is None and statistics.is_fractional
    spread = Spread(last_tap, statistics.max_doppler_bins, dopplers, channel.last_tap or 0, has_filters)
    return Placed(source, statistics, spread, motion)
