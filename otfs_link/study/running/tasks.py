"""The work that is sent to workers."""

import functools
import operator
import threading
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import threadpoolctl

from otfs_jit import Array, current_device, running_on
from otfs_jit.buffers import tune_heap
from otfs_jit.compiler import compute_clock
from otfs_link.link.assembly import perfect_csi_for
from otfs_link.link.counting import RECORD
from otfs_link.link.devices import in_batches
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import Trial, TrialPoint
from otfs_link.ops.devices import open_device
from otfs_link.phy.channel.models.tilt import Tilt
from otfs_link.phy.receivers.base import Receiver
from otfs_link.study.running.replay import replayed
from otfs_link.study.running.tilt import tune_tilt
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.probe import Probe

Job = list[tuple[Scenario, Receiver]]
"""The scenario and the receiver of each curve. A worker gets it once, and a task names a curve by its index."""
_MOST_PROBE_FRAMES = 5


class Tuning(NamedTuple):
    """The search for one point's tilt."""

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
        """Return a chunk for each point. Each step's time is split equally among the points that use its result."""
        scenario = job[self.curve][0]
        points = [TrialPoint(scenario.chain(job[curve][1]), snr, row) for row, (curve, snr) in enumerate(self.points)]
        # What is computed on first use must fall to the same point, however the study lists its receivers.
        points.sort(key=operator.attrgetter("chain.estimator.name", "chain.receiver.kind", "chain.receiver.name"))
        seconds = np.zeros(len(points))
        clock = compute_clock()

        def charge(users: list[TrialPoint]) -> None:
            nonlocal clock
            if device := current_device():
                device.synchronise()
            before, clock = clock, compute_clock()
            for point in users:
                seconds[point.row] += (clock - before) / len(users)

        frames = np.arange(self.first, self.stop)
        records = np.zeros((len(points), frames.size), RECORD)

        def simulate(part: slice) -> None:
            trial = Trial(scenario, frames[part], self.tilt)
            charge(points)
            records[:, part] = trial.run_points(points, charge)

        in_batches(scenario.chain(job[self.curve][1]), frames.size, simulate)
        return [Chunk.of(self.first, float(spent), own) for spent, own in zip(seconds, records, strict=True)]


class Probing(NamedTuple):
    """A curve's probe: one frame at the higher of two SNRs, and then frames at the lower until one fails.

    A frame that fails runs through the whole receiver.
    """

    curve: int
    snrs_db: list[float]
    is_tilted: bool

    def run(self, job: Job) -> Probe:
        low_db, high_db = self.snrs_db
        tilt = Tilt(float(self.is_tilted))
        frames = [replayed(*job[self.curve], high_db, tilt, 0)]
        while not frames[-1].frame_error and len(frames) < _MOST_PROBE_FRAMES:
            frames.append(replayed(*job[self.curve], low_db, tilt, len(frames)))
        return Probe.of(self.snrs_db, frames, job[self.curve][0].device)


class TrueChannel(NamedTuple):
    """The records that these frames, with the same pilots, data and noise, give a receiver that knows the channel."""

    curve: int
    snr_db: float
    frames: Array
    tilt: Tilt

    def run(self, job: Job) -> Array:
        scenario, receiver = job[self.curve]
        chain = scenario.chain(receiver)
        chain = replace(chain, estimator=perfect_csi_for(receiver, chain.transmitter, chain.radios, chain.dopplers))

        def simulate(part: slice) -> Array:
            return Trial(scenario, self.frames[part], self.tilt).run_chain(chain, self.snr_db)

        return np.concatenate(in_batches(chain, self.frames.size, simulate))


Task = Batch | Tuning | Probing | TrueChannel


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


class Worker:
    """A worker runs tasks in one thread. It holds the buffers of a few scenarios at a time, however long the sweep."""

    _MOST_SCENARIOS = 8

    def __init__(self, job: Job) -> None:
        tune_heap()
        self._job = job
        self._recent: list[Scenario] = []

    def __call__(self, task: Task) -> Any:
        scenario = self._job[task.curve][0]
        self._recent = [scenario, *(other for other in self._recent if other is not scenario)]
        if len(self._recent) > self._MOST_SCENARIOS:
            self._recent.pop().release()
        # The matrices are small, and the other cores have their own workers.
        with _thread_pools().limit(limits=1, user_api="blas"), running_on(open_device(scenario.device)):
            return task.run(self._job)


_this_thread = threading.local()


def run_remote(token: str, pickled_job: bytes, task: Task) -> Any:
    """Run a task on a worker. A decoder's buffers cannot be shared, so each thread unpickles the job once."""
    if getattr(_this_thread, "token", None) != token:
        _this_thread.worker = Worker(cloudpickle.loads(pickled_job))
        _this_thread.token = token
    return _this_thread.worker(task)
