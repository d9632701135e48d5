"""How far the weights of importance sampling can be trusted.

A tilt draws few frames of a heavy weight w. That is sound if such frames hardly ever fail. So the chance of failure is
fitted by logistic regression on log w, and in its tail it falls as w^-b. With b below 1, heavier frames hold more
and more of the rate, and a sample misses most of it while it looks precise. Failures then come from something other
than a deep fade: a floor, one weak subcarrier, or layers that the antennas cannot tell apart.
"""

from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.phy.channel.models.tilt import MOST_WEIGHT
from otfs_link.study.statistics.intervals import Numbers

_RIDGE = 0.02  # It keeps b finite where the weight alone decides which frames fail.
_SOUND_SHARE = 0.1
LEAST_ERRORS = 30  # Fewer weights than this do not show their own spread.


class Tail(NamedTuple):
    """The fitted `exponent` b, its standard error `deviation`, and each frame's fitted chance of failure."""

    exponent: float
    deviation: float
    chances: Array


def failure_tail(weights: Array, failed: Array) -> Tail:
    """Fit logit P(failure) = a - b log w, by maximum likelihood with a small ridge penalty."""
    logs = np.log(np.maximum(weights, 1e-300))
    scale = logs.std() or 1.0
    design = np.column_stack([np.ones(logs.size), (np.median(logs) - logs) / scale])

    def cost(fit: Array) -> tuple[float, Array]:
        odds = design @ fit
        gradient = design.T @ (scipy.special.expit(odds) - failed) + _RIDGE * fit
        return np.sum(np.logaddexp(0, odds) - failed * odds) + _RIDGE / 2 * fit @ fit, gradient

    fit = scipy.optimize.minimize(cost, np.zeros(2), jac=True).x
    chances = scipy.special.expit(design @ fit)
    information = design.T * (chances * (1 - chances)) @ design + _RIDGE * np.eye(2)
    return Tail(fit[1] / scale, np.sqrt(np.linalg.inv(information)[1, 1]) / scale, chances)


def unseen_weight(total: Numbers, heaviest: Numbers, least_factor: Numbers) -> Numbers:
    """Return the weight of a failure that a sample may have missed, as a multiple of the heaviest that it has.

    The larger that one's share of the total, the further the tail goes on beyond it (Chatterjee and Diaconis, "The
    sample size required in importance sampling"). So the factor is the square of that share in tenths, or
    `least_factor` if that is more.
    """
    factor = np.maximum((heaviest / np.maximum(_SOUND_SHARE * total, 1e-300)) ** 2, least_factor)
    return np.minimum(factor * heaviest, np.maximum(heaviest, MOST_WEIGHT))


def hides_failures(weights: Array, failed: Array) -> bool:
    """Whether frames heavier than any that failed would, by the fit, add more than half of the rate again."""
    if not (heavier := weights > weights[failed].max()).any():
        return False
    return bool(failure_tail(weights, failed).chances[heavier] @ weights[heavier] > weights[failed].sum() / 2)
