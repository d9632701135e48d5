"""Checks that the keys of a `[channel]` table fit the grid, and warns of those that do not do what they seem to."""

import math

from otfs_link.base.limits import MAX_PATHS, MAX_WORK_BYTES
from otfs_link.errors import StudyError, warn
from otfs_link.link.channel.built_in import is_drawn, max_doppler_bins, placed
from otfs_link.link.channel.checks.taps import SHIFT_REMEDY
from otfs_link.link.channel.checks.units import unit_slips
from otfs_link.link.channel.custom import spread_of
from otfs_link.link.channel.keys import ChannelKeys, doppler_key, source_key, warn_of_table
from otfs_link.link.channel.listed import Listed
from otfs_link.link.channel.model import ChannelModel
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.models.trains import TRACKS
from otfs_link.phy.channel.propagation.responses import terms_bytes
from otfs_link.phy.channel.taps import centring_shifts

_NOTICEABLE_SPREAD_RATIO = 1.5


def _check_delays(channel: ChannelKeys, grid: Grid) -> None:
    """Refuse delays beyond the guard or the given last tap, with the remedies that would work."""
    _, delays, powers, starts, *_ = placed(channel, grid).statistics
    if (longest := delays.max()) > grid.guard >= (channel.last_tap or 0):
        what = "delay_samples" if channel.paths and channel.paths[0].delay_ns is None else "delay"
        problem = f"a {what} of {longest:g} samples is beyond frame.guard = {grid.guard}"
        problem += f", which must be at least {math.ceil(longest)}"
        centred = delays + centring_shifts(delays, powers, starts, grid.guard, grid)
        if channel.shift_samples is None and centred.max() <= grid.guard:
            problem += f"; or, to take out the paths' common delay, {SHIFT_REMEDY}"
        elif longest > grid.delay_bins:
            problem += "; are the delays in another unit?"
        if longest < grid.highest_tap:
            problem += f"; or, to study delays beyond the guard, set channel.last_tap = {math.ceil(longest)} or more"
        raise StudyError(problem, source_key(channel))
    if channel.last_tap is not None and not longest <= channel.last_tap < grid.delay_bins:
        problem = f"must lie between the longest delay, {longest:g}, and {grid.delay_bins - 1}, below frame.delay_bins"
        raise StudyError(problem, "last_tap")


def _check_size(channel: ChannelKeys, grid: Grid) -> None:
    """Refuse a Doppler that the sample rate cannot hold, and more paths than the memory can."""
    source, statistics, _, motion = placed(channel, grid)
    last_tap, doppler = spread_of(channel, grid)
    if doppler > grid.samples / 2:
        problem = f"a Doppler of {doppler:g} bins is beyond half the sample rate, {grid.samples / 2:g} bins"
        if motion.highest_bins(grid) > doppler / 2:
            raise StudyError(problem, "doppler_shift_hz" if motion.shift_hz else "doppler_rate_hz_per_s")
        raise StudyError(problem, (is_drawn(channel) and doppler_key(channel)) or source_key(channel))
    if (count := source.most_paths if isinstance(source, Listed) else statistics.delays.size) > MAX_PATHS:
        raise StudyError(f"a channel has {count} paths, past the limit of {MAX_PATHS}", source_key(channel))
    if terms_bytes(count, last_tap + 1, statistics.is_fractional, doppler, grid) > MAX_WORK_BYTES:
        problem = f"{count} paths on {last_tap + 1} taps need more than {MAX_WORK_BYTES >> 30} GB in this frame"
        raise StudyError(f"{problem}; use fewer paths, rounded delays or a lower last_tap", source_key(channel))


def _warn_of_surprises(channel: ChannelKeys, grid: Grid) -> None:
    """Warn of keys without effect, of a subclass that understates its Doppler, and of rounding that matters."""
    if channel.profile in TRACKS and (channel.paths_per_tap > 1 or channel.doppler_spectrum != "jakes"):
        warn("a train's paths follow from its position, so paths_per_tap and doppler_spectrum have no effect")
    if not is_drawn(channel) and (max_doppler_bins(channel, grid) or channel.paths_per_tap > 1):
        warn("this channel does not fade, so the keys for its Doppler range and paths_per_tap have no effect")
    statistics = placed(channel, grid).statistics
    stated = spread_of(channel, grid).max_doppler_bins
    if (highest := statistics.max_doppler_bins) > stated * (1 + 1e-6):
        found = f"states Dopplers up to {stated:g} bins, but the channel has {highest:g}"
        warn(f"{type(channel).__name__}.spread() {found}; estimators and AFDM's default chirp take the stated range")
    given, simulated = statistics.delay_spreads_ns(grid)
    if channel.delays == "rounded" and max(given, simulated) > _NOTICEABLE_SPREAD_RATIO * min(given, simulated):
        cause = f"rounding the delays to samples of {1e9 / grid.sample_rate_hz:.4g} ns"
        flat = "" if simulated else ", so the channel is flat"
        warn(f"{cause} changes the delay spread from {given:.4g} to {simulated:.4g} ns{flat}; leave out channel.delays")


def warn_of_idle_carrier(channel: ChannelModel) -> None:
    """Warn if the carrier frequency has no effect. The caller has checked that the radio does not use it."""
    if isinstance(channel, ChannelKeys) and channel.fades and channel.carrier_hz and not doppler_key(channel):
        warn("channel.carrier_hz has no effect without speed_kmh, so the channel is static")


def check_keys(channel: ChannelKeys, grid: Grid) -> None:
    """Refuse keys that do not fit the grid. The error also names a value in the wrong unit, which may be its cause."""
    slips = list(unit_slips(channel, grid))
    try:
        _check_delays(channel, grid)
        _check_size(channel, grid)
    except StudyError as error:
        raise StudyError("; ".join([error.problem, *slips[:1]]), error.key) from None
    warn_of_table(channel)
    for slip in slips:
        warn(slip)
    _warn_of_surprises(channel, grid)
