"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import concurrent.futures
import contextlib
import os
import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import loky

from otfs_link.errors import RunError, StudyError
from otfs_link.study.running.tasks import Job, Task, Worker, run_remote

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CONNECT_SECONDS = 10


class Executor(NamedTuple):
    submit: Callable[[Task], Any]
    """Returns a future."""
    workers: Callable[[], int]
    queued_per_worker: int = 2


@contextlib.contextmanager
def in_process(job: Job) -> Iterator[Executor]:
    worker = Worker(job)

    def submit(task: Task) -> Any:
        future: concurrent.futures.Future = concurrent.futures.Future()
        try:
            future.set_result(worker(task))
        except Exception as error:
            future.set_exception(error)
        return future

    yield Executor(submit, lambda: 1, queued_per_worker=1)


_local_job = b""


def _start_local_worker(pickled_job: bytes, parent: int) -> None:
    global _local_job
    _local_job = pickled_job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the coordinator answers Ctrl-C

    def end_with_parent() -> None:
        while os.name != "posix" or os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_local(task: Task) -> Any:
    return run_remote("local", _local_job, task)


@contextlib.contextmanager
def local_processes(job: Job, workers: int) -> Iterator[Executor]:
    """loky starts workers without running the user's script again, so it needs no main guard."""
    arguments = cloudpickle.dumps(job), os.getpid()
    pool = loky.ProcessPoolExecutor(workers, initializer=_start_local_worker, initargs=arguments, env=_ONE_THREAD)
    try:
        yield Executor(lambda task: pool.submit(_run_local, task), lambda: workers)
    finally:
        pool.shutdown(kill_workers=True)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise StudyError('a scheduler needs Dask: pip install "otfs-link[cluster]"') from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None


@contextlib.contextmanager
def dask_cluster(job: Job, scheduler: Any) -> Iterator[Executor]:
    """`scheduler` is an address or a client. Dask runs a lost worker's tasks again elsewhere."""
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        token = uuid.uuid4().hex
        # A task, not scattered data, so that the scheduler can make it again when its holders die.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            pickled_job = client.submit(bytes, cloudpickle.dumps(job), key=f"otfs-link-job-{token}")
        stack.callback(pickled_job.cancel)
        counted = [0.0, 1.0]

        def workers() -> int:
            if time.monotonic() - counted[0] > 1:
                try:
                    counted[:] = time.monotonic(), max(1, sum(client.nthreads().values()))
                except Exception as error:  # a closed client fails in several ways
                    raise RunError(f"lost the Dask scheduler ({error}); run again to resume") from error
            return int(counted[1])

        def submit(task: Task) -> Any:
            # Dask would search a tuple for other tasks' keys; a closure passes as it is.
            return client.submit(
                lambda data: run_remote(token, data, task), pickled_job, key=f"otfs-link-{uuid.uuid4().hex}"
            )

        yield Executor(submit, workers)
