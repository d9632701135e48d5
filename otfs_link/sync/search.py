"""Where preambles are. All tests are ratios to the power around them, so they hold at any scale and noise level.

1. `candidates`: both chirps' matched filters stand out. That is quick, and lets some noise through.
2. `detect`: so do the strongest taps of the whole preamble's cross-ambiguity function, at their best frequency,

    x(l, f) = sum over antennas of |sum over t of conj(p(t)) r(t + l) e^(-j f t)|^2 / sum over t of |r(t + l)|^2

In white noise the sum of k such cells is L times a beta variable, which gives the thresholds.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from otfs_jit import Array
from otfs_link.dsp.peaks import refined_peaks
from otfs_link.dsp.resampling import window
from otfs_link.waveform.preamble import Preamble

_FALSE_ALARMS = 1e-12  # for each sample of noise
_CHECK_SHARE = 2.0  # peaks of a chirp in noise, for as many samples as `detect` has cells
_PAIRED_SHARE = 0.03  # of those, that have one of the other chirp nearby
_MOST_TAPS = 8
_BLOCK = 8192
_BLOCKS_AT_ONCE = 4
_ROUNDING = 1e-6  # of a running sum in single precision
_WHITENED_BANDS = 16
_RIVAL = 0.7  # of the best frequency's score
_MOST_RIVALS = 3


class Detection(NamedTuple):
    start: int
    """Of the preamble, on its strongest path."""
    rate: float
    """The frequency, in radians a sample."""
    score: float


def _powers(values: Array) -> Array:
    """Summed over the antennas, which are the first axis."""
    powers = np.square(values.real) + np.square(values.imag)
    return powers[0] if len(powers) == 1 else powers.sum(axis=0)


def _running(sums: Array, count: int) -> Array:
    """The sums of `count` values each, from their cumulative `sums`."""
    return sums[..., count:] - sums[..., :-count] + (_ROUNDING * sums[..., -1:] + 1e-30)


def _whitened(segment: Array, size: int) -> Array:
    """Its spectrum, made level. The thresholds then hold beside a tone or any other narrow signal."""
    spectrum = scipy.fft.fft(segment - segment.mean(axis=-1, keepdims=True), size)
    levels = scipy.ndimage.uniform_filter1d(_powers(spectrum).astype(float), size // _WHITENED_BANDS | 1, mode="wrap")
    return spectrum * (np.maximum(levels, 1e-4 * np.median(levels) + 1e-30) ** -0.5).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Search:
    """For paths on up to `taps` taps, at frequencies up to `highest_rate` radians a sample."""

    preamble: Preamble
    antennas: int
    taps: int
    highest_rate: float

    @property
    def reach(self) -> int:
        """How far from a candidate a path may lie."""
        return math.ceil(self.highest_rate / (2 * math.pi) * self.preamble.periods[1]) + self.taps + 1

    @property
    def _size(self) -> int:
        return int(scipy.fft.next_fast_len(self.preamble.length + max(self.preamble.length, 2 * self.reach + 1)))

    @property
    def _steps(self) -> int:
        """Of frequency, to each side."""
        return min(math.ceil(self.highest_rate / (2 * math.pi) * self._size) + 1, self._size // 2)

    @property
    def cells(self) -> int:
        return self.antennas * (2 * self._steps + 1) * self._size

    @functools.cached_property
    def _chirp_thresholds(self) -> Array:
        """For one chirp, and for its sum with the other's highest score nearby."""
        samples = self.preamble.length
        chances = [min(_CHECK_SHARE / self.cells, 1e-4), _PAIRED_SHARE / (4 * self.reach + 1)]
        return np.cumsum(samples * scipy.special.betainccinv(2 * self.antennas, self.antennas * (samples - 2), chances))

    @functools.cached_property
    def _thresholds(self) -> Array:
        """For the strongest 1, 2, ... taps, by the union bound over their places and the frequencies."""
        length = self.preamble.length
        counts = np.arange(1, min(_MOST_TAPS, self.taps + 1) + 1)
        tests = scipy.special.comb(2 * self.reach, counts - 1) * (2 * self._steps + 1) * counts.size
        return length * scipy.special.betainccinv(
            self.antennas * counts, self.antennas * (length - counts), _FALSE_ALARMS / tests
        )

    def _chirp_scores(self, blocks: Array) -> tuple[Array, Array]:
        """(antennas, blocks, size) to each kind of chirp's score for a preamble at each of the first samples."""
        length = self.preamble.length
        blocks = blocks - blocks.mean(axis=-1, keepdims=True)
        spectra = scipy.fft.fft(blocks)
        size = blocks.shape[-1]
        count = size - length
        # Over the whole preamble: half a chirp pair behind silence must not score as the whole pair does.
        level = _running(np.cumsum(_powers(blocks), axis=-1), length) / length
        scores = []
        for period, matched in zip(self.preamble.periods, _matched_filters(self.preamble, size), strict=False):
            powers = _powers(scipy.fft.ifft(spectra * matched, overwrite_x=True))
            both = powers[:, 1 : count + 1] + powers[:, 1 + period : count + 1 + period]
            scores.append((both / (period * level)).ravel())
        return scores[0], scores[1]

    def candidates(self, samples: Array, first: int, stop: int) -> list[int]:
        """Of complex64 `samples` (antennas, any): each start from `first` to `stop` that beats those around it."""
        length = self.preamble.length
        near = 2 * self.reach
        size = scipy.fft.next_fast_len(min(stop - first + 2 * near + length, max(_BLOCK, 8 * (length + near))))
        hop = size - length
        step = _BLOCKS_AT_ONCE * hop - 2 * near
        least, least_sum = self._chirp_thresholds.tolist()
        found: list[tuple[int, float]] = []
        for start in range(first, stop, step):
            count = min(stop - start, step)
            piece = window(samples, start - near - 1, -(-(count + 2 * near) // hop) * hop + length)
            up, down = self._chirp_scores(sliding_window_view(piece, size, axis=-1)[:, ::hop])
            for at in np.flatnonzero(np.maximum(up, down)[near : near + count] > least).tolist():
                own, other = (up, down) if up[near + at] > down[near + at] else (down, up)
                if (score := own[near + at] + other[at : at + 2 * near + 1].max()) < least_sum:
                    continue
                if not found or start + at - found[-1][0] > length:
                    found.append((start + at, score))
                elif score > found[-1][1]:
                    found[-1] = start + at, score
        return [at for at, _ in found]

    def detect(self, samples: Array, candidate: int) -> list[Detection]:
        """The likeliest first. At the frequency next to the true one each chirp has a peak of its own, and may win."""
        length = self.preamble.length
        size = self._size
        steps = self._steps
        delays = 2 * self.reach + 1
        spectrum = _whitened(window(samples, candidate - self.reach, length + delays), size)
        energy = _running(np.cumsum(_powers(scipy.fft.ifft(spectrum))), length)[:delays].max()
        matched = _matched_filters(self.preamble, size)[2]
        shifted = sliding_window_view(matched.take(np.arange(-steps, size + steps), mode="wrap"), size)[::-1]
        cells = _powers(scipy.fft.ifft(spectrum[:, None] * shifted, overwrite_x=True)[..., :delays]) / energy
        scores = np.logaddexp(cells - 1 - 2 / self.antennas**0.5, 0).sum(axis=1)
        is_peak = (scores >= scipy.ndimage.maximum_filter1d(scores, 3)) & (scores > _RIVAL * scores.max())
        found = []
        for peak in sorted(np.flatnonzero(is_peak), key=lambda peak: -scores[peak])[:_MOST_RIVALS]:
            margin = (np.cumsum(np.sort(cells[peak])[::-1][: self._thresholds.size]) / self._thresholds).max()
            if margin > 1:
                step = peak - 1 + refined_peaks(scores.take([peak - 1, peak, peak + 1], mode="clip")) - steps
                start = candidate - self.reach + int(cells[peak].argmax())
                found.append(Detection(start, 2 * math.pi * float(step) / size, float(scores[peak])))
        return found


@functools.lru_cache(maxsize=16)
def _matched_filters(preamble: Preamble, size: int) -> Array:
    """The spectra of those for the first up-chirp, the first down-chirp, and the whole."""
    chirp = np.repeat(np.arange(4), np.repeat(preamble.periods, 2))
    parts = preamble.chirps * np.array([chirp == 0, chirp == 2, chirp >= 0])
    return scipy.fft.fft(parts, size).conj().astype(np.complex64)
