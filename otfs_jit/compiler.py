"""The decorators that compile kernels.

Numba's own cache is not used: it trusts damaged files, fails where nothing is writable, and misses
changes to the helpers that a kernel calls from other files.
"""

import contextlib
import gc
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import errors, event
from numba.core.caching import NullCache
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.types.misc import unliteral

from otfs_jit import disk_cache
from otfs_jit.cache_key import cache_key

try:
    from otfs_jit.pipeline import ShortCompiler as _Compiler
except (ImportError, AttributeError):  # a Numba with other internals
    _Compiler = Compiler  # type: ignore[misc]

_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _CheckedCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        payload = disk_cache.read(cache_key(self._function, sig, target_context.codegen().magic_tuple()))
        if payload is None:
            return None
        # Numba would load all its typing rules here, which takes half a second. Loaded code needs only this.
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        disk_cache.write(cache_key(self._function, sig, data.codegen.magic_tuple()), dumps(data._reduce()))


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


@contextlib.contextmanager
def _collecting_afterwards() -> Iterator[None]:
    """The compiler makes so many objects that the garbage collector would search all of memory again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.collect(0)
            gc.enable()


class _Helper(CPUDispatcher):
    """A function that only kernels call."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves all constant arguments, unless it needs their values. LLVM folds them in any case."""
        general = tuple(map(unliteral, args))
        if general != tuple(args):
            with contextlib.suppress(errors.NumbaError, AttributeError):
                return super().get_call_template(general, kws)
        return super().get_call_template(args, kws)


class _Kernel(CPUDispatcher):
    def __init__(self, function: Callable[..., Any], *_: Any) -> None:
        super().__init__(function, {}, _OPTIONS | {"nogil": True}, _Compiler)
        self._cache = _CheckedCache(function)
        self._as_helper = _Helper(function, {}, _OPTIONS | {"no_cpython_wrapper": True}, _Compiler)

    @property
    def _numba_type_(self) -> Any:
        """What another kernel calls."""
        return self._as_helper._numba_type_

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, _collecting_afterwards():
            return super().compile(sig)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and so pays for no reference counts.

    On x86 its subnormal results are zero.
    """
    return _Kernel(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. It may take and return vectors."""
    return _Helper(function, {}, _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}, _Compiler)
