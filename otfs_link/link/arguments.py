"""Checks of what a user tells a `Link` about the channel and the noise."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.channel.models.base import Spread
from otfs_link.channel.propagation.exact import check_count, checked_channels
from otfs_link.channel.realisation import Realisation, antenna_shape
from otfs_link.checks import batch_array, noise_level, plain, whole_number
from otfs_link.link.chain import Chain
from otfs_link.receivers.base import Receiver
from otfs_link.waveform.grid import Grid


def given_spread(spread: Spread | None, receiver: Receiver, grid: Grid) -> Spread:
    if spread is None:
        return Spread(grid.guard, 0.0 if receiver.csi == "perfect" else grid.doppler_bins / 2)
    if not (isinstance(spread, tuple) and len(spread) == 2 and 0 <= plain(spread[1]) <= grid.samples):
        raise ValueError(f"spread must be Spread(last_tap, max_doppler_bins), not {spread!r}")
    return Spread(whole_number("spread.last_tap", spread[0], 0, grid.guard), float(plain(spread[1])))


def given_channels(channel: Any, frames: int, chain: Chain) -> list[Realisation] | None:
    receiver = chain.receiver
    if chain.is_limit:
        raise ValueError(f'"{receiver.kind}" is a limit and decides no bits; use it in a study')
    if receiver.csi != "perfect":
        if channel is not None:
            raise ValueError(f'channel must be left out: with csi = "{receiver.csi}" the receiver estimates it')
        return None
    if channel is None:
        raise ValueError('channel is required, unless the receiver has csi = "estimated" or "data-aided"')
    channels = checked_channels("channel", channel, chain.layout.grid) * (
        frames if isinstance(channel, Realisation) else 1
    )
    check_count("channel", channels, frames, "frames")
    antennas = chain.receive_antennas, chain.layout.transmit
    if channels and (shape := antenna_shape(channels[0])) != antennas:
        raise ValueError(f"channel must be for {antennas} receive and transmit antennas, not {shape}")
    return channels


def given_noise(noise_variance: ArrayLike | None, batch: tuple[int, ...], receiver: Receiver) -> Array:
    if noise_variance is None and receiver.csi not in ("data-aided", "basis-expansion"):
        raise ValueError('noise_variance is required, unless the receiver has csi = "data-aided" or "basis-expansion"')
    if noise_variance is None or np.ndim(noise_variance) == 0:
        return np.full(batch, noise_level(0 if noise_variance is None else noise_variance)).ravel()
    levels = batch_array("noise_variance", noise_variance, float, batch)
    if levels.shape != batch or (levels < 0).any():
        raise ValueError(f"noise_variance must be one number or have shape {batch}, and not be negative")
    return levels.ravel()
