"""The coordinator hands out batches and counts their frames in order, so no result depends on the workers."""

import statistics
from collections import defaultdict

from otfs_link.base.version import simulation_digest
from otfs_link.errors import RunError
from otfs_link.link.scenario import Scenario
from otfs_link.phy.channel.models.tilt import PLAIN
from otfs_link.phy.coding.own_code import Code
from otfs_link.study.running.executors import Executor, completed
from otfs_link.study.running.tasks import Batch, Task, Tuning
from otfs_link.study.statistics.points import Point
from otfs_link.study.statistics.tally import Tally
from otfs_link.study.storage.curves import Runnable
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.store import Store

_BATCH_SECONDS = 0.25
_SECONDS_PER_WORKER = 0.02  # Batches grow with the cluster, so that about 50 a second come back.
_CALLS_PER_BATCH = 8  # A GPU or a user's decoder may take as long for one frame as for a hundred.
_MOST_BATCH_POINTS = 64
_MOST_BATCH_RECORDS = 1 << 18
_LONG_FRAME_SECONDS = 2.0
_DEVIATIONS = 1.5  # The time left allows a point's count of errors so many standard deviations either way.
_MARGIN = 1.2  # The points that have not begun may differ from the others by this factor.


def _is_open(point: Point) -> bool:
    return not point.tally.finished and not point.skipped


def _has_known_cost(tally: Tally) -> bool:
    """A first frame pays for setting up, which only a long frame hides."""
    return tally.frames > (0 if tally.finished or tally.seconds > _LONG_FRAME_SECONDS else 1)


def _likely_seconds(tally: Tally) -> list[float]:
    """Return the least and the most compute time that a point is likely to take in all."""
    ends = (tally.frames if tally.finished else tally.expected_frames(sign * _DEVIATIONS) for sign in (-1, 1))
    return [frames * tally.seconds / tally.frames for frames in ends]


class Coordinator:
    """It batches the open points that share a scenario, and stores what comes back."""

    def __init__(self, runnables: list[Runnable], points: list[Point], store: Store) -> None:
        self._runnables = runnables
        self._store = store
        self._points = {(point.curve_index, point.tally.snr_db): point for point in points}
        self._open: dict[Scenario, list[Point]] = defaultdict(list)
        for point in filter(_is_open, points):
            self._open[runnables[point.curve_index].scenario].append(point)
        self._costs: dict[Point, float] = {}  # The seconds of a point's frame size its next batch.
        self._quickest: dict[
            Point, float
        ] = {}  # With a GPU or a user's code, these are the seconds of the quickest batch.
        self._workers = 1
        # Each point is expected to stop at its target. No batch goes beyond the highest of its points' targets.
        self._targets = {point: point.tally.expected_frames() for point in self.open_points}

    @property
    def open_points(self) -> list[Point]:
        """The points that still need frames. The progress thread reads this too, so it works on a copy."""
        return [point for points in list(self._open.values()) for point in points]

    def share_done(self, points: int) -> float:
        """Return the share of a study's `points` that is done. An open point counts by its expected frames."""
        return 1 - sum(1 - point.tally.frames / self._targets[point] for point in self.open_points) / points

    def seconds_left(self) -> tuple[float, float] | None:
        """Estimate the least and the most time left, or return None before the first frames.

        A point that has not begun is assumed to take the mean time of those that have.
        """
        begun = [point for point in self._costs.copy() if _has_known_cost(point.tally)]
        if not begun:
            return None
        # After one batch, a point has too few errors to bound it. The mean does that, where it applies.
        begun = [p for p in begun if p.below or p.tally.finished or p.tally.seconds > _BATCH_SECONDS] or begun
        totals = {point: _likely_seconds(point.tally) for point in begun}
        least, most = (statistics.fmean(ends) for ends in zip(*totals.values(), strict=True))
        frame_seconds = statistics.fmean(point.tally.seconds / point.tally.frames for point in begun)
        low = high = 0.0
        for point in self.open_points:
            tally = point.tally
            # A point that waits for a lower SNR may be skipped, or need all its frames.
            guess = (0, frame_seconds * tally.stop.max_frames) if point.below else (least / _MARGIN, most * _MARGIN)
            shortest, longest = totals.get(point, guess)
            low += max(shortest - tally.seconds, 0)
            high += max(longest - tally.seconds, 0)
        return low / self._workers, high / self._workers

    def _next_task(self, workers: int) -> Task | None:
        """Return the next task of the first scenario that has one. A point's tilt is tuned before its first batch."""
        self._workers = workers
        for points in self._open.values():
            ready = [p for p in points if p.issued < self._targets[p] and (p.below is None or p.below.tally.finished)]
            for point in ready:
                if point.tilt is None and not point.tuning:
                    point.tuning = True
                    return Tuning(point.curve_index, point.tally.snr_db)
            if tuned := [point for point in ready if point.tilt is not None]:
                return self._batch(tuned, workers)
        return None

    def _batch(self, ready: list[Point], workers: int) -> Batch:
        """Batch the points with the fewest frames. The batch ends where they catch up with other points."""
        lead = min(ready, key=lambda point: point.issued)
        first = lead.issued
        alike = [point for point in ready if point.tilt == lead.tilt]
        members = [point for point in alike if point.issued == first][:_MOST_BATCH_POINTS]
        members.sort(key=lambda point: point.tally.snr_db)
        frames = 1
        target = max(self._targets[point] for point in members)
        if all(point in self._costs for point in members):
            calls = sum(self._quickest.get(point, 0) for point in members)
            seconds = max(_BATCH_SECONDS, _SECONDS_PER_WORKER * workers, _CALLS_PER_BATCH * calls)
            frames = min(int(seconds / sum(self._costs[p] for p in members)), _MOST_BATCH_RECORDS // len(members))
            # Near the end, smaller batches keep every worker busy.
            frames = min(frames, max(frames // 4, (target - first) // workers))
            # A point that is about to end does not run for a whole batch.
            frames = min(frames, max(frames // 8, min(self._targets[point] for point in members) - first))
        limits = [point.tally.stop.max_frames for point in members]
        ahead = [point.issued for point in alike if point.issued > first]
        stop = min(first + max(frames, 1), target, *limits, *ahead)
        for point in members:
            point.issued = stop
        return Batch([(point.curve_index, point.tally.snr_db) for point in members], first, stop, lead.tilt or PLAIN)

    def _count(self, point: Point, chunk: Chunk, frames: int) -> None:
        """Count and store a chunk, as soon as all the frames before it have been counted."""
        tally = point.tally
        scenario = self._runnables[point.curve_index].scenario
        cost = max(chunk.seconds / frames, 1e-7)
        # A first batch pays for setting up; the estimate must be quick to forget it.
        self._costs[point] = min(cost * 2, (self._costs.get(point, cost) + cost) / 2)
        if isinstance(scenario.tables.code, Code) or scenario.device != "cpu":
            self._quickest[point] = min(self._quickest.get(point, chunk.seconds), chunk.seconds)
        point.early[chunk.first] = chunk
        while not tally.finished and (following := point.early.pop(tally.frames, None)):
            tally.add(following)
            self._store.add_chunk(tally.curve, tally.snr_db, following)
        self._targets[point] = tally.expected_frames()
        if tally.finished:  # The point is dropped, and so are the higher SNRs that it lets the study skip.
            point.early.clear()
            self._open[scenario] = list(filter(_is_open, self._open[scenario]))
            if not self._open[scenario]:
                del self._open[scenario]

    def _collect(self, batch: Batch, chunks: list[Chunk]) -> None:
        if chunks[0].code != simulation_digest():
            raise RunError("otfs-link's files have changed since it was imported; start Python anew, and run again")
        for key, chunk in zip(batch.points, chunks, strict=True):
            if not self._points[key].tally.finished:
                self._count(self._points[key], chunk, batch.stop - batch.first)

    def run(self, executor: Executor) -> None:
        """Simulate until every point is finished or skipped."""
        for task, result in completed(lambda: self._next_task(executor.workers()), executor):
            if isinstance(task, Batch):
                self._collect(task, result)
            elif isinstance(task, Tuning):
                self._points[task.curve, task.snr_db].tilt = result
                self._store.add_tilt(self._runnables[task.curve].curve, task.snr_db, result)
            self._store.commit_if_due()
            if not self._open:
                break
