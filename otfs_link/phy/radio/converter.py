"""The analogue-to-digital converter (ADC): 2^b even levels for each of I and Q, behind an automatic gain.

    y = step (floor(x / step) + 1/2), cut at the outermost levels

Each antenna's gain holds for a frame, and is the one that leaves the least error in it. A gain that followed the mean
power alone would clip an embedded pilot, however many bits there were.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from otfs_jit import LANES, Array, empty, inline, kernel, load, round_up, store, zeros
from otfs_jit.lanes import Vector, clamp, mac, magnitude, maximum, nearest, splat, total
from otfs_link.base.checks import signal_array
from otfs_link.base.settings import Whole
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


@inline
def _level(x: Vector, step: float, levels: int) -> Vector:
    return clamp(nearest(x * (1 / step) - 0.5) + 0.5, (levels - 1) / 2) * step


@inline
def _error(values: Array, count: int, step: float, levels: int) -> float:
    """The squared quantisation error of the first `count` values. The others are zeros."""
    errors = splat(0.0)
    for at in range(0, values.size, LANES):
        miss = _level(load(values, at), step, levels) - load(values, at)
        errors = mac(errors, miss, miss)
    return total(errors) - (values.size - count) * step**2 / 4


@kernel
def _convert(signals: Array, count: int, levels: int, out: Array) -> None:
    """Quantise at the step with the least error, by a golden-section search from about the RMS value to no clipping."""
    for signal in range(len(signals)):
        values = signals[signal]
        energy = peaks = splat(0.0)
        for at in range(0, values.size, LANES):
            energy = mac(energy, load(values, at), load(values, at))
            peaks = maximum(peaks, magnitude(load(values, at)))
        store(out[signal], 0, peaks)
        peak = 1e-15
        for lane in range(LANES):
            peak = max(peak, out[signal, lane])
        low = math.log(max(math.sqrt(total(energy) / count), 1e-15) / levels)
        high = unclipped = math.log(2 * peak / (levels - 1))
        best = low + _GOLDEN * (high - low)
        least = _error(values, count, math.exp(best), levels)
        for _ in range(_SEARCH_STEPS):
            other = low + high - best
            error = _error(values, count, math.exp(other), levels)
            worse = best if error < least else other
            best += other - worse
            least = min(least, error)
            low = worse if worse < best else low
            high = high if worse < best else worse
        if _error(values, count, math.exp(unclipped), levels) < least:
            best = unclipped
        for at in range(0, values.size, LANES):
            store(out[signal], at, _level(load(values, at), math.exp(best), levels))


def converted(signals: Array, bits: int) -> Converted:
    """Quantise complex64 `signals` (..., samples)."""
    count = 2 * signals.shape[-1]
    given = zeros((signals.size * 2 // count, round_up(count)))
    given[:, :count] = signals.view(np.float32).reshape(-1, count)
    out = empty(given.shape)
    _convert(given, count, 1 << bits, out)
    x, y = (each[:, :count].reshape(*signals.shape[:-1], count) for each in (given, out))
    powers = np.maximum(np.square(x).sum(axis=-1, dtype=float), 1e-30)
    gains = np.maximum((x * y).sum(axis=-1, dtype=float) / powers, 1e-3)
    errors = np.square(y - x * gains[..., None].astype(np.float32)).sum(axis=-1, dtype=float)
    return Converted(np.ascontiguousarray(y).view(np.complex64), gains, 2 * errors / count, 2 * powers / count)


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

    def apply(self, signal: ArrayLike, grid: Any = None, rng: Any = None) -> Array:
        """(..., samples) to the same, in the same units. Each signal has its own gain."""
        values = signal_array("signal", signal)
        scales = np.maximum(np.abs(values).max(axis=-1, keepdims=True), 1e-300)
        return converted((values / scales).astype(np.complex64), self.adc_bits).signals * scales
