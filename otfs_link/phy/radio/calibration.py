"""An amplifier behind one transmitter: its drive, and what it does to the symbols and the pilots.

All is measured on fixed frames of random symbols, so it does not depend on a study's seed.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.ops.mapper import Constellation
from otfs_link.ops.streams import TRANSMITTER_STAGES, FrameStreams, generators
from otfs_link.ops.transforms import each_frame
from otfs_link.phy.radio.amplifier import AmplifierKeys, amplified, operating_point
from otfs_link.phy.radio.backoff import OperatingPoint
from otfs_link.phy.radio.steps import Draws, Step
from otfs_link.phy.stages import Stage, apply_stages
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.preamble import Preamble
from otfs_link.phy.waveform.signal import Signal

_SAMPLES = 1 << 17  # So many give the back-off within about 0.03 dB.
_MOST_FRAMES = 512
_SEED = 5


class Calibration(NamedTuple):
    """The defaults are those of a linear amplifier."""

    point: OperatingPoint | None = None
    gain: complex = 1
    distortion: float = 0.0
    """The data symbols leave as `gain` times themselves plus an error of this power."""
    pilot_noise: float = 0.0
    """The power of that error on pilots among the symbols."""
    pilot_compression: float = 0.0
    """|log| of an embedded pilot's gain over the data's, since it towers above them."""
    pilot_distortion: float = 0.0
    """The share of that pilot which its real gain does not explain."""


@dataclass(frozen=True)
class AmplifierStep(Step):
    keys: AmplifierKeys
    point: OperatingPoint

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        layout = signal.layout
        share = layout.layers**-0.5  # The drive is for signals in these units.
        serial = signal.serial if (signal.scale == share).all() else (signal.samples / share).astype(np.complex64)
        serial = amplified(self.keys, self.point, serial, layout.grid.pulse)
        return Signal.of_serial(layout, serial, np.full(len(serial), share))


def _random_frames(layout: Layout, constellation: Constellation) -> Array:
    """Signals of random symbols with their pilots, (frames, layers, samples)."""
    count = min(-(-_SAMPLES // (layout.layers * layout.guard.samples)), _MOST_FRAMES)
    symbols = np.random.default_rng(_SEED).choice(constellation.points, (count, layout.layers, *layout.is_data.shape))
    if layout.pilots and not layout.embedded:
        symbols = (symbols * layout.is_data + layout.pilots.values) * layout.data_gain
    signals = layout.guard.add(each_frame(layout.waveform.to_blocks, symbols.astype(complex)))
    return signals + layout.guard.add(layout.embedded.values) if layout.embedded else signals


def _gain_and_error(sent: Array, found: Array, part: Callable[[complex], complex] = complex) -> tuple[complex, float]:
    gain = part(np.vdot(sent, found) / np.vdot(sent, sent))
    return gain, float(np.linalg.norm(found / gain - sent) / np.linalg.norm(sent)) ** 2


def _calibration(
    keys: AmplifierKeys, layout: Layout, constellation: Constellation, preamble: Preamble | None,
    stages: Sequence[Stage] = (),
) -> Calibration:  # fmt: skip
    signals = _random_frames(layout, constellation).astype(np.complex64)
    signals = preamble.before(signals) if preamble else signals
    if stages:
        streams = FrameStreams(_SEED, np.arange(len(signals)))
        share = np.full(len(signals), layout.layers**-0.5)
        signal = Signal.of_samples(layout, signals * share[:, None, None], share)
        staged = apply_stages(stages, signal, generators(streams.keys(TRANSMITTER_STAGES)))
        signals = (staged.samples / share[0]).astype(np.complex64)
    pulse = layout.grid.pulse
    duration = layout.guard.duration if layout.is_periodic else None
    point = operating_point(keys, signals, constellation.points.size, pulse, duration)
    both = signals, amplified(keys, point, signals, pulse)
    sent, found = (layout.guard.kept(each[..., -layout.guard.samples :].astype(complex)) for each in both)
    symbols, distorted = (each_frame(layout.waveform.from_blocks, each[:, :, : layout.rows]) for each in (sent, found))
    gain, distortion = _gain_and_error(symbols[..., layout.is_data], distorted[..., layout.is_data])
    if layout.pilots and not layout.embedded:
        # Superimposed pilots are distorted too, and that error stays when they are taken out.
        distortion *= 1 + float(np.mean(np.abs(layout.pilots.values[:, layout.is_data]) ** 2))
        errors = (distorted / gain - symbols)[..., layout.pilots.mask]
        return Calibration(point, gain, distortion, float(np.mean(np.abs(errors) ** 2)))
    if layout.pilots is None:
        return Calibration(point, gain, distortion)
    pilot, output = (each[:, :, layout.rows :].mean(axis=(0, 3)) for each in (sent, found / gain))
    size, pilot_distortion = _gain_and_error(pilot, output, abs)
    return Calibration(point, gain, distortion, 0.0, abs(float(np.log(abs(size)))), pilot_distortion)


_remembered = functools.lru_cache(maxsize=256)(_calibration)


def calibration_of(keys: AmplifierKeys, transmitter: Transmitter, stages: Sequence[Stage]) -> Calibration:
    """The transmitter's `stages` come first, so one that lowers the peaks lowers the back-off."""
    frames = transmitter.layout, transmitter.constellation, transmitter.preamble
    return _calibration(keys, *frames, stages) if stages else _remembered(keys, *frames)
