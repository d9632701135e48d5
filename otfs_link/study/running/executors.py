"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import contextlib
import functools
import io
import multiprocessing
import os
import queue
import signal
import threading
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from multiprocessing.connection import Connection
from pathlib import Path, PosixPath, WindowsPath
from typing import Any, NamedTuple

import cloudpickle
import loky
from loky.backend.context import LokyContext
from loky.backend.process import LokyProcess

from otfs_link.base.version import __version__, code_digest
from otfs_link.errors import RunError, StudyError
from otfs_link.study.running.tasks import Job, Task, Worker, run_remote

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# loky restarts a worker that has grown by 300 MB since its first task, as it must in a sweep of frame sizes.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": str(1 << 60)}
_CONNECT_SECONDS = 10
_TICK_SECONDS = 0.25
_MOST_LOSSES = 3  # One task may be lost so often while no task succeeds.


class Executor(NamedTuple):
    """A place where tasks run."""

    submit: Callable[[Task], Future]
    """It starts a task, and returns its future."""
    workers: Callable[[], int]
    queued_per_worker: int = 2
    losses: tuple[type[BaseException], ...] = ()
    """What a future raises when its worker died. The task may then be submitted again."""


def completed(next_task: Callable[[], Task | None], executor: Executor) -> Iterator[tuple[Task | None, Any]]:
    """Keep the workers busy, and yield each task with its result as it ends.

    While it waits, it yields (None, None) now and then. A task whose worker died is submitted again.
    """
    running: dict[Future, Task] = {}
    done: queue.SimpleQueue = queue.SimpleQueue()
    losses = Counter[int]()  # They are counted by the task's id.

    def submit(task: Task) -> None:
        future = executor.submit(task)
        running[future] = task
        future.add_done_callback(done.put)

    while True:
        while len(running) < executor.queued_per_worker * executor.workers() and (task := next_task()):
            submit(task)
        if not running:
            return
        try:
            future = done.get(timeout=_TICK_SECONDS)
        except queue.Empty:
            yield None, None
            continue
        task = running.pop(future)
        try:
            result = future.result()
        except executor.losses as error:
            losses[id(task)] += 1
            if losses[id(task)] >= _MOST_LOSSES:
                raise RunError(
                    "workers keep dying before they finish a batch, perhaps for lack of memory or at a wall time; "
                    "what was counted is stored, and running again resumes"
                ) from error
            submit(task)
        except RunError:
            raise
        except Exception as error:
            raise RunError(f"the simulation failed with {type(error).__name__}: {error}") from error
        else:
            losses.clear()
            yield task, result


def results_of(tasks: Sequence[Task], executor: Executor) -> list[Any]:
    """Run the tasks, and return their results in the same order."""
    waiting = iter(tasks)
    results = {id(task): result for task, result in completed(lambda: next(waiting, None), executor)}
    return [results[id(task)] for task in tasks]


@contextlib.contextmanager
def in_process(job: Job) -> Iterator[Executor]:
    """Run each task in this process, as soon as it is submitted."""
    worker = Worker(job)

    def submit(task: Task) -> Future:
        future: Future = Future()
        try:
            future.set_result(worker(task))
        except Exception as error:
            future.set_exception(error)
        return future

    yield Executor(submit, lambda: 1, queued_per_worker=1)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        """Linux cannot make a `WindowsPath`, nor Windows a `PosixPath`. So a worker makes a path of its own kind."""
        if type(part) in (PosixPath, WindowsPath):
            return Path, (part.as_posix(),)
        return super().reducer_override(part)


def _pickled(job: Job) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(job)
    return file.getvalue()


_local_job = b""


def _start_local_worker(pickled_job: bytes, lifeline: Connection) -> None:
    global _local_job
    _local_job = pickled_job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The coordinator answers Ctrl-C.

    def end_with_parent() -> None:
        # Nothing is ever sent. Every system closes the other end when the parent dies, however it dies.
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_local(task: Task) -> Any:
    return run_remote("local", _local_job, task)


class _Process(LokyProcess):
    def kill(self) -> None:
        """Without psutil and pgrep, loky falls back on this method, which its own processes cannot carry out."""
        self.terminate()


class _Context(LokyContext):
    Process = _Process


@contextlib.contextmanager
def local_processes(job: Job, workers: int) -> Iterator[Executor]:
    """Run tasks in local processes. loky starts them without importing the script, so it needs no main guard."""
    lifeline, parents_end = multiprocessing.Pipe(duplex=False)
    warnings.filterwarnings("ignore", "Failed to kill subprocesses", module="loky")  # See `_Process.kill`.
    setup = {"initializer": _start_local_worker, "initargs": (_pickled(job), lifeline), "env": _ENVIRONMENT}
    start = functools.partial(loky.ProcessPoolExecutor, workers, context=_Context(), **setup)
    pool = start()

    def submit(task: Task) -> Future:
        nonlocal pool
        try:
            return pool.submit(_run_local, task)
        except loky.BrokenProcessPool:
            pool.shutdown(kill_workers=True)
            pool = start()
            return pool.submit(_run_local, task)

    try:
        yield Executor(submit, lambda: workers, losses=(loky.process_executor.TerminatedWorkerError,))
    finally:
        pool.shutdown(kill_workers=True)
        parents_end.close()
        lifeline.close()


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise StudyError('a scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None


def _checked_call(token: str, task: Task) -> Callable[[bytes], Any]:
    """Wrap a task in a check that the worker has the same toolkit.

    A closure travels as its code, and so runs on a worker with any version of the toolkit.
    """
    pickled_task = cloudpickle.dumps(task)
    version = __version__
    code = code_digest()

    def call(pickled_job: bytes) -> Any:
        import pickle
        import sys

        import otfs_link
        from otfs_link import errors

        own = sys.modules.get("otfs_link.base.version")
        if otfs_link.__version__ != version or getattr(own, "code_digest", str)() != code:
            found = f"version {otfs_link.__version__}" if otfs_link.__version__ != version else "other source code"
            raise errors.RunError(
                f"a worker has otfs-link with {found}, and this is version {version}; install the same on every "
                "node, and run again to resume"
            )
        from otfs_link.study.running import tasks

        return tasks.run_remote(token, pickled_job, pickle.loads(pickled_task))

    return call


@contextlib.contextmanager
def dask_cluster(job: Job, scheduler: Any) -> Iterator[Executor]:
    """Run tasks on a Dask cluster, given by an address or a client. Dask runs a lost worker's tasks elsewhere."""
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        token = uuid.uuid4().hex

        def send_job() -> Any:
            # The job is a task, not scattered data, so that the scheduler can make it again if its holders die.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return client.submit(bytes, _pickled(job), key=f"otfs-link-job-{uuid.uuid4().hex}")

        pickled_job = send_job()
        stack.callback(lambda: pickled_job.cancel())
        counted_at, count = 0.0, 1

        def workers() -> int:
            nonlocal counted_at, count
            if time.monotonic() - counted_at > 1:
                try:
                    counted_at, count = time.monotonic(), max(1, sum(client.nthreads().values()))
                except Exception as error:  # A closed client fails in several ways.
                    raise RunError(f"lost the Dask scheduler ({error}); run again to resume") from error
            return count

        def submit(task: Task) -> Future:
            nonlocal pickled_job
            try:
                if pickled_job.status in ("error", "cancelled"):
                    pickled_job = send_job()
                return client.submit(_checked_call(token, task), pickled_job, key=f"otfs-link-{uuid.uuid4().hex}")
            except Exception as error:
                raise RunError(f"lost the Dask scheduler ({error}); run again to resume") from error

        from distributed import KilledWorker

        yield Executor(submit, workers, losses=(KilledWorker, CancelledError))
