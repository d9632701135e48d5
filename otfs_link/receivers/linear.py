"""One linear equaliser. With a code, its output is decoded once."""

from typing import ClassVar

from otfs_link.channel.models.base import Spread
from otfs_link.detection.band.solver import work_bytes
from otfs_link.detection.frames import Seen
from otfs_link.detection.lmmse import lmmse
from otfs_link.detection.single_tap import single_tap
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_WORK_BYTES
from otfs_link.receivers.base import BatchReceiver
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.transmitter import Transmitter


class BandedReceiver(BatchReceiver):
    """One that factorises each block's band matrix."""

    def _check(self, sender: Transmitter, receive: int, spread: Spread) -> None:
        if (needed := work_bytes(sender.layout, receive, spread.last_tap)) > MAX_WORK_BYTES:
            problem = f"needs {needed >> 20} MB for this frame, delay spread and antennas, past {MAX_WORK_BYTES >> 20}"
            raise StudyError(problem, "kind")


class SingleTapReceiver(BatchReceiver):
    kind: ClassVar[str] = "single-tap"

    def _check(self, sender: Transmitter, receive: int, spread: Spread) -> None:
        if not sender.layout.guard.is_per_block:
            takes = 'a waveform with a guard on each block (otfs, otsm, cp-otfs, ofdm, dft-s-ofdm, or span = "block")'
            raise self._refuse_waveform(sender, takes)

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        decoder.decode(single_tap(seen), exact=seen.layout.on_subcarriers)


class LmmseReceiver(BandedReceiver):
    kind: ClassVar[str] = "lmmse"

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        decoder.decode(lmmse(seen, exact=True), exact=seen.layout.on_subcarriers)
