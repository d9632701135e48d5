"""What a receiver is given: a batch of received frames, and their channels as it knows them."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from otfs_jit.memory import Array
from otfs_link.channel.propagation.response import Response
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.channel.realisation import Realisation
from otfs_link.modulation.qam import Qam
from otfs_link.waveform.layout import Layout


class Knowledge(Protocol):
    """Where the responses came from: the true channels, or an estimator."""

    def channel(self, frame: int) -> Realisation:
        """One frame's, as a user's receiver gets it."""

    def of(self, frames: Array | slice) -> "Knowledge": ...

    def refined(self, seen: "Seen", decoder: Any) -> "Seen":
        """`seen`, with any better estimate that the `FrameDecoder`'s last pass allows."""


@dataclass(frozen=True, eq=False)
class Given:
    """Channels that no decoding improves. Frame i has `channels[indices[i]]`."""

    channels: Any
    indices: Array

    def channel(self, frame: int) -> Realisation:
        return self.channels[int(self.indices[frame])]

    def of(self, frames: Array | slice) -> "Given":
        return Given(self.channels, self.indices[frames])

    def refined(self, seen: "Seen", decoder: Any) -> "Seen":
        return seen


@dataclass(frozen=True, eq=False)
class Seen:
    """`received`, a signal without embedded pilots, and the `noise` variances (frames,) are in the response's units."""

    received: Array
    spectra: Spectra
    noise: Array
    layout: Layout
    qam: Qam
    knowledge: Knowledge | None = field(default=None, repr=False)
    arrived: Array | None = field(default=None, repr=False)

    @property
    def whole(self) -> Array:
        """The signal as it `arrived`, with all its pilots, before an estimator changed it."""
        return self.received if self.arrived is None else self.arrived

    @property
    def response(self) -> Response:
        return self.spectra.response

    def of(self, frames: Array | slice) -> "Seen":
        """Some of the frames. `frames` is a slice or a mask."""
        if (noise := self.noise[frames]).size == self.noise.size:
            return self
        knowledge = self.knowledge and self.knowledge.of(frames)
        spectra, arrived = Spectra(self.response.of(frames)), None if self.arrived is None else self.arrived[frames]
        return Seen(self.received[frames], spectra, noise, self.layout, self.qam, knowledge, arrived)

    def refined(self, decoder: Any) -> "Seen":
        """A turbo receiver calls this before each further pass."""
        seen = self if self.knowledge is None else self.knowledge.refined(self, decoder)
        if seen is not self:
            decoder.note_estimate(seen.response)
        return seen
