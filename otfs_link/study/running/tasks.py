"""The work that is sent to workers."""

import functools
import threading
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import threadpoolctl

from otfs_jit.compiler import compute_clock
from otfs_jit.rehearsal import allow_rehearsal
from otfs_link.channel.models.tilt import Tilt
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import RECORD, Trial
from otfs_link.receivers.base import Receiver
from otfs_link.settings import Settings
from otfs_link.study.running.replay import replayed
from otfs_link.study.running.tilt import tune_tilt
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.probe import Probe

Job = list[tuple[Scenario, Receiver]]
_MOST_PROBE_FRAMES = 5


class Tuning(NamedTuple):
    curve: int
    snr_db: float

    def run(self, job: Job) -> Tilt:
        return tune_tilt(*job[self.curve], self.snr_db)


class Batch(NamedTuple):
    """Frames `first` to `stop` - 1 of points that share a scenario and a tilt. A point is a curve and an SNR."""

    points: list[tuple[int, float]]
    first: int
    stop: int
    tilt: Tilt

    @property
    def curve(self) -> int:
        return self.points[0][0]

    def run(self, job: Job) -> list[Chunk]:
        scenario, receiver = job[self.curve]
        frames = np.arange(self.first, self.stop)
        records = np.zeros((len(self.points), frames.size), RECORD)
        seconds = np.zeros(len(self.points))
        for part in scenario.chain(receiver).batches(frames.size):
            clock = compute_clock()
            trial = Trial(scenario, frames[part], self.tilt)
            for place, (curve, snr_db) in enumerate(self.points):
                records[place, part] = trial.run(job[curve][1], snr_db)
                before = clock
                clock = compute_clock()
                seconds[place] += clock - before
        return [Chunk.of(self.first, float(spent), own) for spent, own in zip(seconds, records, strict=True)]


class Probing(NamedTuple):
    """A frame at the higher of two SNRs. At the lower, frames until one fails, which runs a whole receiver."""

    curve: int
    snrs_db: list[float]
    is_tilted: bool

    def run(self, job: Job) -> Probe:
        low_db, high_db = self.snrs_db
        tilt = Tilt(float(self.is_tilted))
        frames = [replayed(*job[self.curve], high_db, tilt, 0)]
        while not frames[-1].frame_error and len(frames) < _MOST_PROBE_FRAMES:
            frames.append(replayed(*job[self.curve], low_db, tilt, len(frames)))
        return Probe.of(self.snrs_db, frames)


Task = Batch | Tuning | Probing


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def _is_self_contained(part: Any) -> bool:
    """Whether a part of a study runs neither a user's code nor TensorFlow, which must never be rehearsed."""
    if isinstance(part, Settings):
        ours = type(part).__module__.startswith("otfs_link.") and getattr(part, "backend", None) != "sionna"
        return ours and all(_is_self_contained(value) for _, value in part)
    return all(map(_is_self_contained, part)) if isinstance(part, tuple | list) else not callable(part)


class Worker:
    """Runs tasks in one thread. It holds the buffers of a few scenarios at a time, however long the sweep."""

    _MOST_SCENARIOS = 8

    def __init__(self, job: Job, *, remote: bool = False) -> None:
        self._job = job
        self._remote = remote
        self._may_rehearse = _is_self_contained([(each.channel, each.tables, receiver) for each, receiver in job])
        self._recent: list[Scenario] = []

    def __call__(self, task: Task) -> Any:
        scenario = self._job[task.curve][0]
        self._recent = [scenario, *(other for other in self._recent if other is not scenario)]
        if len(self._recent) > self._MOST_SCENARIOS:
            self._recent.pop().release()
        # The matrices are small, and the other cores have their own workers.
        with _thread_pools().limit(limits=1, user_api="blas"), allow_rehearsal(self._may_rehearse, always=self._remote):
            return task.run(self._job)


_this_thread = threading.local()


def run_remote(token: str, pickled_job: bytes, task: Task) -> Any:
    """A decoder's buffers cannot be shared, so each thread unpickles the job for itself, once."""
    if getattr(_this_thread, "token", None) != token:
        _this_thread.worker = Worker(cloudpickle.loads(pickled_job), remote=True)
        _this_thread.token = token
    return _this_thread.worker(task)
