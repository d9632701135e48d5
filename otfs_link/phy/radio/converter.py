"""The analogue-to-digital converter (ADC): 2^b even levels for each of I and Q, behind an automatic gain.

    y = step (floor(x / step) + 1/2), cut at the outermost levels

Each antenna's gain holds for a frame, and is the one that leaves the least error in it. A gain that followed the mean
power alone would clip an embedded pilot, however many bits there were.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from otfs_jit import Array, aligned, running_on
from otfs_link.base.checks import signal_array
from otfs_link.base.settings import Whole
from otfs_link.ops.grid import Grid
from otfs_link.ops.quantiser import quantise
from otfs_link.phy.radio.steps import Draws, Impairment, Step
from otfs_link.phy.stages import End, Stage
from otfs_link.phy.waveform.signal import Quantisation, Signal

AdcBits = Annotated[Whole, Field(ge=1, le=16)]
_GOLDEN = (math.sqrt(5) - 1) / 2
_SEARCH_STEPS = 10


class Converted(NamedTuple):
    """Bussgang's split of each antenna's output: `gains` times the input, and an error of the power `errors`."""

    signals: Array
    gains: Array
    errors: Array
    powers: Array
    """The power of the input."""


def _best_steps(values: Array, powers: Array, levels: int) -> Array:
    """Each signal's step with the least error, by a golden-section search from about the RMS value to no clipping."""
    low = np.log(np.sqrt(powers / values.shape[1]).clip(1e-15) / levels)
    high = unclipped = np.log(2 * np.abs(values).max(axis=1).astype(float).clip(1e-15) / (levels - 1))
    best = low + _GOLDEN * (high - low)
    least = quantise(values, np.exp(best), levels)[1]
    for _ in range(_SEARCH_STEPS):
        other = low + high - best
        errors = quantise(values, np.exp(other), levels)[1]
        best, worse = np.where(errors < least, [other, best], [best, other])
        low, high = np.where(worse < best, [worse, high], [low, worse])
        least = np.minimum(least, errors)
    return np.exp(np.where(quantise(values, np.exp(unclipped), levels)[1] < least, unclipped, best))


def converted(signals: Array, bits: int) -> Converted:
    """Quantise complex64 `signals` (..., samples)."""
    samples = signals.shape[-1]
    x = aligned(signals.view(np.float32).reshape(-1, 2 * samples))
    powers = np.maximum(np.square(x).sum(axis=-1, dtype=float), 1e-30)
    y = quantise(x, _best_steps(x, powers, 1 << bits), 1 << bits)[0]
    gains = np.maximum((x * y).sum(axis=-1, dtype=float) / powers, 1e-3)
    errors = np.square(y - x * gains[..., None].astype(np.float32)).sum(axis=-1, dtype=float)
    by_signal = (each.reshape(signals.shape[:-1]) for each in (gains, errors / samples, powers / samples))
    return Converted(y.view(np.complex64).reshape(signals.shape), *by_signal)


@dataclass(frozen=True)
class ConverterStep(Step):
    needs_guards = affects_limit = True
    bits: int

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        serial, gains, errors, powers = converted(signal.serial, self.bits)
        # Combining weights each antenna's error by its power.
        noise = np.average(errors / gains**2, axis=1, weights=powers) * signal.scale**2
        digital = Signal.of_serial(signal.layout, serial, signal.scale)
        return replace(digital, quantisation=Quantisation(gains, noise, signal))


class ConverterKeys(Impairment):
    _phrases: ClassVar[dict[str, str]] = {"adc_bits": "a converter of {} bits"}
    adc_bits: AdcBits | None = None

    def _steps(self, end: End) -> list[Step]:
        return [ConverterStep(self.adc_bits)] if self.adc_bits and end == "receiver" else []


class Converter(Stage):
    """A converter of `adc_bits` for each of I and Q. On Gaussian input its error is Max's (1960).

    >>> signal = np.random.default_rng(0).standard_normal(200_000).view(complex)
    >>> error = Converter(adc_bits=1).apply(signal) - signal
    >>> float(np.round(10 * np.log10(error.var() / signal.var()), 1))
    -4.4
    """

    end: ClassVar[End] = "receiver"

    adc_bits: AdcBits

    @running_on(None)
    def apply(self, signal: ArrayLike, grid: Grid | None = None, rng: np.random.Generator | None = None) -> Array:
        """Quantise signals (..., samples), and give them in the same units. Each signal has its own gain."""
        values = signal_array("signal", signal)
        scales = np.maximum(np.abs(values).max(axis=-1, keepdims=True), 1e-300)
        return converted((values / scales).astype(np.complex64), self.adc_bits).signals * scales
