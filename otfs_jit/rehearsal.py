"""Lets workers that all need the same kernels compile different ones.

A worker that finds its next kernel being compiled elsewhere forks. The child goes on with the worker's task, but
runs no kernel: it only compiles those that nobody has claimed, into the disk cache. Its arrays hold nonsense, which
is why it is a process of its own. Nothing else that it makes or remembers reaches the worker, and however it ends,
only time is lost.

The compiler keeps some 70 MB that it cannot give back, so a worker may also leave all its compiling to a child.
"""

import contextlib
import ctypes
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator

import numpy as np

_IDLE_SECONDS = 2.0  # without meeting a new kernel: nonsense may keep a loop from ending
_MOST_SECONDS = 120.0
_POLL_SECONDS = 0.01
_SET_PARENT_DEATH_SIGNAL = 1


class _State(threading.local):
    may_fork = False
    always = False


_state = _State()


@contextlib.contextmanager
def allow_rehearsal(allowed: bool = True, *, always: bool = False) -> Iterator[None]:
    """Around code that has no effect outside its process, whatever its kernels return.

    With `always`, a child also compiles the kernels that no other process is compiling.
    """
    # Elsewhere there is no fork, or the system's libraries do not survive one.
    _state.may_fork = allowed and sys.platform == "linux"
    _state.always = always
    worker = os.getpid()
    try:
        yield
    finally:
        if allowed and os.getpid() != worker:
            os._exit(0)
        _state.may_fork = False


def may_fork(*, unclaimed: bool) -> bool:
    return _state.may_fork and (_state.always or not unclaimed)


def give_up() -> None:
    """Fork no more in this task: what a child compiled has not arrived."""
    _state.may_fork = False


def fork_rehearsal() -> bool:
    """True in the child. The worker gets False once the child has ended, or at once if it cannot have one."""
    try:
        child = os.fork()
    except (OSError, RuntimeError):
        return False
    if child:
        _wait_for(child)
        return False
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, _IDLE_SECONDS)
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
    # A warning about nonsense must not reach a terminal, a notebook or a log.
    sys.stdout = sys.stderr = nowhere = open(os.devnull, "w")  # noqa: SIM115
    for stream in (1, 2):
        os.dup2(nowhere.fileno(), stream)
    warnings.simplefilter("ignore")
    np.empty = np.zeros  # type: ignore[assignment, misc]  # so that the nonsense is the same each time
    return True


@contextlib.contextmanager
def making_progress() -> Iterator[None]:
    """Around the child's work on a new kernel."""
    signal.setitimer(signal.ITIMER_REAL, 0)
    yield
    signal.setitimer(signal.ITIMER_REAL, _IDLE_SECONDS)


def _wait_for(child: int) -> None:
    deadline = time.monotonic() + _MOST_SECONDS

    def is_running() -> bool:
        try:
            return os.waitpid(child, os.WNOHANG)[0] == 0
        except ChildProcessError:  # already reaped
            return False

    try:
        while is_running() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
    finally:
        if is_running():
            with contextlib.suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
