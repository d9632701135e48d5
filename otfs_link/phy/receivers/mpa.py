"""The message-passing detector. With a code, its output is decoded once."""

from typing import ClassVar

from pydantic import Field

from otfs_link.base.limits import MAX_BINS
from otfs_link.base.settings import Iterations, Real, Whole
from otfs_link.errors import StudyError
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.detection.mpa import message_passing
from otfs_link.phy.receivers.base import Receiver, wrong_waveform
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation
from otfs_link.phy.transmitter import Transmitter


class MpaReceiver(Receiver):
    kind: ClassVar[str] = "mpa"

    iterations: Iterations = 30
    damping: Real | None = Field(default=None, gt=0, le=1)
    neighbours: Whole = Field(default=21, ge=1, le=MAX_BINS)

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        if self.waveform != "otfs":
            raise wrong_waveform(self, transmitter.layout, '"otfs"')
        if receive * transmitter.layout.layers > 1:
            others = '"rake", "turbo-rake", "lmmse" and "soft-turbo" take several'
            raise StudyError(f'"mpa" takes one antenna at each end; {others}', "kind")

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        # 0.7 is the published value, for 4-QAM. With it, the messages of larger constellations oscillate.
        damping = self.damping or (0.7 if observation.qam <= 4 else 0.4)
        for frame in range(len(observation)):
            one = slice(frame, frame + 1)
            own = decoder[one]
            for estimates in message_passing(observation[one], self.iterations, damping, self.neighbours):
                own.count_iteration(True, lambda estimates=estimates: estimates)  # type: ignore[misc]
            own.decode(estimates)
