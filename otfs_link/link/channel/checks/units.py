"""Finds the values that seem to be given in another unit. Each function yields the warnings that apply."""

from collections.abc import Iterator

import numpy as np

from otfs_link.io.paths.plausibility import decibel_slip
from otfs_link.link.channel.built_in import placed
from otfs_link.link.channel.keys import ChannelKeys, doppler_key, source_key
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.models.profiles import SCALED_PROFILES

_LEAST_RADIO_SPACING_HZ = 1e3
_MOST_SPACING_HZ = 1e7
_LEAST_CARRIER_HZ = 1e6
_LEAST_CELLULAR_HZ = 3e7
_LEAST_SPEED_KMH = 0.1
_MOST_SPEED_KMH = 5e4  # A low satellite flies at 28,000 km/h.
_LEAST_DOPPLER_HZ = 3  # 3GPP's slowest channels have 5 Hz.
_LEAST_ECHO_S = 25e-9


def spacing_slips(grid: Grid) -> Iterator[str]:
    if not _LEAST_RADIO_SPACING_HZ <= grid.subcarrier_spacing_hz <= _MOST_SPACING_HZ:
        yield f"frame.subcarrier_spacing_hz is {grid.subcarrier_spacing_hz:g} Hz; write 15 kHz as 15e3"


def _speed_slips(speed_kmh: float, carrier_hz: float, grid: Grid, *, is_cellular: bool) -> Iterator[str]:
    if carrier_hz < max(_LEAST_CELLULAR_HZ if is_cellular else _LEAST_CARRIER_HZ, grid.sample_rate_hz / 2):
        yield f"channel.carrier_hz is {carrier_hz:g} Hz, which is no carrier for this channel; write 4 GHz as 4e9"
    elif speed_kmh and not _LEAST_SPEED_KMH <= speed_kmh <= _MOST_SPEED_KMH:
        yield f"channel.speed_kmh is {speed_kmh:g} km/h; is the number in another unit?"


def doppler_slips(key: str, bins: float, grid: Grid, *, in_bins: bool) -> Iterator[str]:
    """The highest Doppler is `bins`. Its `key` gives it in bins, or else in Hz."""
    hertz = bins * grid.doppler_bin_hz
    found = f"{key} gives a highest Doppler of {hertz:.3g} Hz, or {bins:.3g} bins"
    is_tiny = bins < 5e-4 if in_bins else hertz < min(_LEAST_DOPPLER_HZ, 2e-4 * grid.subcarrier_spacing_hz)
    if bins > grid.doppler_bins:
        yield f"{found}, which is beyond the subcarrier spacing; is the number in another unit?"
    elif bins and is_tiny:
        yield f"{found}, so the channel is all but static; is the number in another unit?"


def _delay_slips(key: str, samples: float, grid: Grid) -> Iterator[str]:
    """The longest delay is `samples`. Its `key` ends in its unit."""
    seconds = samples / grid.sample_rate_hz
    is_tiny = samples < 0.01 if key.endswith("_samples") else seconds < _LEAST_ECHO_S and samples < 0.25
    if samples and is_tiny:
        found = f"{key} gives a longest delay of {seconds * 1e9:.3g} ns, or {samples:.3g} samples"
        yield f"{found}, so the channel is all but flat; is the number in another unit?"


def unit_slips(channel: ChannelKeys, grid: Grid) -> Iterator[str]:
    """A wrong subcarrier spacing is named alone, since it makes all other values look wrong."""
    _, statistics, _, motion = placed(channel, grid)
    longest = float(statistics.given_delays.max())
    if channel._table:
        delay_key, motion_key = (f"channel.{source_key(channel)}: {name}" for name in channel._table.unit_columns)
    else:
        delay_key = "channel." + ("delay_spread_ns" if channel.profile in SCALED_PROFILES else source_key(channel))
        motion_key = f"channel.{doppler_key(channel)}"
    # Sound in water has a spacing of a few hertz, and echoes long enough to span samples at that rate.
    is_acoustic = grid.sample_rate_hz < 1e6 and longest > 0.5 and not (channel.profile or "_samples" in delay_key)
    if not is_acoustic and any(spacing_slips(grid)):
        yield from spacing_slips(grid)
        return
    if channel.powers_db and (slip := decibel_slip("channel.powers_db", np.array(channel.powers_db))):
        yield slip
    if motion_key == "channel.speed_kmh" and channel.carrier_hz:
        yield from _speed_slips(channel.speed_kmh or 0, channel.carrier_hz, grid, is_cellular=bool(channel.profile))
    else:
        own_bins = max(statistics.max_doppler_bins - motion.highest_bins(grid), 0)
        yield from doppler_slips(motion_key, own_bins, grid, in_bins=motion_key.endswith("_bins"))
    if delay_key != "channel.profile":
        yield from _delay_slips(delay_key, longest, grid)
    if isinstance(shift := channel.shift_samples, float) and 0 < abs(shift) < 0.01:
        yield f"channel.shift_samples is {shift:g} samples; is the number in another unit?"
