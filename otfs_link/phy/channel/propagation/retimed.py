"""A channel behind a receiver that has set its own timing and frequency.

With f_l(t) = g(l, t + l), the gain on tap l of the sample sent at t, an advance r and a frequency w leave

    f'_k(t) = sum over l of sinc(k + r - l) e^(j (w (t + l) + phase)) f_l(t)
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.ops.grid import Grid
from otfs_link.ops.pulses import SINC
from otfs_link.phy.channel.impulse_response import ImpulseResponse
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.exact import exact_taps
from otfs_link.phy.channel.realisation import Realisation, antenna_shape


class Retiming(NamedTuple):
    """Each frame's timing advance in samples, CFO in radians a sample, and phase in radians."""

    advances: Array
    cfos: Array
    phases: Array

    def of(self, frame: int) -> "Retiming":
        return Retiming(*(each[frame : frame + 1] for each in self))

    def mixes(self, taps: int, given_taps: int) -> Array:
        """The weight of each given tap in each new one, (frames, taps, given taps)."""
        l = np.arange(given_taps)
        advances, cfos, phases = (each[:, None, None] for each in self)
        return SINC.correlation(np.arange(taps)[:, None] + advances - l) * np.exp(1j * (cfos * l + phases))


def sampled(
    channel: Realisation, retiming: Retiming, grid: Grid, taps: int, samples: int, origin: int = 0
) -> Realisation:
    """One frame's retimed channel, on so many `taps`. The new time 0 is the `channel`'s `origin`."""
    times = np.arange(-taps, samples)
    cfo = retiming.cfos.item()
    given = np.zeros((grid.reach + 1, *antenna_shape(channel), times.size), complex)
    for l, gains in exact_taps(channel, grid, origin + samples):
        # It is rotated first, so that it is slow enough to be held at both ends.
        held = np.clip(times + origin + l, 0, gains.shape[-1] - 1)
        given[l] = gains[..., held] * np.exp(1j * cfo * (held - origin - l))
    mixed = np.tensordot(retiming.mixes(taps, len(given))[0], given, 1)
    by_tap = [gains[..., taps - k : times.size - k] for k, gains in enumerate(mixed)]
    return ImpulseResponse(np.array(by_tap), np.arange(taps) / grid.sample_rate_hz)


def retimed(channels: ChannelBatch, retiming: Retiming, grid: Grid, last_tap: int, most_bins: float) -> ChannelBatch:
    """A batch's retimed channels, on taps up to `last_tap`. `most_bins` bounds the frequencies."""

    def realisation(frame: int) -> Realisation:
        return sampled(channels[frame], retiming.of(frame), grid, last_tap + 1, grid.longest_frame)

    if (paths := channels.stacked) is None:
        return replace(channels, realisation=realisation, last_tap=last_tap)
    paths = paths._replace(dopplers=paths.dopplers + retiming.cfos[:, None] * (grid.samples / (2 * math.pi)))
    highest = channels.max_doppler_bins + most_bins
    mixes = retiming.mixes(last_tap + 1, last_tap + 1) * (np.arange(last_tap + 1) <= channels.last_tap)
    return ChannelBatch(realisation, channels.weights, paths, highest, last_tap, mixes)
