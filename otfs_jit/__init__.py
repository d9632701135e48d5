"""The operations' devices, and the vector types, the compiler and the disk cache for their kernels on the CPU.

Most kernels need only the names here, and the arithmetic of `lanes`.
"""

from otfs_jit.buffers import LINE_BYTES, Array, aligned, empty, round_up, zeros
from otfs_jit.compiler import inline, kernel
from otfs_jit.memory import get, load, load_line, put, store
from otfs_jit.operations import (
    Operation,
    current_device,
    for_user,
    from_user,
    is_on_device,
    per_device,
    release,
    running_on,
    table,
    to_device,
    to_host,
)
from otfs_jit.vector_types import LANES

__all__ = [
    "LANES", "LINE_BYTES", "Array", "Operation", "aligned", "current_device", "empty", "for_user", "from_user", "get",
    "inline", "is_on_device", "kernel", "load", "load_line", "per_device", "put", "release", "round_up", "running_on",
    "store", "table", "to_device", "to_host", "zeros",
]  # fmt: skip
