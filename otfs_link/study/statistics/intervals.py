"""The 95 % intervals of an error rate. The arguments of those for a FER may be arrays."""

import numpy as np
import scipy  # Its module `special` loads on first use, after the workers have started.

from otfs_jit import Array
from otfs_link.phy.channel.models.tilt import MOST_WEIGHT

TAIL = 0.025

Numbers = float | Array
Interval = tuple[Numbers, Numbers]


def binomial_interval(errors: Numbers, trials: Numbers) -> Interval:
    """Compute Clopper and Pearson's interval for k errors in n trials, neither of which need be whole.

    Its ends are the quantile 0.025 of Beta(k, n - k + 1) and the quantile 0.975 of Beta(k + 1, n - k).
    """
    low = scipy.special.betaincinv(np.where(errors > 0, errors, 1), trials - errors + 1, TAIL)
    high = scipy.special.betaincinv(errors + 1, np.where(errors < trials, trials - errors, 1), 1 - TAIL)
    return np.where(errors > 0, low, 0.0), np.where(errors < trials, high, 1.0)


def _equivalent_trials(total: Numbers, squares: Numbers, frames: Numbers) -> Array:
    """Return the size of the plain binomial sample that would have the same mean and variance."""
    rate = np.minimum(total / frames, 1.0)
    spread = np.maximum(squares - total**2 / frames, 0)
    certain = (spread <= 1e-12 * squares) | (rate == 1)
    return np.where(certain, frames, rate * (1 - rate) * frames**2 / np.where(certain, 1.0, spread))


def weighted_interval(total: Numbers, squares: Numbers, frames: Numbers, unseen: Numbers = 0.0) -> Interval:
    """Compute the interval of a FER, from the sum and the sum of squares of the failed frames' weights.

    It is the binomial interval of the plain sample that would have the same mean and variance (Korn and
    Graubard). Its upper end allows for one more failure, of the weight `unseen` (Fay and Feuer). With no error at
    all, it allows for failures of the highest weight that a draw can have.
    """
    failed = (total > 0) & (squares > 0)
    total = np.where(failed, total, 1.0)
    squares = np.where(failed, squares, 1.0)
    trials = _equivalent_trials(total, squares, frames)
    low, high = binomial_interval(np.minimum(total / frames, 1.0) * trials, trials)
    trials = _equivalent_trials(total + unseen, squares + unseen**2, frames)
    errors = (total + unseen) / frames * trials
    high = np.maximum(high, scipy.special.betaincinv(errors, np.maximum(trials - errors, 1e-9), 1 - TAIL))
    without_errors = np.minimum(MOST_WEIGHT * binomial_interval(0, frames)[1], 1.0)
    return np.where(failed, low, 0.0), np.where(failed, high, without_errors)


def burst_interval(total: float, squares: float, frames: int, most_trials: float) -> Interval:
    """Compute the interval of a BER, from the sum and the sum of squares of the frames' shares of wrong bits.

    A few frames hold most of the errors, so their variance is itself uncertain. Korn and Graubard's factor allows
    for that, with the degrees of freedom of the equal bursts that would say as much.
    """
    trials = min(float(_equivalent_trials(total, squares, frames)), most_trials)
    freedom = max(total**2 / squares - 1, 1)
    factor = (scipy.special.ndtri(TAIL) / scipy.special.stdtrit(freedom, TAIL)) ** 2
    # A share of a frame never varies more than a whole frame's failure does.
    trials = max(trials * factor, min(trials, frames))
    return binomial_interval(min(total / frames, 1.0) * trials, trials)


def ratio_interval(share: float, total: float, residual_squares: float) -> Interval:
    """Compute the interval of share = sum x / sum y, with 0 < share < 1, from sum y and the sum of (x - share y)^2."""
    variance = share * (1 - share)
    # Where every block needs as many transmissions, the sample shows no spread: allow for one that differs.
    # Near a share of 0 or 1, the binomial interval already does.
    trials = variance * total**2 / (max(residual_squares, 0) + (4 * variance) ** 2)
    return binomial_interval(share * trials, trials)
