"""Turns plain draws of a profile into deep fades: it tilts their energy, and then selects among several."""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.models.modes import adjoint, delay_factor, energy_modes, time_factor, time_nodes
from otfs_link.phy.channel.models.profiles import Profile
from otfs_link.phy.channel.models.tilt import Tilt, tilted
from otfs_link.phy.channel.taps import tap_weights

_CANDIDATES = 8
_MOST_MODES = 600  # Past these, finding a frame's modes costs more than the tilt saves.
_MOST_ENTRIES = 1 << 20  # This bounds the matrices of the frames that are tilted together.
_NOISE = 0.15  # A channel's effective energy assumes this noise, relative to a failing frame's energy.
_EVEN_SHARE = 0.1  # This part of the chance to be kept is shared evenly, which bounds what selection does to a weight.


class DeepFades:
    """This tilts the draws of one profile, for transmissions that begin at `starts_s`.

    If each path has a tap of its own, the paths are resolved: they are the modes of the energy, and one draw is enough.
    Otherwise each frame has modes of its own, and draws several `candidates`.
    """

    def __init__(
        self, profile: Profile, max_doppler_bins: float, last_tap: int, grid: Grid, starts_s: tuple[float, ...]
    ) -> None:
        taps = tap_weights(profile.delays, last_tap, grid)
        self._is_resolved = bool(np.count_nonzero(taps, axis=0).max() == 1)
        self._powers = profile.powers
        self._doppler = max_doppler_bins
        self._starts = np.array(starts_s) * grid.doppler_bin_hz  # They are counted in frames.
        self._times = len(starts_s) * time_nodes(max_doppler_bins)
        self._scattered = slice(int(profile.line_of_sight), None)
        self._by_delay = delay_factor(np.sqrt(profile.powers)[:, None] * taps)
        self._spectra = np.fft.fft(taps, 2 * (np.flatnonzero(taps.any(axis=0))[-1] + 1))
        self.is_affordable = self._is_resolved or min(len(taps), len(self._by_delay) * self._times) <= _MOST_MODES
        self.candidates = 1 if self._is_resolved else _CANDIDATES

    def frames_at_once(self, antenna_pairs: int) -> int:
        rows = max(len(self._by_delay), _CANDIDATES * antenna_pairs) * self._times
        return max(_MOST_ENTRIES // (rows * max(self._spectra.shape)), 1)

    def _by_time(self, dopplers: Array) -> Array:
        """Return the `time_factor` of all transmissions together."""
        phasors = np.exp(2j * np.pi * self._starts[:, None] * dopplers[:, None]) / math.sqrt(self._starts.size)
        by_transmission = phasors[:, :, None] * time_factor(dopplers, self._doppler)[:, None]
        return by_transmission.reshape(len(dopplers), self._times, -1)

    def tilt(
        self, gains: Array, mode_powers: Array, direct: Array, dopplers: Array, tilt: Tilt, uniforms: Array
    ) -> tuple[Array, Array]:
        """Tilt the `gains` (frames, candidates, antenna modes, paths) in place. Return each one's weight and shares.

        The antenna modes have the `mode_powers`, and in them the line of sight is `direct`.
        """
        scattered = self._scattered
        if self._is_resolved:
            own = gains[:, 0, :, scattered]
            variances = np.broadcast_to(np.outer(mode_powers, self._powers[scattered]), own.shape)
            own[...], weights, shares = tilted(own, variances, np.zeros(1), tilt, uniforms)
            return weights, shares

        by_delay = self._by_delay
        by_time = self._by_time(dopplers)
        vectors, energies = (each[:, None] for each in energy_modes(by_delay[:, scattered], by_time[..., scattered]))
        roots = np.sqrt(energies)[:, None]
        inverses = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
        amplitudes = np.sqrt(self._powers)
        plain = gains[..., scattered] / amplitudes[scattered] @ vectors.conj() * roots
        # This is the first column of R, which says how much of each path arrives with a line of sight.
        overlaps = by_delay[:, scattered].T @ by_delay[:, :1] * (adjoint(by_time[..., scattered]) @ by_time[..., :1])
        offsets = direct / amplitudes[0] * (overlaps.swapaxes(1, 2)[:, None] @ vectors.conj()) * inverses

        frames = np.repeat(np.arange(len(gains)), _CANDIDATES)
        variances = mode_powers[:, None] * energies[frames]
        flat = plain.reshape(variances.shape)
        drawn, weights, shares = tilted(flat, variances, offsets[frames, 0], tilt.of(frames), uniforms[frames])
        changes = (drawn - flat).reshape(plain.shape) * inverses
        gains[..., scattered] += changes @ vectors.swapaxes(-1, -2) * amplitudes[scattered]
        return weights, shares

    def _energies(self, gains: Array, dopplers: Array) -> tuple[Array, Array]:
        """Return each candidate's energy, (frames, candidates), and its effective energy.

        That is the energy of a flat channel of the same capacity: exp(mean log det(H^H H + noise) / layers) - noise.
        """
        spans = self._by_time(np.zeros((1, 1)))[0].real ** 2  # These are the quadrature's weights.
        phasors = self._by_time(dopplers) / np.sqrt(spans)
        responses = gains[..., None, :] * phasors[:, None, None, None] @ self._spectra
        # The powers are (frames, candidates, times, frequencies).
        powers = np.sum(responses.real**2 + responses.imag**2, axis=(2, 3))
        energies = np.sum(powers * spans, axis=2).mean(axis=2)
        layers = min(gains.shape[2:4])
        noise = _NOISE / layers * energies.mean(axis=1)[:, None, None, None]
        if layers == 1:
            logs = np.log(powers + noise)
        else:
            matrices = np.moveaxis(responses, (2, 3), (-2, -1) if layers == gains.shape[3] else (-1, -2))
            logs = np.linalg.slogdet(adjoint(matrices) @ matrices + noise[..., None, None] * np.eye(layers))[1]
        return energies, np.exp(np.sum(logs * spans, axis=2).mean(axis=2) / layers) - noise[..., 0, 0]

    def select(self, gains: Array, dopplers: Array, strengths: Array, uniforms: Array) -> tuple[Array, Array]:
        """Keep one of each frame's candidates, as if the tilt acted on their effective energy in place of their own.

        The `gains` are (frames * candidates, receive, transmit, paths). Return the indices of those that are kept, and
        factors for their weights.

        A candidate that is kept with the chance p gets the factor 1 / (K p), which leaves every mean as it is (Rubin's
        sampling-importance-resampling).
        """
        energies, effective = self._energies(gains.reshape(len(uniforms), _CANDIDATES, *gains.shape[1:]), dopplers)
        scales = energies.sum(axis=1) / np.maximum(effective.sum(axis=1), 1e-300)
        scores = strengths[:, None] * (energies - effective * scales[:, None])
        chances = np.exp(scores - scores.max(axis=1, keepdims=True))
        chances = (1 - _EVEN_SHARE) * chances / chances.sum(axis=1, keepdims=True) + _EVEN_SHARE / _CANDIDATES
        choices = np.sum(np.cumsum(chances[:, :-1], axis=1) < uniforms[:, None], axis=1)
        kept = np.arange(len(uniforms)) * _CANDIDATES + choices
        return kept, 1 / (_CANDIDATES * chances.ravel()[kept])
