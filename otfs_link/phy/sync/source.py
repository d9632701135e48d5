"""Samples to scan, at the link's rate, however many there are and at whatever rate they were taken."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.ops.pulses import SINC, Pulse, RootRaisedCosine
from otfs_link.ops.resampling import interpolated, window
from otfs_link.phy.sync.search import dc_offset

_MARGIN = 512  # So many of the link's samples are read beyond each end, for the filter's tails.
_PASSBAND = 0.502  # The channel filter's edges are in units of the link's sample rate.
_STOPBAND = 0.51


class _ChannelFilter(RootRaisedCosine):
    """It stands in for the sinc's matched filter, whose tails no block of samples holds.

    It is flat over the signal's whole band, so the samples are exact, and lets in 1 % more noise.
    """

    band = 2 * _STOPBAND

    def spectrum(self, frequencies: Array) -> Array:
        return np.sin(np.pi / 2 * np.clip((_STOPBAND - np.abs(frequencies)) / (_STOPBAND - _PASSBAND), 0, 1)) ** 2


@dataclass(frozen=True, eq=False)
class Source:
    """`given(first, stop)` reads finite complex samples (antennas, any) of the `count` that there are.

    One of the link's samples lasts for `step` of them, and comes on the `pulse`.
    """

    given: Callable[[int, int], Array]
    count: int
    step: float = 1.0
    pulse: Pulse = SINC

    @property
    def length(self) -> int:
        """It has so many samples at the link's rate."""
        return math.floor(self.count / self.step)

    def _padded(self, first: int, count: int) -> tuple[Array, Array]:
        """Return given samples, with zeros beyond the ends, and each antenna's unit: a power of two near its peak.

        Most of the DC offset is taken out, so that the zeros make no step.
        """
        start = min(max(first, 0), self.count - 1)
        inside = np.ascontiguousarray(self.given(start, max(min(first + count, self.count), start + 1)))
        parts = inside.view(inside.real.dtype)
        units = np.ldexp(0.5, np.frexp(np.maximum(parts.max(axis=1), -parts.min(axis=1)))[1]).astype(parts.dtype)
        scaled = (parts / units[:, None]).view(inside.dtype)
        scaled -= dc_offset(scaled)
        samples = scaled.astype(np.complex64, copy=False)
        return samples if (start, samples.shape[-1]) == (first, count) else window(samples, first - start, count), units

    def read(self, first: float, count: int, centre: float = 0.0) -> tuple[Array, Array]:
        """Return complex64 samples (antennas, `count`) at the link's rate, and each antenna's unit.

        Their band lies around the `centre`, in radians a sample. Only samples that were taken above the link's rate
        can be read from a fractional time.
        """
        if self.step == 1:
            return self._padded(round(first), count)
        # If the rates have a simple ratio, a block that is a whole number of the link's samples needs only FFTs.
        ratio = Fraction(self.step).limit_denominator(1024)
        whole = ratio.numerator if abs(ratio - self.step) < 1e-12 else 1
        size = whole * scipy.fft.next_fast_len(math.ceil((count + 2 * _MARGIN) * self.step / whole))
        start = math.floor((first - _MARGIN) * self.step)
        samples, units = self._padded(start, size)
        matched = _ChannelFilter() if self.pulse == SINC else self.pulse
        return interpolated(samples, first * self.step - start, count, self.step, centre, matched), units
