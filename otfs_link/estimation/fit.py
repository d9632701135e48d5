"""From noisy coefficients to one frame's channel, under statistics that are learnt from the same frame.

The model is rich: a few echoes at any delays, each of which fades over a whole Doppler band.
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_jit.memory import Array
from otfs_link.estimation.basis import TimeBasis
from otfs_link.estimation.echoes import Echoes, learn_echoes

_UNSEEN, _WELL_SEEN = 1e-10, 0.1  # beside the best seen function of time
_BLUR_SAMPLES, _BLUR_POWER = 0.35, 1500.0
_BAND_NATS = 4.0  # that another Doppler band must gain


class Evidence(NamedTuple):
    """For y = A C + unit noise: `matched` is A^H y, (R, T, L, Q), and A^H A is `gram`, (Q, Q), on every tap."""

    matched: Array
    gram: Array


class Statistics(NamedTuple):
    echoes: Echoes
    band: int
    """An index into the basis's `bands`."""
    profile: Array
    """Orthogonal rows B, such that B^T B is the covariance of the taps that stand out of the noise."""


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


def whitened(evidence: Evidence, band: Array) -> Whitened:
    strengths, vectors = np.linalg.eigh(band.T @ evidence.gram @ band)
    unseen = np.searchsorted(strengths, _UNSEEN * strengths[-1])
    strengths, vectors = strengths[unseen:], band @ vectors[:, unseen:]
    matched = evidence.matched.reshape(-1, *evidence.matched.shape[2:])
    return Whitened(matched @ (vectors / np.sqrt(strengths)), strengths, vectors)


def _delay_profile(seen: Whitened, start: Echoes | None) -> tuple[Echoes, Array, Array]:
    """The echoes; and the taps' covariance, as its eigenvalues (rank, 1) and rows B such that it is B^T B."""
    first, taps = np.searchsorted(seen.strengths, _WELL_SEEN * seen.strengths[-1]), seen.looks.shape[1]
    unit = float(seen.strengths[first:].sum()) / (seen.strengths.size - first)
    looks = np.ascontiguousarray(seen.looks[..., first:] * math.sqrt(2)).view(float).swapaxes(1, 2).reshape(-1, taps)
    delays, powers = learn_echoes(looks, start and Echoes(start.delays, start.powers * unit))
    shapes = np.sinc(np.arange(taps) - (delays + np.array([[0], [_BLUR_SAMPLES], [-_BLUR_SAMPLES]]))[..., None])
    # Few looks cannot tell an echo from a cluster, so the strong ones get a little power on their slope as well.
    blur = min(_BLUR_POWER / len(looks) ** 2 / powers.max(initial=1), 1)
    slopes = (shapes[1] - shapes[2]) * np.sqrt(blur / 4 * powers)[:, None]
    rows = np.concatenate([shapes[0] * np.sqrt(powers)[:, None], slopes]) / math.sqrt(unit)
    eigenvalues, mixes = np.linalg.eigh(rows @ rows.T)
    return Echoes(delays, powers / unit), np.maximum(eigenvalues, 0)[:, None], mixes.T @ rows


def _likelihood(seen: Whitened, powers: Array, rows: Array) -> float:
    """In nats, up to a constant."""
    kept, along = 1 / (1 + powers * seen.strengths), rows @ seen.looks
    return float(np.sum((along.real**2 + along.imag**2) * (kept * seen.strengths) + np.log(kept)))


def _best_band(evidence: Evidence, bands: list[Array], start: int, now: float, *profile: Array) -> int:
    """The highest Doppler is only a bound. Narrow the band, or widen it again, while the frame gets more likely."""
    best, highest = start, now + _BAND_NATS
    for others in range(start + 1, len(bands)), range(start - 1, -1, -1):
        for other in others:
            if (likelihood := _likelihood(whitened(evidence, bands[other]), *profile)) > highest:
                best, highest = other, likelihood
            elif likelihood < highest - _BAND_NATS:
                break
    return best


def fit_rich(evidence: Evidence, basis: TimeBasis, start: Statistics | None) -> Fit:
    """LMMSE: a Wiener gain for each eigenvector of the taps' covariance and each function of time."""
    band = start.band if start else 0
    seen = whitened(evidence, basis.bands[band])
    echoes, powers, rows = _delay_profile(seen, start.echoes if start else None)
    if band or seen.strengths.size > 2:  # two looks in time say too little of the Doppler
        last, band = band, _best_band(evidence, basis.bands, band, _likelihood(seen, powers, rows), powers, rows)
        if band != last:
            seen = whitened(evidence, basis.bands[band])
            echoes, powers, rows = _delay_profile(seen, echoes)
    kept, mixes = 1 / (1 + powers * seen.strengths), basis.bands[band]
    coefficients = rows.T @ (kept * np.sqrt(seen.strengths) * (rows @ seen.looks)) @ seen.vectors.T
    covariance = powers.sum() * mixes @ mixes.T - (seen.vectors * (powers * (1 - kept)).sum(axis=0)) @ seen.vectors.T
    freedom = kept.size - float(kept.sum()) + echoes.delays.size / 2 / len(seen.looks)
    statistics = Statistics(echoes, band, rows[kept[:, -1] < 0.5])
    return Fit(coefficients.reshape(evidence.matched.shape), covariance, freedom, statistics)
