"""The key of a kernel in the disk cache, which is a text of everything that its machine code depends on."""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np

_CODE_GENERATORS = [Path(__file__).with_name(f"{name}.py") for name in ("pipeline", "vector_types", "lanes", "memory")]


@functools.cache
def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global names and the attributes that a function and its inner functions read."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _describe_value(value: Any, known: dict[Any, str]) -> str:
    """Describe what Numba freezes into the code of a function that reads `value`."""
    if numba.extending.is_jitted(value):
        return _function_digest(value.py_func, known)
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return repr([getattr(value, "_fields", None), *(_describe_value(item, known) for item in value)])
    if isinstance(value, int | float | complex | str | np.dtype):
        return repr(value)
    if isinstance(value, type):
        return repr((value.__qualname__, getattr(value, "_fields", None)))
    if inspect.isfunction(intrinsic := getattr(value, "_defn", None)):
        captured = [cell.cell_contents for cell in intrinsic.__closure__ or ()]
        place = _file_digest(Path(inspect.getfile(intrinsic))) + intrinsic.__qualname__
        return place + _describe_value((*captured,), known)
    return ""


def _function_digest(function: Callable[..., Any], known: dict[Any, str]) -> str:
    """Hash a function's file, the constants that it reads, and each compiled function that it calls."""
    if function in known:
        return known[function]
    known[function] = ""  # An attribute that is named as a kernel looks like a call, and may close a loop.
    code = function.__code__
    values = {name: function.__globals__.get(name) for name in _names(code)}
    values |= dict(zip(code.co_freevars, (cell.cell_contents for cell in function.__closure__ or ()), strict=True))
    read = [(name, _describe_value(value, known)) for name, value in values.items()]
    place = _file_digest(Path(inspect.getfile(function))), function.__module__, code.co_qualname, code.co_firstlineno
    text = repr((place, read, _describe_value(function.__defaults__, known)))
    known[function] = hashlib.sha256(text.encode()).hexdigest()
    return known[function]


def _describe_type(kind: Any) -> str:
    """Describe an argument's type. Numba's name for a named tuple leaves out its module and its fields."""
    if isinstance(kind, numba.types.BaseNamedTuple):
        return repr((kind.instance_class, kind.fields, [_describe_type(item) for item in kind]))
    if isinstance(kind, numba.types.BaseTuple):
        return repr([_describe_type(item) for item in kind])
    return str(kind)


def cache_key(function: Callable[..., Any], arguments: tuple[Any, ...], processor: Any) -> str:
    tools = sys.version, numba.__version__, numba.config.BOUNDSCHECK, [_file_digest(path) for path in _CODE_GENERATORS]
    return repr((_function_digest(function, {}), [_describe_type(kind) for kind in arguments], tools, processor))
