"""The input of every detector: received frames with their channel state information (CSI)."""

from typing import Self

import numpy as np

from otfs_jit import Array
from otfs_link.base.checks import selected_count
from otfs_link.ops.arrays import per_frame
from otfs_link.ops.mapper import Constellation
from otfs_link.phy.estimation.csi import Csi
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols


class ReceivedFrames:
    """A batch of received `blocks`, packed and without embedded pilots, and the receiver's model of their channels."""

    def __init__(self, blocks: Array, csi: Csi, layout: Layout, constellation: Constellation) -> None:
        self.blocks = blocks
        self.csi = csi
        self.layout = layout
        self.constellation = constellation
        self.response = csi.response
        self.noise = csi.noise

    @property
    def white_noise(self) -> Array:
        """The noise variance plus the received power of the distortion, for a detector that takes both as white."""
        return self.noise if self.csi.distortion is None else self.noise + self.csi.distortion * self.response.energy

    def distorted(self, symbols: Symbols) -> Symbols:
        """Add the transmitter's distortion to the symbols' variances. Priors and estimates both pass through this."""
        if self.csi.distortion is None:
            return symbols
        variances = symbols.packed_variances + per_frame(self.csi.distortion.astype(np.float32))
        return Symbols(symbols.layout, symbols.packed, variances)

    def __len__(self) -> int:
        return self.csi.noise.size

    def __getitem__(self, frames: Array | slice) -> Self:
        """Select some of the frames, by a mask or a slice."""
        if selected_count(frames, len(self)) == len(self):
            return self
        return type(self)(self.blocks[frames], self.csi[frames], self.layout, self.constellation)
