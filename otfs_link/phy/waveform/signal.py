"""The time signal between the two ends of the chain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otfs_jit import Array, per_device, to_device, to_host
from otfs_link.ops.arrays import combine, joined, multiply, pack, per_frame
from otfs_link.ops.geometry import SampleOrder, cut_blocks
from otfs_link.phy.waveform.layout import Layout

# The mean powers, over the square of a scale, that single precision carries with room for the noise and the filters.
_LEAST_POWER = 1e-5
_MOST_POWER = 1e13


def fitting_scales(samples: Array, scale: Array | None) -> Array:
    """The units for `samples` (frames, antennas, any): their `scale`, or if that is far off about their RMS."""
    powers = to_host(np.mean(samples.real**2 + samples.imag**2, axis=(1, 2)))
    fitting = np.exp2(np.rint(np.log2(np.where(powers > 0, powers, 1)) / 2))
    if scale is None:
        return fitting
    suits = (powers > _LEAST_POWER * scale**2) & (powers < _MOST_POWER * scale**2)
    return np.where(suits | (powers == 0), scale, fitting)


@per_device
def _sample_order(layout: Layout, rows: int, with_guards: bool) -> tuple[SampleOrder, Array | None]:
    """The way from so many `rows` of the blocks to a time signal, and any phases of its prefixes.

    The rows of guards follow those of the blocks. Without them, they are what the waveform makes of the blocks.
    """
    guard = layout.guard
    numbers = np.arange(rows * layout.blocks).reshape(rows, -1)
    if with_guards or rows > layout.grid.delay_bins:
        sources = np.full(guard.samples + 1, -1)  # The last takes the tails that no block has.
        sources[guard.own_geometry.times(0, rows - layout.geometry.rows)] = numbers[layout.geometry.rows :]
        sources[layout.geometry.times()] = numbers[: layout.geometry.rows]
        return SampleOrder(sources[:-1], layout.blocks), None
    phases = guard.add(np.ones(numbers.shape)) if (guard.phases != 1).any() else None
    return SampleOrder(np.rint(np.abs(guard.add(numbers + 1))).astype(int) - 1, layout.blocks), phases


class Timings(NamedTuple):
    """What a synchroniser made of each frame, with zeros for those that were not `found`. See `Acquisition`."""

    found: Array
    starts: Array
    first_paths: Array
    phases: Array
    cfos: Array
    dcs: Array
    corrections: Array
    """The `cfos` as far as they are taken out."""


class Quantisation(NamedTuple):
    """What a receiver knows of its own analogue-to-digital converter."""

    gains: Array
    """The share of its input that the converter passes on, (frames, antennas)."""
    noise: Array
    """The power of its error in each frame, referred to its input, in the units of a study."""
    analogue: "Signal"
    """The converter's input."""


@dataclass(frozen=True, eq=False)
class Signal:
    """A batch of time signals, in units of each frame's `scale`. It is made in one of two forms, and gives either.

    - Cut into the `blocks` that a detector takes, packed (frames, antennas, rows, N). The `guards` are the
      samples that it drops. They are None where they are what the waveform makes of the blocks, or are not needed.
    - In the order of time, as `serial` samples. With a preamble or a window, these are more than a frame's, and have
      no blocks until a receive step has `framed` them.
    """

    layout: Layout
    _blocks: Array | None
    scale: Array
    _guards: Array | None = None
    _serial: Array | None = None
    quantisation: Quantisation | None = None
    timings: Timings | None = None
    unframed: "Signal | None" = None

    @classmethod
    def of_serial(cls, layout: Layout, serial: Array, scale: Array) -> "Signal":
        return cls(layout, None, scale, None, serial)

    @classmethod
    def of_samples(cls, layout: Layout, samples: Array, scale: Array | None = None) -> "Signal":
        """The signal of these `samples` (frames, antennas, any), which are in the units of a study."""
        fitting = fitting_scales(samples, scale)
        return cls.of_serial(layout, (samples / fitting[:, None, None]).astype(np.complex64, order="C"), fitting)

    @cached_property
    def blocks(self) -> Array:
        return cut_blocks(self.serial, self.layout.geometry) if self._blocks is None else self._blocks

    @cached_property
    def guards(self) -> Array | None:
        return cut_blocks(self.serial, self.layout.guard.own_geometry) if self._blocks is None else self._guards

    @cached_property
    def serial(self) -> Array:
        """The samples in the order of time, complex64 (frames, antennas, samples)."""
        if self._serial is not None:
            return self._serial
        rows = self.blocks if self.guards is None else joined([self.blocks, self.guards], axis=2)
        in_order, phases = _sample_order(self.layout, rows.shape[2], self.guards is not None)
        return in_order(rows) if phases is None else (in_order(rows) * phases).astype(np.complex64)

    @property
    def samples(self) -> Array:
        """The same as complex128, in the units of a study."""
        return self.serial * to_device(self.scale[:, None, None])

    @property
    def after_agc(self) -> "Signal":
        """The blocks without the gains of a converter and its automatic gain control (AGC)."""
        if self.quantisation is None:
            return self
        return Signal(self.layout, combine(self.blocks, 1 / self.quantisation.gains[..., None, None]), self.scale)

    def framed(self, frames_of: Callable[["Signal"], "Signal"], timings: Timings | None = None) -> "Signal":
        """The frames that a receive step takes out of it, and out of a converter's input too."""
        known = self.quantisation and self.quantisation._replace(analogue=frames_of(self.quantisation.analogue))
        return replace(frames_of(self), quantisation=known, timings=timings, unframed=self)

    def shifted(self, cfos: Array) -> "Signal":
        """The blocks behind a mixer of each frame's CFO, in radians a sample."""
        in_block, of_blocks = (to_device(each.astype(np.complex64)) for each in self.layout.geometry.mixer(cfos))
        return Signal(self.layout, multiply(self.blocks, pack(in_block[:, :, None] * of_blocks[:, None])), self.scale)

    def blocks_in(self, scale: Array, frames: slice) -> Array:
        """The blocks of some frames, in units of another scale."""
        ratios = self.scale[frames] / scale
        return self.blocks[frames] if (ratios == 1).all() else combine(self.blocks[frames], per_frame(ratios))
