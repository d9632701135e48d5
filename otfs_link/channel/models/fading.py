"""Random draws of a profile, plain or tilted towards deep fades."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.antennas import Antennas
from otfs_link.channel.models.profiles import Profile
from otfs_link.channel.models.tilt import (
    PLAIN,
    Tilt,
    adjoint,
    delay_factor,
    energy_modes,
    tilted,
    time_factor,
    time_nodes,
)
from otfs_link.channel.paths import Stacked
from otfs_link.channel.taps import tap_weights

_LINE_OF_SIGHT_ANGLE = math.pi / 4  # Sionna's default; TR 38.901 puts the peak at 0.7 of the highest Doppler
_MOST_MODES = 600  # past them, finding a frame's modes costs more than the tilt saves
_MOST_ENTRIES = 1 << 21  # of the matrices of the frames that are tilted together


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


class Faded(NamedTuple):
    """The paths of some frames, with the `weights` and the `shares` of `tilted`."""

    paths: Stacked
    weights: Array
    shares: Array | None = None


@dataclass(frozen=True, eq=False)
class Fading:
    """Each path has complex Gaussian gains, never normalised, and one Doppler drawn from the spectrum.

    A line of sight has a fixed amplitude and a random phase, both the same on every antenna.
    """

    profile: Profile
    max_doppler_bins: float
    spectrum: str
    last_tap: int

    def draw(self, antennas: Antennas, count: int, rngs: Iterable[np.random.Generator], tilt: Tilt = PLAIN) -> Faded:
        delays, powers, line_of_sight = self.profile
        strengths, modes = _modes(antennas)
        normals = np.empty((count, strengths.size, 2 * powers.size))
        lots = np.empty((count, powers.size + bool(tilt.strength)))
        # Further antennas draw last, so independent ones leave the first pair as it is with one antenna.
        for frame, rng in zip(range(count), rngs, strict=False):
            rng.standard_normal(out=normals[frame, 0])
            rng.random(out=lots[frame])
            if strengths.size > 1:
                rng.standard_normal(out=normals[frame, 1:])
        normals *= np.repeat(np.sqrt(powers / 2), 2)
        gains = normals.view(np.complex128)
        dopplers = self._dopplers(lots[:, : powers.size]) * self.max_doppler_bins
        direct = np.zeros((count, strengths.size, 1), complex)
        if line_of_sight:
            direct += (gains[:, 0, 0] * (math.sqrt(powers[0]) / np.hypot(*normals[:, 0, :2].T)))[:, None, None]
            dopplers[:, 0] = math.cos(_LINE_OF_SIGHT_ANGLE) * self.max_doppler_bins
        # There and back again: the result does not depend on the signs that LAPACK gives the eigenvectors.
        if modes is not None:
            gains = _turned(np.sqrt(strengths)[:, None] * modes.T, gains)
        weights, shares = np.ones(count), None
        if tilt.strength:
            turned = direct if modes is None else _turned(modes.T, direct)
            weights, shares = self._tilt(gains, strengths, turned, dopplers, tilt, lots[:, -1])
        if modes is not None:
            gains = _turned(modes, gains)
        if line_of_sight:
            gains[..., :1] = direct
        by_path = np.ascontiguousarray(gains.transpose(0, 2, 1)).reshape(count, powers.size, *antennas.shape)
        return Faded(Stacked(by_path, delays, dopplers), weights, shares)

    @property
    def _scattered(self) -> slice:
        """The paths that fade."""
        return slice(int(self.profile.line_of_sight), None)

    @functools.cached_property
    def _taps(self) -> Array:
        """(paths, taps): what a path's gain adds to each tap."""
        return tap_weights(self.profile.delays, self.last_tap)

    @functools.cached_property
    def _delay_factor(self) -> Array:
        return delay_factor(np.sqrt(self.profile.powers)[:, None] * self._taps)

    def _tilt(
        self, gains: Array, strengths: Array, direct: Array, dopplers: Array, tilt: Tilt, lots: Array
    ) -> tuple[Array, Array | None]:
        """Tilt the `gains` (frames, antenna modes, paths) in place. `direct` is the line of sight in those modes."""
        frames, _, paths = gains.shape
        if tilt.of_each_path or np.count_nonzero(self._taps, axis=0).max() == 1:  # R is diagonal
            own = gains[..., self._scattered]
            variances = np.broadcast_to(np.outer(strengths, self.profile.powers[self._scattered]), own.shape)
            own[...], weights, shares = tilted(own, variances, np.zeros(1), tilt, lots)
            return weights, None if tilt.of_each_path else shares
        rank = len(self._delay_factor) * time_nodes(self.max_doppler_bins)
        if min(paths, rank) > _MOST_MODES:
            return np.ones(frames), None
        step = max(_MOST_ENTRIES // (paths * rank), 1)
        parts = [
            self._tilt_modes(gains[own], strengths, direct[own], dopplers[own], tilt.of(own), lots[own])
            for own in (slice(first, first + step) for first in range(0, frames, step))
        ]
        weights, shares = map(np.concatenate, zip(*parts, strict=True))
        return weights, shares

    def _tilt_modes(
        self, gains: Array, strengths: Array, direct: Array, dopplers: Array, tilt: Tilt, lots: Array
    ) -> tuple[Array, Array]:
        scattered, amplitudes = self._scattered, np.sqrt(self.profile.powers)
        by_delay, by_time = self._delay_factor, time_factor(dopplers, self.max_doppler_bins)
        vectors, energies = energy_modes(by_delay[:, scattered], by_time[..., scattered])
        roots = np.sqrt(energies)[:, None]
        inverses = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
        plain = gains[..., scattered] / amplitudes[scattered] @ vectors.conj() * roots
        # The first column of R, which is how much of each path arrives with a line of sight.
        overlaps = by_delay[:, scattered].T @ by_delay[:, :1] * (adjoint(by_time[..., scattered]) @ by_time[..., :1])
        offsets = direct / amplitudes[0] * (overlaps.swapaxes(1, 2) @ vectors.conj()) * inverses
        drawn, weights, shares = tilted(plain, strengths[:, None] * energies[:, None], offsets, tilt, lots)
        gains[..., scattered] += (drawn - plain) * inverses @ vectors.swapaxes(1, 2) * amplitudes[scattered]
        return weights, shares

    def _dopplers(self, lots: Array) -> Array:
        if self.spectrum == "jakes":
            return np.cos(np.pi * lots)
        return lots if self.spectrum == "uniform-positive" else 2 * lots - 1
