"""Soft turbo equalisation of OTFS, by expectation propagation between an MMSE filter and the decoder."""

import os
from typing import ClassVar

import numpy as np

from otfs_jit.memory import Array
from otfs_link.detect.lmmse import lmmse
from otfs_link.detect.single_tap import single_tap
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen
from otfs_link.link.receivers.linear import BandedReceiver
from otfs_link.settings import Iterations
from otfs_link.waveform.demapper import Soft
from otfs_link.waveform.fft import fft_rows

_LEAST_VARIANCE = 1e-6
_MOST_SHARE = 0.9
X = dict(ep=1, band=0.3, damp=0.0)


def _extrinsic(posterior: Soft, observed: Soft, blocks: int) -> tuple[Array, float]:
    """Divide the filter's own message out of the posterior, lest the filter hear its own noise again."""
    variance = max(float(posterior.variances[:, :blocks].mean()), _LEAST_VARIANCE)
    share = min(variance / max(float(observed.variances.mean()), _LEAST_VARIANCE), _MOST_SHARE) * X["ep"]
    means = posterior.values - np.float32(share) * observed.values
    means *= np.float32(1 / (1 - share))
    return means, variance / (1 - share)


class SoftTurboReceiver(BandedReceiver):
    kind: ClassVar[str] = "soft-turbo"

    iterations: Iterations = 5

    def _run(self, seen: Seen, decoder: FrameDecoder) -> int:
        response, rows, blocks = seen.response, seen.layout.rows, seen.response.blocks
        interference = float(response.block_interference[:blocks].mean())
        left, means, variance = seen.received, None, 1.0
        while True:
            equalise = lmmse if variance * interference > X["band"] * seen.noise else single_tap
            soft = equalise(left, response, rows, seen.noise / variance).unbiased(blocks, variance)
            if means is not None:
                soft.values[...] += means
            if decoder.decode(soft, iterative=True) or decoder.passes == self.iterations:
                return decoder.passes
            means, variance = _extrinsic(decoder.soft_symbols(), soft, blocks)
            left = response.residual(seen.received, fft_rows(means, blocks, inverse=True))
