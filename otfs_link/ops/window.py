"""The time window W of a periodic waveform, and the receiver's shares u. `phy/waveform/periodic.py` defines both."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otfs_jit import Array
from otfs_link.ops.filters import Shape, energy_of, width_of
from otfs_link.ops.grid import Grid

_LOST_WINDOW = 1e-7


@dataclass(frozen=True, eq=False)
class Window:
    """The time window of a frame on the `grid`, which has the filter's pulse.

    The receiver's taps begin `lead` before the channel's.
    """

    grid: Grid
    shape: Shape
    lead: int

    @property
    def middle(self) -> int:
        return self.grid.doppler_bins // 2 * self.grid.delay_bins

    @cached_property
    def is_rectangular(self) -> bool:
        return bool(np.allclose(self.shape(np.array([0.4999, 0.5001])), [self.shape(np.zeros(1))[0], 0]))

    @cached_property
    def times(self) -> range:
        """The times at which the window is open."""
        if self.is_rectangular:
            return range(-self.middle, self.grid.samples - self.middle)
        half = math.ceil(width_of(self.shape, 1 - _LOST_WINDOW) / 2 * self.grid.samples)
        return range(-half, half + 1)

    @cached_property
    def spread_bins(self) -> float:
        """How far u W spreads a Doppler, but for 1e-4 of its energy."""
        if self.is_rectangular:
            return self.grid.doppler_bins / 2
        times = np.linspace(-2, 2, 4096, endpoint=False) * self.grid.samples
        powers = np.abs(np.fft.rfft(self.at(times) * self.shares(times))) ** 2
        return float(np.searchsorted(np.cumsum(powers), (1 - 1e-4) * powers.sum())) / 4

    @cached_property
    def _gain(self) -> float:
        return energy_of(self.shape) ** -0.5

    def at(self, times: Array) -> Array:
        """The window W at these times. A rectangle's edges are left to the geometry, which ends there."""
        if self.is_rectangular:
            return np.ones(times.shape)
        return self.shape(np.abs(times) / self.grid.samples) * self._gain

    def shares(self, times: Array) -> Array:
        """The receiver's shares u at these times."""
        if self.is_rectangular:
            return self.at(times)
        size = self.grid.samples
        repeats = (times + size / 2) % size - size / 2 + size * np.arange(-2, 3).reshape(-1, *(1,) * times.ndim)
        return self.at(times) / np.sqrt(np.square(self.at(repeats)).sum(axis=0) + 1e-30)
