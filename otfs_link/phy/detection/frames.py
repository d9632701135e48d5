"""The input of every detector: received frames with their channel state information (CSI)."""

from functools import cached_property
from typing import Self

import numpy as np

from otfs_jit import Array
from otfs_link.base.checks import selected_count
from otfs_link.ops.arrays import combine, pack_real, per_frame
from otfs_link.ops.channel.response import Response
from otfs_link.ops.mapper import Constellation
from otfs_link.phy.estimation.csi import Csi
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols


class ReceivedFrames:
    """A batch of received `samples`, packed and without embedded pilots, and the receiver's model of their channels.

    Detectors take the `blocks` and the `response`. There each block is weighted so that all have the same `noise`,
    since an estimate errs more in some than in others.
    """

    def __init__(self, samples: Array, csi: Csi, layout: Layout, constellation: Constellation) -> None:
        self.samples = samples
        self.csi = csi
        self.layout = layout
        self.constellation = constellation
        self.noise = csi.noise / layout.data_gain**2

    @cached_property
    def _weights(self) -> Array | None:
        if (errors := self.csi.block_errors) is None:
            return None
        noise = self.csi.noise[:, None]
        return np.sqrt(noise / (np.maximum(noise - errors.mean(axis=1, keepdims=True), 0) + errors))

    @cached_property
    def data(self) -> Array:
        """The samples without any superimposed pilots, as if the data had all the power."""
        if not self.layout.superimposed:
            return self.samples
        data = combine(self.samples, 1 / self.layout.data_gain)
        return self.csi.response.residual(data, self.layout.superimposed_blocks)

    @cached_property
    def blocks(self) -> Array:
        return self.data if self._weights is None else combine(self.data, pack_real(self._weights)[:, None, None])

    @cached_property
    def response(self) -> Response:
        return self.csi.response if self._weights is None else self.csi.response.rotated(self._weights)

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
        return type(self)(self.samples[frames], self.csi[frames], self.layout, self.constellation)
