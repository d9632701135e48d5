"""Channel state information (CSI): a receiver's model of the channel. It is the truth only if `csi = "perfect"`."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from otfs_jit import Array
from otfs_link.channel.models.base import Spread
from otfs_link.channel.paths import Paths
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.channel.propagation.expansion import responses_of
from otfs_link.channel.propagation.response import LEAST_NOISE, MOST_NOISE
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.channel.realisation import Realisation
from otfs_link.dsp.planes import combine
from otfs_link.errors import StudyError
from otfs_link.estimation.estimator import Estimate, Estimator, estimator_for
from otfs_link.estimation.tone_finder import estimate_paths
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.signal import Signal
from otfs_link.waveform.symbols import Symbols


@dataclass(frozen=True, eq=False)
class Csi:
    """Of a batch. The `noise` variances (frames,) are in the response's units, and include an estimate's error."""

    spectra: Spectra
    noise: Array
    indices: Array = field(default_factory=lambda: np.arange(0))
    """Of these frames in what follows, which is left whole as frames drop out."""
    channels: Callable[[int], Realisation] | None = None
    arrived: Array | None = None
    """The signal with all its pilots, where it was estimated from."""
    refinable: tuple[Estimator, Estimate] | None = None

    def __getitem__(self, frames: Array | slice) -> "Csi":
        spectra = Spectra(self.spectra.response[frames])
        return replace(self, spectra=spectra, noise=self.noise[frames], indices=self.indices[frames])


Modelled = tuple[Array, Csi]
"""The received planes that a detector takes, without embedded pilots, and the CSI that goes with them."""


def estimator_name(csi: str, layout: Layout, receive: int) -> str:
    """`"estimated"` is the tone finder wherever that works, and else the basis expansion."""
    has_pilots = layout.on_grid.pattern == "comb" if layout.on_grid else layout.waveform.kind == "otfs"
    finds_tones = has_pilots and layout.transmit == receive == 1
    if csi == "tone-finder" and not finds_tones:
        problem = '"tone-finder" takes "otfs", or "ofdm" with a comb, and one antenna at each end'
        raise StudyError(f'{problem}; "basis-expansion" and "data-aided" take all', "receiver.csi")
    if csi in ("perfect", "tone-finder", "basis-expansion", "data-aided"):
        return csi
    return "tone-finder" if finds_tones else "basis-expansion"


def perfect_csi(received: Signal, noise: Array, channels: ChannelBatch) -> Iterator[tuple[slice, Modelled]]:
    """The one place where a receiver learns the true channel. Here and below, `noise` is in the units of a study."""
    for frames, spectra in channels.runs(received.layout.geometry):
        response = spectra.response
        usable = response.usable_noise(noise[frames] / response.scale**2)
        csi = Csi(spectra, usable, np.arange(len(channels))[frames], channels.__getitem__)
        yield frames, (received.blocks_in(response.scale, frames), csi)


def tone_finder_csi(received: Signal, noise: Array, spread: Spread) -> Iterator[tuple[slice, Modelled]]:
    scale = received.scale
    noise = np.clip(noise / scale**2, LEAST_NOISE, MOST_NOISE)
    channels = []
    for frame, planes in enumerate(received.blocks):
        found, error = estimate_paths(planes[0], received.layout, float(noise[frame]), spread.max_doppler_bins)
        channels.append(Paths(found.gains * scale[frame], found.delays, found.dopplers))
        noise[frame] += error
    data = received.layout.without_embedded(received.blocks)
    for frames, response in responses_of(channels, received.layout.geometry, spread.last_tap, scale):
        usable = response.usable_noise(noise[frames])
        csi = Csi(Spectra(response), usable, np.arange(len(data))[frames], channels.__getitem__, received.blocks)
        yield frames, (data[frames], csi)


def _modelled(estimator: Estimator, estimate: Estimate, arrived: Array, data_aided: bool) -> Modelled:
    response, _, noise, error, onsager = estimate
    data = estimator.layout.without_embedded(arrived if onsager is None else combine(arrived, 1.0, onsager))
    channels = functools.partial(estimator.paths, estimate)
    refinable = (estimator, estimate) if data_aided else None
    usable = response.usable_noise(noise + error)
    return data, Csi(Spectra(response), usable, np.arange(len(data)), channels, arrived, refinable)


def basis_expansion_csi(received: Signal, spread: Spread, *, data_aided: bool) -> Iterator[tuple[slice, Modelled]]:
    estimator = estimator_for(received.layout, spread.max_doppler_bins)
    estimate = estimator.from_pilots(received.blocks, received.scale)
    yield slice(None), _modelled(estimator, estimate, received.blocks, data_aided)


def refined_csi(csi: Csi, posterior: Symbols, estimates: Symbols) -> Modelled:
    """Data-aided: `posterior` is what the decoder has made of a detector's `estimates`."""
    assert csi.refinable is not None and csi.arrived is not None
    estimator, last = csi.refinable
    arrived = csi.arrived if len(csi.indices) == len(csi.arrived) else csi.arrived[csi.indices]
    return _modelled(estimator, estimator.refined(last.of(csi.indices), arrived, posterior, estimates), arrived, True)
