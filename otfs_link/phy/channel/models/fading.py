"""Random draws of a profile, plain or tilted towards deep fades."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from otfs_jit import Array
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.models.correlation import AntennaModes
from otfs_link.phy.channel.models.deep_fades import DeepFades
from otfs_link.phy.channel.models.profiles import Profile
from otfs_link.phy.channel.models.tilt import Tilt
from otfs_link.phy.channel.paths import Stacked

_LINE_OF_SIGHT_ANGLE = math.pi / 4  # This is Sionna's default. TR 38.901 puts the peak at 0.7 of the highest Doppler.


@functools.lru_cache(maxsize=64)
def _deep_fades(fading: "Fading", starts_s: tuple[float, ...]) -> DeepFades:
    return DeepFades(fading.profile, fading.max_doppler_bins, fading.last_tap, fading.grid, starts_s)


def _mixed(matrix: Array | None, gains: Array) -> Array:
    """Multiply each frame's (pairs, paths) by a real matrix, frame by frame, so that the batch changes no digit."""
    return gains if matrix is None else (matrix @ gains.view(np.float64)).view(np.complex128)


@dataclass(frozen=True, eq=False)
class Fading:
    """Each path has complex Gaussian gains, never normalised, and one Doppler drawn from the `spectrum`.

    A line of sight has a fixed amplitude and a random phase, both the same on every antenna.
    """

    profile: Profile
    max_doppler_bins: float
    spectrum: str
    last_tap: int
    grid: Grid

    def draw(self, antennas: AntennaModes, count: int, rngs: Iterable[np.random.Generator], tilt: Tilt) -> Stacked:
        """Draw the paths of `count` frames. Tilted frames are drawn a few at a time, which bounds the memory."""
        if not tilt.strength or not (fades := _deep_fades(self, tilt.starts_s)).is_affordable:
            return self._draw(antennas, count, rngs, tilt, None)
        rngs = iter(rngs)
        step = fades.frames_at_once(antennas.powers.size)
        chunks = [slice(first, min(first + step, count)) for first in range(0, count, step)]
        parts = [self._draw(antennas, each.stop - each.start, rngs, tilt.of(each), fades) for each in chunks]
        gains, _, dopplers, weights, shares = map(np.concatenate, zip(*(part[:5] for part in parts), strict=True))
        return Stacked(gains, self.profile.delays, dopplers, weights, shares)

    def _draw(
        self, antennas: AntennaModes, count: int, rngs: Iterable[np.random.Generator], tilt: Tilt,
        fades: DeepFades | None,
    ) -> Stacked:  # fmt: skip
        """The gains are (frames, candidates, antenna pairs, paths), until `fades` has kept one of the candidates."""
        delays, powers, line_of_sight = self.profile
        pairs = antennas.powers.size
        candidates = fades.candidates if fades else 1
        normals = np.empty((count, candidates * pairs, 2 * powers.size))
        # Each path has a uniform variate for its Doppler. Further ones choose the tilt and then the candidate.
        uniforms = np.empty((count, powers.size + bool(fades) + (candidates > 1)))
        # Further antennas draw last, so independent ones leave the first pair as it is with one antenna.
        for frame, (first_pair, own_uniforms, rng) in enumerate(zip(normals[:, 0], uniforms, rngs, strict=False)):
            rng.standard_normal(out=first_pair)
            rng.random(out=own_uniforms)
            if pairs * candidates > 1:
                rng.standard_normal(out=normals[frame, 1:])
        normals *= np.repeat(np.sqrt(powers / 2), 2)
        gains = normals.view(np.complex128).reshape(count, candidates, pairs, powers.size)
        dopplers = self._dopplers(uniforms[:, : powers.size]) * self.max_doppler_bins
        direct = np.zeros((count, 1, pairs, 1), complex)
        if line_of_sight:
            first = gains[:, :1, :1, :1]
            direct += first * (math.sqrt(powers[0]) / np.hypot(first.real, first.imag))
            dopplers[:, 0] = math.cos(_LINE_OF_SIGHT_ANGLE) * self.max_doppler_bins
        # The gains go into the antennas' modes and back, so they do not depend on the signs of LAPACK's eigenvectors.
        gains = _mixed(antennas.colouring, gains)
        weights, shares = np.ones(count), None
        if fades:
            in_modes = direct if antennas.vectors is None else _mixed(antennas.vectors.T, direct)
            weights, shares = fades.tilt(gains, antennas.powers, in_modes, dopplers, tilt, uniforms[:, powers.size])
        gains = _mixed(antennas.vectors, gains)
        if line_of_sight:
            gains[..., :1] = direct
        gains = gains.reshape(-1, *antennas.shape, powers.size)
        if fades and candidates > 1 and shares is not None:
            kept, factors = fades.select(gains, dopplers, tilt.drawn_strengths(uniforms[:, -2]), uniforms[:, -1])
            gains, weights, shares = gains[kept], weights[kept] * factors, shares[kept]
        return Stacked(np.ascontiguousarray(gains.transpose(0, 3, 1, 2)), delays, dopplers, weights, shares)

    def _dopplers(self, uniforms: Array) -> Array:
        """Return Dopplers as fractions of the highest. Jakes's are the cosines of uniform angles of arrival."""
        if self.spectrum == "jakes":
            return np.cos(np.pi * uniforms)
        return uniforms if self.spectrum == "uniform-positive" else 2 * uniforms - 1
