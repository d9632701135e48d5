"""From noisy coefficients to one frame's channel, under statistics that are learnt from the same frame.

The model is rich: a few echoes at any delays, each of which fades over a whole Doppler band.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from otfs_jit.memory import Array
from otfs_link.estimation.basis import TimeBasis
from otfs_link.estimation.delay_profile import Echoes, learn_echoes
from otfs_link.estimation.wiener import Profile, profile_of, wiener

_UNSEEN, _WELL_SEEN = 1e-10, 0.1  # beside the best seen function of time
_BAND_NATS = 4.0  # that another Doppler band must gain


class Evidence(NamedTuple):
    """For y = A C + unit noise: `matched` is A^H y, (R, T, L, Q), and A^H A is `gram`, (Q, Q), on every tap."""

    matched: Array
    gram: Array
    modes: tuple[Array, Array] | None = None
    """Those of `gram` in the widest band, where they are known beforehand."""


class Statistics(NamedTuple):
    echoes: Echoes
    band: int
    """An index into the basis's `bands`."""
    profile: Profile


class Fit(NamedTuple):
    coefficients: Array  # (R, T, L, Q)
    covariance: Array
    """(Q, Q): of the coefficients' errors, summed over the taps of one antenna pair."""
    freedom: float
    """The complex parameters that were in effect fitted, for one antenna pair."""
    statistics: Statistics
    is_sparse: bool = False


class Whitened(NamedTuple):
    """For C = w `vectors`^T with white w: looks = w sqrt(`strengths`) + unit noise, (pairs, L, functions)."""

    looks: Array
    strengths: Array
    vectors: Array


def modes(gram: Array, band: Array) -> tuple[Array, Array]:
    """`Whitened`'s strengths, ascending, and its vectors."""
    strengths, vectors = np.linalg.eigh(band.T @ gram @ band)
    unseen = np.searchsorted(strengths, _UNSEEN * strengths[-1])
    return strengths[unseen:], band @ vectors[:, unseen:]


def whitened(evidence: Evidence, basis: TimeBasis, band: int) -> Whitened:
    strengths, vectors = (None if band else evidence.modes) or modes(evidence.gram, basis.bands[band])
    matched = evidence.matched.reshape(-1, *evidence.matched.shape[2:])
    return Whitened(matched @ (vectors / np.sqrt(strengths)), strengths, vectors)


def _delay_profile(seen: Whitened, start: Echoes | None) -> tuple[Echoes, Profile]:
    strengths, taps = seen.strengths.tolist(), seen.looks.shape[1]
    first = bisect.bisect(strengths, _WELL_SEEN * strengths[-1])
    unit = sum(strengths[first:]) / (len(strengths) - first)
    looks = (seen.looks.view(float)[..., 2 * first :] * math.sqrt(2)).swapaxes(1, 2).reshape(-1, taps)
    echoes = learn_echoes(looks, start and Echoes(start.delays, start.powers * unit))
    return Echoes(echoes.delays, echoes.powers / unit), profile_of(echoes, len(looks), taps, unit)


def _best_band(evidence: Evidence, basis: TimeBasis, start: int, now: float, profile: Profile) -> int:
    """The highest Doppler is only a bound. Narrow the band, or widen it again, while the frame gets more likely."""
    best, highest = start, now + _BAND_NATS
    for others in range(start + 1, len(basis.bands)), range(start - 1, -1, -1):
        for other in others:
            if (likelihood := wiener(profile, *whitened(evidence, basis, other)[:2]).likelihood) > highest:
                best, highest = other, likelihood
            elif likelihood < highest - _BAND_NATS:
                break
    return best


def fit_rich(evidence: Evidence, basis: TimeBasis, start: Statistics | None) -> Fit:
    """LMMSE: a Wiener gain for each eigenvector of the taps' covariance and each function of time."""
    band = start.band if start else 0
    seen = whitened(evidence, basis, band)
    echoes, profile = _delay_profile(seen, start.echoes if start else None)
    found = wiener(profile, seen.looks, seen.strengths)
    if band or seen.strengths.size > 2:  # two looks in time say too little of the Doppler
        last, band = band, _best_band(evidence, basis, band, found.likelihood, profile)
        if band != last:
            seen = whitened(evidence, basis, band)
            echoes, profile = _delay_profile(seen, echoes)
            found = wiener(profile, seen.looks, seen.strengths)
    mixes, coefficients = basis.bands[band], (found.values @ seen.vectors.T).reshape(evidence.matched.shape)
    covariance = profile.powers.sum() * mixes @ mixes.T - (seen.vectors * found.explained) @ seen.vectors.T
    freedom = found.freedom + echoes.delays.size / 2 / len(seen.looks)
    return Fit(coefficients, covariance, freedom, Statistics(echoes, band, profile))
