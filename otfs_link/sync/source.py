"""Samples to scan, at the link's rate, however many there are and at whatever rate they were taken."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.dsp.pulses import SINC, Pulse
from otfs_link.dsp.resampling import interpolated

_MARGIN = 256  # at the link's rate, for the sinc
_MOST_DENOMINATOR = 1024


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
        return math.floor(self.count / self.step)

    def _padded(self, first: int, count: int) -> tuple[Array, float]:
        """Beyond the ends stands their mean, so that a DC offset makes no step."""
        start = min(max(first, 0), self.count - 1)
        inside = self.given(start, max(min(first + count, self.count), start + 1))
        parts = np.ascontiguousarray(inside).view(inside.real.dtype)
        scale = 2.0 ** (math.frexp(max(parts.max(), -parts.min()))[1] - 1)
        scaled = (parts / scale).astype(np.float32, copy=False).view(np.complex64)
        if start == first and scaled.shape[-1] == count:
            return scaled, scale
        samples = np.repeat(scaled.mean(axis=-1, keepdims=True), count, axis=-1)
        if first < self.count and first + count > 0:
            samples[:, start - first : start - first + scaled.shape[-1]] = scaled
        return samples, scale

    def read(self, first: float, count: int, centre: float = 0.0) -> tuple[Array, float]:
        """(antennas, `count`) complex64, and their unit. Their band lies around `centre`, in radians a sample."""
        if self.step == 1:
            return self._padded(round(first), count)
        ratio = Fraction(self.step).limit_denominator(_MOST_DENOMINATOR)
        whole = ratio.numerator if abs(ratio - self.step) < 1e-12 else 1  # so many are a whole number of the link's
        size = whole * scipy.fft.next_fast_len(math.ceil((count + 2 * _MARGIN) * self.step / whole))
        start = math.floor((first - _MARGIN) * self.step)
        samples, scale = self._padded(start, size)
        return interpolated(samples, first * self.step - start, count, self.step, centre, self.pulse), scale
