"""3GPP's high-speed trains: TS 38.104 G.3, and TS 38.101-4 B.3.2 for the single-frequency network (SFN).

A mast at the distance Dmin from the track gives a train at x, beside the mast's own place, the Doppler

    f = -fd x / sqrt(Dmin^2 + x^2)

The phase is its integral, -2 pi fd / speed times the distance, so the Doppler changes within a frame.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from otfs_jit import Array
from otfs_link.base.delays import snap_delays
from otfs_link.phy.channel.antennas import Antennas
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.waveform.grid import Grid

LIGHT_M_S = 299_792_458
# Ds and Dmin, in metres.
TRACKS = {"hst-open": (700.0, 150.0), "hst-tunnel": (300.0, 2.0), "hst-sfn": (700.0, 150.0)}
_MOST_TERMS = 400


@dataclass(frozen=True, eq=False)
class Train:
    """Each frame draws its position. The paths have constant amplitudes, the same on every antenna."""

    profile: str
    speed_m_s: float
    max_doppler_bins: float
    grid: Grid
    rounds_delays: bool = False
    shift_samples: float = 0.0

    @property
    def change_bins(self) -> float:
        """The most that a Doppler changes within a frame."""
        return self.max_doppler_bins * min(self._frame_m / TRACKS[self.profile][1], 2)

    @property
    def _frame_m(self) -> float:
        return self.speed_m_s * self.grid.longest_frame / self.grid.sample_rate_hz

    def _places(self, starts_m: Array, moved_m: Array) -> tuple[Array, Array]:
        """(frames, paths, times): the train's places beside the masts, and each Doppler's sign."""
        spacing_m = TRACKS[self.profile][0]
        if self.profile == "hst-sfn":  # the four that are nearest at the frame's start
            return (starts_m % spacing_m)[:, None, None] + moved_m - spacing_m * np.arange(-1, 3)[:, None], np.ones(1)
        masts, places = np.divmod(starts_m[:, None, None] + moved_m, spacing_m)
        return places - spacing_m / 2, 1 - 2 * (masts % 2)

    def delays_and_powers(self, starts_m: Array) -> tuple[Array, Array]:
        """(frames, paths). The delays are in samples after the first path's, before rounding and any shift."""
        distances = np.hypot(self._places(starts_m, np.zeros(1))[0][..., 0], TRACKS[self.profile][1])
        delays = (distances - distances.min(axis=1, keepdims=True)) * (self.grid.sample_rate_hz / LIGHT_M_S)
        return delays, distances**-2 / np.sum(distances**-2, axis=1, keepdims=True)

    def placed(self, delays: Array) -> Array:
        delays = delays + self.shift_samples
        return np.floor(delays + 0.5) if self.rounds_delays else snap_delays(delays)

    def draw(self, antennas: Antennas, rngs: Iterable[np.random.Generator], elapsed_s: float = 0.0) -> Stacked:
        spacing_m, nearest_m = TRACKS[self.profile]
        starts_m = np.array([rng.uniform(0, 2 * spacing_m) for rng in rngs]) + self.speed_m_s * elapsed_s
        nodes = chebyshev.chebpts1(min(5 + math.ceil(12 * self._frame_m / nearest_m), _MOST_TERMS))
        shares = np.append(0, (nodes + 1) / 2)
        places, signs = self._places(starts_m, self._frame_m * shares)
        distances = np.hypot(places, nearest_m)
        highest_turn = 2 * math.pi * self.max_doppler_bins * self.grid.longest_frame / self.grid.samples
        # Counted from the distance at which the next mast takes over, so that the phase is continuous there.
        phases = signs * (math.hypot(spacing_m / 2, nearest_m) - distances) * (highest_turn / self._frame_m)
        cosines = (-signs * places / distances)[..., 0]
        bends = (phases - phases[..., :1] - highest_turn * cosines[..., None] * shares)[..., 1:]
        delays, powers = self.delays_and_powers(starts_m)
        gains = np.sqrt(powers) * np.exp(1j * phases[..., 0])
        return Stacked(
            gains[..., None, None] * np.ones(antennas.shape), self.placed(delays), self.max_doppler_bins * cosines,
            np.ones(starts_m.size), phase_series=bends @ np.linalg.inv(chebyshev.chebvander(nodes, nodes.size - 1)).T,
        )  # fmt: skip
