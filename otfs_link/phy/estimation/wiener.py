"""The taps' covariance that multipath components imply, and the Wiener filter under it.

Along an eigenvector of power p, a basis function that is observed with the strength s gets the gain p s / (1 + p s).
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, kernel, load, round_up, store
from otfs_link.phy.estimation.delay_profile import Components, dot, fill_sinc

_BLUR_SAMPLES = 0.35
_BLUR_POWER = 1500.0
_FAINT = 1e-4  # relative to the noise
_ORTHOGONAL = 1e-8  # a squared cosine; the rotation that meets it leaves far less
_MOST_SWEEPS = 20


class Profile(NamedTuple):
    """The taps' covariance is B^T B for the orthogonal `rows` B, whose energies are `powers`. Rows end in padding."""

    rows: Array
    powers: Array


@kernel
def _orthogonalise(rows: Array, powers: Array) -> None:
    """Jacobi's one-sided method: rotations of two rows leave B^T B as it is."""
    width = rows.shape[1]
    for _ in range(_MOST_SWEEPS):
        rotated = False
        for i in range(len(rows)):
            powers[i] = dot(rows, i, rows, i)
            for j in range(i):
                cross = dot(rows, i, rows, j) if min(powers[i], powers[j]) > _FAINT else 0.0
                if abs(cross) > 0 and cross * cross > _ORTHOGONAL**2 * powers[i] * powers[j]:
                    rotated |= cross * cross > _ORTHOGONAL * powers[i] * powers[j]
                    half = (powers[j] - powers[i]) / 2
                    tangent = cross / (half + math.copysign(math.sqrt(half * half + cross * cross), half))
                    cosine = 1 / math.sqrt(1 + tangent * tangent)
                    powers[i] = powers[i] - tangent * cross
                    powers[j] = powers[j] + tangent * cross
                    for at in range(0, width, LANES):
                        x = load(rows, i * width + at) * cosine
                        y = load(rows, j * width + at) * cosine
                        store(rows, i * width + at, x - y * tangent)
                        store(rows, j * width + at, y + x * tangent)
        if not rotated:
            return


@kernel
def _fill_profile(
    delays: Array, component_powers: Array, blur: float, unit: float, taps: int, rows: Array, powers: Array
) -> int:
    count = delays.size
    strongest = blur
    kept = 0
    for i in range(count):
        strongest = max(strongest, component_powers[i])
    for i in range(count):
        shape = rows[i]
        slope = rows[count + i]
        size = math.sqrt(component_powers[i])
        fill_sinc(delays[i] + _BLUR_SAMPLES, taps, slope)
        fill_sinc(delays[i] - _BLUR_SAMPLES, taps, shape)
        for l in range(taps):
            slope[l] = (slope[l] - shape[l]) * (size * math.sqrt(blur / strongest) / 2)
        fill_sinc(delays[i], taps, shape)
        for l in range(taps):
            shape[l] *= size
    _orthogonalise(rows, powers)
    for i in range(2 * count):
        if powers[i] > _FAINT:
            powers[kept] = powers[i] / unit
            for l in range(taps):
                rows[kept, l] = rows[i, l] / math.sqrt(unit)
            kept += 1
    return kept


def profile_of(components: Components, observations: int, taps: int, unit: float) -> Profile:
    """The components' powers are beside the noise, and the profile's in a `unit` of that.

    Few `observations` cannot tell a component from a cluster, so strong ones get a little power on their slope too.
    """
    rows = np.empty((2 * components.delays.size, round_up(taps)))
    powers = np.empty(2 * components.delays.size)
    kept = _fill_profile(*components, _BLUR_POWER / observations**2, unit, taps, rows, powers)
    return Profile(rows[:kept], powers[:kept])


class Smoothed(NamedTuple):
    values: Array
    """The estimate of w, as `observations`."""
    explained: Array
    """For each function: the power, summed over the taps, that its observations take from the error."""
    freedom: float
    likelihood: float
    """In nats, up to a constant."""


@kernel
def _filter(
    rows: Array, powers: Array, observations: Array, strengths: Array, out: Array, explained: Array
) -> tuple[float, float]:
    """`observations` and `out` have a row for each pair, function and real or imaginary part."""
    width = rows.shape[1]
    freedom = 0.0
    likelihood = 0.0
    for q in range(strengths.size):
        for i in range(powers.size):
            kept = 1 / (1 + powers[i] * strengths[q])
            freedom = freedom + 1 - kept
            explained[q] = explained[q] + powers[i] * (1 - kept)
            likelihood += math.log(kept) * (len(observations) // (2 * strengths.size))
            for first in range(2 * q, len(observations), 2 * strengths.size):
                for observation in range(first, first + 2):
                    along = dot(rows, i, observations, observation)
                    likelihood += along * along * kept * strengths[q]
                    along *= kept * math.sqrt(strengths[q])
                    for at in range(0, width, LANES):
                        store(
                            out,
                            observation * width + at,
                            load(out, observation * width + at) + load(rows, i * width + at) * along,
                        )
    return freedom, likelihood


def wiener(profile: Profile, observations: Array, strengths: Array) -> Smoothed:
    """For observations = w sqrt(strengths) + unit noise, (pairs, L, functions), where w follows the profile."""
    pairs, taps, size = observations.shape
    width = profile.rows.shape[1]
    parts = np.zeros((2, pairs, 2 * size, width))
    explained = np.zeros(size)
    parts[0, ..., :taps] = observations.view(float).swapaxes(1, 2)
    given, found = parts.reshape(2, -1, width)
    freedom, likelihood = _filter(*profile, given, strengths, found, explained)
    return Smoothed(parts[1, ..., :taps].swapaxes(1, 2).copy().view(complex), explained, freedom, likelihood)
