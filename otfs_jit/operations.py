"""Operations, and the device on which they run.

An operation is a plain statement in NumPy, and the kernels that speed it up. The CPU runs its Numba kernel. A PyTorch
device runs its Triton kernel if it has one, and else the statement itself, on the arrays of `tensors.py`.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from otfs_jit.tensors import Device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_caches: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
_device: ContextVar["Device | None"] = ContextVar("device", default=None)
current_device = _device.get
"""It gives this thread's PyTorch device, or None for the CPU's own kernels."""


@contextlib.contextmanager
def running_on(device: "Device | None") -> Iterator[None]:
    """Run the operations of a block on this device. As a decorator with None, it keeps a function on the CPU."""
    token = _device.set(device)
    try:
        with device.selected() if device else contextlib.nullcontext():
            yield
    finally:
        _device.reset(token)


class Operation(Generic[Arguments, Result]):
    """A decorator for a `plain` statement. Kernels are then registered by `on_cpu` and `on_gpu`."""

    def __init__(self, plain: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, plain)
        self.plain = self._on_cpu = self._on_gpu = plain

    def on_cpu(self, function: Callable[Arguments, Result]) -> None:
        self._on_cpu = function

    def on_gpu(self, function: Callable[Arguments, Result]) -> None:
        self._on_gpu = function

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if (device := current_device()) is None:
            return self._on_cpu(*arguments, **options)
        return (self._on_gpu if device.has_kernels else self.plain)(*arguments, **options)


def per_device(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function's results for each device, for as long as its first argument lives. No pickle holds them."""

    @functools.wraps(function)
    def cached(owner: Any, *others: Any) -> Result:
        own, key = _caches.setdefault(owner, {}), (function, current_device(), others)
        if key not in own:
            own[key] = function(owner, *others)
        return own[key]

    return cached


def release(owner: Any) -> None:
    """Free all that is cached `per_device` for this owner. It is made again when needed."""
    _caches.pop(owner, None)


def to_device(values: NDArray[Any]) -> NDArray[Any]:
    """The values as an array of the current device."""
    return values if (device := current_device()) is None else device.array(values)


def table(values: NDArray[Any]) -> NDArray[Any]:
    """The same for an array that never changes, which is copied to each device only once."""
    return values if (device := current_device()) is None else device.table(values)


def is_on_device(values: Any) -> bool:
    return type(values).__name__ == "DeviceArray"


def to_host(values: ArrayLike) -> NDArray[Any]:
    """The values as a NumPy array. This waits for the device, so it is meant for a few numbers of each frame."""
    return values.numpy() if is_on_device(values) else np.asarray(values)  # type: ignore[union-attr]


def from_user(values: Any) -> Any:
    """Adopt a user's tensor on a PyTorch device, without a copy to the host. Anything else stays as it is."""
    return to_device(values) if hasattr(values, "detach") else values


def for_user(values: NDArray[Any], dtype: type | None = None) -> Any:
    """The values as a user gets them: as a tensor on a PyTorch device, and else as an array of any given `dtype`."""
    if (device := current_device()) is None:
        return values if dtype is None else values.astype(dtype)
    return device.tensor(values)
