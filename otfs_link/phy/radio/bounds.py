"""What the radios add to the bounds on a channel's delays and Dopplers, and whether a frame has room for that."""

import math

import numpy as np

from otfs_link.errors import StudyError, warn
from otfs_link.ops.fractional_delay import LENGTH
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.channel.statistics import PathStatistics
from otfs_link.phy.channel.taps import NOTICEABLE_CUT
from otfs_link.phy.radio.phase_noise import PhaseNoise, covariances
from otfs_link.phy.radio.settings import Radio
from otfs_link.phy.waveform.grid import Grid

_TAIL_TAPS = 8  # of a cut sinc
_TRACKED_VARIANCE = 0.1  # rad^2: within it, a tracker's steps are about linear


def offset_doppler_bins(radio: Radio, grid: Grid) -> float:
    """A drift of one sample turns the band's edge by half a cycle."""
    return radio.highest_offset_hz / grid.doppler_bin_hz + radio.drift_samples(grid.samples) / 2


def check_offsets(radio: Radio, grid: Grid, longest_delay: float) -> None:
    """Refuse those that no receiver could resolve, behind a channel with this `longest_delay`."""
    if radio.highest_offset_hz > grid.sample_rate_hz / 2:
        problem = f"{radio.highest_offset_hz:g} Hz is beyond half the sample rate, {grid.sample_rate_hz / 2:g} Hz"
        raise StudyError(problem, radio.given_key("frequency_offset_hz"))
    drift = radio.drift_samples(grid.longest_frame)
    latest = longest_delay + radio.latest_offset_samples
    if latest > grid.reach and radio.latest_offset_samples:
        key = radio.given_key("timing_offset_samples")
    elif drift and latest + (drift if radio.clock_offset_ppm < 0 else round(drift)) > grid.reach:
        key = "radio.clock_offset_ppm"
    else:
        return
    bound = "channel.last_tap" if grid.last_tap else "frame.guard"
    problem = f"delays the last path to {latest + drift:.4g} samples, beyond {bound} = {grid.reach}"
    remedy = ', unless every receiver has sync = "preamble"' * ("timing" in key)
    raise StudyError(f"{problem}, which must be at least {math.ceil(latest + drift)}{remedy}", key)


def warn_of_units(radio: Radio, oscillators: tuple[PhaseNoise, ...], grid: Grid) -> None:
    tiny = {
        radio.given_key("frequency_offset_hz"): (radio.highest_offset_hz, 1e-4 * grid.subcarrier_spacing_hz),
        "radio.clock_offset_ppm": (abs(radio.clock_offset_ppm), 1e-3),
        "radio.evm_limit_percent": (radio.evm_limit_percent or 0, 0.5),
    }
    for key, (value, least) in tiny.items():
        if 0 < value < least:
            warn(f"{key} is only {value:g}; is the number in another unit?")
    if sum(np.ptp(covariances(each, grid.delay_bins, grid.sample_rate_hz)) for each in oscillators) > 1:
        warn("the phase noise turns the signal by over a radian within a block; is a number in another unit?")


def pilots_last_tap(grid: Grid, transmit: int) -> int:
    """The last tap for which embedded pilots fit in the guard."""
    return (grid.guard + 1) // (transmit + 1) - 1


def widened(spread: Spread, radio: Radio, grid: Grid, transmit: int) -> Spread:
    """A channel's bounds with the offsets. Fractional ones get further taps, as far as the pilots leave room."""
    drift = radio.drift_samples(grid.longest_frame)
    early = drift if radio.clock_offset_ppm < 0 else 0
    last_tap = spread.last_tap + math.ceil(radio.latest_offset_samples + early) + round(drift - early)
    if radio.has_sinc_tails:
        room = pilots_last_tap(grid, transmit)
        tails = LENGTH // 2 if grid.is_all_pass else _TAIL_TAPS
        last_tap = min(last_tap + tails, room if last_tap <= room else grid.reach)
    return Spread(min(last_tap, grid.reach), spread.max_doppler_bins + offset_doppler_bins(radio, grid))


def offsets_taps(radio: Radio, grid: Grid, room: int) -> int:
    """The last tap of the offsets alone, where the channel leaves them that much `room`."""
    return max(room, math.ceil(radio.latest_offset_samples + radio.drift_samples(grid.longest_frame)))


def warn_of_offsets_cut(radio: Radio, grid: Grid, statistics: PathStatistics, last_tap: int) -> None:
    """The tails that lie before tap 0 are lost to the model, and not to a real receiver."""
    parts = (np.arange(8) + 0.5) / 8
    drifts = radio.drift_samples(grid.longest_frame) * parts[[5, 1, 7, 3, 0, 4, 2, 6]]
    offsets = radio.timing_offset_samples + radio.max_timing_offset_samples * parts + drifts
    delayed = [statistics._replace(delays=statistics.delays + offset) for offset in offsets]
    share = np.mean([each.cut_share(last_tap, grid) for each in delayed])
    if share > NOTICEABLE_CUT >= statistics.cut_share(last_tap, grid):
        warn(
            f"with the radio's offsets, the sinc tails are cut outside taps 0 to {last_tap}, which loses {share:.0%} "
            "of the channel's energy; leave them room by channel.shift_samples and channel.last_tap, within the guard"
        )


def wander_bins(oscillators: tuple[PhaseNoise, ...], grid: Grid) -> float:
    """The Doppler up to which the channel's estimator follows the phase, so that the tracker gets only small turns."""
    offsets = np.geomspace(grid.sample_rate_hz / 2, grid.doppler_bin_hz / 100, 200)
    spectrum = sum(10 ** (each.level_dbc(offsets) / 10) for each in oscillators)
    beyond = 2 * np.cumsum(spectrum * -np.gradient(offsets))
    return float(offsets[beyond > _TRACKED_VARIANCE].max(initial=0)) / grid.doppler_bin_hz
