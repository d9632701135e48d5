"""Allocates the aligned arrays that kernels work on.

Large buffers are reused, which saves page faults. A tuned glibc heap does that where it can, and a pool elsewhere.
"""

import collections
import ctypes
import math
import os
import weakref
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from otfs_jit.operations import current_device
from otfs_jit.vector_types import LANES

Array: TypeAlias = NDArray[Any]
LINE_BYTES = 64

# These are the numbers of two parameters of glibc's `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_POOLED_BYTES = range(1 << 15, (1 << 25) + 1)  # Every allocator keeps smaller buffers by itself.
MOST_IDLE_BYTES = 1 << 26

# These are the idle buffers of each size, a power of two. One may come back in any thread, so each step is atomic.
_idle: dict[int, list[NDArray[np.uint8]]] = collections.defaultdict(list)
_heap_is_tuned = False


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Allocate an array that starts on a cache line, with a spare line behind it for a last vector to overrun.

    On a PyTorch device, the array lies there.
    """
    if device := current_device():
        return device.empty(shape, dtype)
    count = int(math.prod(shape)) * np.dtype(dtype).itemsize + 2 * LINE_BYTES
    raw = np.empty(count, np.uint8) if _heap_is_tuned else borrow(count)
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw)) % LINE_BYTES)  # type: ignore[arg-type]


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def aligned(values: Array, dtype: DTypeLike = np.float32) -> Array:
    """Copy `values` into an array that is allocated as by `empty`."""
    array = empty(values.shape, dtype)
    array[...] = values
    return array


def round_up(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def _glibc() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(None) if os.confstr("CS_GNU_LIBC_VERSION") else None
    except (AttributeError, OSError, ValueError):
        return None


def tune_heap() -> None:
    """Make glibc keep freed memory, so that every frame's arrays need not be faulted in again.

    This changes the whole process, so only workers and runs call it. The limits are the highest that glibc moves to
    by itself, which it stops doing once `MALLOC_TRIM_THRESHOLD_` is set, as it is in Dask's workers.
    """
    global _heap_is_tuned
    if library := _glibc():
        _heap_is_tuned = all([library.mallopt(_MMAP_THRESHOLD, 32 << 20), library.mallopt(_TRIM_THRESHOLD, 64 << 20)])


def return_freed_memory() -> None:
    """Make glibc give its free memory back to the system."""
    if library := _glibc():
        library.malloc_trim(0)


def _take_back(buffer: NDArray[np.uint8]) -> None:
    if buffer.size + sum(size * len(buffers) for size, buffers in _idle.copy().items()) > MOST_IDLE_BYTES:
        _idle.clear()  # Most are of sizes that an earlier study needed.
    _idle[buffer.size].append(buffer)


def borrow(count: int) -> NDArray[np.uint8]:
    """Return at least `count` bytes from the pool. They are lent again once the array and all its views are gone."""
    if count not in _POOLED_BYTES:
        return np.empty(count, np.uint8)
    size = 1 << (count - 1).bit_length()
    try:
        buffer = _idle[size].pop()
    except IndexError:
        buffer = np.empty(size, np.uint8)
    # Views of a plain slice would refer to the buffer itself. Behind a memoryview, they keep the loan alive.
    loan = np.frombuffer(buffer.data, np.uint8)
    weakref.finalize(loan, _take_back, buffer).atexit = False
    return loan
