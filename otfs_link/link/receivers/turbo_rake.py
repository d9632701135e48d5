"""The paper's turbo Rake."""

from typing import ClassVar, Literal

from otfs_link.channel.model import Spread
from otfs_link.coding.settings import Code
from otfs_link.detect.rake import first_symbols, rake_from
from otfs_link.detect.rake_options import RakeOptions, Relaxation, Start
from otfs_link.detect.rake_variance import Calibration, printed_variances
from otfs_link.errors import StudyError
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen
from otfs_link.link.receiver import Receiver
from otfs_link.settings import Iterations
from otfs_link.waveform.demapper import Soft, per_row
from otfs_link.waveform.grid import Grid


class TurboRakeReceiver(Receiver):
    kind: ClassVar[str] = "turbo-rake"

    iterations: Iterations = 3
    relaxation: Relaxation = 1.0
    start: Start = "block-mean"
    variance: Literal["calibrated", "residual"] = "calibrated"

    def _check(self, grid: Grid, spread: Spread, code: Code | None) -> None:
        if code is None:
            raise StudyError('"turbo-rake" needs a [code] table; the uncoded detector is "rake"', "kind")

    def _run(self, seen: Seen, decoder: FrameDecoder) -> int:
        received, response, rows, qam = seen.received, seen.response, seen.layout.rows, seen.qam
        options = RakeOptions(relaxation=self.relaxation, start=self.start)
        shadow = Calibration(response, rows, qam, seen.noise, options) if self.variance == "calibrated" else None
        symbols = first_symbols(received, response, rows, qam, seen.noise, self.start)
        while True:
            rake = rake_from(symbols, received, response, qam, options)
            rake.sweep()
            if shadow:
                shadow.sweep()
            variances = shadow.variances(rake) if shadow else printed_variances(rake.residual, response, rows)
            all_check = decoder.decode(Soft(rake.combined, per_row(variances, rows)))
            if all_check or decoder.passes == self.iterations:
                return decoder.passes
            symbols = decoder.hard_symbols()
            if shadow:
                shadow.feed_back(decoder.expected_bit_errors())
