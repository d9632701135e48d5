"""An oscillator's phase noise: y(q) = x(q) e^(j phi(q)), the same on all of a radio's antennas."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from otfs_jit import Array, round_up, running_on
from otfs_link.base.checks import signal_array
from otfs_link.base.settings import Real
from otfs_link.errors import StudyError
from otfs_link.ops.grid import Grid
from otfs_link.ops.phasors import phasors
from otfs_link.ops.sizes import quick_length
from otfs_link.ops.streams import keys_of, serial_noise
from otfs_link.phy.radio.oscillators import OscillatorName, phase_spectrum
from otfs_link.phy.radio.process import Process, slow_share
from otfs_link.phy.radio.steps import Draws, Impairment, Step
from otfs_link.phy.stages import End, Stage
from otfs_link.phy.waveform.signal import Signal

_SLOW_BINS = 32
_SLOW_TERMS = 400
_KNOTS = 256


class OscillatorKeys(Impairment):
    _phrases: ClassVar[dict[str, str]] = {
        "phase_noise": "{} phase noise at both ends",
        "linewidth_hz": "an oscillator with a linewidth of {} Hz",
    }
    phase_noise: OscillatorName | None = None
    carrier_hz: Annotated[Real, Field(gt=0, le=1e15)] | None = None
    linewidth_hz: Annotated[Real, Field(ge=0, le=1e12)] | None = None

    @model_validator(mode="after")
    def _is_one_oscillator(self) -> Self:
        if self.phase_noise and self.linewidth_hz is not None:
            raise StudyError("give either this or phase_noise, not both", "linewidth_hz")
        return self


class PhaseNoise(Stage, OscillatorKeys):
    """One oscillator: a `phase_noise` of 3GPP at `carrier_hz`, or a free-running one with a `linewidth_hz`.

    The second is a Wiener process from 0, whose steps have the variance 2 pi linewidth / sample rate.

    >>> oscillator = PhaseNoise(phase_noise="set-b", carrier_hz=60e9)
    >>> oscillator.level_dbc([1e5, 1e6]).round(1)
    array([-82.3, -96.3])
    """

    end: End = "receiver"  # type: ignore[misc]

    @model_validator(mode="after")
    def _is_given(self) -> Self:
        if not self.phase_noise and self.linewidth_hz is None:
            raise StudyError("give this or a linewidth_hz", "phase_noise")
        if self.phase_noise and self.carrier_hz is None:
            raise StudyError("phase_noise needs the carrier frequency", "carrier_hz")
        return self

    def level_dbc(self, offsets_hz: ArrayLike) -> Array:
        """L(f) in dBc/Hz, at these offsets from the carrier."""
        offsets = np.abs(np.asarray(offsets_hz, float))
        if self.phase_noise and self.carrier_hz:
            return 10 * np.log10(phase_spectrum(self.phase_noise, self.end, self.carrier_hz, offsets))
        return 10 * np.log10((self.linewidth_hz or 0) / (2 * math.pi * offsets**2))

    @running_on(None)
    def apply(self, signal: ArrayLike, grid: Grid, rng: np.random.Generator) -> Array:
        """Rotate signals (..., samples), at the `grid`'s sample rate. All leading axes share one draw."""
        values = signal_array("signal", signal)
        return values * drawn_phasors(self, values.shape[-1], grid.sample_rate_hz, keys_of(rng))[0]


@dataclass(frozen=True)
class OscillatorStep(Step):
    end: End

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        serial = signal.serial * draws.phasors[self.end][:, None, : signal.serial.shape[-1]]
        return Signal.of_serial(signal.layout, serial, signal.scale)


def _spectrum(oscillator: PhaseNoise, sample_rate_hz: float, cycles: Array) -> Array:
    return sample_rate_hz * 10 ** (oscillator.level_dbc(cycles * sample_rate_hz) / 10) * (cycles <= 0.5)


@functools.lru_cache(maxsize=16)
def _process(oscillator: PhaseNoise, samples: int, sample_rate_hz: float) -> Process:
    return Process(functools.partial(_spectrum, oscillator, sample_rate_hz), samples)


def _step_variance(oscillator: PhaseNoise, sample_rate_hz: float) -> float:
    return 2 * math.pi * (oscillator.linewidth_hz or 0) / sample_rate_hz


def drawn_phasors(oscillator: PhaseNoise, samples: int, sample_rate_hz: float, keys: Array) -> Array:
    """The phase noise e^(j phi) as complex64 (frames, samples), with a frame for each stream's key."""
    width = round_up(samples)
    if oscillator.phase_noise:
        phases = _process(oscillator, width, sample_rate_hz).draw(keys)
    else:
        walks = np.cumsum(serial_noise(keys, (width // 2,)).view(np.float32), axis=1, dtype=float)
        phases = (walks * math.sqrt(2 * _step_variance(oscillator, sample_rate_hz)) % (2 * math.pi)).astype(np.float32)
    return phasors(phases[:, :samples])


@functools.lru_cache(maxsize=16)
def covariances(oscillator: PhaseNoise, lags: int, sample_rate_hz: float) -> Array:
    """The phase's autocovariance at lags 0 to `lags` - 1. Only its changes from lag to lag matter, and those are exact:

        R(0) - R(k) = integral of S(f) (1 - cos(2 pi f k)) df

    A phase that wanders has no finite variance, or a huge one. It gets one that is large beside those changes.
    """
    if not oscillator.phase_noise:
        return _step_variance(oscillator, sample_rate_hz) * (4 * lags - np.arange(lags)) / 2
    half = quick_length(4 * lags)
    bins = np.arange(half + 1)
    fast = _spectrum(oscillator, sample_rate_hz, bins / (2 * half)) * (1 - slow_share(bins / _SLOW_BINS))
    covariance = np.fft.irfft(fast)[:lags]
    edges = np.geomspace(1e-6, _SLOW_BINS, _SLOW_TERMS + 1)  # Whole bins are too coarse for a steep spectrum.
    middles = np.sqrt(edges[1:] * edges[:-1])
    cycles = middles / (2 * half)
    powers = _spectrum(oscillator, sample_rate_hz, cycles) * slow_share(middles / _SLOW_BINS) * np.diff(edges) / half
    knots = np.linspace(0, lags, _KNOTS)
    slow_changes = scipy.interpolate.CubicSpline(knots, 2 * np.sin(np.pi * np.outer(knots, cycles)) ** 2 @ powers)
    return covariance + min(powers.sum(), 4 * slow_changes(lags)) - slow_changes(np.arange(lags))
