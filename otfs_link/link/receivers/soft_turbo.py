"""Soft turbo equalisation of any waveform, by expectation propagation between an MMSE filter and the decoder."""

from typing import ClassVar

import numpy as np

from otfs_link.detect.lmmse import lmmse
from otfs_link.detect.priors import next_prior
from otfs_link.detect.seen import Seen
from otfs_link.detect.single_tap import single_tap
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.receivers.linear import BandedReceiver
from otfs_link.settings import Iterations
from otfs_link.waveform.demapper import Soft

_COMFORTABLE_GAP = 10 ** (4.5 / 10)  # to capacity; the code and QAM need about 3 dB


def _first_estimate(seen: Seen, bits_per_symbol: float) -> Soft:
    """The cheap single-tap filter where it leaves the decoder a wide margin, else the exact one."""
    layout, needed = seen.layout, _COMFORTABLE_GAP * (2**bits_per_symbol - 1)
    # No filter beats the matched one.
    hopeful = seen.response.energy * seen.response.receive / layout.transmit > needed * seen.noise
    if layout.footprint.subcarrier is not False or not hopeful.any():
        return lmmse(seen)
    cheap = single_tap(seen)
    tight = ~hopeful | (layout.data_mean(cheap.variances).max(axis=(1, 2, 3)) * needed > 1)
    if not tight.any():
        return cheap
    exact = lmmse(seen.of(tight))
    if tight.all():
        return exact
    variances = np.empty((tight.size, *exact.variances.shape[1:]), np.float32)
    variances[:] = cheap.variances
    cheap.values[tight], variances[tight] = exact
    return Soft(cheap.values, variances)


class SoftTurboReceiver(BandedReceiver):
    kind: ClassVar[str] = "soft-turbo"

    iterations: Iterations = 5

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        soft, prior = _first_estimate(seen, decoder.rate * seen.qam.bits), None
        while True:
            going = ~decoder.decode(soft, iterative=True, exact=seen.layout.on_subcarriers)
            if not going.any() or decoder.passes == self.iterations:
                return
            decoder, prior = decoder.of(going), prior and prior.of(going)
            seen = seen.of(going).refined(decoder)
            prior = next_prior(seen.layout, decoder.soft_symbols(), decoder.latest, prior)
            soft = lmmse(seen, prior)
