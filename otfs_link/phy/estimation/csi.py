"""Channel state information (CSI): a receiver's model of the channel. It is the truth only if `csi = "perfect"`."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from otfs_jit import Array, to_device
from otfs_link.ops.arrays import combine
from otfs_link.ops.channel.response import Response
from otfs_link.ops.streams import CSI_ERROR, FrameStreams, serial_noise
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.retimed import Retiming, sampled
from otfs_link.phy.channel.propagation.true_shift import Shifts, mixed_paths
from otfs_link.phy.channel.realisation import Realisation
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.estimation.data_aided import extrinsic_means
from otfs_link.phy.estimation.estimator import Estimate, Estimator, estimator_for
from otfs_link.phy.waveform.signal import Signal
from otfs_link.phy.waveform.symbols import Symbols


@dataclass(frozen=True, eq=False)
class Csi:
    """The CSI of a batch.

    The `noise` variances (frames,) are in the response's units, and include an estimate's error.
    """

    response: Response
    noise: Array
    indices: Array = field(default_factory=lambda: np.arange(0))
    """These frames' indices in the fields below, which stay whole as frames drop out."""
    channels: Callable[[int], Realisation] | None = None
    arrived: Array | None = None
    """The signal with all its pilots, where it was estimated from."""
    refinable: "Refinable | None" = None
    error: Array | float = 0.0
    """The estimate's part of the `noise`."""
    block_errors: Array | None = None
    """Its part in each block, (frames, N), of which the `error` is the mean."""
    distortion: Array | None = None
    """The power that the radios add to each symbol of a frame before the channel."""
    block_phases: Array | None = None
    """Each block's mean of the phase noise that a tracker has taken out of the signal, (frames, N)."""
    shifts: Array | None = None
    """Each frame's common shift that was taken out for a first estimate, in radians a sample."""

    def __getitem__(self, frames: Array | slice) -> "Csi":
        names = "noise", "indices", "error", "block_errors", "distortion", "block_phases", "shifts"
        by_frame = {name: getattr(self, name) for name in names}
        picked: Any = {name: values[frames] for name, values in by_frame.items() if isinstance(values, np.ndarray)}
        return replace(self, response=self.response[frames], **picked)

    @property
    def whole_response(self) -> Response:
        """The response with the `block_phases`."""
        return self.response if self.block_phases is None else self.response.rotated(np.exp(1j * self.block_phases))


Modelled = tuple[Array, Csi]
"""The received blocks that a detector takes, without embedded pilots, and the CSI that goes with them."""


class Refinable(Protocol):
    def refined(self, frames: Array, posterior: Symbols, observed: Symbols) -> Modelled:
        """The refined model of these `frames`, given by their indices.

        `posterior` is what the decoder has made of the symbols `observed`.
        """


class DataAided(NamedTuple):
    estimator: Estimator
    estimate: Estimate
    arrived: Array

    def of(self, frames: Array) -> "DataAided":
        arrived = self.arrived if len(frames) == len(self.arrived) else self.arrived[frames]
        return DataAided(self.estimator, self.estimate.of(frames), arrived)

    def refined(self, frames: Array, posterior: Symbols, observed: Symbols) -> Modelled:
        estimator, last, arrived = self.of(frames)
        return modelled(
            estimator, estimator.refined(last, arrived, extrinsic_means(posterior, observed)), arrived, True
        )


def perfect_csi(
    received: Signal, noise: Array, channels: ChannelBatch, shifts: Shifts
) -> Iterator[tuple[slice, Modelled]]:
    """The one place where a receiver learns the true channel. Here and below, `noise` is in the units of a study.

    The common Doppler `shifts` are taken out of both the signal and the channel.
    """
    layout = received.layout
    cfos = shifts.cfos

    def channel(frame: int) -> Realisation:
        true = channels[frame]
        if not cfos[frame]:
            return true
        if isinstance(true, Paths) and not true.drift:
            return mixed_paths(true, -cfos[frame], layout.grid)
        retiming = Retiming(np.zeros(1), -cfos[frame : frame + 1], np.zeros(1))
        return sampled(true, retiming, layout.grid, layout.grid.reach + 1, layout.guard.samples)

    if cfos.any():
        received = received.shifted(-cfos)
    for frames, response in channels.runs(layout.geometry, shifts):
        usable = response.usable_noise(noise[frames] / response.scale**2 + response.unmodelled)
        csi = Csi(response, usable, np.arange(len(channels))[frames], channel)
        yield frames, (received.blocks_in(response.scale, frames), csi)


def with_errors(channels: ChannelBatch, nmse: float, streams: FrameStreams) -> ChannelBatch:
    """The channels with independent Gaussian errors on all gains, whose variance is `nmse` times their mean power."""
    if channels.stacked is None and not all(isinstance(each, Paths) for each in channels):
        raise ValueError("csi_error_db needs a channel of paths, not of sampled gains")
    keys = streams.keys(CSI_ERROR)

    def change(frames: slice, paths: Stacked) -> Stacked:
        gains = to_device(paths.gains)
        powers = np.square(np.abs(gains)).mean(axis=(1, 2, 3), keepdims=True)
        return paths._replace(gains=gains + np.sqrt(nmse * powers) * serial_noise(keys[frames], gains.shape[1:]))

    return channels.with_paths(change)


def modelled(estimator: Estimator, estimate: Estimate, arrived: Array, data_aided: bool) -> Modelled:
    response, noise, error, onsager = estimate.response, estimate.noise, estimate.error, estimate.onsager
    data = estimator.layout.without_embedded(arrived if onsager is None else combine(arrived, 1.0, onsager))
    channels = functools.partial(estimator.paths, estimate)
    refinable = DataAided(estimator, estimate, arrived) if data_aided else None
    usable = response.usable_noise(noise + error)
    return data, Csi(response, usable, np.arange(len(data)), channels, arrived, refinable, error, estimate.block_errors)


def basis_expansion_csi(received: Signal, spread: Spread, *, data_aided: bool) -> Iterator[tuple[slice, Modelled]]:
    estimator = estimator_for(received.layout, spread.max_doppler_bins)
    estimate = estimator.from_pilots(received.blocks, received.scale)
    yield slice(None), modelled(estimator, estimate, received.blocks, data_aided)
