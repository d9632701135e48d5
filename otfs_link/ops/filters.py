"""A shaping filter that is not orthogonal to itself, as a digital filter in front of a pulse that is.

    S(f) = sum over k of P(f + k)^2,   P = sqrt(S) * (P / sqrt(S))

The first factor joins the transmitter. The second carries its samples, so that their noise is white.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.ops.pulses import Pulse

Shape = Callable[[Array], Array]
"""A real and even function, which is 0 beyond `EXTENT`."""

EXTENT = 2
OCCUPIED_SHARE = 0.99
MOST_TAILS = 16
_POINTS = 2048  # A shape is sampled so many times in a unit.
_TABLE_STEPS = 128  # The table of the correlation has so many steps in a sample.
_LOST_TAILS = 1e-6
_AXIS = (np.arange(EXTENT * _POINTS) + 0.5) / _POINTS


def width_of(shape: Shape, share: float) -> float:
    """The width of the middle of a shape that holds this share of its energy."""
    energies = np.cumsum(shape(_AXIS) ** 2)
    return 2 * float(np.interp(share * energies[-1], energies, _AXIS + 0.5 / _POINTS))


def energy_of(shape: Shape) -> float:
    return 2 * float(np.sum(shape(_AXIS) ** 2)) / _POINTS


def tails_of(taps: Array, share: float) -> int:
    """The taps on each side of the middle one, beyond which lies no more than this `share` of the energy."""
    powers = np.square(taps)
    beyond = np.cumsum(powers + powers[::-1])[: powers.size // 2]
    return int(np.count_nonzero(beyond > share * powers.sum()))


@dataclass(frozen=True, eq=False)
class FilterPulse(Pulse):
    """The orthogonal factor of the filter with the spectrum `shape`."""

    shape: Shape

    @cached_property
    def band(self) -> float:
        return max(round(width_of(self.shape, OCCUPIED_SHARE), 3), 1.0)

    def _folded(self, frequencies: Array) -> Array:
        within = frequencies - np.rint(frequencies) + 1e-12  # The small step avoids a sinc's edge.
        return np.sqrt(sum(self.shape(np.abs(within + k)) ** 2 for k in range(-EXTENT, EXTENT + 1)) + 1e-30)

    def spectrum(self, frequencies: Array) -> Array:
        return self.shape(np.abs(frequencies + 1e-12)) / self._folded(frequencies)

    def digital(self, frequencies: Array) -> Array:
        """The digital filter's spectrum sqrt(S), for a filter of unit energy."""
        return self._folded(frequencies) / energy_of(self.shape) ** 0.5

    @cached_property
    def digital_taps(self) -> Array:
        """The digital filter's taps, from -`MOST_TAILS` on."""
        taps = np.fft.ifft(self.digital(np.fft.fftfreq(_POINTS))).real[np.arange(-MOST_TAILS, MOST_TAILS + 1)]
        return np.where(np.abs(taps) > 1e-9, taps, 0)

    @cached_property
    def _table(self) -> Array:
        size = _TABLE_STEPS * _POINTS // 2
        return scipy.fft.dct(self.spectrum(_AXIS) ** 2, n=size)[: size // 2] / _POINTS

    def correlation(self, offsets: Array) -> Array:
        values = np.interp(np.abs(offsets) * _TABLE_STEPS, np.arange(self._table.size), self._table, right=0)
        return np.where(offsets == np.rint(offsets), offsets == 0, values)

    def ambiguity(self, offsets: Array, dopplers: Array) -> Array:
        """The `correlation` (paths, taps) under each path's Doppler, in cycles a sample, but for its phase."""
        axis = _AXIS[1::2] - 0.5 / _POINTS
        overlaps = self.spectrum(axis + dopplers[:, None] / 2) * self.spectrum(axis - dopplers[:, None] / 2)
        pairs = zip(offsets, overlaps, strict=True)
        return np.array([np.cos(2 * np.pi * own[:, None] * axis) @ overlap for own, overlap in pairs]) * (4 / _POINTS)

    @cached_property
    def tails(self) -> int:
        at_half = self.correlation(np.arange(-_POINTS // 8, _POINTS // 8 + 1) - 0.5)
        return min(tails_of(at_half, _LOST_TAILS), MOST_TAILS)

    def model_tails(self, share: float) -> int:
        """The tails with the digital filter, for a model that may leave out this `share` of a path's energy."""
        at_half = np.convolve(self.correlation(np.arange(-self.tails, self.tails + 1) - 0.5), self.digital_taps)
        return max(tails_of(at_half, share), tails_of(self.digital_taps, share))
