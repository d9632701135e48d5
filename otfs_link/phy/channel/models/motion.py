"""This happens to all paths alike: time passes, and a satellite adds a Doppler shift that changes at a steady rate.

A path with the Doppler f then has the phase 2 pi ((f + shift) t + rate t^2 / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.paths import Stacked


class Motion(NamedTuple):
    """This is the Doppler shift that all paths share at time 0, and its rate of change."""

    shift_hz: float = 0.0
    rate_hz_per_s: float = 0.0

    def after(self, elapsed_s: float) -> "Motion":
        """Return the same motion, with its time 0 that much later."""
        return Motion(self.shift_hz + self.rate_hz_per_s * elapsed_s, self.rate_hz_per_s)

    def highest_bins(self, grid: Grid, elapsed_s: float = 0.0) -> float:
        """Return the highest common shift up to the end of a frame that begins after `elapsed_s`."""
        last = self.after(elapsed_s + grid.longest_frame / grid.sample_rate_hz)
        return max(abs(self.shift_hz), abs(last.shift_hz)) / grid.doppler_bin_hz

    def growth_bins(self, grid: Grid, elapsed_s: float) -> float:
        """Return how much higher the highest shift is for a frame that begins after `elapsed_s`."""
        return self.highest_bins(grid, elapsed_s) - self.highest_bins(grid)


def moved(paths: Stacked, grid: Grid, motion: Motion, elapsed_s: float) -> Stacked:
    """Return the paths with this motion, as they are after `elapsed_s`."""
    if not any(motion) and not elapsed_s:
        return paths
    cycles = (paths.dopplers * grid.doppler_bin_hz + motion.after(elapsed_s / 2).shift_hz) * elapsed_s
    gains = paths.gains * np.exp(2j * np.pi * cycles)[..., None, None]
    dopplers = paths.dopplers + motion.after(elapsed_s).shift_hz / grid.doppler_bin_hz
    series = paths.phase_series
    if motion.rate_hz_per_s:
        series = np.zeros((len(cycles), 1, 3)) if series is None else series.copy()
        half_frame_s = grid.longest_frame / grid.sample_rate_hz / 2
        # The three numbers are the Chebyshev series of (1 + x)^2.
        series[..., :3] += math.pi * motion.rate_hz_per_s * half_frame_s**2 * np.array([1.5, 2, 0.5])
    return paths._replace(gains=gains, dopplers=dopplers, phase_series=series)
