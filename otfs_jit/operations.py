"""An operation is a plain array statement, and a kernel that speeds it up."""

import functools
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Operation(Generic[Arguments, Result]):
    """A decorator for a `plain` statement. A call runs the kernel that is registered `on_cpu`."""

    def __init__(self, plain: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, plain)
        self.plain = self._kernel = plain

    def on_cpu(self, function: Callable[Arguments, Result]) -> None:
        self._kernel = function

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return self._kernel(*arguments, **options)


def to_host(values: ArrayLike) -> Array:
    """The values as a NumPy array."""
    return np.asarray(values)
