"""The vector types, the compiler and the disk cache for the kernels of `codes` and `otfs_link`.

Most kernels need only the names here, and the arithmetic of `lanes`.
"""

from otfs_jit.buffers import LINE_BYTES, Array, aligned, empty, round_up, zeros
from otfs_jit.compiler import inline, kernel
from otfs_jit.memory import get, load, load_line, put, store
from otfs_jit.operations import Operation, to_host
from otfs_jit.vector_types import LANES

__all__ = ["LANES", "LINE_BYTES", "Array", "aligned", "empty", "get", "inline", "kernel", "load", "load_line"]
__all__ += ["Operation", "put", "round_up", "store", "to_host", "zeros"]
