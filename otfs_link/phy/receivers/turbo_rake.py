"""The turbo Rake of Thaj and Viterbo, section V-B and figure 8.

    r --> MMSE initial estimate --> Rake sweep --> LLRs --> deinterleaver --> LDPC decoder --> bits
                                        ^                                          |
                                        +------- QAM mapper <--- interleaver <-----+  hard coded bits

The sweep's maximal ratio combining (MRC) gives c_m = x_m + e_m for each data row m, (77). The noise plus interference
(NPI) e_m is taken as Gaussian, with the variance sigma_m^2 of (81). The LLRs are then the max-log ones of (79).
By default a known calibration frame rescales (81). The paper's own receiver has `variance = "residual"` and
`start = "block-start"`. Symbols are (frames, M', N), and LLRs (frames, M' N log2 Q).
"""

from typing import ClassVar, Literal

from otfs_link.base.settings import Iterations
from otfs_link.errors import StudyError
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.detection.rake.delay_time import Relaxation, Start
from otfs_link.phy.detection.rake.variance import NpiCalibration
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation, unsolved_frames
from otfs_link.phy.receivers.rake import RowByRowReceiver
from otfs_link.phy.transmitter import Transmitter


class TurboRakeReceiver(RowByRowReceiver):
    kind: ClassVar[str] = "turbo-rake"

    iterations: Iterations = 3
    relaxation: Relaxation = 1.0
    start: Start = "block-mean"
    variance: Literal["calibrated", "residual"] = "calibrated"

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        super()._check(transmitter, receive, spread)
        if not transmitter.codewords:
            raise StudyError('"turbo-rake" needs a [code] table; the uncoded detector is "rake"', "kind")
        if self.csi == "data-aided" and self.iterations > 1:
            transmitter.coding.require_llrs('"data-aided"', "csi")

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        calibration = NpiCalibration(self.start) if self.variance == "calibrated" else None  # our correction of (81)
        symbols = observation.initial_estimate(self.start)  # section IV-B
        for iteration in range(1, self.iterations + 1):
            combined = observation.rake_sweep(symbols, self.relaxation, calibration)  # Algorithm 2, once, and (81)
            llrs = decoder.demap(combined)  # (79)
            solved = decoder.decode_llrs(llrs)  # deinterleaver and LDPC decoder
            if solved.all() or iteration == self.iterations:
                break
            observation, decoder = unsolved_frames(observation, decoder)
            symbols = decoder.hard_symbols()  # interleaver and QAM mapper
            if calibration:
                calibration.feed_back(~solved, decoder.bit_error_rates())
