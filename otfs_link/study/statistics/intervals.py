"""95 % intervals of an error rate. Arguments may be arrays."""

from typing import Any

import numpy as np
import scipy  # scipy.special loads on first use, after the workers have started

from otfs_link.channel.models.fading import MOST_WEIGHT

TAIL = 0.025


def binomial_interval(errors: Any, frames: Any) -> tuple[Any, Any]:
    """Clopper and Pearson's."""
    low = scipy.special.betaincinv(np.maximum(errors, 1), frames - errors + 1, TAIL)
    high = scipy.special.betaincinv(errors + 1, np.maximum(frames - errors, 1), 1 - TAIL)
    return np.where(errors > 0, low, 0.0), np.where(errors < frames, high, 1.0)


def weighted_interval(total: Any, squares: Any, frames: Any) -> tuple[Any, Any]:
    """From the sum and the sum of squares of the failed frames' weights.

    It is the binomial interval of the plain sample that would have the same mean and variance (Korn and
    Graubard). With no error at all, it allows for failures of the highest weight that a draw can have.
    """
    failed = (total > 0) & (squares > 0)
    total, squares = np.where(failed, total, 1.0), np.where(failed, squares, 1.0)
    rate = np.minimum(total / frames, 1.0)
    spread = np.maximum(squares - total**2 / frames, 0)
    certain = (spread <= 1e-12 * squares) | (rate == 1)
    equivalent = np.where(certain, frames, rate * (1 - rate) * frames**2 / np.where(certain, 1.0, spread))
    errors = rate * equivalent
    low = scipy.special.betaincinv(errors, equivalent - errors + 1, TAIL)
    high = scipy.special.betaincinv(errors + 1, np.maximum(equivalent - errors, 1e-9), 1 - TAIL)
    unseen = np.minimum(MOST_WEIGHT * binomial_interval(0, frames)[1], 1.0)
    return np.where(failed, low, 0.0), np.where(failed, high, unseen)
