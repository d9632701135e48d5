"""The LMMSE estimate of one frame's coefficients, under statistics that are learnt from the same frame.

    C = (A^H A + P^-1)^-1 A^H y

The prior covariance P is a Kronecker product: a delay profile of a few multipath components at any delays, times a
Doppler band over which each fades. Both maximise the likelihood of y (empirical Bayes).
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.delay_profile import Components, learn_components
from otfs_link.phy.estimation.wiener import Profile, Smoothed, profile_of, wiener

_UNOBSERVED = 1e-10  # relative to the best observed basis function
_WELL_OBSERVED = 0.1
_MISSED_SIGMAS = 4.0
_BAND_NATS = 4.0  # that another Doppler band must gain


class NormalEquations(NamedTuple):
    """For y = A C + unit noise: `matched` is A^H y, (R, T, L, Q), and A^H A is `gram`, (Q, Q), on every tap."""

    matched: Array
    gram: Array
    modes: tuple[Array, Array] | None = None
    """Those of `gram` in the widest band, where they are known beforehand."""


class Statistics(NamedTuple):
    components: Components
    band: int
    """An index into the basis's `bands`."""
    profile: Profile


class Fit(NamedTuple):
    coefficients: Array  # (R, T, L, Q)
    covariance: Array
    """(Q, Q): of the coefficients' errors, summed over the taps of one antenna pair."""
    freedom: float
    """The fit's effective degrees of freedom, for one antenna pair."""
    statistics: Statistics
    is_sparse: bool = False


class Whitened(NamedTuple):
    """For C = w `vectors`^T with white w: observations = w sqrt(`strengths`) + unit noise, (pairs, L, functions)."""

    observations: Array
    strengths: Array
    vectors: Array


def modes(gram: Array, band: Array) -> tuple[Array, Array]:
    """`Whitened`'s strengths, ascending, and its vectors."""
    strengths, vectors = np.linalg.eigh(band.T @ gram @ band)
    unobserved = np.searchsorted(strengths, _UNOBSERVED * strengths[-1])
    return strengths[unobserved:], band @ vectors[:, unobserved:]


def whitened(equations: NormalEquations, basis: BasisExpansion, band: int) -> Whitened:
    strengths, vectors = (None if band else equations.modes) or modes(equations.gram, basis.bands[band])
    matched = equations.matched.reshape(-1, *equations.matched.shape[2:])
    return Whitened(matched @ (vectors / np.sqrt(strengths)), strengths, vectors)


def _learnt_from(white: Whitened, first: int, start: Components | None) -> tuple[Components, Profile, Smoothed]:
    """The delay profile that the functions from the `first` on show, and all functions filtered with it."""
    strengths = white.strengths[first:].tolist()
    taps = white.observations.shape[1]
    unit = sum(strengths) / len(strengths)
    observations = (white.observations.view(float)[..., 2 * first :] * math.sqrt(2)).swapaxes(1, 2).reshape(-1, taps)
    components = learn_components(observations, start and Components(start.delays, start.powers * unit))
    profile = profile_of(components, len(observations), taps, unit)
    found = wiener(profile, white.observations, white.strengths)
    if strengths[0] < _WELL_OBSERVED * strengths[-1] and _is_missed(white, found, first):
        unit = math.sqrt(unit * strengths[0])  # what a weak function shows stands for more power, unless it leaked in
        profile = profile_of(components, len(observations), taps, unit)
        found = wiener(profile, white.observations, white.strengths)
    return Components(components.delays, components.powers / unit), profile, found


def _is_missed(white: Whitened, found: Smoothed, function: int) -> bool:
    """Whether the fit leaves more of it than noise would."""
    left = white.observations[..., function] - found.values[..., function] * math.sqrt(white.strengths[function])
    return bool(np.vdot(left, left).real > left.size + _MISSED_SIGMAS * math.sqrt(left.size))


def _learnt(white: Whitened, start: Components | None) -> tuple[Components, Profile, Smoothed]:
    """From the well observed functions, and from the weaker ones that their profile misses.

    In a slow channel that is the slope, where the mean has faded. What is left of it would pass for noise.
    """
    first = bisect.bisect(white.strengths, _WELL_OBSERVED * white.strengths[-1])
    components, profile, found = _learnt_from(white, first, start)
    while first and _is_missed(white, found, first - 1):
        first -= 1
        components, profile, found = _learnt_from(white, first, components)
    return components, profile, found


def _best_band(equations: NormalEquations, basis: BasisExpansion, start: int, now: float, profile: Profile) -> int:
    """The highest Doppler is only a bound. Narrow the band, or widen it again, while the frame gets more likely."""
    best = start
    highest = now + _BAND_NATS
    for others in range(start + 1, len(basis.bands)), range(start - 1, -1, -1):
        for other in others:
            if (likelihood := wiener(profile, *whitened(equations, basis, other)[:2]).likelihood) > highest:
                best = other
                highest = likelihood
            elif likelihood < highest - _BAND_NATS:
                break
    return best


def fit_rich(equations: NormalEquations, basis: BasisExpansion, start: Statistics | None, band: int = 0) -> Fit:
    """LMMSE: a Wiener gain for each eigenvector of the taps' covariance and each basis function.

    Without a `start` it takes this `band`, until the frame shows another. The delays are then learnt in the widest
    band, since a narrow one hides the paths that would show it to be too narrow.
    """
    band = start.band if start else band
    first = band if start else 0
    white = whitened(equations, basis, first)
    components, profile, found = _learnt(white, start.components if start else None)
    if band or white.strengths.size > 2:  # two observations in time say too little of the Doppler
        now = found if band == first else wiener(profile, *whitened(equations, basis, band)[:2])
        band = _best_band(equations, basis, band, now.likelihood, profile)
        if band != first:
            white = whitened(equations, basis, band)
            components, profile, found = _learnt(white, components)
    mixes = basis.bands[band]
    coefficients = (found.values @ white.vectors.T).reshape(equations.matched.shape)
    covariance = profile.powers.sum() * mixes @ mixes.T - (white.vectors * found.explained) @ white.vectors.T
    freedom = found.freedom + components.delays.size / 2 / len(white.observations)
    return Fit(coefficients, covariance, freedom, Statistics(components, band, profile))
