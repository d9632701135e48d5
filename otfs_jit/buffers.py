"""Reuses large buffers, where the C library would give each back to the system and fault it in again."""

import collections
import weakref

import numpy as np
from numpy.typing import NDArray

SMALLEST_BYTES = 1 << 15  # every allocator keeps smaller ones
LARGEST_BYTES = 1 << 25
MOST_IDLE_BYTES = 1 << 26

# By size, a power of two. A buffer may come back in any thread, at any moment, so each step here is atomic.
_idle: dict[int, list[NDArray[np.uint8]]] = collections.defaultdict(list)


def _take_back(buffer: NDArray[np.uint8]) -> None:
    if buffer.size + sum(size * len(buffers) for size, buffers in _idle.copy().items()) > MOST_IDLE_BYTES:
        _idle.clear()  # most are of sizes that an earlier study needed
    _idle[buffer.size].append(buffer)


def borrow(count: int) -> NDArray[np.uint8]:
    """At least `count` bytes, which are lent again once the array and all its views are gone."""
    if not SMALLEST_BYTES <= count <= LARGEST_BYTES:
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
