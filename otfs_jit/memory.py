"""Moves vectors in and out of arrays, inside kernels. Nothing here checks bounds.

Real vectors are addressed by a flat index into a C-contiguous array. Complex vectors live in *planes*:
arrays of shape (rows, 2, width) that keep each row's real parts apart from its imaginary parts.
"""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from otfs_jit.buffers import LINE_BYTES
from otfs_jit.vector_types import LANES, VectorType, convert_lanes, join, split


def element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Emit the address of an array's element at a flat index."""
    assert kind.layout == "C"
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index], inbounds=True)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    lanes = context.get_value_type(VectorType(kind.dtype, count))
    return builder.bitcast(element(context, builder, kind, array, index), lanes.as_pointer())


def vector_load(array: Any, count: int, *unused: Any) -> Any:
    """Return the signature and the code of an intrinsic that loads `count` elements from a flat index."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], count), align=1)

    return VectorType(array.dtype, count)(array, types.intp, *unused), codegen


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Load `LANES` elements."""
    return vector_load(array, LANES)


@intrinsic
def load_line(_: Any, array: Any, index: Any) -> Any:
    """Load as many elements as fill a cache line."""
    return vector_load(array, 8 * LINE_BYTES // array.dtype.bitwidth)


@intrinsic
def load_for(_: Any, array: Any, index: Any, model: Any) -> Any:
    """Load as many elements as the vector `model` has."""
    return vector_load(array, model.count, model)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a real vector, converted to the array's element type."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        lanes = convert_lanes(context, builder, args[2], value, VectorType(array.dtype, value.count))
        builder.store(lanes, _pointer(context, builder, array, args[0], args[1], value.count), align=1)

    return types.void(array, types.intp, value), codegen


@intrinsic
def copy_bytes(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """Copy `count` bytes between C-contiguous arrays, at flat indices. The two runs must not overlap."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        ends = (element(context, builder, sig.args[i], args[i], args[i + 1]) for i in (0, 2))
        cgutils.raw_memcpy(builder, *ends, args[4], 1)

    return types.void(target, types.intp, source, types.intp, types.intp), codegen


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
