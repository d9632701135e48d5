"""Delays as taps: the sinc interpolation of fractional delays."""

import warnings

import numpy as np

from otfs_jit.memory import Array
from otfs_link.errors import StudyWarning

NOTICEABLE_CUT = 0.02


def tap_weights(delays: Array, last_tap: int) -> Array:
    """sinc(l - delay) for l = 0 to `last_tap`, as (paths, taps). A whole delay has exactly one tap."""
    offsets = np.arange(last_tap + 1) - delays[:, None]
    return np.where(offsets == np.rint(offsets), offsets == 0, np.sinc(offsets))


def cut_share(delays: Array, powers: Array, last_tap: int) -> float:
    """The share of the paths' power that their sinc tails carry outside taps 0 to `last_tap`."""
    kept = np.square(tap_weights(delays, last_tap)).sum(axis=1)
    return float(powers @ (1 - kept) / powers.sum()) if powers.any() else 0.0


def warn_of_cut(share: float, last_tap: int) -> None:
    if share > NOTICEABLE_CUT:
        message = (
            f"the sinc tails of fractional delays are cut outside taps 0 to {last_tap}, which loses "
            f"{share:.0%} of the channel's energy; add a few samples to every delay, or lengthen the guard"
        )
        warnings.warn(message, StudyWarning, stacklevel=3)
