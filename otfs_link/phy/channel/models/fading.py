"""Random draws of a profile, plain or tilted towards deep fades."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from otfs_jit import Array, running_on
from otfs_link.ops.grid import Grid
from otfs_link.ops.streams import serial_noise, uniforms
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

    def draw(self, antennas: AntennaModes, keys: Array, tilt: Tilt) -> Stacked:
        """Draw a frame's paths from each stream. Tilted ones are drawn a few at a time, which bounds the memory."""
        if not tilt.strength or not (fades := _deep_fades(self, tilt.starts_s)).is_affordable:
            return self._draw(antennas, keys, tilt, None)
        step = fades.frames_at_once(antennas.powers.size)
        chunks = [slice(first, first + step) for first in range(0, keys.size, step)]
        with running_on(None):  # Their modes are small matrices, which LAPACK finds sooner than a GPU.
            parts = [self._draw(antennas, keys[each], tilt.of(each), fades) for each in chunks]
        gains, _, dopplers, weights, shares = map(np.concatenate, zip(*(part[:5] for part in parts), strict=True))
        return Stacked(gains, self.profile.delays, dopplers, weights, shares)

    def _draw(self, antennas: AntennaModes, keys: Array, tilt: Tilt, fades: DeepFades | None) -> Stacked:
        """The gains are (frames, candidates, antenna pairs, paths), until `fades` has kept one of the candidates."""
        delays, powers, line_of_sight = self.profile
        count = keys.size
        pairs = antennas.powers.size
        candidates = fades.candidates if fades else 1
        # Further antennas draw last, so independent ones leave the first pair as it is with one antenna.
        gains = serial_noise(keys, (candidates, pairs, powers.size)).astype(np.complex128) * np.sqrt(powers)
        # Each path has a uniform variate for its Doppler. Further ones choose the tilt and then the candidate.
        variates = uniforms(keys, powers.size + bool(fades) + (candidates > 1))
        dopplers = self._dopplers(variates[:, : powers.size]) * self.max_doppler_bins
        direct = np.zeros_like(gains[:, :1, :, :1])
        if line_of_sight:  # Its variate gives its phase, since its angle is fixed.
            direct += math.sqrt(powers[0]) * np.exp(2j * np.pi * variates[:, :1, None, None])
            dopplers[:, 0] = math.cos(_LINE_OF_SIGHT_ANGLE) * self.max_doppler_bins
        # The gains go into the antennas' modes and back, so they do not depend on the signs of LAPACK's eigenvectors.
        gains = _mixed(antennas.colouring, gains)
        weights, shares = np.ones(count), None
        if fades:
            in_modes = direct if antennas.vectors is None else _mixed(antennas.vectors.T, direct)
            weights, shares = fades.tilt(gains, antennas.powers, in_modes, dopplers, tilt, variates[:, powers.size])
        gains = _mixed(antennas.vectors, gains)
        if line_of_sight:
            gains[..., :1] = direct
        gains = gains.reshape(-1, *antennas.shape, powers.size)
        if fades and candidates > 1 and shares is not None:
            kept, factors = fades.select(gains, dopplers, tilt.drawn_strengths(variates[:, -2]), variates[:, -1])
            gains, weights, shares = gains[kept], weights[kept] * factors, shares[kept]
        return Stacked(gains.transpose(0, 3, 1, 2).copy(), delays, dopplers, weights, shares)

    def _dopplers(self, variates: Array) -> Array:
        """Return Dopplers as fractions of the highest. Jakes's are the cosines of uniform angles of arrival."""
        if self.spectrum == "jakes":
            return np.cos(np.pi * variates)
        return variates if self.spectrum == "uniform-positive" else 2 * variates - 1
