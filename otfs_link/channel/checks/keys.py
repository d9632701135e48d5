"""Whether the keys of a `[channel]` table fit a grid, and whether they can mean what they say."""

import math
from typing import TYPE_CHECKING

import numpy as np

from otfs_link.channel.antennas import Antennas
from otfs_link.channel.checks import units
from otfs_link.channel.files.table import EVERY_ANTENNA
from otfs_link.channel.models.base import ChannelModel
from otfs_link.channel.models.listed import Listed
from otfs_link.channel.realisation import terms_bytes
from otfs_link.channel.taps import centring_shifts, warn_of_cut
from otfs_link.checks import plain
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_PATHS, MAX_WORK_BYTES
from otfs_link.waveform.grid import Grid

if TYPE_CHECKING:
    from otfs_link.channel.settings import Channel

SHIFT_REMEDY = 'set channel.shift_samples = "auto"'
IDLE_CORRELATION = (
    "antennas.correlation has no effect: it applies to fading profiles, and this channel is used as given"
)
_NOTICEABLE_SPREAD_RATIO = 1.5


def more_taps(model: ChannelModel, last_tap: int, grid: Grid) -> str:
    """How to move the last tap, by what sets it."""
    spread = f"{type(model).__name__}.spread(), whose last_tap also ends the true channel"
    if last_tap >= grid.guard:
        return f"lengthen the guard, and see to {spread}" if model._has_own_spread else "lengthen the guard"
    if model._has_own_spread:
        return f"raise the last tap in {spread}"
    if getattr(model, "last_tap", None) == last_tap:
        return "raise channel.last_tap"
    return f"define {spread}; now the keys of [channel] set it"


def _check_delays(channel: "Channel", grid: Grid) -> None:
    survey = channel._survey(grid)
    if survey.delays.min() < 0:
        raise StudyError(f"moves a delay of {survey.given_delays.min():g} samples below 0", "shift_samples")
    if (longest := survey.delays.max()) > grid.guard:
        what = "delay_samples" if channel.paths else "delay"
        problem = f"a {what} of {longest:g} samples is beyond frame.guard = {grid.guard}"
        problem += f", which must be at least {math.ceil(longest)}"
        moved = survey.delays + centring_shifts(survey.delays, survey.powers, survey.starts, grid.guard)
        if channel._shift is None and moved.max() <= grid.guard:
            problem += f"; or, to take out the paths' common delay, {SHIFT_REMEDY}"
        elif longest > grid.delay_bins:
            problem += "; are the delays in another unit?"
        raise StudyError(problem, channel._source_key)
    if channel.last_tap is not None and not longest <= channel.last_tap <= grid.guard:
        raise StudyError(f"must lie between the longest delay, {longest:g}, and the guard, {grid.guard}", "last_tap")


def _check_size(channel: "Channel", grid: Grid) -> None:
    last_tap, doppler = map(plain, channel.spread(grid))
    delays = channel._survey(grid).delays
    source = channel._source(grid)
    if doppler > grid.samples / 2:
        problem = f"a Doppler of {doppler:g} bins is beyond half the sample rate, {grid.samples / 2:g} bins"
        raise StudyError(problem, (channel._doppler_key if channel.fades else None) or channel._source_key)
    if (count := source.most_paths if isinstance(source, Listed) else delays.size) > MAX_PATHS:
        raise StudyError(f"a channel has {count} paths, past the limit of {MAX_PATHS}", channel._source_key)
    if terms_bytes(count, last_tap + 1, bool((delays % 1).any()), doppler, grid) > MAX_WORK_BYTES:
        problem = f"{count} paths on {last_tap + 1} taps need more than {MAX_WORK_BYTES >> 30} GB in this frame"
        raise StudyError(f"{problem}; use fewer paths, rounded delays or a lower last_tap", channel._source_key)


def _unit_slips(channel: "Channel", grid: Grid) -> list[str]:
    survey, source = channel._survey(grid), f"channel.{channel._source_key}"
    longest, doppler = float(survey.given_delays.max()), survey.max_doppler_bins
    if channel._table is not None:
        delay_key, doppler_key = (f"{source}: {column}" for column in channel._table.unit_columns)
    else:
        delay_key = "channel.delay_spread_ns" if channel._is_scaled else source
        doppler_key = f"channel.{channel._doppler_key}"
    # Sound in water has a spacing of a few hertz, and echoes long enough to span samples at that rate.
    is_acoustic = grid.sample_rate_hz < 1e6 and longest > 0.5 and not (channel.profile or "_samples" in delay_key)
    if (slip := units.spacing_slip(grid)) and not is_acoustic:
        return [slip]
    slips = [units.decibel_slip("channel.powers_db", np.array(channel.powers_db)) if channel.powers_db else None]
    if channel.fades and channel.speed_kmh is not None and channel.carrier_hz:
        slips.append(units.motion_slip(channel.speed_kmh, channel.carrier_hz, grid, is_cellular=bool(channel.profile)))
    else:
        slips.append(units.doppler_slip(doppler_key, doppler, grid, in_bins=doppler_key.endswith("_bins")))
    if delay_key != "channel.profile":
        slips.append(units.delay_slip(delay_key, longest, grid))
    if isinstance(shift := channel._shift, float) and 0 < abs(shift) < 0.01:
        slips.append(f"channel.shift_samples is {shift:g} samples; is the number in another unit?")
    return [slip for slip in slips if slip]


def doubt_table(channel: "Channel") -> None:
    for doubt in channel._table.doubts if channel._table else ():
        units.doubt(f"channel.{channel._source_key}: {f'{channel.file.name}: ' if channel.file else ''}{doubt}")


def check_listed_antennas(channel: "Channel", antennas: Antennas) -> None:
    """For paths or a file. Errors have whole keys."""
    assert channel._table is not None
    named = channel._table.antennas
    for side, column, count, rows in zip(("receive", "transmit"), ("rx", "tx"), antennas.shape, named, strict=True):
        if (listed := rows.max() + 1) and listed != count:
            raise StudyError(
                f"is {count}, but {column}_antenna in channel.{channel._source_key} counts {listed}; make them agree "
                "(an antenna that no path reaches needs a path of gain 0)",
                f"antennas.{side}",
            )
    unnamed = (named == EVERY_ANTENNA).all(axis=1) & (np.array(antennas.shape) > 1)
    if antennas.transmit > 1 and unnamed.any():
        units.doubt(
            f"this channel is the same for every {'transmit' if unnamed[1] else 'receive'} antenna, so the antennas "
            f"cannot tell the {antennas.transmit} layers apart; use a fading profile, or paths with rx_antenna "
            "and tx_antenna"
        )
    if any(antennas.correlations):
        units.doubt(IDLE_CORRELATION)


def _doubt_idle_keys(channel: "Channel", grid: Grid) -> None:
    if not channel.fades and (channel._max_doppler_bins(grid) or channel.paths_per_tap > 1):
        units.doubt("this channel does not fade, so the keys for its Doppler range and paths_per_tap have no effect")
    if channel.fades and channel.carrier_hz and channel._doppler_key is None:
        units.doubt("channel.carrier_hz has no effect without speed_kmh, so the channel is static")


def _doubt_spread(channel: "Channel", grid: Grid) -> None:
    """A subclass's own `spread` also shapes the channel that is simulated."""
    survey = channel._survey(grid)
    last_tap, doppler = map(plain, channel.spread(grid))
    if (longest := survey.delays.max()) > last_tap:
        units.doubt(
            f"a delay of {longest:g} samples lies beyond the last tap, {last_tap}, and is cut from the channel; "
            + more_taps(channel, last_tap, grid)
        )
    if survey.max_doppler_bins > doppler * (1 + 1e-6):
        units.doubt(
            f"{type(channel).__name__}.spread() states Dopplers up to {doppler:g} bins, but the channel has "
            f"{survey.max_doppler_bins:g}; estimators and the default chirp of AFDM take the stated range"
        )


def _doubt_taps(channel: "Channel", grid: Grid) -> None:
    survey = channel._survey(grid)
    last_tap = int(channel.spread(grid).last_tap)
    is_placed = channel._shift == "auto" or (channel.fades and channel._shift is None)
    if survey.delays.max() <= last_tap:
        remedy = "round the delays" if is_placed else SHIFT_REMEDY
        warn_of_cut(survey.cut_share(last_tap), last_tap, remedy, more_taps(channel, last_tap, grid))
    nanoseconds = 1e9 / grid.sample_rate_hz
    given, simulated = (nanoseconds * survey.delay_spread(each) for each in (survey.given_delays, survey.delays))
    if channel._rounds and max(given, simulated) > _NOTICEABLE_SPREAD_RATIO * min(given, simulated):
        flat = "" if simulated else ", so the channel is flat"
        units.doubt(
            f"rounding the delays to samples of {nanoseconds:.4g} ns changes the delay spread from {given:.4g} to "
            f'{simulated:.4g} ns{flat}; set channel.delays = "fractional"'
        )


def check_keys(channel: "Channel", grid: Grid) -> None:
    slips = _unit_slips(channel, grid)
    try:
        _check_delays(channel, grid)
        _check_size(channel, grid)
    except StudyError as error:
        raise StudyError("; ".join([error.problem, *slips[:1]]), error.key) from None
    doubt_table(channel)
    for slip in slips:
        units.doubt(slip)
    _doubt_idle_keys(channel, grid)
    _doubt_spread(channel, grid)
    _doubt_taps(channel, grid)
