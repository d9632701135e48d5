"""What the radios add to the bounds on a channel's delays and Dopplers, and whether a frame has room for that."""

import math

import numpy as np

from otfs_link.errors import StudyError, warn
from otfs_link.link.radio import Radio
from otfs_link.ops.fractional_delay import LENGTH
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.channel.statistics import PathStatistics
from otfs_link.phy.channel.taps import NOTICEABLE_CUT
from otfs_link.phy.radio.offsets import OffsetKeys

_TAIL_TAPS = 8  # A cut sinc gets so many further taps.


def offset_doppler_bins(radio: OffsetKeys, grid: Grid) -> float:
    """The Doppler that the offsets add. A drift of one sample rotates the band's edge by half a cycle."""
    return radio.highest_offset_hz / grid.doppler_bin_hz + radio.drift_samples(grid.samples) / 2


def check_offsets(radio: Radio, grid: Grid, longest_delay: float) -> None:
    """Refuse offsets that no receiver could resolve, behind a channel with this `longest_delay`."""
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


def pilots_last_tap(grid: Grid, layers: int) -> int:
    """The last tap for which embedded pilots fit in the guard."""
    return (grid.guard + 1) // (layers + 1) - 1


def widened(spread: Spread, radio: Radio, grid: Grid, layers: int) -> Spread:
    """A channel's bounds with the offsets. Fractional ones get further taps, as far as the pilots leave room."""
    drift = radio.drift_samples(grid.longest_frame)
    early = drift if radio.clock_offset_ppm < 0 else 0
    last_tap = spread.last_tap + math.ceil(radio.latest_offset_samples + early) + round(drift - early)
    if radio.has_sinc_tails:
        room = pilots_last_tap(grid, layers)
        tails = LENGTH // 2 if grid.is_all_pass else _TAIL_TAPS
        last_tap = min(last_tap + tails, room if last_tap <= room else grid.reach)
    return Spread(min(last_tap, grid.reach), spread.max_doppler_bins + offset_doppler_bins(radio, grid))


def offsets_taps(radio: Radio, grid: Grid, room: int) -> int:
    """The last tap of the offsets alone, where the channel leaves them that much `room`."""
    return max(room, math.ceil(radio.latest_offset_samples + radio.drift_samples(grid.longest_frame)))


def warn_of_offsets_cut(radio: Radio, grid: Grid, statistics: PathStatistics, last_tap: int) -> None:
    """Warn of tails before tap 0, which are lost to the model, and not to a real receiver."""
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
