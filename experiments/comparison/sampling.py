"""Counts one point's frames, plainly or with a tilt that all contenders share.

A study tunes a tilt for each point. With one for all they meet the same deep fades, which pairs them as plain frames
do, and spares the tuning.
"""

import hashlib
import itertools
import math
import pickle
import warnings

import numpy as np
import scipy

import otfs_link as ol
from experiments.common import STORES
from otfs_link.ops.streams import FrameStreams
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.report.files import replacing
from otfs_link.study.running.tasks import Batch
from otfs_link.study.statistics.points import Point
from otfs_link.study.statistics.tally import Tally
from otfs_link.study.statistics.weights import LEAST_ERRORS, failure_tail
from otfs_link.study.storage.curves import Runnable, curves_of

_BATCH = 50
_DRAWS = 200
_DEEPEST_SHARE = 0.25
_LEVEL_STEP = 7.0  # of log(1 + t)


def runnable_of(study: ol.Study) -> Runnable:
    with warnings.catch_warnings(action="ignore", category=ol.StudyWarning):
        (runnable,) = curves_of(study)
    return runnable


def tilt_for(study: ol.Study, fer: float) -> Tilt:
    """With which a quarter of the draws are fades so deep that plain draws give them with the chance `fer`."""
    if not study.channel.fades:
        return PLAIN
    scenario = runnable_of(study).scenario
    streams = FrameStreams(study.seed + 1, np.arange(_DRAWS), 0)

    def excess(level: float) -> float:
        weights = np.sort(scenario.draw_channels(streams, Tilt(math.expm1(level))).weights)
        chance = weights[: round(_DEEPEST_SHARE * _DRAWS)].sum() / _DRAWS
        return math.log1p(chance / fer) - math.log(2)  # finite where the weights underflow

    high = next(level for level in itertools.count(_LEVEL_STEP, _LEVEL_STEP) if excess(level) < 0)
    return Tilt(round(math.expm1(scipy.optimize.brentq(excess, high - _LEVEL_STEP, high, xtol=0.03)), 1))


def _counted(study: ol.Study, tilt: Tilt) -> Point:
    curve, scenario, receiver = runnable_of(study)
    tally = Tally(curve, *curve.snrs_db)
    chunks = []
    while not tally.finished:
        batch = Batch([(0, tally.snr_db)], tally.frames, min(tally.frames + _BATCH, study.stop.max_frames), tilt)
        chunks += batch.run([(scenario, receiver)])
        tally.add(chunks[-1])
    return Point(0, tally, tilt, None, chunks)


def simulate(study: ol.Study, ebn0_db: float, tilt: Tilt = PLAIN) -> Point:
    """Each point is kept, so that the comparison resumes. Delete them to measure changed code."""
    study = study.vary({"ebn0_db": ebn0_db})
    file = STORES / "comparison" / hashlib.sha256(repr((study, tilt.strength)).encode()).hexdigest()[:24]
    if not file.exists():
        point = _counted(study, tilt)
        file.parent.mkdir(parents=True, exist_ok=True)
        with replacing(file) as draft:
            draft.write_bytes(pickle.dumps(point))
    return pickle.loads(file.read_bytes())


def _fails_in_fades(point: Point) -> bool:
    """The test of a study's own tuning: the chance of failure must fall faster than the weight grows."""
    if point.tally.frame_errors < LEAST_ERRORS:
        return True
    records = point.counted_frames()
    return failure_tail(records["weight"], records["frame_error"] > 0).exponent > 1


def trusted(study: ol.Study, ebn0_db: float, tilt: Tilt) -> Point:
    """From `stop.min_frames` tilted frames, or from plain ones where their weights give no rate."""
    if tilt.strength:
        point = simulate(study.vary({"stop.max_frames": study.stop.min_frames}), ebn0_db, tilt)
        if point.is_trusted and _fails_in_fades(point):
            return point
    return simulate(study, ebn0_db)
