"""Non-uniform QAM: the levels with which Gray-labelled PAM reaches a rate at the least SNR, in BICM capacity.

    C = sum over the bits b of I(b; y) = mean over levels x and bits of the integral of p(y|x) log2 p(y|b(x)) / p(y)

(Caire, Taricco and Biglieri, 1998). Both axes get the same levels, as in ATSC 3.0's one-dimensional constellations.
"""

import functools

import numpy as np

from otfs_jit import Array
from otfs_link.phy.modulation.points import gray_labels, odd_levels

_CODE_MARGIN = 0.04  # A real code needs so much more capacity than its rate, for each coded bit.
_RATES = 0.06, 0.97  # beyond these the best levels hardly change
_LEAST_GAIN_DB = 0.07  # A smaller gain in capacity may not survive a real code.
_STEP = 0.25  # of the integral, in deviations of the noise
_TAIL = 7.0
# The best levels may merge. Kept a little apart, every bit gets through at a high SNR.
_LEAST_GAP = 0.05  # of uniform levels' gap at the same capacity


def bicm_capacity(levels: Array) -> tuple[float, Array]:
    """Return the BICM capacity in bits, and its gradient, for descending `levels` in real noise of unit variance."""
    bits = levels.size.bit_length() - 1
    offsets = np.arange(levels.min() - _TAIL, levels.max() + _TAIL, _STEP) - levels[:, None]
    masses = np.exp(-(offsets**2) / 2) * (_STEP / np.sqrt(2 * np.pi) / levels.size) + 1e-300
    information = np.zeros_like(masses)
    for is_one in (gray_labels(bits) >> np.arange(bits)[:, None] & 1).astype(bool):
        for own in is_one, ~is_one:
            information[own] += np.log2(2 * masses[own].sum(axis=0) / masses.sum(axis=0))
    return float((masses * information).sum()), (masses * offsets * information).sum(axis=1)


def scaled_to(levels: Array, capacity: float) -> Array:
    """Scale the levels so that they carry `capacity` bits. Their mean square is then the SNR that they need."""
    from scipy import optimize

    widest = 20 / np.abs(np.diff(levels)).min()
    scale = 1 / np.abs(levels).max()
    while scale < widest and bicm_capacity(levels * scale)[0] < capacity:
        scale *= 2
    return levels * optimize.brentq(lambda each: bicm_capacity(levels * each)[0] - capacity, 0, scale)


def best_levels(bits: int, rate: float) -> Array:
    """Return one axis's levels that reach `rate` at the least SNR. They descend, and have a mean square of 1/2."""
    from scipy import optimize

    uniform = scaled_to(odd_levels(bits), rate * bits)
    gap = uniform[0] - uniform[1]
    half = uniform.size // 2
    # From the gaps, in units of uniform ones and outermost first, to the levels. The last gap spans zero.
    upper = np.triu(np.ones((half, half))) * np.r_[np.ones(half - 1), 0.5] * gap
    to_levels = np.vstack([upper, -upper[::-1]])
    energy = to_levels.T @ to_levels / (uniform @ uniform)
    constraint = {
        "type": "eq",
        "fun": lambda gaps: bicm_capacity(to_levels @ gaps)[0] - rate * bits,
        "jac": lambda gaps: bicm_capacity(to_levels @ gaps)[1] @ to_levels,
    }
    found = optimize.minimize(
        lambda gaps: (gaps @ energy @ gaps, 2 * energy @ gaps), np.ones(half), jac=True, method="SLSQP",
        bounds=[(_LEAST_GAP, half)] * half, constraints=constraint, options={"maxiter": 1000, "ftol": 1e-11},
    )  # fmt: skip
    levels = to_levels @ found.x.round(3)  # so that every processor finds the same
    return levels / np.sqrt(2 * np.mean(levels**2))


@functools.cache
def _levels_for(bits: int, rate: float) -> Array | None:
    levels = best_levels(bits, rate)
    ours, uniform = (np.square(scaled_to(each, rate * bits)).sum() for each in (levels, odd_levels(bits)))
    return levels if 10 * np.log10(uniform / ours) > _LEAST_GAIN_DB else None


def levels_for_code(bits: int, code_rate: float) -> Array | None:
    """Return the `best_levels` for a code of this rate, or None if uniform levels are about as good."""
    return _levels_for(bits, round(min(max(code_rate + _CODE_MARGIN, _RATES[0]), _RATES[1]), 2))
