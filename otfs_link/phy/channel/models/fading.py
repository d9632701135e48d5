"""Random draws of a profile, plain or tilted towards deep fades."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from otfs_jit import Array
from otfs_link.phy.channel.antennas import Antennas
from otfs_link.phy.channel.models.deep_fades import DeepFades
from otfs_link.phy.channel.models.profiles import Profile
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.waveform.grid import Grid

_LINE_OF_SIGHT_ANGLE = math.pi / 4  # Sionna's default; TR 38.901 puts the peak at 0.7 of the highest Doppler


@functools.lru_cache(maxsize=64)
def _modes(antennas: Antennas) -> tuple[Array, Array | None]:
    """The eigenvalues and eigenvectors of the antenna pairs' covariance; no vectors if the pairs are independent."""
    covariance = antennas.covariance()
    if np.count_nonzero(covariance) == len(covariance):
        return np.ones(len(covariance)), None
    values, vectors = np.linalg.eigh(covariance)
    return np.where(values > 1e-13, values, 0), vectors


@functools.lru_cache(maxsize=64)
def _deep_fades(fading: "Fading", starts_s: tuple[float, ...]) -> DeepFades:
    return DeepFades(fading.profile, fading.max_doppler_bins, fading.last_tap, fading.grid, starts_s)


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
    last_tap: int
    grid: Grid

    def draw(self, antennas: Antennas, count: int, rngs: Iterable[np.random.Generator], tilt: Tilt = PLAIN) -> Stacked:
        """The paths of `count` frames."""
        if not tilt.strength or not (fades := _deep_fades(self, tilt.starts_s)).is_affordable:
            return self._draw(antennas, count, rngs, PLAIN, 1)
        if (candidates := fades.candidates) == 1:
            return self._draw(antennas, count, rngs, tilt, 1)
        rngs = iter(rngs)
        step = fades.frames_at_once(antennas)
        starts = range(0, count, step)
        parts = [
            self._draw(antennas, min(step, count - at), rngs, tilt.of(slice(at, at + step)), candidates)
            for at in starts
        ]
        gains, _, dopplers, weights, shares = (np.concatenate(each) for each in list(zip(*parts, strict=True))[:5])
        return Stacked(gains, self.profile.delays, dopplers, weights, shares)

    def _draw(
        self, antennas: Antennas, count: int, rngs: Iterable[np.random.Generator], tilt: Tilt, candidates: int
    ) -> Stacked:
        """Gains are (frames, candidates, antenna pairs, paths), until one candidate is kept."""
        _, powers, line_of_sight = self.profile
        strengths, modes = _modes(antennas)
        normals = np.empty((count, candidates, strengths.size, 2 * powers.size))
        uniforms = np.empty((count, powers.size + bool(tilt.strength) + (candidates > 1)))
        # Further antennas draw last, so independent ones leave the first pair as it is with one antenna.
        pairs = normals.reshape(count, -1, 2 * powers.size)
        for frame, (first_pair, own_lots, rng) in enumerate(zip(pairs[:, 0], uniforms, rngs, strict=False)):
            rng.standard_normal(out=first_pair)
            rng.random(out=own_lots)
            if strengths.size * candidates > 1:
                rng.standard_normal(out=pairs[frame, 1:])
        normals *= np.repeat(np.sqrt(powers / 2), 2)
        gains = normals.view(np.complex128)
        dopplers = self._dopplers(uniforms[:, : powers.size]) * self.max_doppler_bins
        direct = np.zeros((count, 1, strengths.size, 1), complex)
        if line_of_sight:
            first = gains[:, :1, :1, :1]
            direct += first * (math.sqrt(powers[0]) / np.hypot(first.real, first.imag))
            dopplers[:, 0] = math.cos(_LINE_OF_SIGHT_ANGLE) * self.max_doppler_bins
        # There and back again: the result does not depend on the signs that LAPACK gives the eigenvectors.
        if modes is not None:
            gains = _turned(np.sqrt(strengths)[:, None] * modes.T, gains)
        weights = np.ones(count)
        shares = None
        if tilt.strength:
            turned = direct if modes is None else _turned(modes.T, direct)
            fades = _deep_fades(self, tilt.starts_s)
            weights, shares = fades.tilt(gains, strengths, turned, dopplers, tilt, uniforms[:, powers.size])
        if modes is not None:
            gains = _turned(modes, gains)
        if line_of_sight:
            gains[..., :1] = direct
        gains = gains.reshape(count * candidates, *antennas.shape, powers.size)
        if candidates > 1 and shares is not None:
            kept, factors = fades.select(gains, dopplers, tilt.drawn_strengths(uniforms[:, -2]), uniforms[:, -1])
            gains = gains[kept]
            weights = weights[kept] * factors
            shares = shares[kept]
        return Stacked(
            np.ascontiguousarray(gains.transpose(0, 3, 1, 2)), self.profile.delays, dopplers, weights, shares
        )

    def _dopplers(self, uniforms: Array) -> Array:
        if self.spectrum == "jakes":
            return np.cos(np.pi * uniforms)
        return uniforms if self.spectrum == "uniform-positive" else 2 * uniforms - 1
