"""The decorators that compile kernels.

Numba's own cache is not used: it trusts damaged files, fails where nothing is writable, and misses
changes to the helpers that a kernel calls from other files.
"""

import functools
import hashlib
import inspect
import pickle
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from otfs_jit import disk_cache


@functools.cache
def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _ingredients(function: Callable[..., Any]) -> set[str]:
    """A function's file and the constants that it reads, and the same of every compiled function that it calls."""
    found = {_file_digest(Path(inspect.getfile(function)))}
    for name in function.__code__.co_names:
        value: Any = function.__globals__.get(name)
        if numba.extending.is_jitted(value):
            found |= _ingredients(value.py_func)
        elif isinstance(value, int | float):
            found.add(f"{name} = {value!r}")
    return found


class _CheckedCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _key(self, arguments: Any, codegen: Any) -> str:
        sources = sorted(_ingredients(self._function) | set(map(_file_digest, Path(__file__).parent.glob("*.py"))))
        target = (sys.version, numba.__version__, codegen.magic_tuple())
        return repr((self._function.__qualname__, [str(a) for a in arguments], sources, target))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        payload = disk_cache.read(self._key(sig, target_context.codegen()))
        if payload is None:
            return None
        # Numba would load all its typing rules here, which takes half a second. Loaded code needs only this.
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        disk_cache.write(self._key(sig, data.codegen), dumps(data._reduce()))


class _CompileTimer(threading.local, event.Listener):
    """The time that a thread has spent compiling or loading kernels."""

    seconds, depth = 0.0, 0

    def on_start(self, _: Any) -> None:
        self.seconds -= 0 if self.depth else time.perf_counter()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        self.seconds += 0 if self.depth else time.perf_counter()


event.register("numba:compiler_lock", _timer := _CompileTimer())


def compute_clock() -> float:
    """Seconds on a clock that stands still while this thread compiles."""
    return time.perf_counter() - _timer.seconds


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and so pays for no reference counts."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
    compiled._cache = _CheckedCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. It may take and return vectors."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True, "_nrt": False}
    return numba.njit(function, error_model="numpy", **options)
