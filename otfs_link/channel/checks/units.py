"""Warnings of numbers that are almost surely in another unit than their key's."""

from otfs_link.waveform.grid import Grid

_LEAST_RADIO_SPACING_HZ, _MOST_SPACING_HZ = 1e3, 1e7
_LEAST_CARRIER_HZ, _LEAST_CELLULAR_HZ = 1e6, 3e7
_LEAST_SPEED_KMH, _MOST_SPEED_KMH = 0.1, 5e4  # a low satellite flies at 28,000
_LEAST_DOPPLER_HZ = 3  # 3GPP's slowest channels have 5
_LEAST_ECHO_S = 25e-9


def spacing_slip(grid: Grid) -> str | None:
    if _LEAST_RADIO_SPACING_HZ <= (spacing := grid.subcarrier_spacing_hz) <= _MOST_SPACING_HZ:
        return None
    return f"frame.subcarrier_spacing_hz is {spacing:g} Hz; write 15 kHz as 15e3"


def motion_slip(speed_kmh: float, carrier_hz: float, grid: Grid, *, is_cellular: bool) -> str | None:
    least = _LEAST_CELLULAR_HZ if is_cellular else _LEAST_CARRIER_HZ
    if carrier_hz < max(least, grid.sample_rate_hz / 2):
        return f"channel.carrier_hz is {carrier_hz:g} Hz, which is no carrier for this channel; write 4 GHz as 4e9"
    if speed_kmh and not _LEAST_SPEED_KMH <= speed_kmh <= _MOST_SPEED_KMH:
        return f"channel.speed_kmh is {speed_kmh:g} km/h; is the number in another unit?"
    return None


def doppler_slip(key: str, bins: float, grid: Grid, *, in_bins: bool) -> str | None:
    """`key`, which is in bins or else in Hz, gave a highest Doppler of `bins`."""
    hertz, spacings = bins * grid.doppler_bin_hz, bins / grid.doppler_bins
    found = f"{key} gives a highest Doppler of {hertz:.3g} Hz, or {bins:.3g} bins"
    if spacings > 1:
        return f"{found}, which is beyond the subcarrier spacing; is the number in another unit?"
    is_tiny = bins < 5e-4 if in_bins else hertz < _LEAST_DOPPLER_HZ and spacings < 2e-4
    return f"{found}, so the channel is all but static; is the number in another unit?" if bins and is_tiny else None


def delay_slip(key: str, samples: float, grid: Grid) -> str | None:
    """`key` ends in its unit, and gave a longest delay of `samples`."""
    seconds = samples / grid.sample_rate_hz
    is_tiny = samples < 0.01 if key.endswith("_samples") else seconds < _LEAST_ECHO_S and samples < 0.25
    if samples and is_tiny:
        found = f"{key} gives a longest delay of {seconds * 1e9:.3g} ns, or {samples:.3g} samples"
        return f"{found}, so the channel is all but flat; is the number in another unit?"
    return None
