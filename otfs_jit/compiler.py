"""The decorators that compile kernels. They use `dispatchers`, or Numba's public interface if that cannot work."""

import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

try:
    from otfs_jit import dispatchers
except Exception as error:  # This Numba has other internals.
    dispatchers = None  # type: ignore[assignment]
    warnings.warn(
        f"otfs-link does not know the internals of Numba {numba.__version__} ({error!r}), so every process compiles "
        "its kernels again; an older Numba starts faster",
        RuntimeWarning,
        stacklevel=1,
    )


class _CompileTimer(threading.local, event.TimingListener):
    """Each thread's own count of the time that it has spent compiling or loading kernels."""


_timer = _CompileTimer()
event.register("numba:compiler_lock", _timer)


def compute_clock() -> float:
    """Return the seconds on a clock that stands still while this thread compiles."""
    return time.perf_counter() - (_timer.duration if _timer.done else 0)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and so pays for no reference counts.

    On x86 its subnormal results are zero.
    """
    if dispatchers:
        return dispatchers.Kernel(function)
    return numba.njit(function, error_model="numpy", nogil=True)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. It may take and return vectors."""
    if dispatchers:
        return dispatchers.Helper(function, forceinline=True)
    return numba.njit(function, error_model="numpy", forceinline=True)
