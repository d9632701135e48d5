"""The baseline: bit-interleaved coded modulation on OFDM (BICM-OFDM; Caire, Taricco and Biglieri, 1998).

    Y -> single-tap equaliser -> log-MAP demapper -> deinterleaver -> LDPC decoder

Each subcarrier's variance counts its inter-carrier interference (ICI); `phy/detection/ofdm.py` has the equations.
Further iterations use the decoder's soft symbols to cancel the ICI and the interference between layers.
"""

from typing import ClassVar, Literal

from otfs_link.base.settings import Iterations
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.detection.ofdm import cancel_interference, equalise, flatten
from otfs_link.phy.receivers.base import AnyWaveform, Receiver, wrong_waveform
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation, unsolved_frames
from otfs_link.phy.transmitter import Transmitter


class OfdmReceiver(Receiver):
    kind: ClassVar[str] = "ofdm"
    waveform: AnyWaveform = "ofdm"

    llr: Literal["per-subcarrier", "flat", "noise-only"] = "per-subcarrier"
    iterations: Iterations = 1

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        if self.waveform != "ofdm":
            raise wrong_waveform(self, transmitter.layout, '"ofdm"')
        if self.iterations > 1:
            transmitter.coding.require_llrs("more than one iteration", "iterations")

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        estimates = observation.distorted(equalise(observation, counts_interference=self.llr != "noise-only"))
        for iteration in range(1, self.iterations + 1):
            if self.llr == "flat":
                estimates = flatten(estimates)
            # Max-log LLRs would cost the faded subcarriers 0.1 dB.
            solved = decoder.decode(estimates, iterative=self.iterations > 1, log_map=True)
            if solved.all() or iteration == self.iterations:
                break
            observation, decoder = unsolved_frames(observation, decoder)
            prior = decoder.extrinsic_symbols(damped=False)
            # With a short prefix, one tap would amplify the inter-block interference in the deep fades.
            if observation.response.isi_rows:
                estimates = observation.lmmse(prior, exact=True)
            else:
                estimates = observation.distorted(cancel_interference(observation, observation.distorted(prior)))
