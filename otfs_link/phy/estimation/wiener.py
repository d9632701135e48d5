"""The taps' covariance that multipath components imply, and the Wiener filter under it.

Along an eigenvector of power p, a basis function that is observed with the strength s gets the gain p s / (1 + p s).
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import Array, kernel
from otfs_link.phy.estimation.delay_profile import NO_COMPONENTS, Components, fill_sinc

_BLUR_SAMPLES = 0.35  # A component's slope is the difference of two sincs that lie so far to either side of it.
_BLUR_POWER = 1500.0  # Over the squared number of observations, it bounds the SNR of a slope.
_FAINT = 1e-4  # An eigenvector with less than this share of the noise's power is left out.


class Profile(NamedTuple):
    """The taps' covariance under these `components` is B^T B. The orthogonal `rows` of B have these `powers`."""

    components: Components
    rows: Array
    powers: Array


NO_PROFILE = Profile(NO_COMPONENTS, np.empty((0, 0)), np.empty(0))


@kernel
def _fill_shapes(delays: Array, powers: Array, blur: float, sincs: Array, slopes: Array) -> None:
    """Fill in each component's sinc and slope, times their amplitudes. No slope has more power than `blur`."""
    strongest = blur
    for power in powers:
        strongest = max(strongest, power)
    for i in range(delays.size):
        slope_amplitude = math.sqrt(powers[i] * blur / strongest) / 2
        fill_sinc(slopes[i], delays[i] + _BLUR_SAMPLES, slope_amplitude)
        fill_sinc(sincs[i], delays[i] - _BLUR_SAMPLES, slope_amplitude)
        for l in range(slopes.shape[1]):
            slopes[i, l] -= sincs[i, l]
        fill_sinc(sincs[i], delays[i], math.sqrt(powers[i]))


def profile_of(components: Components, observations: int, taps: int, strength: float) -> Profile:
    """The profile of `components` whose powers are SNRs at this `strength`. Its own powers are those at strength 1.

    Few `observations` cannot tell a component from a cluster, so strong ones get a little power on their slope too.
    """
    components = Components(components.delays, components.powers / strength)
    count = components.delays.size
    shapes = np.empty((2 * count, taps))
    _fill_shapes(*components, _BLUR_POWER / observations**2 / strength, shapes[:count], shapes[count:])
    powers, mixes, _ = scipy.linalg.lapack.dsyev(shapes @ shapes.T)  # It is quicker to call than `eigh`.
    first = bisect.bisect(powers, _FAINT / strength)
    return Profile(components, mixes.T[first:] @ shapes, powers[first:])


def wiener(profile: Profile, observations: Array, strengths: Array) -> tuple[Array, Array]:
    """The estimate of the `observations` without their noise, and the gain of each row of B and each function.

    The observations are w sqrt(`strengths`) + unit noise, (pairs, L, functions), where w follows the profile.
    """
    powers = profile.powers[:, None]
    weights = strengths / (1 + powers * strengths)
    return profile.rows.T @ (weights * (profile.rows @ observations)), powers * weights


def log_likelihood(profile: Profile, observations: Array, strengths: Array) -> float:
    """The log-likelihood of such `observations` in nats, up to a constant."""
    variances = 1 + profile.powers[:, None] * strengths
    along = profile.rows @ observations
    return np.vdot(along, along * (strengths / variances)).real - len(observations) * np.log(variances).sum()
