"""Checks that the keys of a `[channel]` table fit the grid, and warns of values that seem to be in another unit."""

import math

import numpy as np

from otfs_link.base.checks import plain
from otfs_link.base.limits import MAX_PATHS, MAX_WORK_BYTES
from otfs_link.errors import StudyError, warn
from otfs_link.io.paths.plausibility import decibel_slip
from otfs_link.link.channel.built_in import (
    DOPPLER_KEYS,
    SOURCES,
    BuiltInChannel,
    doppler_key,
    given_key,
    is_drawn,
    max_doppler_bins,
    motion_of,
    placed,
    warn_of_table,
)
from otfs_link.link.channel.custom import spread_of
from otfs_link.link.channel.listed import Listed
from otfs_link.ops.fractional_delay import LENGTH
from otfs_link.phy.channel.models.base import ChannelModel, has_own_spread
from otfs_link.phy.channel.models.profiles import SCALED_PROFILES
from otfs_link.phy.channel.models.survey import Survey
from otfs_link.phy.channel.models.trains import TRACKS
from otfs_link.phy.channel.propagation.expansion import terms_bytes
from otfs_link.phy.channel.taps import centring_shifts, diversity_error_db, needed_last_tap, warn_of_cut
from otfs_link.phy.waveform.grid import Grid

_LEAST_RADIO_SPACING_HZ = 1e3
_MOST_SPACING_HZ = 1e7
_LEAST_CARRIER_HZ = 1e6
_LEAST_CELLULAR_HZ = 3e7
_LEAST_SPEED_KMH = 0.1
_MOST_SPEED_KMH = 5e4  # A low satellite flies at 28,000 km/h.
_LEAST_DOPPLER_HZ = 3  # 3GPP's slowest channels have 5 Hz.
_LEAST_ECHO_S = 25e-9
SHIFT_REMEDY = 'set channel.shift_samples = "auto"'
_NOTICEABLE_SPREAD_RATIO = 1.5
_NOTICEABLE_DIVERSITY_DB = 0.5
_JUDGED_CHANNELS = 8
_LEADS = [eighths / 8 for eighths in range(1, 4 * LENGTH + 1)]  # They reach half a filter's length.
_SINC_REMEDY = 'frame.interpolation = "cut-sinc" keeps it, if the paths lie far from both ends of a long guard'


def spacing_slip(grid: Grid) -> str | None:
    if _LEAST_RADIO_SPACING_HZ <= (spacing := grid.subcarrier_spacing_hz) <= _MOST_SPACING_HZ:
        return None
    return f"frame.subcarrier_spacing_hz is {spacing:g} Hz; write 15 kHz as 15e3"


def _motion_slip(speed_kmh: float, carrier_hz: float, grid: Grid, *, is_cellular: bool) -> str | None:
    least = _LEAST_CELLULAR_HZ if is_cellular else _LEAST_CARRIER_HZ
    if carrier_hz < max(least, grid.sample_rate_hz / 2):
        return f"channel.carrier_hz is {carrier_hz:g} Hz, which is no carrier for this channel; write 4 GHz as 4e9"
    if speed_kmh and not _LEAST_SPEED_KMH <= speed_kmh <= _MOST_SPEED_KMH:
        return f"channel.speed_kmh is {speed_kmh:g} km/h; is the number in another unit?"
    return None


def doppler_slip(key: str, bins: float, grid: Grid, *, in_bins: bool) -> str | None:
    """Return a warning if the highest Doppler, `bins`, is implausible. Its `key` is in bins or else in Hz."""
    hertz = bins * grid.doppler_bin_hz
    spacings = bins / grid.doppler_bins
    found = f"{key} gives a highest Doppler of {hertz:.3g} Hz, or {bins:.3g} bins"
    if spacings > 1:
        return f"{found}, which is beyond the subcarrier spacing; is the number in another unit?"
    is_tiny = bins < 5e-4 if in_bins else hertz < _LEAST_DOPPLER_HZ and spacings < 2e-4
    return f"{found}, so the channel is all but static; is the number in another unit?" if bins and is_tiny else None


def _delay_slip(key: str, samples: float, grid: Grid) -> str | None:
    """Return a warning if the longest delay, `samples`, is implausibly short. Its `key` ends in its unit."""
    seconds = samples / grid.sample_rate_hz
    is_tiny = samples < 0.01 if key.endswith("_samples") else seconds < _LEAST_ECHO_S and samples < 0.25
    if samples and is_tiny:
        found = f"{key} gives a longest delay of {seconds * 1e9:.3g} ns, or {samples:.3g} samples"
        return f"{found}, so the channel is all but flat; is the number in another unit?"
    return None


def more_taps(model: ChannelModel, last_tap: int, grid: Grid) -> str:
    """Return advice on how to raise the last tap, which depends on what sets it."""
    spread = f"{type(model).__name__}.spread(), whose last_tap also ends the true channel"
    if last_tap == grid.guard:
        return f"lengthen the guard, and see to {spread}" if has_own_spread(model) else "lengthen the guard"
    if has_own_spread(model):
        return f"raise the last tap in {spread}"
    if getattr(model, "last_tap", None) == last_tap:
        return "raise channel.last_tap"
    return f"define {spread}; now the keys of [channel] set it"


def _check_delays(channel: BuiltInChannel, grid: Grid) -> None:
    survey = placed(channel, grid).survey
    if survey.delays.min() < 0:
        raise StudyError(f"moves a delay of {survey.given_delays.min():g} samples below 0", "shift_samples")
    if (longest := survey.delays.max()) > grid.guard >= (channel.last_tap or 0):
        what = "delay_samples" if channel.paths and channel.paths[0].delay_ns is None else "delay"
        problem = f"a {what} of {longest:g} samples is beyond frame.guard = {grid.guard}"
        problem += f", which must be at least {math.ceil(longest)}"
        moved = survey.delays + centring_shifts(survey.delays, survey.powers, survey.starts, grid.guard, grid)
        if channel.shift_samples is None and moved.max() <= grid.guard:
            problem += f"; or, to take out the paths' common delay, {SHIFT_REMEDY}"
        elif longest > grid.delay_bins:
            problem += "; are the delays in another unit?"
        if longest < grid.highest_tap:
            problem += f"; or, to study delays beyond the guard, set channel.last_tap = {math.ceil(longest)} or more"
        raise StudyError(problem, given_key(channel, SOURCES))
    if channel.last_tap is not None and not longest <= channel.last_tap < grid.delay_bins:
        problem = f"must lie between the longest delay, {longest:g}, and {grid.delay_bins - 1}, below frame.delay_bins"
        raise StudyError(problem, "last_tap")


def _check_size(channel: BuiltInChannel, grid: Grid) -> None:
    last_tap, doppler = map(plain, channel.spread(grid))
    delays = placed(channel, grid).survey.delays
    source = placed(channel, grid).source
    if doppler > grid.samples / 2:
        problem = f"a Doppler of {doppler:g} bins is beyond half the sample rate, {grid.samples / 2:g} bins"
        if motion_of(channel).highest_bins(grid) > doppler / 2:
            raise StudyError(problem, "doppler_shift_hz" if channel.doppler_shift_hz else "doppler_rate_hz_per_s")
        raise StudyError(problem, (doppler_key(channel) if is_drawn(channel) else None) or given_key(channel, SOURCES))
    if (count := source.most_paths if isinstance(source, Listed) else delays.size) > MAX_PATHS:
        raise StudyError(f"a channel has {count} paths, past the limit of {MAX_PATHS}", given_key(channel, SOURCES))
    if terms_bytes(count, last_tap + 1, bool((delays % 1).any()), doppler, grid) > MAX_WORK_BYTES:
        problem = f"{count} paths on {last_tap + 1} taps need more than {MAX_WORK_BYTES >> 30} GB in this frame"
        raise StudyError(f"{problem}; use fewer paths, rounded delays or a lower last_tap", given_key(channel, SOURCES))


def _unit_slips(channel: BuiltInChannel, grid: Grid) -> list[str]:
    survey = placed(channel, grid).survey
    source = f"channel.{given_key(channel, SOURCES)}"
    longest = float(survey.given_delays.max())
    if isinstance(listed := placed(channel, grid).source, Listed):
        delay_key, motion_key = (f"{source}: {column}" for column in listed.table.unit_columns)
    else:
        delay_key = "channel.delay_spread_ns" if channel.profile in SCALED_PROFILES else source
        motion_key = f"channel.{doppler_key(channel)}"
    # Sound in water has a spacing of a few hertz, and echoes long enough to span samples at that rate.
    is_acoustic = grid.sample_rate_hz < 1e6 and longest > 0.5 and not (channel.profile or "_samples" in delay_key)
    if (slip := spacing_slip(grid)) and not is_acoustic:
        return [slip]
    slips = [decibel_slip("channel.powers_db", np.array(channel.powers_db)) if channel.powers_db else None]
    if (
        is_drawn(channel)
        and doppler_key(channel) == "speed_kmh"
        and channel.speed_kmh is not None
        and channel.carrier_hz
    ):
        slips.append(_motion_slip(channel.speed_kmh, channel.carrier_hz, grid, is_cellular=bool(channel.profile)))
    else:
        own_bins = max(survey.max_doppler_bins - motion_of(channel).highest_bins(grid), 0)
        slips.append(doppler_slip(motion_key, own_bins, grid, in_bins=motion_key.endswith("_bins")))
    if delay_key != "channel.profile":
        slips.append(_delay_slip(delay_key, longest, grid))
    if isinstance(shift := channel.shift_samples, float) and 0 < abs(shift) < 0.01:
        slips.append(f"channel.shift_samples is {shift:g} samples; is the number in another unit?")
    return [slip for slip in slips if slip]


def _warn_of_idle_keys(channel: BuiltInChannel, grid: Grid) -> None:
    if channel.profile in TRACKS and (channel.paths_per_tap > 1 or channel.doppler_spectrum != "jakes"):
        warn("a train's paths follow from its position, so paths_per_tap and doppler_spectrum have no effect")
    if not is_drawn(channel) and (max_doppler_bins(channel, grid) or channel.paths_per_tap > 1):
        warn("this channel does not fade, so the keys for its Doppler range and paths_per_tap have no effect")


def warn_of_idle_carrier(channel: ChannelModel) -> None:
    """Warn if the carrier frequency has no effect. The caller has checked that the radio does not use it."""
    is_keyed = isinstance(channel, BuiltInChannel) and channel.fades and channel.carrier_hz
    if is_keyed and not given_key(channel, DOPPLER_KEYS):  # type: ignore[arg-type]
        warn("channel.carrier_hz has no effect without speed_kmh, so the channel is static")


def _check_spread(channel: BuiltInChannel, grid: Grid) -> None:
    """A subclass's own `spread` also shapes the channel that is simulated."""
    survey = placed(channel, grid).survey
    last_tap, doppler = map(plain, channel.spread(grid))
    if (longest := survey.delays.max()) > last_tap:
        problem = f"a delay of {longest:g} samples lies beyond the last tap, {last_tap}"
        raise StudyError(f"{problem}; {more_taps(channel, last_tap, grid)}")
    if survey.max_doppler_bins > doppler * (1 + 1e-6):
        warn(
            f"{type(channel).__name__}.spread() states Dopplers up to {doppler:g} bins, but the channel has "
            f"{survey.max_doppler_bins:g}; estimators and the default chirp of AFDM take the stated range"
        )


def _shifted_last_tap(model: ChannelModel, shift: float, longest: float, grid: Grid) -> int:
    """Return the last tap if `shift_samples` were `shift`, and the longest delay therefore `longest`."""
    if isinstance(model, BuiltInChannel) and not has_own_spread(model):
        return min(needed_last_tap(longest, grid), grid.guard) if model.last_tap is None else model.last_tap
    return spread_of(model.model_copy(update={"shift_samples": shift}), grid).last_tap


def warn_of_tight_taps(model: ChannelModel, survey: Survey, last_tap: int, grid: Grid) -> None:
    """Fractional delays that lie too near the first or the last tap lose their tails, or change their diversity."""
    shift = model.shift_samples
    is_placed = shift == "auto" or (isinstance(model, BuiltInChannel) and is_drawn(model) and shift is None)
    longer = more_taps(model, last_tap, grid)
    warn_of_cut(survey.cut_share(last_tap, grid), last_tap, "round the delays" if is_placed else SHIFT_REMEDY, longer)
    if grid.interpolation != "all-pass" or grid.pulse.tails or not (survey.delays % 1).any():
        return
    channels = [survey.channel(index) for index in range(min(survey.channels, _JUDGED_CHANNELS))]
    longest = float(survey.delays.max())

    def error_db(lead: float, last_tap: int) -> float:
        return float(np.mean([diversity_error_db(delays + lead, powers, last_tap) for delays, powers in channels]))

    if (error := error_db(0, last_tap)) <= _NOTICEABLE_DIVERSITY_DB:
        return
    remedy = longer if last_tap < needed_last_tap(longest, grid) else _SINC_REMEDY
    for lead in () if is_placed else _LEADS:
        total = lead + (shift if isinstance(shift, float) else 0)
        later = _shifted_last_tap(model, total, longest + lead, grid)
        if longest + lead <= later and error_db(lead, later) < min(error / 2, _NOTICEABLE_DIVERSITY_DB):
            remedy = f"set channel.shift_samples = {total:g}"
            break
    warn(f"fractional delays on taps 0 to {last_tap} change the channel's diversity by {error:.1f} dB; {remedy}")


def _warn_of_taps(channel: BuiltInChannel, grid: Grid) -> None:
    survey = placed(channel, grid).survey
    warn_of_tight_taps(channel, survey, int(channel.spread(grid).last_tap), grid)
    nanoseconds = 1e9 / grid.sample_rate_hz
    given, simulated = (nanoseconds * survey.delay_spread(each) for each in (survey.given_delays, survey.delays))
    if channel.delays == "rounded" and max(given, simulated) > _NOTICEABLE_SPREAD_RATIO * min(given, simulated):
        flat = "" if simulated else ", so the channel is flat"
        warn(
            f"rounding the delays to samples of {nanoseconds:.4g} ns changes the delay spread from {given:.4g} to "
            f"{simulated:.4g} ns{flat}; leave out channel.delays"
        )


def check_keys(channel: BuiltInChannel, grid: Grid) -> None:
    slips = _unit_slips(channel, grid)
    try:
        _check_delays(channel, grid)
        _check_size(channel, grid)
    except StudyError as error:
        raise StudyError("; ".join([error.problem, *slips[:1]]), error.key) from None
    warn_of_table(channel)
    for slip in slips:
        warn(slip)
    _warn_of_idle_keys(channel, grid)
    _check_spread(channel, grid)
    _warn_of_taps(channel, grid)
