"""Tunes the importance sampler's tilt for one point."""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.channel.models.tilt import PLAIN, Tilt
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import Trial
from otfs_link.receivers.base import Receiver
from otfs_link.study.statistics.weights import failure_tail

_FRAMES = 128
_MOST_FRAMES = 1024
_FIRST_FRAME = 1 << 48  # beyond every counted frame, so the tilt is independent of them
_FAILURE_GOAL = 0.45
_MOST_LEVEL = 60.0
_SHARP_EXPONENT = 4
_GENTLER = 0.68


def _staircase(scenario: Scenario, receiver: Receiver, snr_db: float) -> tuple[Array, Array]:
    """Search for the level, log(1 + t), at which about half of the frames fail. The later levels and outcomes."""
    level = 0.0
    reversals = 0
    failed_before = False
    levels = []
    outcomes = []
    for step in range(_FRAMES):
        levels.append(level)
        outcomes.append(Trial(scenario, np.array([_FIRST_FRAME + step]), Tilt(math.expm1(level))).run(receiver, snr_db))
        failed = bool(outcomes[-1]["frame_error"][0])
        reversals += failed != failed_before
        failed_before = failed
        level += (_FAILURE_GOAL - failed) * 2 / (1 + reversals / 4)
        level = min(max(level, 0.0), _MOST_LEVEL)
    return np.array(levels[_FRAMES // 2 :]), np.concatenate(outcomes[_FRAMES // 2 :])


def tune_tilt(scenario: Scenario, receiver: Receiver, snr_db: float) -> Tilt:
    """Plain draws are better where failures are common, or come from something other than deep fades."""
    levels, outcomes = _staircase(scenario, receiver, snr_db)
    errors = outcomes["weight"] * outcomes["frame_error"]
    if levels.min() == 0 or errors @ errors > errors.sum() or not errors.any():
        return PLAIN
    tilt = Tilt(math.expm1(levels.mean()))
    tail = failure_tail(outcomes["weight"], outcomes["frame_error"] > 0)
    for first in range(_FRAMES, _MOST_FRAMES, _FRAMES):
        if abs(tail.exponent - 1) > 2 * tail.deviation:
            break
        frames = _FIRST_FRAME + first + np.arange(_FRAMES)
        batches = scenario.chain(receiver).batches(frames.size)
        more = [Trial(scenario, frames[part], tilt).run(receiver, snr_db) for part in batches]
        outcomes = np.concatenate([outcomes, *more])
        tail = failure_tail(outcomes["weight"], outcomes["frame_error"] > 0)
    if tail.exponent <= 1:
        return PLAIN
    # Where energy alone does not decide, the failures that weigh most have more of it than those found.
    return tilt if tail.exponent > _SHARP_EXPONENT else Tilt(_GENTLER * tilt.strength)
