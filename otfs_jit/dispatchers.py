"""Numba's dispatchers, with our compiler and our cache.

Numba's own cache is not used: it trusts damaged files, fails where nothing is writable, and misses
changes to the helpers that a kernel calls from other files.

This leans on Numba's internals. Where one has changed, the step that needs it is left out, and only time is lost.
"""

import contextlib
import gc
import pickle
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import errors
from numba.core.caching import NullCache
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.types.misc import unliteral

from otfs_jit import buffers, disk_cache
from otfs_jit.cache_key import cache_key

try:
    from otfs_jit.pipeline import ShortCompiler as _Compiler
except Exception:  # This Numba has other internals.
    _Compiler = Compiler  # type: ignore[misc]

_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_libraries: weakref.WeakSet[Any] = weakref.WeakSet()


class _CheckedCache(NullCache):
    """Our disk cache, behind the interface that Numba's dispatchers call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def key(self, sig: Any) -> str:
        return cache_key(self._function, sig, cpu_target.target_context.codegen().magic_tuple())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            if (payload := disk_cache.read(self.key(sig))) is not None:
                # Numba would load all its typing rules here, which takes half a second. Loaded code needs only this.
                rtsys.initialize(target_context)
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            disk_cache.write(self.key(sig), dumps(data._reduce()))


@contextlib.contextmanager
def _deferred_collection() -> Iterator[None]:
    """Collect garbage once, after compiling. The collector would search the compiler's many objects repeatedly."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        for library in _libraries:
            library._shared_module = None  # This second copy of its IR is made again when Numba links it.
        if was_enabled:
            gc.collect(0)
            gc.enable()
        buffers.return_freed_memory()


class _Compiled(CPUDispatcher):
    """A function that the short compiler compiles, with those of our options that this Numba knows."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        known = {name: value for name, value in (_OPTIONS | options).items() if hasattr(CPUTargetOptions, name)}
        super().__init__(function, locals={}, targetoptions=known, pipeline_class=_Compiler)

    def add_overload(self, cres: Any) -> None:
        """Keep a function without the compiler's notes on it, which only `inspect_types` reads."""
        with contextlib.suppress(Exception):
            cres = cres._replace(type_annotation=None, metadata=None)
            cres.fndesc.typemap = cres.fndesc.calltypes = None
            _libraries.add(cres.library)
        super().add_overload(cres)


class Helper(_Compiled):
    """A function that only kernels call."""

    def __init__(self, function: Callable[..., Any], *_: Any, **options: bool) -> None:
        super().__init__(function, no_cpython_wrapper=True, **options)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves all constant arguments, unless it needs their values. LLVM folds them in any case."""
        general = tuple(map(unliteral, args))
        if general != tuple(args):
            with contextlib.suppress(errors.NumbaError, AttributeError):
                return super().get_call_template(general, kws)
        return super().get_call_template(args, kws)


class Kernel(_Compiled):
    """A function that Python calls. Its machine code is cached on disk."""

    def __init__(self, function: Callable[..., Any], *_: Any) -> None:
        super().__init__(function, nogil=True)
        self._cache = _CheckedCache(function)
        self._as_helper = Helper(function)

    @property
    def _numba_type_(self) -> Any:
        """Another kernel calls this one as a helper."""
        return self._as_helper._numba_type_

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock:
            is_cached = False
            with contextlib.suppress(Exception):
                is_cached = disk_cache.read(self._cache.key(sig)) is not None
            with contextlib.nullcontext() if is_cached else _deferred_collection():
                return super().compile(sig)


# If Numba builds its dispatchers differently, this fails on import, where `compiler` can still fall back.
Kernel(lambda: None)._numba_type_  # noqa: B018
