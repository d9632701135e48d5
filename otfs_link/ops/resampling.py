"""Band-limited signals between their samples."""

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.ops.pulses import SINC, Pulse


def tones(rates: Array | float, count: int) -> Array:
    """e^(j rate n) for n below `count`, (..., count) complex64, as an outer product."""
    step = int(count**0.5) + 1
    coarse, fine = (np.exp(1j * np.multiply.outer(rates, n)) for n in (np.arange(0, count, step), np.arange(step)))
    products = coarse.astype(np.complex64)[..., None] * fine.astype(np.complex64)[..., None, :]
    return products.reshape(*np.shape(rates), -1)[..., :count]


def window(samples: Array, start: int, count: int) -> Array:
    """`count` of the `samples` (..., any) from `start`, with zeros where there are none."""
    found = np.zeros((*samples.shape[:-1], count), samples.dtype)
    first = min(max(-start, 0), count)
    part = samples[..., max(start, 0) : max(start + count, 0)]
    found[..., first : first + part.shape[-1]] = part
    return found


def advanced(samples: Array, advances: Array) -> Array:
    """Complex64 `samples` (..., any), taken as one period, at the times n + `advances` (...), by the sinc."""
    if not advances.any():
        return samples * np.ones((*advances.shape, 1), np.float32)
    size = samples.shape[-1]
    turns = tones(2 * np.pi / size * advances, size)
    turns[..., (size + 1) // 2 :] *= np.exp(-2j * np.pi * advances).astype(np.complex64)[..., None]
    return np.where(advances[..., None], scipy.fft.ifft(scipy.fft.fft(samples) * turns, overwrite_x=True), samples)


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-6


def interpolated(
    samples: Array, start: float, count: int, step: float = 1.0, centre: float = 0.0, pulse: Pulse = SINC
) -> Array:
    """`samples` (..., any) at the times `start` + n `step`, by the sinc, whose tails wrap around their ends.

    A longer step keeps only the band that it can carry, around `centre` radians a step. Another `pulse` is
    a matched filter, which takes in all its band.
    """
    whole = round(start)
    if start == whole and step == 1:
        return window(samples, whole, count)
    size = samples.shape[-1]
    size = size if step > 1 and _is_whole(size / step) else scipy.fft.next_fast_len(size)
    bins = min(round(size / step * pulse.band), size)
    lowest = round(centre / (2 * np.pi) * size / step) - bins // 2
    band = np.roll(scipy.fft.fft(samples, size), -lowest, axis=-1)[..., :bins]
    if pulse != SINC:
        band *= pulse.spectrum((np.arange(bins) - bins // 2) * step / size)
    rate = 2 * np.pi / size
    if _is_whole(size / step):
        skipped = round(start / step)
        left = start - skipped * step
        band *= tones(rate * left, bins) * complex(np.exp(1j * rate * left * lowest) / step)
        kept = round(size / step)
        band = window(band, 0, -(-bins // kept) * kept).reshape(*band.shape[:-1], -1, kept).sum(axis=-2)
        return window(scipy.fft.ifft(np.roll(band, lowest, axis=-1), overwrite_x=True), skipped, count)
    from scipy.signal import czt  # slow to import

    times = start + step * np.arange(count)
    values = czt(band, count, np.exp(1j * rate * step), np.exp(-1j * rate * start))
    is_inside = (times > -1) & (times < size)
    return (values * np.exp(1j * rate * lowest * times) * (is_inside / size)).astype(samples.dtype)
