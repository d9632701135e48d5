"""Tunes the importance sampler's tilt for one point."""

import math

import numpy as np

from otfs_link.link.receiver import Receiver
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import Trial

_FRAMES = 128
_FIRST_FRAME = 1 << 48  # beyond every counted frame, so the tilt is independent of them
_FAILURE_GOAL = 0.45
_MOST_LEVEL = 60.0


def tune_tilt(scenario: Scenario, receiver: Receiver, snr_db: float) -> float:
    """A staircase search, on log(1 + tilt), for the tilt at which about half of the frames fail."""
    level, reversals, failed_before, steps = 0.0, 0, False, []
    for step in range(_FRAMES):
        (outcome,) = Trial(scenario, np.array([_FIRST_FRAME + step]), math.expm1(level)).run(receiver, snr_db)
        failed = bool(outcome["frame_error"])
        steps.append((level, outcome["weight"] * failed))
        reversals += failed != failed_before
        level += (_FAILURE_GOAL - failed) * 2 / (1 + reversals / 4)
        level, failed_before = min(max(level, 0.0), _MOST_LEVEL), failed
    levels, weights = np.array(steps[_FRAMES // 2 :]).T
    # Plain draws are better where failures are common, or come from something other than deep fades.
    return 0.0 if levels.min() == 0 or weights @ weights > weights.sum() else math.expm1(levels.mean())
