"""The Rake detector alone. With a code, its last output is decoded once."""

from typing import ClassVar

import numpy as np

from otfs_link.channel.models.base import Spread
from otfs_link.detection.frames import Seen
from otfs_link.detection.rake.detector import first_symbols, rake_from, sweeps
from otfs_link.detection.rake.options import RakeOptions
from otfs_link.detection.rake.variance import Calibration
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_WORK_BYTES
from otfs_link.modulation.demapper import Soft
from otfs_link.receivers.base import BatchReceiver
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.transmitter import Transmitter


class RowByRowReceiver(BatchReceiver):
    """One that decides a row of symbols at a time, and so needs zero rows and a transform along each row."""

    def _check(self, sender: Transmitter, receive: int, spread: Spread) -> None:
        layout = sender.layout
        if layout.guard.kind != "zero-rows" or layout.waveform._row_plan(layout.blocks) is None:
            raise self._refuse_waveform(sender, '"otfs" and "otsm"')


class RakeReceiver(RowByRowReceiver, RakeOptions):
    kind: ClassVar[str] = "rake"

    def _check(self, sender: Transmitter, receive: int, spread: Spread) -> None:
        super()._check(sender, receive, spread)
        if self.domain != "delay-time" and receive * sender.layout.transmit > 1:
            raise StudyError('takes one antenna at each end; "delay-time" takes several', "domain")
        if self.domain != "delay-time" and 3 * 16 * (spread.last_tap + 1) * sender.layout.grid.samples > MAX_WORK_BYTES:
            raise StudyError('needs too much memory for this frame; "delay-time" gives the same result', "domain")

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        if self.domain != "delay-time" and seen.noise.size > 1:
            for frame in range(seen.noise.size):
                self._detect(seen.of(slice(frame, frame + 1)), decoder.of(slice(frame, frame + 1)))
            return
        shadow = Calibration(seen, self) if decoder.needs_variances else None
        rake, counts = rake_from(first_symbols(seen, self.start), seen, self), np.zeros(seen.noise.size, int)

        def output() -> Soft:
            return Soft(rake.combined, shadow.variances(rake) if shadow else np.zeros((counts.size, 1, 1, 1)))

        for active in sweeps(rake, counts.size, self.iterations):
            counts += active
            if shadow:
                shadow.sweep(active)
            if decoder.is_traced:
                decoder.record(output())
        decoder.decode(output(), counts=counts)
