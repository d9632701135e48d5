"""OFDM with a single-tap equaliser: BICM when coded. Further iterations cancel what subcarriers and layers leak."""

from typing import ClassVar, Literal

from otfs_link.channel.models.base import Spread
from otfs_link.detection.frames import Seen
from otfs_link.detection.ofdm import cancel_interference, equalise, flatten
from otfs_link.detection.priors import next_prior
from otfs_link.receivers.base import BatchReceiver
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.settings import Iterations
from otfs_link.transmitter import Transmitter


class OfdmReceiver(BatchReceiver):
    kind: ClassVar[str] = "ofdm"
    waveform = "ofdm"

    llr: Literal["per-subcarrier", "flat", "noise-only"] = "per-subcarrier"
    iterations: Iterations = 1

    def _check(self, sender: Transmitter, receive: int, spread: Spread) -> None:
        if self.waveform != "ofdm":
            raise self._refuse_waveform(sender, '"ofdm"')

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        soft = equalise(seen, counts_interference=self.llr != "noise-only")
        while True:
            heard = flatten(soft, seen.layout) if self.llr == "flat" else soft
            # Max-log LLRs would cost the faded subcarriers 0.1 dB.
            going = ~decoder.decode(heard, iterative=self.iterations > 1, exact=True)
            if not going.any() or decoder.passes == self.iterations:
                return
            decoder = decoder.of(going)
            seen = seen.of(going).refined(decoder)
            soft = cancel_interference(seen, next_prior(seen.layout, decoder.soft_symbols(), decoder.latest, None))
