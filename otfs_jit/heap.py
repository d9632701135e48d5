"""Settings of glibc's allocator. With another C library they do nothing."""

import ctypes
import os

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def _glibc() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(None) if os.confstr("CS_GNU_LIBC_VERSION") else None
    except (AttributeError, OSError, ValueError):
        return None


def keep_freed_memory() -> bool:
    """Without this, every frame's arrays go back to the system and are faulted in again. False if it failed.

    The limits are the highest that glibc moves to by itself, which it stops doing once `MALLOC_TRIM_THRESHOLD_` is
    set, as it is in Dask's workers.
    """
    library = _glibc()
    return bool(library and library.mallopt(_MMAP_THRESHOLD, 32 << 20) and library.mallopt(_TRIM_THRESHOLD, 64 << 20))


def return_freed_memory() -> None:
    if library := _glibc():
        library.malloc_trim(0)
