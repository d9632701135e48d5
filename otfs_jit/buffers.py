"""Reuse of large buffers, which saves page faults. A tuned glibc heap does it, and otherwise a pool."""

import collections
import ctypes
import os
import weakref

import numpy as np
from numpy.typing import NDArray

_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
SMALLEST_BYTES = 1 << 15  # every allocator keeps smaller ones
LARGEST_BYTES = 1 << 25
MOST_IDLE_BYTES = 1 << 26

# The idle buffers of each size, a power of two. One may come back in any thread, so each step here is atomic.
_idle: dict[int, list[NDArray[np.uint8]]] = collections.defaultdict(list)
_heap_is_tuned = False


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
    if library := _glibc():
        library.malloc_trim(0)


def _take_back(buffer: NDArray[np.uint8]) -> None:
    if buffer.size + sum(size * len(buffers) for size, buffers in _idle.copy().items()) > MOST_IDLE_BYTES:
        _idle.clear()  # most are of sizes that an earlier study needed
    _idle[buffer.size].append(buffer)


def allocate(count: int) -> NDArray[np.uint8]:
    """Return at least `count` bytes: from the heap if it is tuned, and otherwise from the pool."""
    return np.empty(count, np.uint8) if _heap_is_tuned else borrow(count)


def borrow(count: int) -> NDArray[np.uint8]:
    """Return at least `count` bytes from the pool. They are lent again once the array and all its views are gone."""
    if not SMALLEST_BYTES <= count <= LARGEST_BYTES:
        return np.empty(count, np.uint8)
    size = 1 << int(count - 1).bit_length()
    try:
        buffer = _idle[size].pop()
    except IndexError:
        buffer = np.empty(size, np.uint8)
    # Views of a plain slice would refer to the buffer itself. Behind a memoryview, they keep the loan alive.
    loan = np.frombuffer(buffer.data, np.uint8)
    weakref.finalize(loan, _take_back, buffer).atexit = False
    return loan
