"""Soft turbo equalisation of any waveform, by expectation propagation between an MMSE filter and the decoder."""

from typing import ClassVar

import numpy as np

from otfs_jit.memory import Array
from otfs_link.detection.frames import Seen
from otfs_link.detection.lmmse import far_interference, lmmse
from otfs_link.detection.priors import next_prior
from otfs_link.detection.single_tap import single_tap
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.receivers.linear import BandedReceiver
from otfs_link.settings import Iterations

_COMFORTABLE_GAP = 10 ** (4.5 / 10)  # to capacity; the code and QAM need about 3 dB
_HARMLESS_ICI = 0.25  # of the noise


def _solved_cheaply(seen: Seen, decoder: FrameDecoder, interference: Array | float = 0.0) -> Array:
    """Try a cheap filter where it leaves the decoder a wide margin, and say which frames it solves.

    The code's checks prove that the shortcut applied. The other frames lose nothing by it.
    """
    layout = seen.layout
    needed = _COMFORTABLE_GAP * (2 ** (decoder.rate * seen.qam.bits) - 1)
    matched = seen.response.energy * seen.response.receive / layout.transmit  # no filter gathers more
    solved = np.zeros(seen.noise.size, bool)
    tried = matched > needed * (seen.noise + interference)
    if decoder.passes or not decoder.detects_errors or not tried.any():
        return solved
    if layout.on_subcarriers:
        soft = lmmse(seen.of(tried))
    else:
        soft = single_tap(seen)
        tried &= layout.data_mean(soft.variances).max(axis=(1, 2, 3)) * needed <= 1
        soft = soft if tried.all() else soft.of(tried)
    if tried.any():
        solved[tried] = decoder.of(tried).attempt(soft, exact=layout.on_subcarriers)
    return solved


class SoftTurboReceiver(BandedReceiver):
    kind: ClassVar[str] = "soft-turbo"

    iterations: Iterations = 5

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        """Sort the frames by the first filter that they need. The loop does not recover from a poor one."""
        layout, alone = seen.layout, self.iterations == 1
        exact = np.full(seen.noise.size, alone)
        solved = np.zeros(seen.noise.size, bool)
        if layout.on_subcarriers:
            interference = far_interference(seen)
            exact |= interference > _HARMLESS_ICI * seen.noise
            if exact.any():
                solved[exact] = _solved_cheaply(seen.of(exact), decoder.of(exact), interference[exact])
        elif layout.footprint.subcarrier is False:
            solved = _solved_cheaply(seen, decoder)
        for is_exact in False, True:
            if (frames := ~solved & (exact == is_exact)).any():
                self._iterate(seen.of(frames), decoder.of(frames), is_exact)

    def _iterate(self, seen: Seen, decoder: FrameDecoder, exact: bool) -> None:
        soft, prior = lmmse(seen, exact=exact), None
        while True:
            going = ~decoder.decode(soft, iterative=True, exact=seen.layout.on_subcarriers)
            if not going.any() or decoder.passes == self.iterations:
                return
            decoder, prior = decoder.of(going), prior and prior.of(going)
            seen = seen.of(going).refined(decoder)
            prior = next_prior(seen.layout, decoder.soft_symbols(), decoder.latest, prior)
            soft = lmmse(seen, prior)
