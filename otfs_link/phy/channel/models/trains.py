"""3GPP's high-speed trains: TS 38.104 G.3, and TS 38.101-4 B.3.2 for the single-frequency network (SFN).

A mast at the distance Dmin from the track gives a train at x, beside the mast's own place, the Doppler

    f = -fd x / sqrt(Dmin^2 + x^2)

The phase is its integral, -2 pi fd / speed times the distance, so the Doppler changes within a frame.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from otfs_jit import Array, to_host
from otfs_link.ops.grid import Grid
from otfs_link.ops.streams import uniforms
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.channel.taps import simulated_delays

LIGHT_M_S = 299_792_458
_MOST_TERMS = 400


class Track(NamedTuple):
    """Masts stand every `spacing_m` (Ds), at `nearest_m` (Dmin) from the track. In an SFN they all send at once."""

    spacing_m: float
    nearest_m: float
    is_sfn: bool = False


TRACKS = {"hst-open": Track(700, 150), "hst-tunnel": Track(300, 2), "hst-sfn": Track(700, 150, is_sfn=True)}


@dataclass(frozen=True, eq=False)
class Train:
    """Each frame draws its position. The paths have constant amplitudes, the same on every antenna."""

    track: Track
    speed_m_s: float
    max_doppler_bins: float
    grid: Grid
    rounds_delays: bool = False
    shift_samples: float = 0.0

    @property
    def _frame_m(self) -> float:
        return self.speed_m_s * self.grid.longest_frame / self.grid.sample_rate_hz

    @property
    def change_bins(self) -> float:
        """A Doppler changes by at most this much within a frame."""
        return self.max_doppler_bins * min(self._frame_m / self.track.nearest_m, 2)

    def _places(self, starts_m: Array, moved_m: Array) -> tuple[Array, Array]:
        """Return the train's places x beside the masts, and each Doppler's sign, as (frames, paths, times)."""
        spacing_m = self.track.spacing_m
        if self.track.is_sfn:  # The paths come from the four masts that are nearest at the frame's start.
            return (starts_m % spacing_m)[:, None, None] + moved_m - spacing_m * np.arange(-1, 3)[:, None], np.ones(1)
        masts, places = np.divmod(starts_m[:, None, None] + moved_m, spacing_m)
        return places - spacing_m / 2, 1 - 2 * (masts % 2)

    def delays_and_powers(self, starts_m: Array) -> tuple[Array, Array]:
        """Both are (frames, paths). The delays are in samples after the first path's, before rounding and any shift."""
        distances = np.hypot(self._places(starts_m, np.zeros(1))[0][..., 0], self.track.nearest_m)
        delays = (distances - distances.min(axis=1, keepdims=True)) * (self.grid.sample_rate_hz / LIGHT_M_S)
        return delays, distances**-2 / np.sum(distances**-2, axis=1, keepdims=True)

    def draw(self, shape: tuple[int, int], keys: Array, elapsed_s: float) -> Stacked:
        """Draw a frame from each stream, between arrays of this `shape`, as it is after `elapsed_s`.

        The part of the phase that the Doppler at the frame's start does not explain is fitted at Chebyshev's nodes.
        """
        spacing_m, nearest_m, _ = self.track
        starts_m = 2 * spacing_m * to_host(uniforms(keys, 1))[:, 0] + self.speed_m_s * elapsed_s
        nodes = chebyshev.chebpts1(min(5 + math.ceil(12 * self._frame_m / nearest_m), _MOST_TERMS))
        times = np.append(0, (nodes + 1) / 2)  # They are fractions of the frame.
        places, signs = self._places(starts_m, self._frame_m * times)
        distances = np.hypot(places, nearest_m)
        highest_phase = 2 * math.pi * self.max_doppler_bins * self.grid.longest_frame / self.grid.samples
        # The phase counts from the distance at which the next mast takes over, so that it is continuous there.
        phases = signs * (math.hypot(spacing_m / 2, nearest_m) - distances) * (highest_phase / self._frame_m)
        cosines = (-signs * places / distances)[..., 0]
        residuals = (phases - phases[..., :1] - highest_phase * cosines[..., None] * times)[..., 1:]
        series = residuals @ np.linalg.inv(chebyshev.chebvander(nodes, nodes.size - 1)).T
        delays, powers = self.delays_and_powers(starts_m)
        gains = (np.sqrt(powers) * np.exp(1j * phases[..., 0]))[..., None, None] * np.ones(shape)
        delays = simulated_delays(delays + self.shift_samples, self.rounds_delays)
        return Stacked(gains, delays, self.max_doppler_bins * cosines, np.ones(starts_m.size), phase_series=series)
