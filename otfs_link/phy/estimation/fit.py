"""The LMMSE estimate of one frame's coefficients, under statistics that are learnt from the same frame.

    C = (A^H A / noise + P^-1)^-1 A^H y / noise

The prior covariance P is a Kronecker product: a delay profile of a few multipath components at any delays, times a
Doppler band over which each fades. Both maximise the likelihood of y (empirical Bayes).
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.phy.estimation.delay_profile import Components, learn_components
from otfs_link.phy.estimation.wiener import NO_PROFILE, Profile, log_likelihood, profile_of, wiener

# These two are strengths, as shares of that of the best observed function.
_UNOBSERVED = 1e-10
_WELL_OBSERVED = 0.1

_MISSED_SIGMAS = 4.0
_BAND_NATS = 4.0  # Another Doppler band must gain so much likelihood.


class Gram:
    """A^H A on each tap, (Q, Q), beside the Doppler `bands` of the basis. All frames share that of the pilots."""

    def __init__(self, matrix: Array, bands: list[Array]) -> None:
        self.matrix = matrix
        self.bands = bands
        self._modes: dict[int, tuple[Array, Array]] = {}

    def modes(self, band: int) -> tuple[Array, Array]:
        """The ascending strengths and the coefficients of a band's functions that are observed independently."""
        if band not in self._modes:
            strengths, vectors = np.linalg.eigh(self.bands[band].T @ self.matrix @ self.bands[band])
            first = bisect.bisect_left(strengths, _UNOBSERVED * strengths[-1])
            self._modes[band] = strengths[first:], self.bands[band] @ vectors[:, first:]
        return self._modes[band]


class NormalEquations(NamedTuple):
    """For y = A C + white noise of the variance `noise`, `matched` is A^H y, (R, T, L, Q)."""

    matched: Array
    gram: Gram
    noise: float

    def whitened(self, band: int) -> tuple[Array, Array]:
        """The same as observations = w sqrt(strengths) + unit noise, (pairs, L, functions), and those strengths.

        The coefficients are w times the band's `modes`, and w is white over the functions.
        """
        strengths, vectors = self.gram.modes(band)
        by_pair = self.matched.reshape(-1, *self.matched.shape[2:])
        return by_pair @ (vectors / np.sqrt(strengths * self.noise)), strengths / self.noise


class Fit(NamedTuple):
    coefficients: Array
    """They are (R, T, L, Q)."""
    covariance: Array
    """That of the coefficients' errors, (Q, Q), summed over the taps of one antenna pair."""
    freedom: float = 0.0
    """The fit's effective degrees of freedom, for one antenna pair."""
    profile: Profile = NO_PROFILE
    band: int = 0
    """An index into the basis's `bands`."""
    is_sparse: bool = False


def energy(values: Array) -> float:
    return float(np.vdot(values, values).real)


def _is_missed(residual: Array) -> bool:
    """Whether a filter's `residual` of one function's observations is more than noise would be."""
    return energy(residual) > residual.size + _MISSED_SIGMAS * math.sqrt(residual.size)


def _learn_profile(observations: Array, strengths: Array, profile: Profile) -> tuple[Profile, Array, Array]:
    """Improve a delay profile by the well observed functions, and by each weaker one that it then misses.

    Return it with what its `wiener` filter gives.

    In a slow channel the weaker one is the slope, where the mean has faded. What is left of it would pass for noise.
    """
    taps = observations.shape[1]
    well_observed = bisect.bisect(strengths, _WELL_OBSERVED * strengths[-1])
    for first in range(well_observed, -1, -1):
        strength = sum(strengths[first:].tolist()) / (strengths.size - first)
        real_parts = (observations.view(float)[..., 2 * first :] * math.sqrt(2)).swapaxes(1, 2).reshape(-1, taps)
        delays, powers = profile.components
        components = learn_components(real_parts, Components(delays, powers * strength))
        profile = profile_of(components, len(real_parts), taps, strength)
        filtered, gains = wiener(profile, observations, strengths)
        if first < well_observed and _is_missed(observations[..., first] - filtered[..., first]):
            # What a weak function shows stands for more power, unless it leaked in.
            profile = profile_of(components, len(real_parts), taps, math.sqrt(strength * strengths[first]))
            filtered, gains = wiener(profile, observations, strengths)
        if not first or not _is_missed(observations[..., first - 1] - filtered[..., first - 1]):
            break
    return profile, filtered, gains


def _best_band(equations: NormalEquations, profile: Profile, start: int) -> int:
    """Narrow the `start` band, or widen it again, while the frame gets more likely."""
    best = start
    highest = log_likelihood(profile, *equations.whitened(start)) + _BAND_NATS
    for others in range(start + 1, len(equations.gram.bands)), range(start - 1, -1, -1):
        for other in others:
            likelihood = log_likelihood(profile, *equations.whitened(other))
            if likelihood > highest:
                best, highest = other, likelihood
            elif likelihood < highest - _BAND_NATS:
                break
    return best


def lmmse_fit(equations: NormalEquations, start: Fit | None, usual_band: int = 0) -> Fit:
    """The LMMSE fit, whose statistics are learnt onwards from those of an earlier fit, the `start`.

    The highest Doppler is only a bound. Without a `start` the fit takes the `usual_band`, until the frame shows
    another. The delays are then learnt in the widest band, since a narrow one hides the paths that would show it to
    be too narrow.
    """
    first_band = start.band if start else 0
    observations, strengths = equations.whitened(first_band)
    profile, filtered, gains = _learn_profile(observations, strengths, start.profile if start else NO_PROFILE)
    band = start.band if start else usual_band
    if band or strengths.size > 2:  # Two observations in time say too little of the Doppler.
        band = _best_band(equations, profile, band)
    if band != first_band:
        observations, strengths = equations.whitened(band)
        profile, filtered, gains = _learn_profile(observations, strengths, profile)
    vectors = equations.gram.modes(band)[1]
    coefficients = (filtered @ (vectors / np.sqrt(strengths)).T).reshape(equations.matched.shape)
    mixes = equations.gram.bands[band]
    covariance = profile.powers.sum() * mixes @ mixes.T - (vectors * (profile.powers @ gains)) @ vectors.T
    freedom = gains.sum() + profile.components.delays.size / 2 / len(observations)
    return Fit(coefficients, covariance, freedom, profile, band)
