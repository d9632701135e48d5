"""The message-passing detector. With a code, its output is decoded once."""

from typing import ClassVar

from pydantic import Field

from otfs_link.detect.mpa import message_passing
from otfs_link.limits import MAX_BINS
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen
from otfs_link.link.receiver import Receiver
from otfs_link.settings import Iterations, Real, Whole


class MpaReceiver(Receiver):
    kind: ClassVar[str] = "mpa"

    iterations: Iterations = 30
    damping: Real | None = Field(default=None, gt=0, le=1)
    neighbours: Whole = Field(default=21, ge=1, le=MAX_BINS)

    def _run(self, seen: Seen, decoder: FrameDecoder) -> int:
        # 0.7 is the published value, for 4-QAM. With it, the messages of larger constellations oscillate.
        damping, count = self.damping or (0.7 if seen.qam.bits <= 2 else 0.4), 0
        for soft in message_passing(
            seen.received, seen.response, seen.layout.rows, seen.qam, seen.noise,
            iterations=self.iterations, damping=damping, neighbours=self.neighbours,
        ):  # fmt: skip
            decoder.record(soft)
            count += 1
        decoder.decode(soft, recorded=True)
        return count
