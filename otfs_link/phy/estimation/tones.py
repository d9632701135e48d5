"""Finds the Doppler tones in noisy samples of each tap, by Newtonised orthogonal matching pursuit.

    y(n) = sum over i of a_i e^(j w_i t) + noise,   t = n - (N - 1) / 2

The method is Mamandipoor, Ramasamy and Madhow's (2016). A tone is kept if it stands out of the noise by more than
chance allows over the Doppler range searched.
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_jit import Array, inline, kernel
from otfs_link.ops.phasors import phasor

_OVERSAMPLING = 4
_MARGIN_NATS = 4.0  # A few in a hundred taps of noise alone then get a false tone.
_MOST_TONES = 48
_MOST_PASSES = 40
_SETTLED = 0.05  # It is a fall of the residual's energy, in noise variances. A fitted parameter absorbs half of one.


class Tones(NamedTuple):
    """The a and the w of each tap, (taps, most tones), of which it has `counts`, and what they leave of y."""

    gains: Array
    rates: Array
    counts: Array
    residual: Array


@inline
def _add_tone(samples: Array, gain: complex, rate: float) -> None:
    value = gain * phasor(-rate * (samples.size - 1) / 2)
    step = phasor(rate)
    for n in range(samples.size):
        samples[n] += value
        value *= step


@inline
def _moments(samples: Array, rate: float) -> tuple[complex, complex, complex]:
    """The sums of t^0, t^1 and t^2 times samples e^(-j rate t)."""
    middle = (samples.size - 1) / 2
    rotation = phasor(rate * middle)
    step = phasor(-rate)
    zeroth = first = second = 0j
    for n in range(samples.size):
        value = samples[n] * rotation
        zeroth += value
        first += value * (n - middle)
        second += value * (n - middle) ** 2
        rotation *= step
    return zeroth, first, second


@kernel
def _refine(residual: Array, gains: Array, rates: Array, highest: float, noise: float) -> None:
    """Fit each tone in turn to what the others leave, by a Newton step on its frequency, until that stops helping."""
    size = residual.size
    energy = math.inf
    for _ in range(_MOST_PASSES):
        for i in range(gains.size - 1, -1, -1):
            _add_tone(residual, gains[i], rates[i])
            zeroth, first, second = _moments(residual, rates[i])
            curvature = (second * zeroth.conjugate() - first * first.conjugate()).real
            if curvature > 0:
                step = min(max((first * zeroth.conjugate()).imag / curvature, -1 / size), 1 / size)
                rates[i] = min(max(rates[i] + step, -highest), highest)
            gains[i] = _moments(residual, rates[i])[0] * (1 / size)
            _add_tone(residual, -gains[i], rates[i])
        before, energy = energy, 0.0
        for value in residual:
            energy += value.real**2 + value.imag**2
        if before - energy < _SETTLED * noise:
            return


def find_tones(samples: Array, noise: float, highest: float, most: int = _MOST_TONES) -> Tones:
    """The tones of `samples` (taps, N), whose noise variance is `noise`, up to `highest` radians a sample."""
    taps, size = samples.shape
    candidates = 2 * np.pi * np.fft.fftfreq(_OVERSAMPLING * size)
    searched = np.flatnonzero(np.abs(candidates) <= highest + np.pi / candidates.size)
    cells = 1 + highest * size / np.pi
    threshold = math.sqrt(size * noise * (math.log(cells) + _MARGIN_NATS))
    most = min(most, _MOST_TONES, size, math.ceil(2 * cells) + 2)
    tones = Tones(np.zeros((taps, most), complex), np.zeros((taps, most)), np.zeros(taps, int), samples.copy())
    active = np.arange(taps)
    for count in range(1, most + 1):
        spectrum = np.abs(np.fft.fft(tones.residual[active], candidates.size)[:, searched])
        has_tone = spectrum.max(axis=1) > threshold
        if not (active := active[has_tone]).size:
            break
        tones.rates[active, count - 1] = candidates[searched[spectrum[has_tone].argmax(axis=1)]].clip(-highest, highest)
        tones.counts[active] = count
        for tap in active:
            _refine(tones.residual[tap], tones.gains[tap, :count], tones.rates[tap, :count], highest, noise)
    return tones
