"""Random draws of a profile, plain or tilted towards deep fades."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.antennas import Antennas
from otfs_link.channel.models.profiles import Profile
from otfs_link.channel.paths import Stacked

_LINE_OF_SIGHT_ANGLE = math.pi / 4  # Sionna's default; TR 38.901 puts the peak at 0.7 of the highest Doppler
# Importance sampling mixes the tilt t with t / 3 and with plain draws, which bound every weight.
_TILT_FACTORS = np.array([0, 1 / 3, 1])
_TILT_SHARES = np.array([0.1, 0.15, 0.75])
MOST_WEIGHT = 1 / float(_TILT_SHARES[0])


def _tilt(gains: Array, variances: Array, tilt: float, lots: Array) -> tuple[Array, Array]:
    """Shrink each variance p to p / (1 + t p). A frame's weight is the plain density over the mixture's."""
    tilts = tilt * _TILT_FACTORS
    chosen = tilts[np.searchsorted(np.cumsum(_TILT_SHARES)[:-1], lots)]
    tilted = gains / np.sqrt(1 + variances * chosen[:, None, None])
    energies = np.array([np.vdot(frame, frame).real for frame in tilted])
    log_ratios = np.log1p(np.outer(tilts, variances)).sum(axis=1) - tilts * energies[:, None]
    log_mixtures = np.logaddexp.reduce(log_ratios + np.log(_TILT_SHARES), axis=1)
    return tilted, np.array([math.exp(-each) for each in log_mixtures.tolist()])


@functools.lru_cache(maxsize=64)
def _modes(antennas: Antennas) -> tuple[Array, Array | None]:
    """The eigenvalues and eigenvectors of the antenna pairs' covariance; no vectors if the pairs are independent."""
    covariance = antennas.covariance()
    if np.count_nonzero(covariance) == len(covariance):
        return np.ones(len(covariance)), None
    values, vectors = np.linalg.eigh(covariance)
    return np.where(values > 1e-13, values, 0), vectors


def _turned(matrix: Array, gains: Array) -> Array:
    """A real matrix times each frame's (pairs, paths), frame by frame, so that the batch changes no digit."""
    return (matrix @ gains.view(np.float64)).view(np.complex128)


@dataclass(frozen=True, eq=False)
class Fading:
    """Each path has complex Gaussian gains, never normalised, and one Doppler drawn from the spectrum.

    A line of sight has a fixed amplitude and a random phase, both the same on every antenna.
    """

    profile: Profile
    max_doppler_bins: float
    spectrum: str

    def draw(
        self, antennas: Antennas, count: int, rngs: Iterable[np.random.Generator], tilt: float
    ) -> tuple[Stacked, Array]:
        """The paths of `count` frames, and their weights."""
        delays, powers, line_of_sight = self.profile
        strengths, modes = _modes(antennas)
        normals, lots = np.empty((count, strengths.size, 2 * powers.size)), np.empty((count, powers.size + bool(tilt)))
        # Further antennas draw last, so independent ones leave the first pair as it is with one antenna.
        for frame, rng in zip(range(count), rngs, strict=False):
            rng.standard_normal(out=normals[frame, 0])
            rng.random(out=lots[frame])
            if strengths.size > 1:
                rng.standard_normal(out=normals[frame, 1:])
        normals *= np.repeat(np.sqrt(powers / 2), 2)
        gains, dopplers = normals.view(np.complex128), self._dopplers(lots[:, : powers.size])
        if line_of_sight:
            direct = gains[:, 0, 0] * (math.sqrt(powers[0]) / np.hypot(normals[:, 0, 0], normals[:, 0, 1]))
        # There and back again: the result does not depend on the signs that LAPACK gives the eigenvectors.
        if modes is not None:
            gains = _turned(np.sqrt(strengths)[:, None] * modes.T, gains)
        weights, fading = np.ones(count), slice(int(line_of_sight), None)
        if tilt:
            variances = np.outer(strengths, powers[fading])
            gains[..., fading], weights = _tilt(gains[..., fading], variances, tilt, lots[:, -1])
        if modes is not None:
            gains = _turned(modes, gains)
        if line_of_sight:
            gains[..., 0], dopplers[:, 0] = direct[:, None], math.cos(_LINE_OF_SIGHT_ANGLE)
        by_path = np.ascontiguousarray(gains.transpose(0, 2, 1)).reshape(count, powers.size, *antennas.shape)
        return Stacked(by_path, delays, dopplers * self.max_doppler_bins), weights

    def _dopplers(self, lots: Array) -> Array:
        if self.spectrum == "jakes":
            return np.cos(np.pi * lots)
        return lots if self.spectrum == "uniform-positive" else 2 * lots - 1
