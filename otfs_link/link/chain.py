"""The one signal chain. Studies, `Link`, `replay` and `draw_frames` all go through its steps.

transmit:   bits -> code -> interleaver -> mapper -> waveform -> the transmitter's stages
            (between them, a study's channel and noise, or a user's own)
front_end:  the receiver's stages -> the blocks, without their guards
observe:    channel estimator, or perfect channel state information (CSI)
receive:    detector <-> demapper <-> decoder
"""

from collections.abc import Sequence
from dataclasses import dataclass

from otfs_jit import Array
from otfs_link.channel.models.base import Spread
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.estimation.csi import basis_expansion_csi, perfect_csi, tone_finder_csi
from otfs_link.receivers.base import Receiver, run_receiver
from otfs_link.receivers.decisions import Decisions
from otfs_link.receivers.decoder import BatchDecoder
from otfs_link.receivers.observation import BatchObservation
from otfs_link.receivers.outage import OutageLimit
from otfs_link.stages.base import End, Stage, apply_stages
from otfs_link.streams import RECEIVER_STAGES, TRANSMITTER_STAGES, FrameStreams
from otfs_link.transmitter import Transmitter
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.signal import Signal

_BATCH_SAMPLES = 1 << 18  # few enough for the processor's caches, and enough to hide Python's cost

Observations = list[tuple[slice, BatchObservation]]
"""A batch, in runs of frames whose channel models have the same form."""


@dataclass(frozen=True, eq=False)
class Chain:
    transmitter: Transmitter
    stages: Sequence[Stage]
    receive_antennas: int
    csi: str
    """The estimator's own name, or "perfect"."""
    spread: Spread
    receiver: Receiver

    @property
    def layout(self) -> Layout:
        return self.transmitter.layout

    @property
    def is_limit(self) -> bool:
        return isinstance(self.receiver, OutageLimit)

    def batches(self, frames: int) -> list[slice]:
        size = self.layout.grid.delay_bins * self.layout.width * max(self.layout.transmit, self.receive_antennas)
        step = max(1, _BATCH_SAMPLES // size)
        return [slice(first, min(first + step, frames)) for first in range(0, frames, step)]

    def _staged(self, signal: Signal, end: End, streams: FrameStreams) -> Signal:
        """Without any stage no time signal is made. The channel then takes its fused path, from blocks to blocks."""
        if not self.stages:
            return signal
        rngs = streams.generators(TRANSMITTER_STAGES if end == "transmitter" else RECEIVER_STAGES)
        return apply_stages([stage for stage in self.stages if stage.end == end], signal, rngs)

    def transmit(self, info: Array, streams: FrameStreams) -> Signal:
        return self._staged(self.transmitter.transmit(info, streams.transmission), "transmitter", streams)

    def front_end(self, arrived: Signal, streams: FrameStreams) -> Signal:
        return self._staged(arrived, "receiver", streams)

    def observe(self, received: Signal, noise: Array, channels: ChannelBatch | None) -> Observations:
        """The true `channels` go no further than this, and only for perfect CSI. `noise` has each frame's variance."""
        if self.csi == "perfect":
            assert channels is not None
            runs = perfect_csi(received, noise, channels)
        elif self.csi == "tone-finder":
            runs = tone_finder_csi(received, noise, self.spread)
        else:
            runs = basis_expansion_csi(received, self.spread, data_aided=self.csi == "data-aided")
        constellation = self.transmitter.constellation
        return [(frames, BatchObservation(*modelled, self.layout, constellation)) for frames, modelled in runs]

    def receive(self, observations: Observations, decisions: Decisions, frames: Array) -> None:
        """These `frames` of the `decisions` are what was observed."""
        for run, observation in observations:
            if self.csi != "perfect":
                decisions.channel_estimates.append((frames[run], observation.response))
            run_receiver(self.receiver, observation, BatchDecoder(decisions, frames[run]))
