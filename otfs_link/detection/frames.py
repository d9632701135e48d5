"""What a detector is given."""

from dataclasses import dataclass, field
from typing import Self

from otfs_jit.memory import Array
from otfs_link.channel.propagation.response import Response
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.estimation.csi import Csi
from otfs_link.modulation.constellation import Constellation
from otfs_link.waveform.layout import Layout


@dataclass(frozen=True, eq=False)
class ReceivedFrames:
    """A batch of received signals, as `planes` without embedded pilots, and the receiver's model of their channels."""

    planes: Array
    csi: Csi = field(repr=False)
    layout: Layout
    constellation: Constellation

    @property
    def spectra(self) -> Spectra:
        return self.csi.spectra

    @property
    def response(self) -> Response:
        return self.csi.spectra.response

    @property
    def noise(self) -> Array:
        return self.csi.noise

    def __len__(self) -> int:
        return self.csi.noise.size

    def __getitem__(self, frames: Array | slice) -> Self:
        """Some of the frames, by a mask or a slice."""
        if self.noise[frames].size == len(self):
            return self
        return type(self)(self.planes[frames], self.csi[frames], self.layout, self.constellation)
