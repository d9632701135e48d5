"""The Rake detector alone, by Algorithm 1, 2 or 3 of the paper. With a code, its last output is decoded once."""

from typing import ClassVar

from otfs_link.base.limits import MAX_WORK_BYTES
from otfs_link.errors import StudyError
from otfs_link.ops.arrays import ONE
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.detection.rake.delay_time import RakeOptions
from otfs_link.phy.detection.rake.detector import rake_from, suits_rake, sweeps
from otfs_link.phy.detection.rake.variance import NpiCalibration
from otfs_link.phy.receivers.base import Receiver, wrong_waveform
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.symbols import Symbols


class RowByRowReceiver(Receiver):
    """The base of the Rake receivers."""

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        if not suits_rake(transmitter.layout):
            raise wrong_waveform(self, transmitter.layout, '"otfs" and "otsm"')


class RakeReceiver(RowByRowReceiver, RakeOptions):
    kind: ClassVar[str] = "rake"

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        super()._check(transmitter, receive, spread)
        if self.domain == "delay-time":
            return
        if receive * transmitter.layout.layers > 1:
            raise StudyError('takes one antenna at each end; "delay-time" takes several', "domain")
        if transmitter.layout.geometry.isi_rows(spread.last_tap):
            raise StudyError('takes no delay beyond the guard; "delay-time" does', "domain")
        if 3 * 16 * (spread.last_tap + 1) * transmitter.layout.grid.samples > MAX_WORK_BYTES:
            raise StudyError('needs too much memory for this frame; "delay-time" gives the same result', "domain")

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        step = len(observation) if self.domain == "delay-time" else 1  # Algorithms 1 and 3 take one frame
        for first in range(0, len(observation), step):
            frames = slice(first, first + step)
            self._detect(observation[frames], decoder[frames])

    def _detect(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        rake = rake_from(observation.initial_estimate(self.start).packed, observation, self)
        calibration = NpiCalibration(self.start)
        calibrating = calibration.follow(observation, self) if decoder.needs_variances else None

        def combined() -> Symbols:
            return Symbols(observation.layout, rake.combined, calibration.variances(rake) if calibrating else 0 * ONE)

        for active in sweeps(rake, len(observation), self.iterations):
            if calibrating:
                calibrating.sweep(active)
            decoder.count_iteration(active, combined)
        decoder.decode(combined())
