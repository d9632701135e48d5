"""The Rake detector alone. With a code, its last output is decoded once."""

from typing import ClassVar

from otfs_link.channel.model import Spread
from otfs_link.coding.settings import Code
from otfs_link.detect.rake import first_symbols, rake_from, sweeps
from otfs_link.detect.rake_options import RakeOptions
from otfs_link.detect.rake_variance import Calibration
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_WORK_BYTES
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen
from otfs_link.link.receiver import Receiver
from otfs_link.waveform.demapper import Soft, per_row
from otfs_link.waveform.grid import Grid


class RakeReceiver(Receiver, RakeOptions):
    kind: ClassVar[str] = "rake"

    def _check(self, grid: Grid, spread: Spread, code: Code | None) -> None:
        if self.domain != "delay-time" and 3 * 16 * (spread.last_tap + 1) * grid.samples > MAX_WORK_BYTES:
            raise StudyError('needs too much memory for this frame; "delay-time" gives the same result', "domain")

    def _run(self, seen: Seen, decoder: FrameDecoder) -> int:
        response, rows, qam = seen.response, seen.layout.rows, seen.qam
        needs_variances = decoder.coded or decoder.trace is not None
        shadow = Calibration(response, rows, qam, seen.noise, self) if needs_variances else None
        symbols = first_symbols(seen.received, response, rows, qam, seen.noise, self.start)
        rake = rake_from(symbols, seen.received, response, qam, self)

        def output() -> Soft:
            return Soft(rake.combined, per_row(shadow.variances(rake) if shadow else 0.0, rows))

        count = 0
        for count in sweeps(rake, self.iterations):  # noqa: B007
            if shadow:
                shadow.sweep()
            if decoder.trace is not None:
                decoder.record(output())
        decoder.decode(output(), recorded=True)
        return count
