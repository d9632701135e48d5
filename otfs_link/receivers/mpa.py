"""The message-passing detector. With a code, its output is decoded once."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from otfs_link.channel.models.base import Spread
from otfs_link.detection.frames import Seen
from otfs_link.detection.mpa import message_passing
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_BINS
from otfs_link.receivers.base import BatchReceiver
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.settings import Iterations, Real, Whole
from otfs_link.transmitter import Transmitter


class MpaReceiver(BatchReceiver):
    kind: ClassVar[str] = "mpa"

    iterations: Iterations = 30
    damping: Real | None = Field(default=None, gt=0, le=1)
    neighbours: Whole = Field(default=21, ge=1, le=MAX_BINS)

    def _check(self, sender: Transmitter, receive: int, spread: Spread) -> None:
        if self.waveform != "otfs":
            raise self._refuse_waveform(sender, '"otfs"')
        if receive * sender.layout.transmit > 1:
            others = '"rake", "turbo-rake", "lmmse" and "soft-turbo" take several'
            raise StudyError(f'"mpa" takes one antenna at each end; {others}', "kind")

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        # 0.7 is the published value, for 4-QAM. With it, the messages of larger constellations oscillate.
        damping = self.damping or (0.7 if seen.qam.bits <= 2 else 0.4)
        for frame in range(seen.noise.size):
            own, counts = slice(frame, frame + 1), np.zeros(1, int)
            for soft in message_passing(
                seen.of(own), iterations=self.iterations, damping=damping, neighbours=self.neighbours
            ):
                decoder.record(soft)
                counts += 1
            decoder.of(own).decode(soft, counts=counts)
