"""The search for preambles. Its tests are ratios to the power nearby, which gives a constant false alarm rate (CFAR).

1. `candidates` finds where the chirps' matched filters stand out, on one tap or over all taps of a channel. That is
   quick, and lets some noise through.
2. `detect` asks the same of the strongest taps l of the whole preamble's cross-ambiguity function, at their best
   carrier frequency offset (CFO) f:

    x(l, f) = mean over antennas of |sum over t of conj(p(t)) r(t + l) e^(-j f t)|^2 / sum over t of |r(t + l)|^2

In white noise the sum of k such cells is the preamble's length L times a beta variable, which gives the thresholds.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from otfs_jit import Array
from otfs_link.ops.peaks import refined_peaks
from otfs_link.ops.resampling import window
from otfs_link.phy.waveform.preamble import Preamble

_FALSE_ALARMS = 1e-12  # This is the chance of a detection for each sample of noise.
_MOST_TAPS = 8  # `detect` adds up the power of at most so many taps.
_RIVAL = 0.7  # A peak is a rival of the best one if it has this share of its height.


class Detection(NamedTuple):
    """A preamble that begins at the sample `start` on its strongest path, with a `cfo` in radians a sample."""

    start: int
    cfo: float
    score: float


def _powers(values: Array) -> Array:
    return np.square(values.real) + np.square(values.imag)


def _moving_sums(values: Array, count: int) -> Array:
    """Sum each run of `count` values from its halves. A cumulative sum would keep a strong burst's rounding error."""
    if count == 1:
        return values
    halves = _moving_sums(values, count // 2)
    sums = halves[..., : -(count // 2)] + halves[..., count // 2 :]
    return sums[..., :-1] + values[..., count - 1 :] if count % 2 else sums


def _moving_energies(samples: Array, count: int) -> Array:
    """Return the energy of each run of `count` samples about its mean, but at least the rounding error of an FFT."""
    powers = _powers(samples)
    energies = _moving_sums(powers, count) - _powers(_moving_sums(samples, count)) / count
    return np.maximum(energies, 1e-14 * powers.sum(axis=-1, keepdims=True) + 1e-30)


def _median(values: Array) -> Array:
    """Return the median along the last axis, as (..., 1). NumPy's own takes five times as long on short arrays."""
    middle = values.shape[-1] // 2
    return np.partition(values, middle)[..., middle, None]


def dc_offset(samples: Array) -> Array:
    """Return the median of the means of up to 32 pieces, as (..., 1). A strong burst does not move it."""
    pieces = min(samples.shape[-1], 32)
    size = samples.shape[-1] // pieces
    means = samples[..., : size * pieces].reshape(*samples.shape[:-1], pieces, size) @ np.ones(size, np.float32) / size
    return _median(means.real) + 1j * _median(means.imag)


def _whitened(segment: Array, size: int) -> Array:
    """Return each antenna's spectrum, divided by its RMS over a sixteenth of the band.

    The thresholds then hold beside a tone or any other narrow signal. Samples of over 30 times the median power, as at
    the end of another system's burst, are blanked first.
    """
    segment = segment - dc_offset(segment)
    powers = _powers(segment)
    spectrum = scipy.fft.fft(segment * (powers <= 30 * _median(powers)), size)
    levels = scipy.ndimage.uniform_filter1d(_powers(spectrum).astype(float), size // 16 | 1, mode="wrap")
    return spectrum * (np.maximum(levels, 1e-4 * _median(levels) + 1e-30) ** -0.5).astype(np.float32)


@functools.lru_cache(maxsize=16)
def _matched_filters(preamble: Preamble, size: int) -> Array:
    """Return the spectra of the matched filters for the first up-chirp, the first down-chirp and the whole preamble.

    Those for a chirp have unit energy. Each has a mean of zero, so that no DC offset passes.
    """
    chirp = np.repeat(np.arange(4), np.repeat(preamble.periods, 2))
    masks = np.array([chirp == 0, chirp == 2, chirp >= 0])
    means = (masks @ preamble.chirps / masks.sum(axis=1))[:, None]
    parts = masks * (preamble.chirps - means) / np.sqrt([*preamble.periods, 1])[:, None]
    return scipy.fft.fft(parts, size).conj().astype(np.complex64)


class Search:
    """The search for a preamble whose paths lie on up to `taps` taps, at up to `highest_cfo` radians a sample."""

    def __init__(self, preamble: Preamble, antennas: int, taps: int, highest_cfo: float) -> None:
        self._preamble = preamble
        self._antennas = antennas
        self._taps = taps
        cycles = highest_cfo / (2 * math.pi)
        self.reach = math.ceil(cycles * preamble.periods[1]) + taps + 1
        """A path may lie this many samples from a candidate, since a CFO moves a chirp's peak."""

        # `detect` takes FFTs of this size, and tries so many of their bins to each side of 0 as the CFO.
        self._size: int = scipy.fft.next_fast_len(preamble.length + max(preamble.length, 2 * self.reach + 1))
        self._steps = min(math.ceil(cycles * self._size) + 1, self._size // 2)
        self.cells = antennas * (2 * self._steps + 1) * self._size

        # Noise gives one candidate in ten times as many samples as `detect` has cells, so that `detect` costs little.
        # If both kinds of chirp pass together with this chance, one of them alone has at most its root. The rows of
        # the thresholds are for one tap and for four groups of taps; the columns for one kind of chirp and for both.
        chance = 0.1 / (self.cells * (4 * self.reach + 1))
        self._group = math.ceil(taps / 4)
        self._chirp_thresholds = self._thresholds(np.outer([1, 4 * self._group], [2, 4]), [chance**0.5, chance])

        # The strongest 1, 2, ... taps have their thresholds by the union bound over their places and the CFOs.
        counts = np.arange(1, min(_MOST_TAPS, taps + 1) + 1)
        tests = scipy.special.comb(2 * self.reach, counts - 1) * (2 * self._steps + 1) * counts.size
        self._tap_thresholds = self._thresholds(counts, _FALSE_ALARMS / tests)

    def _thresholds(self, cells: Array, chances: Array | list[float]) -> Array:
        """Return the levels that sums of so many `cells` pass in noise with these `chances`."""
        length = self._preamble.length
        return length * scipy.special.betainccinv(self._antennas * cells, self._antennas * (length - cells), chances)

    def _chirp_scores(self, blocks: Array) -> tuple[list[Array], Array]:
        """Score a preamble at each start, by overlap-save over `blocks` (antennas, blocks, size).

        Return the matched filters' power for the two up-chirps and for the two down-chirps, each (starts,), and the
        weights (antennas, starts) that have made each power a ratio to the received one.
        """
        length = self._preamble.length
        size = blocks.shape[-1]
        weights = np.float32(length / self._antennas) / _moving_energies(blocks[..., :-1], length)
        spectra = scipy.fft.fft(blocks)
        scores = []
        for period, matched in zip(self._preamble.periods, _matched_filters(self._preamble, size)[:2], strict=True):
            powers = _powers(scipy.fft.ifft(spectra * matched, overwrite_x=True))
            both = powers[..., : size - length] + powers[..., period : period + size - length]
            scores.append(functools.reduce(np.add, both * weights).ravel())
        return scores, weights.reshape(self._antennas, -1)

    def _peaks(self, own: Array, other: Array, thresholds: list[float], weights: Array, step: int) -> list[int]:
        """Return the starts at which one kind of chirp stands out together with the other nearby, strongest first.

        The scores lie a `step` apart. A pair of chirps has a side lobe one chirp away, so a peak's power must rival
        the highest within that distance.
        """
        hits = np.flatnonzero(own > thresholds[0])
        nearby = hits[:, None] + np.arange(-2 * self.reach // step, 2 * self.reach // step + 1)
        hits = hits[own[hits] + other.take(nearby, mode="clip").max(axis=1) > thresholds[1]]
        if not hits.size:
            return []
        starts = hits if step == 1 else (hits + 2) * step  # The middle of four groups of taps stands for them all.
        powers = own[hits] * (1 / weights[:, starts]).sum(axis=0)
        near = self._preamble.periods[1] + self._taps
        ranges = map(slice, *np.searchsorted(starts, [starts - near, starts + near]))
        is_peak = powers >= _RIVAL * np.array([powers[around].max() for around in ranges])
        return list(starts[is_peak][np.argsort(-powers[is_peak])].tolist())

    def _peaks_in(self, blocks: Array) -> list[int]:
        """Return the peaks of both kinds of chirp on one tap, and on all taps if a channel's power may be thin."""
        (up, down), weights = self._chirp_scores(blocks)
        one_tap, all_taps = self._chirp_thresholds.tolist()
        peaks = self._peaks(down, up, one_tap, weights, 1) + self._peaks(up, down, one_tap, weights, 1)
        if self._taps > _MOST_TAPS:
            step = self._group
            up, down = (_moving_sums(_moving_sums(each, step)[::step].copy(), 4) for each in (up, down))
            peaks += self._peaks(down, up, all_taps, weights, step) + self._peaks(up, down, all_taps, weights, step)
        return peaks

    def candidates(self, samples: Array, first: int, stop: int) -> list[int]:
        """Return the starts from `first` to `stop` that may be a preamble's, in complex64 `samples` (antennas, any)."""
        length = self._preamble.length
        margin = length // 2  # A side lobe at an end must give way to the peak beyond it.
        size = scipy.fft.next_fast_len(min(stop - first + 2 * margin + length, max(4096, 8 * length)))
        hop = size - length
        step = 16 * hop - 2 * margin  # Sixteen blocks at a time stay in the processor's cache.
        found: list[int] = []
        for start in range(first, stop, step):
            count = min(stop - start, step)
            piece = window(samples, start - margin, math.ceil((count + 2 * margin) / hop) * hop + length)
            kept: list[int] = []
            for peak in self._peaks_in(sliding_window_view(piece, size, axis=-1)[:, ::hop]):
                # `detect` covers the reach of a stronger peak from that one.
                if margin <= peak < margin + count and all(abs(peak - other) > self.reach for other in kept):
                    kept.append(peak)
            found += [start - margin + peak for peak in kept]
        return found

    def detect(self, samples: Array, candidate: int) -> list[Detection]:
        """Test a candidate at every CFO. Beside the true CFO each chirp has a peak, so there may be rivals."""
        length = self._preamble.length
        delays = 2 * self.reach + 1
        spectrum = _whitened(window(samples, candidate - self.reach, length + delays - 1), self._size)
        energies = _moving_energies(scipy.fft.ifft(spectrum), length)[:, :delays].max(axis=1, keepdims=True)
        spectrum = spectrum / np.sqrt(self._antennas * energies)

        # A CFO shifts the matched filter's spectrum. The cells x(l, f) are (CFOs, delays).
        wrapped = np.arange(-self._steps, self._size + self._steps) % self._size
        shifted = sliding_window_view(_matched_filters(self._preamble, self._size)[2, wrapped], self._size)[::-1]
        cells = _powers(scipy.fft.ifft(spectrum[:, None] * shifted, overwrite_x=True)[..., :delays]).sum(axis=0)

        # A CFO's score is the power of its cells above a soft threshold, two standard deviations over the noise.
        scores = np.logaddexp(cells - 1 - 2 / self._antennas**0.5, 0).sum(axis=1)
        is_peak = (scores >= scipy.ndimage.maximum_filter1d(scores, 3)) & (scores > _RIVAL * scores.max())
        found = []
        for peak in np.flatnonzero(is_peak):
            if (np.cumsum(np.sort(cells[peak])[::-1][: self._tap_thresholds.size]) > self._tap_thresholds).any():
                bins = peak - 1 + refined_peaks(scores.take([peak - 1, peak, peak + 1], mode="clip")) - self._steps
                start = candidate - self.reach + int(cells[peak].argmax())
                found.append(Detection(start, 2 * math.pi * float(bins) / self._size, float(scores[peak])))
        return found

    def detections(self, samples: Array, first: int, stop: int) -> list[Detection]:
        """Return the detections at all the `candidates`, in the order of time."""
        return sorted(each for start in self.candidates(samples, first, stop) for each in self.detect(samples, start))
