"""The one signal chain. Studies, `Link`, `replay` and `draw_frames` all go through its steps.

transmit:   bits -> code -> interleaver -> mapper -> waveform -> preamble -> stages -> amplifier -> oscillator
            (between them, a study's channel and noise, or a user's own; the radios' offsets join that channel)
front_end:  stages -> oscillator -> converter -> synchroniser -> the blocks, without their guards
observe:    common shift -> channel estimator, or perfect channel state information (CSI)
receive:    detector <-> demapper <-> decoder
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.channel.models.base import Dopplers, Spread
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.channel.propagation.true_shift import Shifts
from otfs_link.estimation.common_shift import CommonShift
from otfs_link.estimation.coping import estimated_csi_with
from otfs_link.estimation.csi import Modelled, basis_expansion_csi, perfect_csi
from otfs_link.estimation.distortion import perfect_csi_with
from otfs_link.estimation.read_off import read_off_csi
from otfs_link.radio.batch import RadioBatch
from otfs_link.radio.pair import Digitised, Radios, with_pilot_figures
from otfs_link.receivers.base import Receiver, run_receiver
from otfs_link.receivers.decisions import Decisions
from otfs_link.receivers.decoder import BatchDecoder
from otfs_link.receivers.observation import BatchObservation
from otfs_link.receivers.outage import OutageLimit
from otfs_link.stages.base import End, Stage, apply_stages
from otfs_link.streams import RECEIVER_STAGES, TRANSMITTER_STAGES, FrameStreams
from otfs_link.sync.synchroniser import Synchroniser, Timings
from otfs_link.transmitter import Transmitter
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.preamble import Burst, TimeSignal
from otfs_link.waveform.signal import Signal

_BATCH_SAMPLES = 1 << 18  # few enough for the processor's caches, and enough to hide Python's cost

Observations = list[tuple[slice, BatchObservation]]
"""A batch, in runs of frames whose channel models have the same form."""


class Heard(NamedTuple):
    """What the front end gives."""

    frames: Digitised
    timings: Timings | None = None
    burst: Burst | None = None


@dataclass(frozen=True, eq=False)
class Chain:
    transmitter: Transmitter
    stages: Sequence[Stage]
    radios: Radios
    receive_antennas: int
    csi: str
    """The estimator's own name, or "perfect"."""
    spread: Spread
    receiver: Receiver
    dopplers: Dopplers
    """Behind any synchroniser, as is the `spread`."""
    shift: CommonShift | None = None
    sync: Synchroniser | None = None

    @property
    def layout(self) -> Layout:
        return self.transmitter.layout

    @property
    def is_limit(self) -> bool:
        return isinstance(self.receiver, OutageLimit)

    @property
    def hears_guards(self) -> bool:
        """Whether anything at the receiver looks at the samples that it drops."""
        return bool(self.stages or self.radios.keys.adc_bits)

    def batches(self, frames: int) -> list[slice]:
        size = self.layout.grid.delay_bins * self.layout.width * max(self.layout.transmit, self.receive_antennas)
        step = max(1, _BATCH_SAMPLES // size)
        return [slice(first, min(first + step, frames)) for first in range(0, frames, step)]

    def _staged(self, signal: TimeSignal, end: End, streams: FrameStreams) -> TimeSignal:
        """Without any stage no time signal is made. The channel then takes its fused path, from blocks to blocks."""
        if not self.stages:
            return signal
        rngs = streams.generators(TRANSMITTER_STAGES if end == "transmitter" else RECEIVER_STAGES)
        return apply_stages([stage for stage in self.stages if stage.end == end], signal, rngs)

    def _sent(self, signal: TimeSignal, draws: RadioBatch) -> TimeSignal:
        return self.radios.transmit(self._staged(signal, "transmitter", draws.streams), draws)

    def transmit(self, info: Array, draws: RadioBatch) -> Signal | Burst:
        signal = self.transmitter.transmit(info, draws.streams.transmission)
        if self.sync or self.layout.is_periodic:
            return self._sent(Burst.of(signal, self.transmitter.preamble), draws)
        return self._sent(signal, draws)

    def frames_before(self, draws: RadioBatch) -> Signal | None:
        """Where the channel brings them into these."""
        return self._sent(self.transmitter.other_frames(draws.streams), draws) if self.layout.grid.last_tap else None

    def front_end(self, arrived: TimeSignal, draws: RadioBatch) -> Heard:
        analogue = self.radios.mixed(self._staged(arrived, "receiver", draws.streams), draws)
        digital, gains, noise = self.radios.converted(analogue)
        timings = self.sync.find(digital) if self.sync and isinstance(digital, Burst) else None
        frames = Digitised(self._frames(digital, timings), gains, noise)
        frames = frames if gains is None else with_pilot_figures(frames, self._frames(analogue, timings))
        return Heard(frames, timings, digital if isinstance(digital, Burst) else None)

    def _frames(self, signal: Signal | Burst, timings: Timings | None) -> Signal:
        if isinstance(signal, Signal):
            return signal
        return signal.whitened() if self.sync is None or timings is None else self.sync.cut(signal, timings)

    @property
    def modelled_spread(self) -> Spread:
        """What is left for the estimator."""
        return self.spread if self.shift is None else Spread(self.spread.last_tap, self.shift.widest)

    def _estimate(self, received: Signal, noise: Array) -> Iterator[tuple[slice, Modelled]]:
        if self.csi == "read-off":
            return read_off_csi(received, noise, self.modelled_spread)
        usual = self.shift.usual_share if self.shift else 1.0
        return basis_expansion_csi(received, self.modelled_spread, data_aided=self.csi == "data-aided", usual=usual)

    def _estimated_csi(self, received: Digitised, noise: Array) -> Iterator[tuple[slice, Modelled]]:
        shifts = self.shift.rates(received.signal.blocks) if self.shift else None
        if shifts is not None:
            received = received._replace(signal=received.signal.shifted(-shifts))
        if self.radios.distort:
            measures_noise = self.csi != "read-off"
            runs = estimated_csi_with(
                self.radios, self._estimate, received, noise, self.modelled_spread, measures_noise=measures_noise
            )
        else:
            runs = self._estimate(received.signal, noise)
        for frames, (planes, csi) in runs:
            yield frames, (planes, csi if shifts is None else replace(csi, shifts=shifts[frames]))

    def _true_shifts(self, channels: ChannelBatch) -> Shifts:
        """What perfect CSI takes out. A shift changes nothing for a limit, nor for a periodic frame's exact filter."""
        if not self.receiver.correct_cfo or self.is_limit or self.layout.is_periodic:
            return Shifts(np.zeros(len(channels)))
        shift, width, origin = self.dopplers
        is_stated = shift > (0 if origin == "stated" else width)
        return Shifts(channels.common_shifts(self.layout.grid, is_stated), 2 * width if is_stated else None)

    def observe(
        self, received: Digitised, noise: Array, channels: ChannelBatch | None = None, draws: RadioBatch | None = None
    ) -> Observations:
        """The true `channels` and `draws` go no further, and only for perfect CSI. `noise` is each frame's variance."""
        noise = noise + received.noise
        if self.csi != "perfect":
            runs = self._estimated_csi(received, noise)
        else:
            assert channels is not None and draws is not None
            shifts = self._true_shifts(channels)
            signal = received.signal  # It has an embedded pilot only if it was sent for an estimator.
            received = received._replace(signal=replace(signal, blocks=self.layout.without_embedded(signal.blocks)))
            if self.radios.distort:
                tracks = self.transmitter.coding.gives_llrs
                runs = perfect_csi_with(
                    self.radios, draws, received.levelled, noise, channels, shifts, tracks_phase=tracks
                )
            else:
                runs = perfect_csi(received.signal, noise, channels, shifts)
        constellation = self.transmitter.constellation
        return [(frames, BatchObservation(*modelled, self.layout, constellation)) for frames, modelled in runs]

    def receive(
        self, observations: Observations, decisions: Decisions, frames: Array, timings: Timings | None = None
    ) -> None:
        """These `frames` of the `decisions` are what was observed. Those that were missed stay as they are."""
        if timings is not None:
            decisions.miss(frames[~timings.found])
        for run, observation in observations:
            own = frames[run]
            if timings is not None and not (found := timings.found[run]).all():
                if not found.any():
                    continue
                observation = observation[found]
                own = own[found]
            observation = observation._logged(decisions.channel_estimates, own)
            run_receiver(self.receiver, observation, BatchDecoder(decisions, own))
