"""The runner: workers, Dask, memory and starting up."""

import contextlib
import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import psutil

import otfs_link as ol
from experiments.benchmark.cases import HEADLINE, RICH, SMALL, eva
from experiments.common import HERE, in_turns, seconds, times_as_fast, turns
from otfs_link.study.running import executors
from otfs_link.study.running.coordinator import Coordinator
from otfs_link.study.running.tasks import Job, Task
from otfs_link.study.statistics.points import stored_points
from otfs_link.study.storage.curves import curves_of
from otfs_link.study.storage.store import Notes, Store

ROUNDS = 5


def job_of(study: ol.Study) -> Job:
    return [(each.scenario, each.receiver) for each in curves_of(study)]


def coordinate(study: ol.Study, frames: int, executor: executors.Executor, folder: Path | None = None) -> float:
    """Seconds for the runner to count and store `frames` frames on workers that have already started."""
    runnables = curves_of(study.vary({"stop": {"min_frames": frames, "max_frames": frames}}))
    curves = [runnable.curve for runnable in runnables]
    with Store(folder, writing=True) as store:
        store.begin(curves, Notes())
        coordinator = Coordinator(runnables, stored_points(curves, store), store)
        return seconds(lambda: coordinator.run(executor))


def worker_pool(study: ol.Study, workers: int) -> Any:
    return executors.local_processes(job_of(study), workers)


class ResidentMegabytes:
    """A task that asks a worker for its memory."""

    curve = 0

    def run(self, _: Job) -> float:
        return psutil.Process().memory_info().rss / 1e6


def scaling(name: str, keys: dict[str, Any], frames: int) -> None:
    study = ol.Study(**keys)
    with worker_pool(study, 1) as one, worker_pool(study, 2) as two:
        alone, paired = in_turns(
            ROUNDS, lambda: coordinate(study, frames, one), lambda: coordinate(study, 2 * frames, two) / 2
        )
    print(f"  {name:12}{frames / alone:6.0f} with one, {frames / paired:6.0f} with two: {alone / paired:.2f} times")


def long_frames(name: str, keys: dict[str, Any], frames: int, changes: dict[str, Any]) -> None:
    short = ol.Study(**keys)
    long = short.vary(changes)
    with worker_pool(short, 1) as one, worker_pool(long, 1) as other:
        few, many = turns(
            ROUNDS, lambda: coordinate(short, 10 * frames, one) / 10, lambda: coordinate(long, frames, other)
        )
    print(f"  {name:32}{times_as_fast(few, many)}")


def memory_growth() -> None:
    study = ol.Study(**SMALL)
    with worker_pool(study, 1) as pool, tempfile.TemporaryDirectory() as folder:
        readings = []
        for frames in 20_000, 200_000:
            coordinate(study, frames, pool, Path(folder, str(frames)))
            readings.append((pool.submit(ResidentMegabytes()).result(), ResidentMegabytes().run([])))
    (worker, own), (worker_later, own_later) = readings
    print(
        f"\nOver 200,000 small frames a worker grows by {worker_later - worker:.1f} MB, "
        f"the coordinator by {own_later - own:.1f} MB"
    )


def start_up() -> None:
    def program(*arguments: str) -> float:
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return seconds(lambda: subprocess.run([sys.executable, *arguments], check=True, **quiet))

    until_counted = f"""
import os
import otfs_link as ol
from otfs_link.study.statistics.tally import Tally
Tally.add = lambda *_: os._exit(0)
ol.run(ol.Study.load({str(HERE / "demo.toml")!r}))
"""
    timers = (lambda: program("-m", "otfs_link", "--help")), (lambda: time.sleep(1) or program("-c", until_counted))
    help_seconds, first_frame = in_turns(3, *timers)
    print(f"\n--help takes {help_seconds:.2f} s. A second run has counted its first frame after {first_frame:.1f} s")


def coordinator_cost() -> None:
    """Processor time for each batch. This process holds the coordinator, the Dask client and the scheduler."""
    import distributed

    study, batches = ol.Study(**SMALL | {"code": None, "receiver": {"kind": "ofdm"}, "snr_db": "0:1:9"}), []
    with contextlib.ExitStack() as stack:
        cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        pool = stack.enter_context(executors.dask_cluster(job_of(study), client))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        # One frame a batch, and as many batches in flight as for 500 workers.
        stack.enter_context(
            mock.patch.multiple("otfs_link.study.running.coordinator", _BATCH_SECONDS=0, _SECONDS_PER_WORKER=0)
        )

        def submit(task: Task) -> Any:
            batches.append(task)
            return pool.submit(task)

        start = time.process_time()
        coordinate(study, 2000, executors.Executor(submit, lambda: 500), folder)
        cost = (time.process_time() - start) / len(batches)
    print(
        f"\nA batch of 10 points costs the coordinator, the Dask client and the scheduler {cost * 1e3:.1f} ms together"
    )


def dask_worker() -> None:
    import distributed

    study, frames = ol.Study(**HEADLINE), 600
    with contextlib.ExitStack() as stack:
        cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        pools = worker_pool(study, 1), executors.dask_cluster(job_of(study), client)
        timers = (functools.partial(coordinate, study, frames, stack.enter_context(pool)) for pool in pools)
        local, remote = in_turns(ROUNDS, *timers)
    print(
        f"\nA Dask worker takes {remote / local:.2f} times a local one's time ({local / frames * 1e3:.2f} ms a frame)"
    )


def main() -> None:
    print("\nFrames a second, by workers")
    scaling("512 x 128", HEADLINE, 400)
    scaling("64 x 16", SMALL, 15_000)
    dask_worker()
    print("\nWhat ten times the blocks cost")
    long_frames("512 x 128, turbo Rake", HEADLINE, 40, {"frame.doppler_bins": 1280, "channel.max_doppler_bins": 160})
    long_frames("512 x 32, 28 taps", RICH, 40, {"frame.doppler_bins": 320})
    long_frames("2048 x 16, 91 taps", eva(2048, 16, 144, 90), 20, {"frame.doppler_bins": 160})
    memory_growth()
    start_up()
    coordinator_cost()
