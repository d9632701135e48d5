"""The paper's turbo Rake."""

from typing import ClassVar, Literal

from otfs_link.channel.models.base import Spread
from otfs_link.detection.frames import Seen
from otfs_link.detection.rake.detector import first_symbols, rake_from
from otfs_link.detection.rake.options import RakeOptions, Relaxation, Start
from otfs_link.detection.rake.variance import Calibration, printed_variances
from otfs_link.errors import StudyError
from otfs_link.modulation.demapper import Soft
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.receivers.rake import RowByRowReceiver
from otfs_link.settings import Iterations
from otfs_link.transmitter import Transmitter


class TurboRakeReceiver(RowByRowReceiver):
    kind: ClassVar[str] = "turbo-rake"

    iterations: Iterations = 3
    relaxation: Relaxation = 1.0
    start: Start = "block-mean"
    variance: Literal["calibrated", "residual"] = "calibrated"

    def _check(self, sender: Transmitter, receive: int, spread: Spread) -> None:
        super()._check(sender, receive, spread)
        if not sender.codewords:
            raise StudyError('"turbo-rake" needs a [code] table; the uncoded detector is "rake"', "kind")

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        options = RakeOptions.model_construct(relaxation=self.relaxation, start=self.start)
        shadow = Calibration(seen, options) if self.variance == "calibrated" else None
        symbols = first_symbols(seen, self.start)
        while True:
            rake = rake_from(symbols, seen, options)
            rake.sweep()
            if shadow:
                shadow.sweep()
                variances = shadow.variances(rake)
            else:
                variances = printed_variances(rake.residual, seen.response, seen.layout.rows)
            going = ~decoder.decode(Soft(rake.combined, variances))
            if not going.any() or decoder.passes == self.iterations:
                return
            decoder = decoder.of(going)
            seen, symbols = seen.of(going).refined(decoder), decoder.hard_symbols()
            if shadow:
                shadow.feed_back(going, seen, decoder.expected_bit_errors())
