"""The receivers that run one linear equaliser. With a code, its output is decoded once."""

from typing import ClassVar

from otfs_link.base.limits import MAX_WORK_BYTES
from otfs_link.errors import StudyError
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.detection.band.solver import work_bytes
from otfs_link.phy.receivers.base import Receiver, wrong_waveform
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation
from otfs_link.phy.transmitter import Transmitter


class BandedReceiver(Receiver):
    """The base of receivers that factorise each block's band matrix. It checks that the band fits in memory."""

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        last_tap = spread.last_tap + 2 * getattr(transmitter.layout.geometry.window, "lead", 0)
        if (needed := work_bytes(transmitter.layout, receive, last_tap)) > MAX_WORK_BYTES:
            problem = f"needs {needed >> 20} MB for this frame, delay spread and antennas, past {MAX_WORK_BYTES >> 20}"
            raise StudyError(problem, "kind")


class SingleTapReceiver(Receiver):
    kind: ClassVar[str] = "single-tap"

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        if not transmitter.layout.guard.is_per_block:
            takes = 'a waveform with a guard on each block (otfs, otsm, cp-otfs, ofdm, dft-s-ofdm, or span = "block")'
            raise wrong_waveform(self, transmitter.layout, takes)

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        decoder.decode(observation.single_tap(), log_map=observation.needs_log_map)


class LmmseReceiver(BandedReceiver):
    kind: ClassVar[str] = "lmmse"

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        decoder.decode(observation.lmmse(exact=True), log_map=observation.needs_log_map)
