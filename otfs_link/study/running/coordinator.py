"""The coordinator hands out batches and counts their frames in order, so no result depends on the workers."""

import statistics
from collections import defaultdict

from otfs_link.base.version import simulation_digest
from otfs_link.errors import RunError
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.phy.coding.own_code import Code
from otfs_link.study.running.executors import Executor, completed
from otfs_link.study.running.tasks import Batch, Task, Tuning
from otfs_link.study.statistics.points import Point
from otfs_link.study.statistics.tally import Tally
from otfs_link.study.storage.curves import Runnable
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.store import Store

_BATCH_SECONDS = 0.25
_SECONDS_PER_WORKER = 0.02  # batches grow with the cluster, so that about 50 a second come back
_CALLS_PER_BATCH = 8  # a user's decoder may take as long for one word as for a hundred, so its batches last longer
_MOST_BATCH_POINTS = 64
_MOST_BATCH_RECORDS = 1 << 18
_LONG_FRAME_SECONDS = 2.0
_DEVIATIONS = 1.5  # of a point's count of errors, either way
_MARGIN = 1.2  # by which the points that have not begun may differ from the others


def _has_known_cost(tally: Tally) -> bool:
    """A first frame pays for setting up, which only a long frame hides."""
    return tally.frames > (0 if tally.finished or tally.seconds > _LONG_FRAME_SECONDS else 1)


def _likely_seconds(tally: Tally) -> list[float]:
    """The least and the most compute time that a point is likely to take in all."""
    ends = (tally.frames if tally.finished else tally.expected_frames(sign * _DEVIATIONS) for sign in (-1, 1))
    return [frames * tally.seconds / tally.frames for frames in ends]


class Coordinator:
    def __init__(self, runnables: list[Runnable], points: list[Point], store: Store) -> None:
        self._store = store
        self._has_own_code = [isinstance(each.scenario.tables.code, Code) for each in runnables]
        self._quickest: dict[Point, float] = {}  # the seconds of its quickest batch, where the code is a user's
        self._open: dict[int, list[Point]] = defaultdict(list)  # by scenario
        self._scenarios = [id(runnable.scenario) for runnable in runnables]  # by curve
        for point in points:
            if not point.tally.finished and not point.skipped:
                self._open[self._scenarios[point.curve_index]].append(point)
        self._costs: dict[Point, float] = {}  # the seconds of a frame, which size the next batch
        self._workers = 1
        # The frames at which each point is expected to stop. No batch goes beyond the highest.
        self._targets = {point: point.tally.expected_frames() for point in self.open_points}

    @property
    def open_points(self) -> list[Point]:
        """The points that still need frames. The progress thread reads this too, so it works on a copy."""
        return [point for points in list(self._open.values()) for point in points]

    def share_done(self, points: int) -> float:
        """The share of a study's `points` that is done. An open point counts by its expected frames."""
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

    def _next_task(self, workers: int) -> tuple[Task, list[Point]] | None:
        for points in self._open.values():
            ready = [p for p in points if p.issued < self._targets[p] and (p.below is None or p.below.tally.finished)]
            for point in ready:
                if point.tilt is None and not point.tuning:
                    point.tuning = True
                    return Tuning(point.curve_index, point.tally.snr_db), [point]
            if tuned := [point for point in ready if point.tilt is not None]:
                return self._batch(tuned, workers)
        return None

    def _batch(self, ready: list[Point], workers: int) -> tuple[Batch, list[Point]]:
        """Batch the points with the fewest frames. The batch ends where they catch up with other points."""
        lead = min(ready, key=lambda point: point.issued)
        alike = [point for point in ready if point.tilt == lead.tilt]
        members = [point for point in alike if point.issued == lead.issued][:_MOST_BATCH_POINTS]
        members.sort(key=lambda point: point.tally.snr_db)
        frames = 1
        target = max(self._targets[point] for point in members)
        if all(point in self._costs for point in members):
            calls = sum(self._quickest.get(point, 0) for point in members)
            seconds = max(_BATCH_SECONDS, _SECONDS_PER_WORKER * workers, _CALLS_PER_BATCH * calls)
            frames = min(int(seconds / sum(self._costs[p] for p in members)), _MOST_BATCH_RECORDS // len(members))
            # Near the end, smaller batches keep every worker busy.
            frames = min(frames, max(frames // 4, (target - lead.issued) // workers))
            # A point that is about to end does not run for a whole batch.
            frames = min(frames, max(frames // 8, min(self._targets[point] for point in members) - lead.issued))
        stop = min(
            lead.issued + max(frames, 1),
            target,
            *(point.tally.stop.max_frames for point in members),
            *(point.issued for point in alike if point.issued > lead.issued),
        )
        batch = Batch(
            [(point.curve_index, point.tally.snr_db) for point in members], lead.issued, stop, lead.tilt or PLAIN
        )
        for point in members:
            point.issued = stop
        return batch, members

    def _count(self, point: Point, chunk: Chunk, frames: int) -> None:
        tally = point.tally
        cost = max(chunk.seconds / frames, 1e-7)
        # A first batch pays for setting up; the estimate must be quick to forget it.
        self._costs[point] = min(cost * 2, (self._costs.get(point, cost) + cost) / 2)
        if self._has_own_code[point.curve_index]:
            self._quickest[point] = min(self._quickest.get(point, chunk.seconds), chunk.seconds)
        point.early[chunk.first] = chunk
        while not tally.finished and tally.frames in point.early:
            following = point.early.pop(tally.frames)
            tally.add(following)
            self._store.add_chunk(tally.curve, tally.snr_db, following)
        self._targets[point] = tally.expected_frames()
        if tally.finished:
            point.early.clear()
            self._close(point)

    def _close(self, finished: Point) -> None:
        """Drop a finished point, and the higher SNRs that it lets the study skip."""
        scenario = self._scenarios[finished.curve_index]
        if points := [p for p in self._open.get(scenario, ()) if not p.tally.finished and not p.skipped]:
            self._open[scenario] = points
        else:
            self._open.pop(scenario, None)

    def _collect(self, result: Tilt | list[Chunk], task: Task, members: list[Point]) -> None:
        if isinstance(task, Tuning):
            assert isinstance(result, Tilt)
            members[0].tilt = result
            self._store.add_tilt(members[0].tally.curve, task.snr_db, result)
            return
        assert isinstance(task, Batch) and isinstance(result, list)
        if result[0].code != simulation_digest():
            raise RunError("otfs-link's files have changed since it was imported; start Python anew, and run again")
        for point, chunk in zip(members, result, strict=True):
            if not point.tally.finished:
                self._count(point, chunk, task.stop - task.first)

    def run(self, executor: Executor) -> None:
        """Simulate until every point is finished or skipped."""
        members: dict[int, list[Point]] = {}  # by the task's id

        def next_task() -> Task | None:
            self._workers = executor.workers()
            if (work := self._next_task(self._workers)) is None:
                return None
            members[id(work[0])] = work[1]
            return work[0]

        for ended in completed(next_task, executor):
            if ended is not None:
                task, result = ended
                self._collect(result, task, members.pop(id(task)))
            self._store.commit_if_due()
            if not self._open:
                break
