"""The receivers that run one linear equaliser. With a code, its output is decoded once."""

from typing import ClassVar

from otfs_jit import LINE_BYTES
from otfs_link.base.limits import MAX_WORK_BYTES
from otfs_link.errors import StudyError
from otfs_link.ops.lmmse.band.solver import BYTES_PER_BOUNDARY_ENTRY, MOST_OVERLAP
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.receivers.base import Receiver, wrong_waveform
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.layout import Layout


def _work_bytes(layout: Layout, receive: int, last_tap: int) -> int:
    """Estimate the most memory that a filter takes: the band in double precision, or the gains between subcarriers."""
    preceded_by = layout.geometry.preceded_by
    rows = layout.rows + (2 * MOST_OVERLAP if preceded_by == "previous" else 0)
    taps = (last_tap + 1) * (2 if preceded_by == "itself" else 1)
    spectra = 0 if layout.footprint.subcarrier is False else 8 * 17 * layout.grid.samples * receive * layout.layers
    boundaries = 0
    if preceded_by == "itself" and (ibi_rows := layout.geometry.isi_rows(last_tap)):
        boundary = 2 * max(max(ibi_rows, layout.grid.guard) * layout.layers, receive * ibi_rows)
        boundaries = BYTES_PER_BOUNDARY_ENTRY * layout.blocks * boundary**2
    return max(boundaries, rows * min(taps, rows) * layout.layers**2 * 4 * LINE_BYTES, spectra)


class BandedReceiver(Receiver):
    """The base of receivers that factorise each block's band matrix. It checks that the band fits in memory."""

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        window = transmitter.layout.geometry.window
        last_tap = spread.last_tap + (2 * window.lead if window else 0)
        if (needed := _work_bytes(transmitter.layout, receive, last_tap)) > MAX_WORK_BYTES:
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
