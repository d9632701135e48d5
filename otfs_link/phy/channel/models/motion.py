"""What happens to all paths alike: time passes, and a satellite adds a Doppler shift that changes at a steady rate.

phase(t) = 2 pi ((f + shift) t + rate t^2 / 2)
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.waveform.grid import Grid


class Motion(NamedTuple):
    shift_hz: float = 0.0
    rate_hz_per_s: float = 0.0

    def highest_bins(self, grid: Grid, elapsed_s: float = 0.0) -> float:
        """The highest common shift up to the end of a frame that begins after `elapsed_s`."""
        last_hz = self.shift_hz + self.rate_hz_per_s * (elapsed_s + grid.longest_frame / grid.sample_rate_hz)
        return max(abs(self.shift_hz), abs(last_hz)) / grid.doppler_bin_hz

    def growth_bins(self, grid: Grid, elapsed_s: float) -> float:
        """How much higher it is for a frame that begins after `elapsed_s`."""
        return self.highest_bins(grid, elapsed_s) - self.highest_bins(grid)


def moved(paths: Stacked, grid: Grid, motion: Motion, elapsed_s: float) -> Stacked:
    """The paths as they are after `elapsed_s`."""
    if not any(motion) and not elapsed_s:
        return paths
    cycles = (paths.dopplers * grid.doppler_bin_hz + motion.shift_hz + motion.rate_hz_per_s * elapsed_s / 2) * elapsed_s
    shift_bins = (motion.shift_hz + motion.rate_hz_per_s * elapsed_s) / grid.doppler_bin_hz
    series = paths.phase_series
    if motion.rate_hz_per_s:
        series = np.zeros((len(cycles), 1, 3)) if series is None else series.copy()
        half_frame_s = grid.longest_frame / grid.sample_rate_hz / 2
        series[..., :3] += math.pi * motion.rate_hz_per_s * half_frame_s**2 * np.array([1.5, 2, 0.5])  # (1 + x)^2
    gains = paths.gains * np.exp(2j * np.pi * cycles)[..., None, None]
    return paths._replace(gains=gains, dopplers=paths.dopplers + shift_bins, phase_series=series)


def moved_paths(paths: Paths, grid: Grid, motion: Motion, elapsed_s: float) -> Paths:
    if not any(motion) and not elapsed_s:
        return paths
    return moved(Stacked.of(paths), grid, motion, elapsed_s).paths(0)
