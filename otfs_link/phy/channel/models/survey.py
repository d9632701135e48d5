"""The paths that a study's channel has on a grid, gathered to be checked and described."""

import math
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.base.limits import MAX_PATHS
from otfs_link.phy.channel.taps import cut_share
from otfs_link.phy.waveform.grid import Grid


class Survey(NamedTuple):
    """A profile, a file's channels, or a few draws of a user's class. Channel i is `starts[i]` to `starts[i + 1]`."""

    given_delays: Array  # in samples, before rounding and any shift
    delays: Array  # as simulated
    powers: Array  # for one pair of antennas, on average
    starts: Array
    max_doppler_bins: float
    is_sampled: bool = False  # then the Doppler is only a bound from below

    @property
    def channels(self) -> int:
        return self.starts.size - 1

    @property
    def mean_gain_db(self) -> float:
        return 10 * math.log10(total / self.channels) if (total := self.powers.sum()) else -math.inf

    def cut_share(self, last_tap: int, grid: Grid) -> float:
        # A stride could fall in step with the channels, and meet only their first paths.
        count = self.delays.size
        rows = np.random.default_rng(0).choice(count, MAX_PATHS) if count > MAX_PATHS else slice(None)
        return cut_share(self.delays[rows], self.powers[rows], last_tap, grid)

    def channel(self, index: int) -> tuple[Array, Array]:
        """The distinct delays of one channel, as simulated, and the power of each."""
        rows = slice(*self.starts[index : index + 2])
        delays, places = np.unique(self.delays[rows], return_inverse=True)
        return delays, np.bincount(places, self.powers[rows])

    def delay_spread(self, delays: Array) -> float:
        """The RMS of `delays` about each channel's own mean, weighted by power."""
        channel = np.repeat(np.arange(self.channels), np.diff(self.starts))
        totals = np.bincount(channel, self.powers)
        means = np.bincount(channel, self.powers * delays) / np.where(totals > 0, totals, 1)
        variance = self.powers @ (delays - means[channel]) ** 2 / (totals.sum() or 1)
        return round(math.sqrt(variance), 12)
