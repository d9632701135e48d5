"""Aligned arrays, and moving vectors in and out of them. Nothing here checks bounds.

Real vectors are addressed by a flat index into a C-contiguous array. Complex vectors live in *planes*:
arrays of shape (rows, 2, width) that keep each row's real parts apart from its imaginary parts.
"""

import ctypes
import math
from typing import Any, TypeAlias

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from otfs_jit.buffers import allocate
from otfs_jit.vector_types import LANES, VectorType, convert_lanes, join, split

Array: TypeAlias = NDArray[Any]
LINE_BYTES = 64


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Allocate an array that starts on a cache line, with a spare line behind it for a last vector to overrun."""
    raw = allocate(math.prod(shape) * np.dtype(dtype).itemsize + 2 * LINE_BYTES)
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw)) % LINE_BYTES)  # type: ignore[arg-type]


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def aligned(values: Array, dtype: DTypeLike = np.float32) -> Array:
    array = empty(values.shape, dtype)
    array[...] = values
    return array


def round_up(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    assert kind.layout == "C"
    data = context.make_array(kind)(context, builder, array).data
    lanes = context.get_value_type(VectorType(kind.dtype, count))
    return builder.bitcast(builder.gep(data, [index], inbounds=True), lanes.as_pointer())


def _load(array: Any, count: int, *unused: Any) -> Any:
    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], count), align=1)

    return VectorType(array.dtype, count)(array, types.intp, *unused), codegen


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Load `LANES` elements."""
    return _load(array, LANES)


@intrinsic
def load_line(_: Any, array: Any, index: Any) -> Any:
    """Load as many elements as fill a cache line."""
    return _load(array, 8 * LINE_BYTES // array.dtype.bitwidth)


@intrinsic
def load_for(_: Any, array: Any, index: Any, model: Any) -> Any:
    """Load as many elements as the vector `model` has."""
    return _load(array, model.count, model)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a real vector, converted to the array's element type."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        lanes = convert_lanes(context, builder, args[2], value, VectorType(array.dtype, value.count))
        builder.store(lanes, _pointer(context, builder, array, args[0], args[1], value.count), align=1)

    return types.void(array, types.intp, value), codegen


def _plane_pointers(context: Any, builder: Any, kind: Any, planes: Any, row: Any, column: Any) -> list[Any]:
    width = cgutils.unpack_tuple(builder, context.make_array(kind)(context, builder, planes).shape)[-1]
    first = builder.add(builder.mul(row, builder.add(width, width)), column)
    return [_pointer(context, builder, kind, planes, at, LANES) for at in (first, builder.add(first, width))]


@intrinsic
def get(_: Any, planes: Any, row: Any, column: Any) -> Any:
    """Load `LANES` complex values of one row."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return join(builder, [builder.load(at, align=1) for at in _plane_pointers(context, builder, planes, *args)])

    return VectorType(planes.dtype, LANES, True)(planes, types.intp, types.intp), codegen


@intrinsic
def put(_: Any, planes: Any, row: Any, column: Any, value: Any) -> Any:
    """Write a complex vector, or a complex scalar `LANES` times."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        parts = split(context, builder, args[3], value, VectorType(planes.dtype, LANES))
        for part, at in zip(parts, _plane_pointers(context, builder, planes, *args[:3]), strict=True):
            builder.store(part, at, align=1)

    return types.void(planes, types.intp, types.intp, value), codegen
