"""Vectors of any length in planes, and the length that fills one of this processor's registers.

A kernel whose lanes never meet gives the same result at any length. One register's worth keeps its working set small.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from otfs_jit.buffers import Array
from otfs_jit.compiler import inline
from otfs_jit.lanes import Vector, imag, pair, real
from otfs_jit.memory import load_for, store
from otfs_jit.processor import FEATURES
from otfs_jit.vector_types import LANES, VectorType

REGISTER_LANES = LANES if "+avx512f" in FEATURES else LANES // 2


@intrinsic
def register_of_zeros(_: Any) -> Any:
    """Return `REGISTER_LANES` float32 zeros. Other loads take their length from this vector."""
    kind = VectorType(types.float32, REGISTER_LANES)
    return kind(), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@inline
def get_for(planes: Array, row: int, column: int, model: Vector) -> Vector:
    """Load as many complex values of one row as `model` has lanes."""
    at = 2 * row * planes.shape[-1] + column
    return pair(load_for(planes, at, model), load_for(planes, at + planes.shape[-1], model))


@inline
def put_any(planes: Array, row: int, column: int, value: Vector) -> None:
    """Store a complex vector of any length in one row."""
    at = 2 * row * planes.shape[-1] + column
    store(planes, at, real(value))
    store(planes, at + planes.shape[-1], imag(value))


@inline
def fetch(registers: Array, index: int) -> Vector:
    """Load an element of planes (count, 2, `REGISTER_LANES`), whose stride is then a constant."""
    at = 2 * REGISTER_LANES * index
    model = register_of_zeros()
    return pair(load_for(registers, at, model), load_for(registers, at + REGISTER_LANES, model))


@inline
def keep(registers: Array, index: int, value: Vector) -> None:
    """Store an element of the planes that `fetch` loads from."""
    store(registers, 2 * REGISTER_LANES * index, real(value))
    store(registers, 2 * REGISTER_LANES * index + REGISTER_LANES, imag(value))
