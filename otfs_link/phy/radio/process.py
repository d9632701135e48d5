"""Pieces of a stationary Gaussian process with a given spectrum.

An inverse FFT gives one period of a process, which lacks all that is slower than the period and ends where it began.
So it makes only the fast part, whose memory is shorter than the samples that are cut off. Sinusoids make the slow part.
"""

from collections.abc import Callable

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.ops.sizes import quick_length
from otfs_link.ops.streams import serial_noise

_SPARE = 0.25  # The period is longer than a piece by this share.
_CROSSOVER_BINS = 8
_FINE_BINS = 8  # Each bin has so many sinusoids.
_LOWEST_BINS = 1e-9
_NODES = 256  # A piece has so many, between which the slow part is a line.


def slow_share(frequencies: Array) -> Array:
    """The slow part's share of a spectrum, at frequencies in units of the one at which that part ends."""
    return np.cos(np.pi / 2 * np.minimum(frequencies, 1)) ** 2


class Process:
    """`spectrum` is two-sided, and takes frequencies in cycles a sample. `samples` is the length of a piece."""

    def __init__(self, spectrum: Callable[[Array], Array], samples: int) -> None:
        self._samples = samples
        self._period = 2 * quick_length(int(samples * (1 + _SPARE)) // 2 + 2 * _CROSSOVER_BINS)
        bins = np.arange(self._period // 2 + 1)
        # The sinusoids lie evenly, but towards 0 ever closer, since a spectrum may rise steeply there.
        lowest = np.geomspace(_LOWEST_BINS, 1 / _FINE_BINS, 128, endpoint=False)
        edges = np.append(lowest, np.arange(_FINE_BINS, _CROSSOVER_BINS * _FINE_BINS**2 + 1) / _FINE_BINS**2)
        fine = np.sqrt(edges[1:] * edges[:-1])
        slow = spectrum(fine / self._period) * slow_share(fine / _CROSSOVER_BINS) * 2 * np.diff(edges) / self._period
        fast = spectrum(bins / self._period) * (1 - slow_share(bins / _CROSSOVER_BINS)) / self._period
        fast[-1] *= 2  # The inverse FFT drops its imaginary part.
        self._amplitudes = np.sqrt(fast).astype(np.float32)
        self._step = -(-samples // _NODES)
        times = self._step * np.arange(samples // self._step + 2)
        angles = 2 * np.pi / self._period * np.outer(fine, times)
        waves = np.concatenate([np.cos(angles), np.sin(angles)]) * np.sqrt(np.tile(slow, 2))[:, None]
        powers, shapes = np.linalg.eigh(waves.T @ waves)
        shapes *= np.sign(shapes[0])  # The signs that LAPACK gives are arbitrary.
        self._slow = (shapes * np.sqrt(2 * powers.clip(0)))[:, : -3 * _CROSSOVER_BINS - 1 : -1].T.astype(np.float32)

    def draw(self, keys: Array) -> Array:
        """One piece for each stream's key, as float32 (pieces, samples)."""
        bins = self._amplitudes.size
        normals = serial_noise(keys, (bins + len(self._slow),))
        nodes = normals[:, None, bins:].real @ self._slow  # It is taken piece by piece, whatever the batch.
        ends = np.stack([nodes[:, 0, :-1], nodes[:, 0, 1:]], axis=-1)
        part = np.arange(self._step, dtype=np.float32) / self._step
        slow = (ends @ np.array([1 - part, part])).reshape(len(normals), -1)
        fast = scipy.fft.irfft(normals[:, :bins] * self._amplitudes, norm="forward", overwrite_x=True)
        return fast[:, : self._samples] + slow[:, : self._samples]
