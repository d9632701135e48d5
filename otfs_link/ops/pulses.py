"""The pulse that carries each sample, and its matched filter. Time is in samples, and frequency in sample rates.

    root-raised cosine:  P(f) = 1 up to (1 - b) / 2, then cos(pi / (2 b) (|f| - (1 - b) / 2)) up to (1 + b) / 2
    both together:       sinc(t) cos(pi b t) / (1 - (2 b t)^2)

The roll-off b = 0 is the sinc. A pulse is orthogonal to itself at whole samples, so white noise stays white.
"""

from dataclasses import dataclass

import numpy as np

from otfs_jit import Array


@dataclass(frozen=True)
class Pulse:
    rolloff: float = 0.0

    @property
    def band(self) -> float:
        return 1 + self.rolloff

    @property
    def tails(self) -> int:
        """The taps that are simulated before the channel's first and after its last."""
        return 0

    def spectrum(self, frequencies: Array) -> Array:
        """The sinc's includes its lower edge, as an FFT's band does."""
        if not self.rolloff:
            return ((frequencies >= -0.5) & (frequencies < 0.5)).astype(float)
        return np.sin(np.pi / 2 * np.clip((self.band / 2 - np.abs(frequencies)) / self.rolloff, 0, 1))

    def correlation(self, offsets: Array) -> Array:
        """The pulse's autocorrelation. It is exactly 0 at other whole samples."""
        values = np.sinc(offsets)
        if self.rolloff:  # two sincs, which have no pole
            values = (
                values * np.pi / 4 * (np.sinc(self.rolloff * offsets + 0.5) + np.sinc(self.rolloff * offsets - 0.5))
            )
        return np.where(offsets == np.rint(offsets), offsets == 0, values)

    def sampled_energy(self, delays: Array) -> Array:
        """The energy on all the taps that a path reaches. Between two samples, the band's edges partly cancel."""
        return 1 - self.rolloff / 2 * np.sin(np.pi * delays) ** 2

    def _gains(self, period: int, factor: int) -> Array:
        return self.spectrum(np.fft.fftfreq(factor * period, 1 / (factor * period)).round() / period)

    def shaped(self, signals: Array, factor: int) -> Array:
        """(..., samples), taken as one period, to (..., `factor` samples)."""
        from scipy import fft  # slow to import

        spectrum = np.tile(fft.fft(signals, norm="forward"), factor)
        spectrum *= self._gains(signals.shape[-1], factor)
        return fft.ifft(spectrum, norm="forward", overwrite_x=True)

    def matched_spectrum(self, spectrum: Array, factor: int) -> Array:
        """The FFT of the matched filter's samples, from that of an oversampled signal."""
        filtered = spectrum * self._gains(spectrum.shape[-1] // factor, factor).astype(spectrum.real.dtype)
        return filtered.reshape(*spectrum.shape[:-1], factor, -1).sum(axis=-2)


SINC = Pulse()
