"""The time signal between the two ends of the chain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.ops.planes import combine, from_planes, per_frame, pick, rotate, to_planes
from otfs_link.phy.waveform.geometry import Geometry
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.serial import plane_offsets, serial_offsets

# The mean powers, over the square of a scale, that single precision carries with room for the noise and the filters.
_LEAST_POWER = 1e-5
_MOST_POWER = 1e13


def fitting_scales(samples: Array, scale: Array | None) -> Array:
    """Units for `samples` (frames, antennas, any). A power of two near their RMS replaces a `scale` that is far off."""
    powers = np.mean(samples.real**2 + samples.imag**2, axis=(1, 2))
    fitting = np.exp2(np.rint(np.log2(np.where(powers > 0, powers, 1)) / 2))
    if scale is None:
        return fitting
    suits = (powers > _LEAST_POWER * scale**2) & (powers < _MOST_POWER * scale**2)
    return np.where(suits | (powers == 0), scale, fitting)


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
    """(frames, antennas): the share of its input that the converter passes on."""
    noise: Array
    """(frames,): the power of its error, referred to its input, in the units of a study."""
    analogue: "Signal"
    """That input."""


@dataclass(frozen=True, eq=False)
class Signal:
    """A batch of time signals, in units of each frame's `scale`. It is made in one of two forms, and gives either.

    - Cut into the `blocks` that a detector takes, as planes (frames, antennas, rows, 2, width). The `guards` are the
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
        return cls.of_serial(layout, np.ascontiguousarray(samples / fitting[:, None, None], np.complex64), fitting)

    def _planes(self, geometry: Geometry) -> Array:
        return pick(self.serial.view(np.float32), serial_offsets(geometry, 0, geometry.rows))

    @cached_property
    def blocks(self) -> Array:
        return self._planes(self.layout.geometry) if self._blocks is None else self._blocks

    @cached_property
    def guards(self) -> Array | None:
        return self._planes(self.layout.guard.own_geometry) if self._blocks is None else self._guards

    @cached_property
    def serial(self) -> Array:
        """(frames, antennas, samples) complex64."""
        if self._serial is not None:
            return self._serial
        planes = self.blocks if self.guards is None else np.concatenate([self.blocks, self.guards], axis=2)
        offsets, phases = plane_offsets(self.layout, planes.shape[2], self.guards is not None)
        serial = pick(planes, offsets).view(np.complex64)[..., 0]
        return serial if phases is None else (serial * phases).astype(np.complex64)

    @property
    def samples(self) -> Array:
        """(frames, antennas, samples) complex128, in the units of a study."""
        if self._serial is None and self.guards is None:
            return self.layout.guard.add(from_planes(self.blocks, self.layout.blocks)) * self.scale[:, None, None]
        return self.serial * self.scale[:, None, None]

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

    def times(self, factors: Array) -> "Signal":
        """The signal with each sample of every antenna times its factor, (frames, samples or more) complex64."""
        if self._serial is not None and (self.layout.is_periodic or self._serial.shape[-1] > self.layout.guard.samples):
            return Signal.of_serial(self.layout, self.serial * factors[:, None, : self.serial.shape[-1]], self.scale)
        planes = Signal.of_serial(self.layout, factors[:, None], self.scale)
        guards = None if self.guards is None or planes.guards is None else rotate(self.guards, planes.guards[:, 0])
        return Signal(self.layout, rotate(self.blocks, planes.blocks[:, 0]), self.scale, guards)

    def shifted(self, rates: Array) -> "Signal":
        """The blocks behind a mixer that turns each frame by its rate, in radians a sample."""
        in_block, of_blocks = (each.astype(np.complex64) for each in self.layout.geometry.turns(rates))
        factors = to_planes(in_block[:, :, None] * of_blocks[:, None], self.layout.width)
        return Signal(self.layout, rotate(self.blocks, factors), self.scale)

    def blocks_in(self, scale: Array, frames: slice) -> Array:
        """The blocks of some frames, in units of another scale."""
        ratios = self.scale[frames] / scale
        return self.blocks[frames] if (ratios == 1).all() else combine(self.blocks[frames], per_frame(ratios))
