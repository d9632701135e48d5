"""The pulse that carries each sample, and its matched filter. Time is in samples, and frequency in sample rates.

A pulse is orthogonal to itself at whole samples, so white noise stays white. `filters.py` makes one of any spectrum.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from otfs_jit import Array


class Pulse(ABC):
    """What the chain asks of a pulse."""

    @property
    @abstractmethod
    def band(self) -> float:
        """The bandwidth that spectral efficiencies count."""

    @property
    def tails(self) -> int:
        """The taps that are simulated before the channel's first and after its last."""
        return 0

    @abstractmethod
    def spectrum(self, frequencies: Array) -> Array:
        """The pulse's Fourier transform, which is real and even."""

    @abstractmethod
    def correlation(self, offsets: Array) -> Array:
        """The pulse's autocorrelation. It is exactly 0 at other whole samples."""

    def _gains(self, period: int, factor: int) -> Array:
        return self.spectrum(np.fft.fftfreq(factor * period, 1 / (factor * period)).round() / period)

    def shaped(self, signals: Array, factor: int) -> Array:
        """The `signals` (..., samples), taken as one period, on this pulse at `factor` times their rate."""

        spectrum = np.tile(scipy.fft.fft(signals, norm="forward"), factor)
        spectrum *= self._gains(signals.shape[-1], factor)
        return scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True)

    def matched_spectrum(self, spectrum: Array, factor: int) -> Array:
        """The FFT of the matched filter's samples, from that of an oversampled signal."""
        filtered = spectrum * self._gains(spectrum.shape[-1] // factor, factor).astype(spectrum.real.dtype)
        return filtered.reshape(*spectrum.shape[:-1], factor, -1).sum(axis=-2)


@dataclass(frozen=True)
class RootRaisedCosine(Pulse):
    """The root-raised cosine of the roll-off b. With b = 0 it is the sinc.

    spectrum:     1 up to (1 - b) / 2, then cos(pi / (2 b) (|f| - (1 - b) / 2)) up to (1 + b) / 2
    correlation:  sinc(t) cos(pi b t) / (1 - (2 b t)^2)
    """

    rolloff: float = 0.0

    @property
    def band(self) -> float:
        return 1 + self.rolloff

    def spectrum(self, frequencies: Array) -> Array:
        """The sinc's includes its lower edge, as an FFT's band does."""
        if not self.rolloff:
            return ((frequencies >= -0.5) & (frequencies < 0.5)).astype(float)
        return np.sin(np.pi / 2 * np.clip((self.band / 2 - np.abs(frequencies)) / self.rolloff, 0, 1))

    def correlation(self, offsets: Array) -> Array:
        values = np.sinc(offsets)
        if self.rolloff:  # The second factor is written as two sincs, which have no pole.
            values *= np.pi / 4 * (np.sinc(self.rolloff * offsets + 0.5) + np.sinc(self.rolloff * offsets - 0.5))
        return np.where(offsets == np.rint(offsets), offsets == 0, values)

    def sampled_energy(self, delays: Array) -> Array:
        """The energy on all the taps that a path reaches. Between two samples, the band's edges partly cancel."""
        return 1 - self.rolloff / 2 * np.sin(np.pi * delays) ** 2


SINC = RootRaisedCosine()
