"""Hands out batches and counts their frames in order, so that no result depends on who ran what, or when."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from otfs_link.channel.models.tilt import PLAIN
from otfs_link.coding.own_code import Code
from otfs_link.errors import RunError
from otfs_link.study.running.executors import Executor, completed
from otfs_link.study.running.tasks import Batch, Task, Tuning
from otfs_link.study.running.time_left import seconds_left
from otfs_link.study.statistics.points import Point
from otfs_link.study.storage.curves import Runnable
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.store import Store
from otfs_link.version import simulation_digest

_BATCH_SECONDS = 0.25
_SECONDS_PER_WORKER = 0.02  # batches grow with the cluster, so that about 50 a second come back
_CALLS_PER_BATCH = 8  # a user's decoder may take as long for one word as for a hundred, so its batches last longer
_MOST_BATCH_POINTS = 64
_MOST_BATCH_RECORDS = 1 << 18
_MEMORY = 0.9  # of a point's earlier batches, at each new one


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
        self._costs: dict[Point, float] = {}  # of a frame, for the next batch
        self._recent: dict[Point, tuple[float, float]] = {}  # seconds and frames, steadier, for the time left
        self._horizons = {point: point.tally.expected_frames() for point in self.open_points}

    @property
    def open_points(self) -> list[Point]:
        """Progress reads this and the time left from a thread of its own, so both work on copies."""
        return [point for points in list(self._open.values()) for point in points]

    @property
    def has_counted(self) -> bool:
        return bool(self._costs)

    def seconds_left(self) -> tuple[float, float] | None:
        """The likely least and most compute time, over all workers. None until the cost of a frame is known."""
        costs = {point: seconds / frames for point, (seconds, frames) in self._recent.copy().items()}
        return seconds_left(self.open_points, costs)

    def _next_task(self, workers: int) -> tuple[Task, list[Point]] | None:
        for points in self._open.values():
            ready = [p for p in points if p.issued < self._horizons[p] and (p.below is None or p.below.tally.finished)]
            for point in ready:
                if point.tilt is None and not point.tuning:
                    point.tuning = True
                    return Tuning(point.curve_index, point.tally.snr_db), [point]
            if tuned := [point for point in ready if point.tilt is not None]:
                return self._batch(tuned, workers)
        return None

    def _batch(self, ready: list[Point], workers: int) -> tuple[Batch, list[Point]]:
        """The points that lag most go together, and only as far as the next ones, whose frames they then share."""
        lead = min(ready, key=lambda point: point.issued)
        alike = [point for point in ready if point.tilt == lead.tilt]
        members = [point for point in alike if point.issued == lead.issued][:_MOST_BATCH_POINTS]
        members.sort(key=lambda point: point.tally.snr_db)
        frames = 1
        horizon = max(self._horizons[point] for point in members)
        if all(point in self._costs for point in members):
            calls = sum(self._quickest.get(point, 0) for point in members)
            seconds = max(_BATCH_SECONDS, _SECONDS_PER_WORKER * workers, _CALLS_PER_BATCH * calls)
            frames = min(int(seconds / sum(self._costs[p] for p in members)), _MOST_BATCH_RECORDS // len(members))
            # Near the end, smaller batches keep every worker busy.
            frames = min(frames, max(frames // 4, (horizon - lead.issued) // workers))
            # A point that is about to end does not ride along for a whole batch.
            frames = min(frames, max(frames // 8, min(self._horizons[point] for point in members) - lead.issued))
        stop = min(
            lead.issued + max(frames, 1),
            horizon,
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
        earlier_seconds, earlier_frames = self._recent.get(point, (0.0, 0.0))
        self._recent[point] = _MEMORY * earlier_seconds + chunk.seconds, _MEMORY * earlier_frames + frames
        point.early[chunk.first] = chunk
        while not tally.finished and tally.frames in point.early:
            following = point.early.pop(tally.frames)
            tally.add(following)
            self._store.add_chunk(tally.curve, tally.snr_db, following)
        self._horizons[point] = tally.expected_frames()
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

    def _collect(self, result: Any, task: Task, members: list[Point]) -> None:
        if isinstance(task, Tuning):
            members[0].tilt = result
            self._store.add_tilt(members[0].tally.curve, task.snr_db, result)
            return
        assert isinstance(task, Batch)
        if result[0].code != simulation_digest():
            raise RunError("otfs-link's files have changed since it was imported; start Python anew, and run again")
        for point, chunk in zip(members, result, strict=True):
            if not point.tally.finished:
                self._count(point, chunk, task.stop - task.first)

    def run(self, executor: Executor, on_tick: Callable[[int], None]) -> None:
        """`on_tick` is called often, with the number of workers."""
        members: dict[int, list[Point]] = {}  # by the task's id

        def next_task() -> Task | None:
            if (work := self._next_task(executor.workers())) is None:
                return None
            members[id(work[0])] = work[1]
            return work[0]

        for ended in completed(next_task, executor):
            if ended is not None:
                task, result = ended
                self._collect(result, task, members.pop(id(task)))
            self._store.commit_if_due()
            on_tick(executor.workers())
            if not self._open:
                break
