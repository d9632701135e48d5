"""The check-node rules of the LDPC decoder, in the integers that every device computes.

Min-star has messages of 8 bits, in steps of 1/8, or of 1/4 where many LLRs are saturated. The min-sum rules, whose
curves 8 bits would move, have 16 bits in steps of 1/32. Sum-product is the floating-point reference.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from codes import LLR_STEPS
from codes.ldpc import LdpcCode
from otfs_jit import Array

CheckRule = Literal["min-star", "min-sum", "offset-min-sum", "normalised-min-sum", "sum-product"]

BYTE_LIMIT = 121  # Min-star's LLRs are clipped here, so that the largest message of 8 bits outweighs them.
WORD_LIMIT = 1000  # Min-sum's messages end here, which is low enough that no sum of them overflows.
CERTAIN = 1e4  # This is sum-product's LLR of a bit that is known.
LEAST_ODDS = 1e-26  # So a message of sum-product is at most 60.
FIRST_TERMINATION_TEST = 4  # From this iteration on, every second one tests for early termination.


class Bounds(NamedTuple):
    """The constants of `will_not_converge` for one code."""

    margin: float
    termination_threshold: float
    overconfident: float


class Rule(NamedTuple):
    """The parameters of a check-node rule. A rule that overrates its messages needs a lower termination threshold."""

    message_type: type[np.int8 | np.int16]  # Messages of 8 bits mean min-star.
    termination_threshold: float  # It scales the soft syndrome's agreement below which decoding stops.
    offset: int = 0  # A min-sum check sends x - offset - (x >> shift).
    shift: int = 15

    @property
    def is_min_star(self) -> bool:
        return self.message_type is np.int8

    def termination_bounds(self, code: LdpcCode) -> Bounds:
        checks = code.layers * code.lifting
        return Bounds(
            # The checks of a short code agree more or less by chance, and those of a low rate agree late.
            margin=4 / math.sqrt(checks) + 70 / checks,
            termination_threshold=self.termination_threshold * min(1, 2 * code.info_bits / code.length),
            # Where true LLRs leave a codeword stuck, its messages are under 1 on average.
            overconfident=1.2 * checks * LLR_STEPS * (1 if self.is_min_star else 4),
        )


RULES = {
    "min-star": Rule(np.int8, termination_threshold=1.0),
    "min-sum": Rule(np.int16, termination_threshold=0.6),
    "offset-min-sum": Rule(np.int16, termination_threshold=0.8, offset=13),
    "normalised-min-sum": Rule(np.int16, termination_threshold=0.65, shift=2),
}


def _box_plus(x: Array, y: Array, coarse: Array, rounding: int) -> Array:
    """The sum-product rule on two magnitudes, with max(0, 5/8 - d/4) for its correction log(1 + e^-d)."""
    small = np.minimum(x, y)
    correction = np.maximum(22 - 10 * coarse - np.abs(x - y), 0) >> 2
    return np.maximum(small - correction, small + rounding >> 1)


def message_sizes(inputs: Array, rule: Rule, coarse: Array) -> tuple[Array, Array]:
    """The magnitudes of the messages for `inputs` (codewords, edges, checks), and that of a check's usual one.

    A check sends its least reliable bit one magnitude, and all others another. Min-star (Jones, Valles, Smith and
    Villasenor, 2003) finds them from the three smallest inputs. It rounds one down and one up, which leaves no bias.
    """
    sizes = np.abs(inputs.clip(-128, 127) if rule.is_min_star else inputs)
    ordered = np.sort(
        np.pad(sizes, [(0, 0), (0, 1), (0, 0)], constant_values=128 if rule.is_min_star else WORD_LIMIT), 1
    )
    least, second, third = ordered[:, :1], ordered[:, 1:2], ordered[:, 2:3]
    if rule.is_min_star:
        to_least = _box_plus(second, third, coarse, 0)
        to_others = _box_plus(least, to_least, coarse, 1)
    else:
        both = (np.minimum(size, WORD_LIMIT) for size in (second, least))
        to_least, to_others = (np.maximum(size - (size >> rule.shift) - rule.offset, 0) for size in both)
    return np.where(sizes == least, to_least, to_others), to_others


def sum_product_sizes(inputs: Array) -> Array:
    """The same for the exact rule, 2 atanh(product of the other bits' tanh(|L| / 2)), by way of the odds e^-|L|."""
    odds = np.exp(-np.abs(inputs))
    others = np.zeros_like(odds)
    for step in range(1, inputs.shape[1]):
        next_odds = np.roll(odds, step, axis=1)
        others = (others + next_odds) / (1 + others * next_odds)
    return -np.log(np.maximum(others, LEAST_ODDS))


def least_agreement(bounds: Any, iteration: int, most: int) -> Any:
    """This is fitted to lie under the trajectories of the codewords of rate 1/2 that min-star solves."""
    return min(0.05 * iteration, 0.6 - 0.025 * (most - iteration)) * bounds.termination_threshold


def will_not_converge(signed: Any, unsigned: Any, is_overconfident: Any, margin: Any, least: Any) -> Any:
    """Say whether the soft syndrome is too poor for a codeword to converge in the iterations that are left.

        agreement = `signed` sum of the checks' messages / `unsigned` sum of their magnitudes

    It is 0 where checks hold only by chance, and 1 where all hold. Erased checks have no weight. A codeword with
    overconfident LLRs does not converge steadily, and may be solved at any time.
    """
    return (signed + margin * unsigned) * (1 + is_overconfident) < least * unsigned
