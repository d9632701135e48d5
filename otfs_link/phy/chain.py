"""The one signal chain. Studies, `Link`, `replay` and `draw_frames` all go through it, in this order:

transmit:   bits -> code -> interleaver -> mapper -> waveform -> the transmit steps
            (between the two ends lie a study's channel and noise, or a user's own)
front_end:  the receive steps -> the frames' blocks, without their guards
observe:    the channel estimator, or perfect channel state information (CSI)
receive:    detector <-> demapper <-> decoder
"""

from collections.abc import Sequence
from dataclasses import dataclass

from otfs_jit import Array
from otfs_link.phy.channel.spread import Dopplers, Spread
from otfs_link.phy.estimation.estimators import CsiEstimator, Truth
from otfs_link.phy.radio.draws import RadioDraws
from otfs_link.phy.radio.pair import Radios
from otfs_link.phy.radio.steps import Step
from otfs_link.phy.receivers.base import Receiver, run_receiver
from otfs_link.phy.receivers.decisions import Decisions
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation
from otfs_link.phy.receivers.outage import OutageLimit
from otfs_link.phy.sync.synchroniser import Synchroniser
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.signal import Signal, Timings

Observations = list[tuple[slice, BatchObservation]]
"""A batch, in runs of frames whose channel models have the same form."""


def through(steps: Sequence[Step], signal: Signal, draws: RadioDraws) -> Signal:
    for step in steps:
        signal = step(signal, draws)
    return signal


@dataclass(frozen=True, eq=False)
class Chain:
    transmitter: Transmitter
    transmit_steps: Sequence[Step]
    receive_steps: Sequence[Step]
    estimator: CsiEstimator
    receiver: Receiver
    receive_antennas: int
    radios: Radios
    spread: Spread
    dopplers: Dopplers
    """The bounds that hold behind any synchroniser, as does the `spread`."""

    @property
    def layout(self) -> Layout:
        return self.transmitter.layout

    @property
    def sync(self) -> Synchroniser | None:
        return next((step for step in self.receive_steps if isinstance(step, Synchroniser)), None)

    @property
    def is_limit(self) -> bool:
        return isinstance(self.receiver, OutageLimit)

    def transmit(self, info: Array, draws: RadioDraws) -> Signal:
        return through(self.transmit_steps, self.transmitter.transmit(info, draws.streams.transmission), draws)

    def front_end(self, received: Signal, draws: RadioDraws) -> Signal:
        return through(self.receive_steps, received, draws)

    def effective(self, truth: Truth) -> Truth:
        """The `truth` with what the steps add to the channel."""
        channels = truth.channels
        for step in (*reversed(self.transmit_steps), *self.receive_steps):
            channels = step.effective_channels(channels, truth.draws)
        return truth._replace(channels=channels)

    def observe(self, frames: Signal, noise: Array, truth: Truth | None = None) -> Observations:
        """`noise` is each frame's variance. Only perfect CSI looks at the `truth`."""
        runs = self.estimator(frames, noise + (frames.quantisation.noise if frames.quantisation else 0), truth)
        constellation = self.transmitter.constellation
        return [(run, BatchObservation(*modelled, self.layout, constellation)) for run, modelled in runs]

    def receive(
        self, observations: Observations, decisions: Decisions, frames: Array, timings: Timings | None = None
    ) -> None:
        """Decode the `observations` into these `frames` of the `decisions`. Missed frames stay as they are."""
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
