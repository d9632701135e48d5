"""The time signal between the two ends of the chain."""

from dataclasses import dataclass

import numpy as np

from otfs_jit import Array
from otfs_link.dsp.planes import combine, from_planes, per_frame, to_planes
from otfs_link.waveform.layout import Layout

# Beside the square of a scale: the mean powers that single precision carries with room for the noise and the filters.
_LEAST_POWER = 1e-5
_MOST_POWER = 1e13


@dataclass(frozen=True, eq=False)
class Signal:
    """A batch's time signals, cut into `blocks` and `guards`: planes in units of each frame's `scale`.

    The `guards` are the samples that a receiver drops. None says that they are what the waveform makes of the blocks.
    """

    layout: Layout
    blocks: Array
    scale: Array
    guards: Array | None = None

    @classmethod
    def of_samples(cls, layout: Layout, samples: Array, scale: Array | None = None) -> "Signal":
        """From (frames, antennas, samples). A power of two near their RMS replaces a `scale` that is far off."""
        powers = np.mean(samples.real**2 + samples.imag**2, axis=(1, 2))
        fitting = np.exp2(np.rint(np.log2(np.where(powers > 0, powers, 1)) / 2))
        if scale is not None:
            suits = (powers > _LEAST_POWER * scale**2) & (powers < _MOST_POWER * scale**2)
            fitting = np.where(suits | (powers == 0), scale, fitting)
        scaled = samples / fitting[:, None, None]
        blocks = to_planes(layout.geometry.gather(scaled), layout.width)
        return cls(layout, blocks, fitting, to_planes(layout.guard.own_geometry.gather(scaled), layout.width))

    @property
    def samples(self) -> Array:
        """(frames, antennas, samples) complex128."""
        layout = self.layout
        blocks = from_planes(self.blocks, layout.blocks)
        if self.guards is None:
            return layout.guard.add(blocks) * self.scale[:, None, None]
        samples = np.empty((*blocks.shape[:2], layout.guard.samples), complex)
        layout.guard.own_geometry.scatter(from_planes(self.guards, layout.blocks), samples)
        layout.geometry.scatter(blocks, samples)
        return samples * self.scale[:, None, None]

    def blocks_in(self, scale: Array, frames: slice) -> Array:
        """Those of some frames, in units of another scale."""
        ratios = self.scale[frames] / scale
        return self.blocks[frames] if (ratios == 1).all() else combine(self.blocks[frames], per_frame(ratios))
