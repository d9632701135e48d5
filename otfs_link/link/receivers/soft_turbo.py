"""Soft turbo equalisation of OTFS, by expectation propagation between an MMSE filter and the decoder."""

from typing import ClassVar, NamedTuple

import numpy as np

from otfs_jit.memory import Array
from otfs_link.detect.lmmse import lmmse
from otfs_link.detect.single_tap import single_tap
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen
from otfs_link.link.receivers.linear import BandedReceiver
from otfs_link.settings import Iterations
from otfs_link.waveform.demapper import Soft
from otfs_link.waveform.row_fft import fft_rows

_LEAST_VARIANCE = 1e-6
_MOST_SHARE = 0.9
_DAMPING = 0.25
_COMFORTABLE_GAP = 10 ** (4.5 / 10)  # to capacity; the code and QAM need about 3 dB


class _Prior(NamedTuple):
    means: Array
    variance: float


def _first_estimate(seen: Seen, bits_per_symbol: float) -> Soft:
    """The cheap single-tap filter where it leaves the decoder a wide margin, else the exact one."""
    arguments = seen.received, seen.response, seen.layout.rows, seen.noise
    filtered = single_tap(*arguments)
    if filtered.missed * (1 + _COMFORTABLE_GAP * (2**bits_per_symbol - 1)) > 1:
        filtered = lmmse(*arguments)
    return filtered.unbiased(seen.response.blocks)


def _next_prior(posterior: Soft, observed: Soft, last: _Prior | None, blocks: int) -> _Prior:
    """Divide the filter's own message out of the posterior, lest the filter hear its own noise again."""
    variance = max(float(posterior.variances[:, :blocks].mean()), _LEAST_VARIANCE)
    share = min(variance / max(float(observed.variances.mean()), _LEAST_VARIANCE), _MOST_SHARE)
    means = (posterior.values - np.float32(share) * observed.values) / np.float32(1 - share)
    variance /= 1 - share
    if last is None:
        return _Prior(means, variance)
    return _Prior(means + _DAMPING * (last.means - means), variance + _DAMPING * (last.variance - variance))


def _estimate(seen: Seen, prior: _Prior) -> Soft:
    """Cancel the prior's means through the exact channel, and filter what is left."""
    response = seen.response
    left = response.residual(seen.received, fft_rows(prior.means, response.blocks, inverse=True))
    filtered = lmmse(left, response, seen.layout.rows, seen.noise / prior.variance)
    change = filtered.unbiased(response.blocks, prior.variance)
    return Soft(prior.means + change.values, change.variances)


class SoftTurboReceiver(BandedReceiver):
    kind: ClassVar[str] = "soft-turbo"

    iterations: Iterations = 5

    def _run(self, seen: Seen, decoder: FrameDecoder) -> int:
        soft, prior = _first_estimate(seen, decoder.rate * seen.qam.bits), None
        while not decoder.decode(soft, iterative=True) and decoder.passes < self.iterations:
            prior = _next_prior(decoder.soft_symbols(), soft, prior, seen.response.blocks)
            soft = _estimate(seen, prior)
        return decoder.passes
