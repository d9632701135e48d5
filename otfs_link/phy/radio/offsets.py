"""Offsets of frequency, timing and clock between two radios. Together they act as one path in front of the channel:

    y(q) = sum over l of w(l, timing + drift t) e^(2 pi j f t / fs) x(t),   t = q - l

A study adds them to the channel's own paths, so that the weights w of a fractional delay apply once and not twice.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from otfs_jit import Array
from otfs_link.base.checks import signal_array
from otfs_link.base.limits import MAX_GUARD
from otfs_link.base.settings import Real
from otfs_link.errors import StudyError
from otfs_link.ops.grid import Grid
from otfs_link.ops.resampling import interpolated, window
from otfs_link.phy.channel.impulse_response import ImpulseResponse, covered_samples, gains_at
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.exact import exact_taps, propagate, through
from otfs_link.phy.channel.realisation import (
    Realisation,
    antenna_shape,
    cut_at,
    last_tap_of,
    path_delays,
    with_antenna_axes,
)
from otfs_link.phy.channel.taps import drifting_weights
from otfs_link.phy.radio.steps import Draws, Impairment, Step
from otfs_link.phy.stages import End, Stage
from otfs_link.phy.waveform.signal import Signal

_MOST_PPM = 10_000


class OffsetKeys(Impairment):
    """In a study they join the channel's paths. A `Link` does not see those, and so takes an `OffsetStep`."""

    _phrases: ClassVar[dict[str, str]] = {
        "frequency_offset_hz": "a frequency offset of {} Hz",
        "max_frequency_offset_hz": "frequency offsets within \u00b1{} Hz",
        "timing_offset_samples": "a timing offset of {} samples",
        "max_timing_offset_samples": "timing offsets up to {} samples",
        "clock_offset_ppm": "a clock offset of {} ppm",
    }
    frequency_offset_hz: Real = Field(default=0.0, ge=-1e12, le=1e12)
    max_frequency_offset_hz: Real = Field(default=0.0, ge=0, le=1e12)
    timing_offset_samples: Annotated[Real, Field(le=MAX_GUARD)] = 0.0
    max_timing_offset_samples: Real = Field(default=0.0, ge=0, le=MAX_GUARD)
    clock_offset_ppm: Real = Field(default=0.0, ge=-_MOST_PPM, le=_MOST_PPM)

    @model_validator(mode="after")
    def _are_fixed_or_drawn(self) -> Self:
        for key in "frequency_offset_hz", "timing_offset_samples":
            if getattr(self, key) and getattr(self, f"max_{key}"):
                raise StudyError(f"give either this or {key}, not both", f"max_{key}")
        if self.timing_offset_samples < 0:
            problem = "must not be negative: the frame would begin before the receiver listens, which no guard covers"
            raise StudyError(problem, "timing_offset_samples")
        return self

    @property
    def highest_offset_hz(self) -> float:
        return abs(self.frequency_offset_hz) + self.max_frequency_offset_hz

    @property
    def latest_offset_samples(self) -> float:
        return self.timing_offset_samples + self.max_timing_offset_samples

    @property
    def without_timing(self) -> Self:
        return self.model_copy(update={"timing_offset_samples": 0.0, "max_timing_offset_samples": 0.0})

    @property
    def without_frequency(self) -> Self:
        return self.model_copy(update={"frequency_offset_hz": 0.0, "max_frequency_offset_hz": 0.0})

    @property
    def has_offsets(self) -> bool:
        return bool(self.highest_offset_hz or self.latest_offset_samples or self.clock_offset_ppm)

    @property
    def has_sinc_tails(self) -> bool:
        """Whether its offsets put the signal between two samples."""
        return bool(self.timing_offset_samples % 1 or self.max_timing_offset_samples or self.clock_offset_ppm)

    def given_key(self, key: str) -> str:
        """The key under which a study gives this offset, for a message."""
        return f"radio.max_{key}" if getattr(self, f"max_{key}") else f"radio.{key}"

    def drift_samples(self, samples: int) -> float:
        """How far the clock drifts within so many."""
        return abs(self.clock_offset_ppm) * 1e-6 * samples


def drawn_offsets(keys: OffsetKeys, grid: Grid, samples: int, uniforms: Array) -> Stacked:
    """Each frame's offsets as one path, from two uniform variates.

    Under a slow clock the delay falls, and is the timing offset after `samples`.
    """
    hertz = keys.frequency_offset_hz + keys.max_frequency_offset_hz * (2 * uniforms[:, :1] - 1)
    delays = np.array([keys.timing_offset_samples + (keys.clock_offset_ppm < 0) * keys.drift_samples(samples)])
    if keys.max_timing_offset_samples:
        delays = delays + keys.max_timing_offset_samples * uniforms[:, 1:]
    gains = np.ones((len(uniforms), 1, 1, 1), complex)
    return Stacked(gains, delays, hertz / grid.doppler_bin_hz, drift=keys.clock_offset_ppm * 1e-6)


def _on_taps(gains: Array, grid: Grid) -> ImpulseResponse:
    return ImpulseResponse(gains, np.arange(len(gains)) / grid.sample_rate_hz)


def _offset_paths(paths: Stacked, offsets: Stacked) -> Stacked:
    delays = paths.delays + offsets.delays
    return paths._replace(delays=delays, dopplers=paths.dopplers + offsets.dopplers, drift=paths.drift + offsets.drift)


def _offset_channel(channel: Realisation, offset: Paths, grid: Grid) -> Realisation:
    delays = path_delays(channel, grid) + offset.delays
    last_tap = min(last_tap_of(channel) + math.ceil(offset.delays[0]), grid.reach)
    if isinstance(channel, Paths):
        return cut_at(_offset_paths(Stacked.of(channel), Stacked.of(offset)).paths(0), last_tap)
    times = np.arange(min(covered_samples(channel, grid.sample_rate_hz), grid.longest_frame))
    gains = with_antenna_axes(gains_at(channel, times, grid.sample_rate_hz), 1)
    weights = drifting_weights(delays, offset.drift, np.arange(-last_tap, times.size), last_tap, grid)
    taps = []
    for l in range(last_tap + 1):
        own = weights[:, last_tap - l : last_tap - l + times.size, l] if offset.drift else weights[..., l]
        phasors = np.exp(2j * math.pi / grid.samples * offset.dopplers * (times - l))
        taps.append((gains * own[:, None, None]).sum(axis=0) * phasors)
    return _on_taps(np.array(taps), grid)


def offset_channels(channels: ChannelBatch, offsets: Stacked, keys: OffsetKeys, grid: Grid) -> ChannelBatch:
    """The paths with the `offsets` that these `keys` drew."""
    if channels.stacked is None:
        found = [_offset_channel(channel, offsets.paths(frame), grid) for frame, channel in enumerate(channels)]
        return replace(channels, realisation=found.__getitem__)
    highest = channels.max_doppler_bins + keys.highest_offset_hz / grid.doppler_bin_hz
    return channels.with_paths(lambda _, paths: _offset_paths(paths, offsets), max_doppler_bins=highest)


def _in_series(offset: Paths, channel: Realisation, grid: Grid, samples: int) -> Realisation:
    """What a signal meets that passes the `offset` and then the `channel`, up to the guard."""
    if not offset.drift and not offset.delays.any():
        return _offset_channel(channel, offset, grid)
    gains = np.zeros((grid.reach + 1, *antenna_shape(channel), samples), complex)
    stage = [(k, own[0, 0]) for k, own in exact_taps(offset, grid, samples)]
    for l, tap in exact_taps(channel, grid, samples):
        for k, own in stage:
            if l + k <= grid.reach:
                gains[l + k] += tap * own[np.maximum(np.arange(samples) - l, 0)]
    return _on_taps(gains, grid)


@dataclass(frozen=True)
class OffsetStep(Step):
    """The offsets as one path that ends at `last_tap`, on so many `samples`. Behind a preamble the timing is free."""

    last_tap: int
    samples: int
    has_preamble: bool

    def _paths(self, draws: Draws) -> list[Paths]:
        paths = draws.offsets._replace(delays=draws.drifts.delays) if self.has_preamble else draws.offsets
        return [cut_at(paths.paths(frame), self.last_tap) for frame in range(len(paths.gains))]

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        samples = window(signal.samples, 0, self.samples)
        for frame, timing, path in zip(samples, draws.timings * self.has_preamble, self._paths(draws), strict=True):
            frame[:] = through(interpolated(frame, -timing, self.samples)[:, None], path, draws.grid)[:, 0]
        return Signal.of_samples(signal.layout, samples, signal.scale)

    def effective_channels(self, channels: ChannelBatch, draws: Draws) -> ChannelBatch:
        pairs = zip(self._paths(draws), channels, strict=True)
        return ChannelBatch.of([_in_series(path, channel, draws.grid, self.samples) for path, channel in pairs])


class Offsets(Stage, OffsetKeys):
    """Offsets of frequency, timing and clock, with the keys that they have in `[radio]`.

    >>> Offsets(timing_offset_samples=1, frequency_offset_hz=15e3).apply([1, 1, 1, 1], Grid(4, 1, guard=2)).round(3) + 0
    array([ 0.+0.j,  1.+0.j,  0.+1.j, -1.+0.j])
    """

    end: ClassVar[End] = "transmitter"

    def apply(self, signal: ArrayLike, grid: Grid, rng: np.random.Generator | None = None) -> Array:
        """Offset signals (..., samples). As in `propagate`, a fractional delay keeps to the taps 0 to the guard."""
        values = signal_array("signal", signal)
        if rng is None and (self.max_frequency_offset_hz or self.max_timing_offset_samples):
            raise ValueError("rng is required, since an offset is drawn")
        if (latest := self.latest_offset_samples + self.drift_samples(values.shape[-1])) > grid.reach + 0.5:
            raise ValueError(f"the offsets delay the signal by {latest:.3g} samples, beyond the guard ({grid.reach})")
        offsets = drawn_offsets(self, grid, values.shape[-1], (rng or np.random.default_rng(0)).random((1, 2)))
        return propagate(values, offsets.paths(0), grid)
