"""OFDM with a single-tap equaliser: BICM when coded. Further iterations cancel inter-carrier interference."""

from typing import ClassVar, Literal

from otfs_jit.memory import zeros
from otfs_link.detect.ofdm import cancel_interference, equalise, flatten
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen
from otfs_link.link.receiver import Receiver
from otfs_link.settings import Iterations
from otfs_link.waveform.demapper import Soft
from otfs_link.waveform.layout import OfdmLayout


def _with_pilots(data: Soft, layout: OfdmLayout) -> Soft:
    if not layout.pilot_taps:
        return data
    variances = zeros((layout.grid.delay_bins, layout.width))
    variances[layout.data_carriers] = data.variances
    return Soft(layout.to_carriers(data.values), variances)


class OfdmReceiver(Receiver):
    waveform: ClassVar[Literal["otfs", "ofdm"]] = "ofdm"
    kind: ClassVar[str] = "ofdm"

    llr: Literal["per-subcarrier", "flat", "noise-only"] = "per-subcarrier"
    iterations: Iterations = 1

    def _run(self, seen: Seen, decoder: FrameDecoder) -> int:
        layout, response = seen.layout, seen.response
        assert isinstance(layout, OfdmLayout)
        soft = equalise(seen.received, response, seen.noise, counts_interference=self.llr != "noise-only")
        while True:
            data = Soft(soft.values[layout.data_carriers], soft.variances[layout.data_carriers])
            if self.llr == "flat":
                data = flatten(data, response.blocks)
            # Max-log LLRs would cost the faded subcarriers 0.1 dB.
            all_check = decoder.decode(data, iterative=self.iterations > 1, exact=True)
            if all_check or decoder.passes == self.iterations:
                return decoder.passes
            known = _with_pilots(decoder.soft_symbols(), layout)
            soft = cancel_interference(seen.received, response, seen.noise, known)
