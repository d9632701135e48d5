"""Checks of what a user tells a `Link` about the channel and the noise."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import as_array, batch_array, finite_array, noise_level, plain, whole_number
from otfs_link.ops.grid import Grid
from otfs_link.phy.chain import Chain
from otfs_link.phy.channel.propagation.exact import check_count, checked_channels
from otfs_link.phy.channel.realisation import Realisation, antenna_shape
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.sync.source import Source

_CHECKED_SAMPLES = 1 << 20


def given_spread(spread: Spread | None, receiver: Receiver, grid: Grid) -> Spread:
    if spread is None:
        return Spread(grid.guard, 0.0 if receiver.csi == "perfect" else grid.doppler_bins / 2)
    if not (isinstance(spread, tuple) and len(spread) == 2 and 0 <= plain(spread[1]) <= grid.samples):
        raise ValueError(f"spread must be Spread(last_tap, max_doppler_bins), not {spread!r}")
    last_tap = whole_number("spread.last_tap", spread[0], 0, grid.highest_tap)
    return Spread(last_tap, float(plain(spread[1])), **getattr(spread, "__dict__", {}))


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
    channels = checked_channels("channel", channel, chain.layout.grid)
    channels *= frames if isinstance(channel, Realisation) else 1
    check_count("channel", channels, frames, "frames")
    antennas = chain.receive_antennas, chain.layout.layers
    if channels and (shape := antenna_shape(channels[0])) != antennas:
        raise ValueError(f"channel must be for {antennas} receive and transmit antennas, not {shape}")
    return channels


def given_noise(noise_variance: ArrayLike | None, batch: tuple[int, ...], receiver: Receiver) -> Array:
    if noise_variance is None and receiver.csi in ("perfect", "read-off"):
        raise ValueError('noise_variance is required, unless the receiver has csi = "estimated"')
    if noise_variance is None or np.ndim(noise_variance) == 0:
        return np.full(batch, noise_level(0 if noise_variance is None else noise_variance)).ravel()
    levels = batch_array("noise_variance", noise_variance, float, batch)
    if levels.shape != batch or (levels < 0).any():
        raise ValueError(f"noise_variance must be one number or have shape {batch}, and not be negative")
    return levels.ravel()


def given_offset(hertz: float | None, chain: Chain) -> float | None:
    """The highest CFO that a scan searches."""
    if chain.sync is None:
        raise ValueError('a scan finds frames by their preamble; give the receiver sync = "preamble"')
    if chain.receiver.csi == "perfect":
        raise ValueError('a scan is not told the channel; give the receiver csi = "data-aided" or "estimated"')
    if hertz is None:
        return None
    name = "max_frequency_offset_hz"
    most = chain.layout.grid.sample_rate_hz / 2
    if not 0 <= (highest := float(finite_array(name, hertz, float, ()))) <= most:
        raise ValueError(f"{name} must be from 0 to half the sample rate, {most:g}, not {hertz}")
    return highest


def given_source(samples: ArrayLike, antennas: int) -> Source:
    """It is read in pieces, so an array that is mapped from a file is never copied whole."""
    values = as_array("samples", samples)
    if values.shape[:-1] != (antennas,) * (antennas > 1) or not values.ndim:
        wanted = f"({antennas}, samples)" if antennas > 1 else "(samples,)"
        raise ValueError(f"samples must have shape {wanted}, not {values.shape}")
    if values.dtype.kind != "c" and values.any():
        raise ValueError("samples must be complex, I + jQ, but are real")

    values = np.atleast_2d(values)
    for first in range(0, values.shape[-1], _CHECKED_SAMPLES):
        if not (is_finite := np.isfinite(values[:, first : first + _CHECKED_SAMPLES]).all(axis=0)).all():
            raise ValueError(f"samples must be finite, but sample {first + is_finite.argmin()} is a NaN or an infinity")
    kind = np.complex64 if values.itemsize <= 8 else np.complex128
    return Source(lambda first, stop: values[:, first:stop].astype(kind, copy=False), values.shape[-1])
