"""Tunes the importance sampler's tilt for one point."""

import functools
import math

import numpy as np

from otfs_jit import Array
from otfs_link.link.devices import in_batches
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import Trial
from otfs_link.phy.channel.models.tilt import PLAIN, STEPS, Tilt
from otfs_link.phy.receivers.base import Receiver
from otfs_link.study.statistics.weights import failure_tail

_FRAMES = 128
_MOST_FRAMES = 1024
_FIRST_FRAME = 1 << 48  # It lies beyond every counted frame, so the tilt is independent of them.
_FAILURE_GOAL = 0.6
_MOST_LEVEL = 60.0
_LEAST_EXPONENT = 0.7  # Where the failures' tail has an exponent near 0.5, plain frames are as precise as tilted ones.


def _staircase(scenario: Scenario, receiver: Receiver, snr_db: float) -> Array:
    """Search for the level, log(1 + t), at which 60 % of the strongest tilt's frames fail, and return the later levels.

    This is Robbins and Monro's stochastic approximation, whose step shrinks with each reversal, as in Kesten's rule.
    """
    level = 0.0
    reversals = 0
    failed_before = False
    levels = []
    for step in range(_FRAMES):
        levels.append(level)
        trial = Trial(scenario, np.array([_FIRST_FRAME + step]), Tilt(math.expm1(level), np.eye(STEPS)[-1:]))
        failed = bool(trial.run(receiver, snr_db)["frame_error"][0])
        reversals += failed != failed_before
        failed_before = failed
        level += (_FAILURE_GOAL - failed) * 2 / (1 + reversals / 4)
        level = min(max(level, 0.0), _MOST_LEVEL)
    return np.array(levels[_FRAMES // 2 :])


def tune_tilt(scenario: Scenario, receiver: Receiver, snr_db: float) -> Tilt:
    """Choose a point's tilt, which is none where failures are common or come from something other than deep fades.

    Frames that take every step of the mixture equally often show whether that is so.
    """
    levels = _staircase(scenario, receiver, snr_db)
    if levels.min() == 0 or levels.max() == _MOST_LEVEL:
        return PLAIN
    even = Tilt(math.expm1(levels.mean()), np.full((_FRAMES, STEPS), 1 / STEPS))

    def simulate(first: int, part: slice) -> Array:
        return Trial(scenario, first + np.arange(_FRAMES)[part], even.of(part)).run(receiver, snr_db)

    parts = []
    for first in range(_FRAMES, _MOST_FRAMES, _FRAMES):
        parts += in_batches(scenario.chain(receiver), _FRAMES, functools.partial(simulate, _FIRST_FRAME + first))
        outcomes = np.concatenate(parts)
        tail = failure_tail(outcomes["weight"], outcomes["frame_error"] > 0)
        if abs(tail.exponent - _LEAST_EXPONENT) > 2 * tail.deviation:
            break
    errors = outcomes["weight"] * outcomes["frame_error"]
    return Tilt(even.strength) if tail.exponent > _LEAST_EXPONENT and errors @ errors < errors.sum() else PLAIN
