"""From received frames with pilots to what a receiver is given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from codes import LLR_LIMIT
from otfs_jit.memory import Array, aligned
from otfs_link.channel.models.base import Spread
from otfs_link.channel.paths import Paths
from otfs_link.channel.propagation.expansion import responses_of
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.channel.realisation import Realisation
from otfs_link.detection.frames import Given, Seen
from otfs_link.dsp.planes import combine
from otfs_link.estimation.estimator import Estimate, Estimator, estimator_for
from otfs_link.estimation.tone_finder import estimate_paths
from otfs_link.modulation.demapper import Soft, demap, posterior_symbols
from otfs_link.modulation.qam import Qam
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.pilots import Comb


def _posterior(decoder: Any, qam: Qam) -> Soft:
    """Given each symbol's estimate. Without an iterative pass, the code's share must be parted from its input."""
    if decoder.was_iterative or not decoder.coded:
        return decoder.soft_symbols()
    added = decoder.feedback().astype(np.int16) - demap(decoder.latest, qam)
    return posterior_symbols(decoder.latest, qam, aligned(added.clip(-LLR_LIMIT, LLR_LIMIT), np.int8))


@dataclass(frozen=True, eq=False)
class _Estimated:
    estimator: Estimator
    estimate: Estimate
    data_aided: bool

    def channel(self, frame: int) -> Realisation:
        return self.estimator.paths(self.estimate, frame)

    def of(self, frames: Array | slice) -> "_Estimated":
        return replace(self, estimate=self.estimate.of(frames))

    def seen(self, received: Array, layout: Layout, qam: Qam) -> Seen:
        response, _, noise, error, absorbed = self.estimate
        data = layout.without_embedded(received if absorbed is None else combine(received, 1.0, absorbed))
        return Seen(data, Spectra(response), response.usable_noise(noise + error), layout, qam, self, received)

    def refined(self, seen: Seen, decoder: Any) -> Seen:
        if not self.data_aided:
            return seen
        estimate = self.estimator.refined(self.estimate, seen.whole, _posterior(decoder, seen.qam), decoder.latest)
        return replace(self, estimate=estimate).seen(seen.whole, seen.layout, seen.qam)


def finds_tones(layout: Layout, receive: int, *, data_aided: bool) -> bool:
    """Where `csi = "estimated"` is the tone finder, whose results stored studies hold."""
    has_its_pilots = layout.waveform.kind == "otfs" or isinstance(layout.pilots, Comb)
    return has_its_pilots and layout.transmit == receive == 1 and not data_aided


def with_estimated_channels(
    received: Array, noise: Array, scale: Array, layout: Layout, qam: Qam, spread: Spread, *, data_aided: bool
) -> Iterator[tuple[slice, Seen]]:
    """Runs of the frames. `received` and `noise` are in units of `scale`. Only the tone finder is told the noise."""
    if not finds_tones(layout, received.shape[1], data_aided=data_aided):
        estimator = estimator_for(layout, spread.max_doppler_bins)
        estimated = _Estimated(estimator, estimator.from_pilots(received, scale), data_aided)
        yield slice(None), estimated.seen(received, layout, qam)
        return
    data, channels, errors = layout.without_embedded(received), [], np.empty(len(received))
    for frame, planes in enumerate(received):
        found, errors[frame] = estimate_paths(planes[0], layout, float(noise[frame]), spread.max_doppler_bins)
        channels.append(Paths(found.gains * scale[frame], found.delays, found.dopplers))
    for own, response in responses_of(channels, layout, spread.last_tap, scale):
        usable, given = response.usable_noise(noise[own] + errors[own]), Given(channels, np.arange(len(channels))[own])
        yield own, Seen(data[own], Spectra(response), usable, layout, qam, given, received[own])
