"""The statistics of a channel on a grid, by which it is checked and described."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.base.limits import MAX_PATHS
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.taps import cut_share, diversity_error_db

_JUDGED_CHANNELS = 8


class PathStatistics(NamedTuple):
    """These are the paths of a profile, of a file's channels, or of a few draws of a user's class."""

    given_delays: Array  # They are in samples, before rounding and any shift.
    delays: Array  # These are the delays that are simulated.
    powers: Array  # Each is the mean for one pair of antennas.
    starts: Array  # Channel i has the paths from starts[i] up to starts[i + 1].
    max_doppler_bins: float
    is_sampled: bool = False  # Sampled gains give only a lower bound on the highest Doppler.

    @property
    def is_fractional(self) -> bool:
        return bool((self.delays % 1).any())

    @property
    def mean_gain_db(self) -> float:
        return 10 * math.log10(self.powers.sum() / (self.starts.size - 1)) if self.powers.any() else -math.inf

    def cut_share(self, last_tap: int, grid: Grid) -> float:
        """Return the share of the power that lies outside the taps. A long file is judged by a random sample."""
        # A stride could fall in step with the channels, and meet only their first paths.
        count = self.delays.size
        rows = np.random.default_rng(0).choice(count, MAX_PATHS) if count > MAX_PATHS else slice(None)
        return cut_share(self.delays[rows], self.powers[rows], last_tap, grid)

    def diversity_error_db(self, last_tap: int) -> float:
        """Return the mean `diversity_error_db` of the first few channels. Paths of one delay count as one."""
        errors = []
        for first, stop in itertools.pairwise(self.starts[: _JUDGED_CHANNELS + 1]):
            delays, taps = np.unique(self.delays[first:stop], return_inverse=True)
            errors.append(diversity_error_db(delays, np.bincount(taps, self.powers[first:stop]), last_tap))
        return float(np.mean(errors))

    def delay_spreads_ns(self, grid: Grid) -> tuple[float, float]:
        """Return the RMS delay spread as given and as simulated, about each channel's own mean delay."""
        channel = np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))
        totals = np.bincount(channel, self.powers)

        def spread_ns(delays: Array) -> float:
            means = np.bincount(channel, self.powers * delays) / np.where(totals > 0, totals, 1)
            variance = self.powers @ (delays - means[channel]) ** 2 / (totals.sum() or 1)
            return round(math.sqrt(variance), 12) * 1e9 / grid.sample_rate_hz

        return spread_ns(self.given_delays), spread_ns(self.delays)
