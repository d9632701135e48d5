"""The search for preambles. Its tests are ratios to the power nearby, which gives a constant false alarm rate (CFAR).

1. `candidates`: a chirp's matched filter stands out, on one tap or over all of a channel's. That is quick, and lets
   some noise through.
2. `detect`: so do the strongest taps of the whole preamble's cross-ambiguity function, at their best frequency,

    x(l, f) = mean over antennas of |sum over t of conj(p(t)) r(t + l) e^(-j f t)|^2 / sum over t of |r(t + l)|^2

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
from otfs_link.ops.peaks import refined_peaks
from otfs_link.ops.resampling import window
from otfs_link.phy.waveform.preamble import Preamble

_FALSE_ALARMS = 1e-12  # for each sample of noise
_CHECK_SHARE = 0.1  # candidates in as many samples of noise as `detect` has cells
_MOST_TAPS = 8  # that `detect` adds up
_BLOCK = 4096
_BLOCKS_AT_ONCE = 16
_WHITENED_BANDS = 16
_BLANKED = 30.0  # times the median power
_RIVAL = 0.7  # of the best score


class Detection(NamedTuple):
    start: int
    """The preamble's first sample, on its strongest path."""
    cfo: float
    """The carrier frequency offset, in radians a sample."""
    score: float


def _powers(values: Array) -> Array:
    return np.square(values.real) + np.square(values.imag)


def _moving_sums(values: Array, count: int) -> Array:
    """The sum of each `count` values, from two halves.

    Unlike a cumulative sum, that keeps no trace of a strong burst.
    """
    if count == 1:
        return values
    halves = _moving_sums(values, count // 2)
    sums = halves[..., : -(count // 2)] + halves[..., count // 2 :]
    return sums[..., :-1] + values[..., count - 1 :] if count % 2 else sums


def _moving_energies(samples: Array, count: int) -> Array:
    """The energy of each `count` samples, less their mean's. None lies below the rounding error of an FFT."""
    powers = _powers(samples)
    energies = _moving_sums(powers, count) - _powers(_moving_sums(samples, count)) / count
    return np.maximum(energies, 1e-14 * powers.sum(axis=-1, keepdims=True) + 1e-30)


def _median(values: Array) -> Array:
    """The median along the last axis, which is kept. NumPy's own takes five times as long on short arrays."""
    middle = values.shape[-1] // 2
    return np.partition(values, middle)[..., middle, None]


def dc_offset(samples: Array) -> Array:
    """(..., 1): the median of the means of up to 32 pieces, which a strong burst does not move."""
    pieces = min(samples.shape[-1], 32)
    size = samples.shape[-1] // pieces
    means = samples[..., : size * pieces].reshape(*samples.shape[:-1], pieces, size) @ np.ones(size, np.float32) / size
    return _median(means.real) + 1j * _median(means.imag)


def _whitened(segment: Array, size: int) -> Array:
    """Each antenna's spectrum, made flat. The thresholds then hold beside a tone or any other narrow signal.

    Samples that are far stronger than most, as at the end of another's burst, are blanked first.
    """
    segment = segment - dc_offset(segment)
    powers = _powers(segment)
    spectrum = scipy.fft.fft(segment * (powers <= _BLANKED * _median(powers)), size)
    levels = scipy.ndimage.uniform_filter1d(_powers(spectrum).astype(float), size // _WHITENED_BANDS | 1, mode="wrap")
    return spectrum * (np.maximum(levels, 1e-4 * _median(levels) + 1e-30) ** -0.5).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Search:
    """The search for paths on up to `taps` taps, at a CFO of up to `highest_cfo` radians a sample."""

    preamble: Preamble
    antennas: int
    taps: int
    highest_cfo: float

    @property
    def reach(self) -> int:
        """How far from a candidate a path may lie."""
        return math.ceil(self.highest_cfo / (2 * math.pi) * self.preamble.periods[1]) + self.taps + 1

    @property
    def _size(self) -> int:
        return int(scipy.fft.next_fast_len(self.preamble.length + max(self.preamble.length, 2 * self.reach + 1)))

    @property
    def _steps(self) -> int:
        """The number of trial frequencies to each side of 0."""
        return min(math.ceil(self.highest_cfo / (2 * math.pi) * self._size) + 1, self._size // 2)

    @property
    def cells(self) -> int:
        return self.antennas * (2 * self._steps + 1) * self._size

    def _thresholds(self, cells: Array, chance: Array | float) -> Array:
        """What the sum of so many cells passes in noise with this chance."""
        length = self.preamble.length
        return length * scipy.special.betainccinv(self.antennas * cells, self.antennas * (length - cells), chance)

    @property
    def _group(self) -> int:
        """The scores that are added up before their moving sum over a channel's taps, which takes four such groups."""
        return -(-self.taps // 4)

    @functools.cached_property
    def _chirp_thresholds(self) -> Array:
        """The thresholds on one tap and on all, for one kind of chirp and for both, with the other anywhere nearby.

        Where both pass together, one of them has at most the root of that chance.
        """
        chance = _CHECK_SHARE / (self.cells * (4 * self.reach + 1))
        return self._thresholds(np.outer([1, 4 * self._group], [2, 4]), np.array([chance**0.5, chance]))

    @functools.cached_property
    def _tap_thresholds(self) -> Array:
        """The thresholds of the strongest 1, 2, ...

        taps, by the union bound over their places and the frequencies. taps, by the union bound over their places and
        the frequencies.
        """
        counts = np.arange(1, min(_MOST_TAPS, self.taps + 1) + 1)
        tests = scipy.special.comb(2 * self.reach, counts - 1) * (2 * self._steps + 1) * counts.size
        return self._thresholds(counts, _FALSE_ALARMS / tests)

    def _chirp_scores(self, blocks: Array) -> tuple[list[Array], Array]:
        """The scores of `blocks` (antennas, blocks, size) for a preamble at each of their first samples: the matched
        filters' power for the two up-chirps and for the two down-chirps, times the weights, which follow."""
        length = self.preamble.length
        weights = np.float32(length / self.antennas) / _moving_energies(blocks[..., :-1], length)
        spectra = scipy.fft.fft(blocks)
        size = blocks.shape[-1]
        count = size - length
        scores = []
        for period, matched in zip(self.preamble.periods, _matched_filters(self.preamble, size), strict=False):
            powers = _powers(scipy.fft.ifft(spectra * matched, overwrite_x=True))
            both = powers[..., :count] + powers[..., period : period + count]
            scores.append(functools.reduce(np.add, both * weights).ravel())
        return scores, weights

    def _peaks(self, own: Array, other: Array, thresholds: list[float], weights: Array, step: int) -> list[int]:
        """The starts at which one kind of chirp's scores, a `step` apart, stand out together with the other's nearby.

        A chirp away, one filter of a pair has a side lobe. So a peak's power must rival the highest within that
        distance. The highest come first.
        """
        hits = np.flatnonzero(own > thresholds[0])
        nearby = hits[:, None] + np.arange(-2 * self.reach // step, 2 * self.reach // step + 1)
        hits = hits[own[hits] + other.take(nearby, mode="clip").max(axis=1) > thresholds[1]]
        if not hits.size:
            return []
        starts = hits * step + 2 * step * (step > 1)
        powers = own[hits] * (1 / weights.reshape(self.antennas, -1)[:, starts]).sum(axis=0)
        near = self.preamble.periods[1] + self.taps
        ranges = map(slice, *np.searchsorted(starts, [starts - near, starts + near]))
        is_peak = powers >= _RIVAL * np.array([powers[around].max() for around in ranges])
        return list(starts[is_peak][np.argsort(-powers[is_peak])].tolist())

    def _peaks_in(self, blocks: Array) -> list[int]:
        """The peaks of both kinds of chirp, on one tap, and on all if a channel's power may be spread thin."""
        (up, down), weights = self._chirp_scores(blocks)
        one, whole = self._chirp_thresholds.tolist()
        peaks = self._peaks(down, up, one, weights, 1) + self._peaks(up, down, one, weights, 1)
        if self.taps > _MOST_TAPS:
            step = self._group
            up, down = (_moving_sums(_moving_sums(each, step)[::step].copy(), 4) for each in (up, down))
            peaks += self._peaks(down, up, whole, weights, step) + self._peaks(up, down, whole, weights, step)
        return peaks

    def candidates(self, samples: Array, first: int, stop: int) -> list[int]:
        """The starts from `first` to `stop` that may be a preamble's, in complex64 `samples` (antennas, any)."""
        length = self.preamble.length
        near = length // 2
        size = scipy.fft.next_fast_len(min(stop - first + 2 * near + length, max(_BLOCK, 8 * length)))
        hop = size - length
        step = _BLOCKS_AT_ONCE * hop - 2 * near
        found: list[int] = []
        for start in range(first, stop, step):
            count = min(stop - start, step)
            piece = window(samples, start - near, -(-(count + 2 * near) // hop) * hop + length)
            peaks = self._peaks_in(sliding_window_view(piece, size, axis=-1)[:, ::hop])
            own: list[int] = []
            for at in (start + peak - near for peak in peaks if near <= peak < near + count):
                if all(abs(at - kept) > self.reach for kept in own):  # else `detect` reaches it from that one
                    own.append(at)
            found += sorted(own)
        return found

    def detect(self, samples: Array, candidate: int) -> list[Detection]:
        """Test a candidate at every CFO.

        Next to the true one each chirp has a peak of its own, so there may be rivals.
        """
        length = self.preamble.length
        size = self._size
        steps = self._steps
        delays = 2 * self.reach + 1
        spectrum = _whitened(window(samples, candidate - self.reach, length + delays - 1), size)
        energies = _moving_energies(scipy.fft.ifft(spectrum), length)[:, :delays].max(axis=1, keepdims=True)
        spectrum = spectrum / np.sqrt(self.antennas * energies)
        matched = _matched_filters(self.preamble, size)[2]
        shifted = sliding_window_view(matched.take(np.arange(-steps, size + steps), mode="wrap"), size)[::-1]
        cells = _powers(scipy.fft.ifft(spectrum[:, None] * shifted, overwrite_x=True)[..., :delays]).sum(axis=0)
        scores = np.logaddexp(cells - 1 - 2 / self.antennas**0.5, 0).sum(axis=1)
        is_peak = (scores >= scipy.ndimage.maximum_filter1d(scores, 3)) & (scores > _RIVAL * scores.max())
        found = []
        for peak in np.flatnonzero(is_peak):
            if (np.cumsum(np.sort(cells[peak])[::-1][: self._tap_thresholds.size]) > self._tap_thresholds).any():
                step = peak - 1 + refined_peaks(scores.take([peak - 1, peak, peak + 1], mode="clip")) - steps
                start = candidate - self.reach + int(cells[peak].argmax())
                found.append(Detection(start, 2 * math.pi * float(step) / size, float(scores[peak])))
        return found

    def detections(self, samples: Array, first: int, stop: int) -> list[Detection]:
        """The detections at all the `candidates`, in the order of time."""
        return sorted(each for start in self.candidates(samples, first, stop) for each in self.detect(samples, start))


@functools.lru_cache(maxsize=16)
def _matched_filters(preamble: Preamble, size: int) -> Array:
    """The spectra of those for the first up-chirp and the first down-chirp, at unit energy, and for the whole.

    Each has a mean of zero, so that no DC offset passes.
    """
    chirp = np.repeat(np.arange(4), np.repeat(preamble.periods, 2))
    masks = np.array([chirp == 0, chirp == 2, chirp >= 0])
    means = (masks @ preamble.chirps / masks.sum(axis=1))[:, None]
    parts = masks * (preamble.chirps - means) / np.sqrt([*preamble.periods, 1])[:, None]
    return scipy.fft.fft(parts, size).conj().astype(np.complex64)
