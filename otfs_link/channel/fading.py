"""Random draws of a profile, plain or tilted towards deep fades."""

import math
from dataclasses import dataclass

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.paths import Paths
from otfs_link.channel.profiles import Profile

_LINE_OF_SIGHT_ANGLE = math.pi / 4  # Sionna's default; TR 38.901 puts the peak at 0.7 of the highest Doppler
# Importance sampling mixes the tilt t with t / 3 and with plain draws, which bound every weight.
_TILT_FACTORS = np.array([0, 1 / 3, 1])
_TILT_SHARES = np.array([0.1, 0.15, 0.75])
MOST_WEIGHT = 1 / float(_TILT_SHARES[0])


def _tilt(gains: Array, powers: Array, tilt: float, lot: float) -> tuple[Array, float]:
    """Shrink each variance p to p / (1 + t p). The weight is the plain density over the mixture's."""
    tilts = tilt * _TILT_FACTORS
    tilted = gains / np.sqrt(1 + powers * tilts[np.searchsorted(np.cumsum(_TILT_SHARES)[:-1], lot)])
    log_ratios = np.log1p(np.outer(tilts, powers)).sum(axis=1) - tilts * np.vdot(tilted, tilted).real
    return tilted, math.exp(-np.logaddexp.reduce(log_ratios + np.log(_TILT_SHARES)))


@dataclass(frozen=True, eq=False)
class Fading:
    """Each path has a complex Gaussian gain, never normalised, and one Doppler drawn from the spectrum."""

    profile: Profile
    max_doppler_bins: float
    spectrum: str

    def draw(self, rng: np.random.Generator, tilt: float = 0.0) -> tuple[Paths, float]:
        delays, powers, line_of_sight = self.profile
        gains = rng.standard_normal(2 * powers.size).view(np.complex128) * np.sqrt(powers / 2)
        lots = rng.random(powers.size)
        if self.spectrum == "jakes":
            dopplers = np.cos(np.pi * lots)
        else:
            dopplers = lots if self.spectrum == "uniform-positive" else 2 * lots - 1
        if line_of_sight:
            gains[0] *= math.sqrt(powers[0]) / abs(gains[0])
            dopplers[0] = math.cos(_LINE_OF_SIGHT_ANGLE)
        weight, fading = 1.0, slice(int(line_of_sight), None)
        if tilt:
            gains[fading], weight = _tilt(gains[fading], powers[fading], tilt, rng.random())
        return Paths(gains, delays, dopplers * self.max_doppler_bins), weight
