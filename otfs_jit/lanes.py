"""The arithmetic of vectors, for use inside kernels."""

from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from otfs_jit.compiler import inline
from otfs_jit.vector_types import (
    LANES,
    VectorType,
    common_type,
    has_imaginary_part,
    join,
    lanewise,
    multiply_add,
    shuffle,
    split,
    vector_call,
)

Vector: TypeAlias = Any
"""This is a value of `VectorType`, which exists only in compiled code."""


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """Broadcast a real or complex scalar to every lane, in single precision."""
    return lanewise((scalar,), lambda b, x: x, VectorType(types.float32, LANES, has_imaginary_part(scalar)))


@intrinsic
def like(_: Any, model: Any, value: Any) -> Any:
    """Convert a scalar or vector to the element type and length of the vector `model`."""
    kind = VectorType(model.dtype, model.count, has_imaginary_part(value))
    return kind(model, value), lambda c, b, sig, args: join(b, split(c, b, args[1], value, kind))


@intrinsic
def pair(_: Any, re: Any, im: Any) -> Any:
    """Make a complex vector of its real and imaginary parts."""
    return lanewise((re, im), lambda b, x, y: x + y, VectorType(re.dtype, re.count, True))


@intrinsic
def real(_: Any, z: Any) -> Any:
    return lanewise((z,), lambda b, x: x[:1], z.real)


@intrinsic
def imag(_: Any, z: Any) -> Any:
    return lanewise((z,), lambda b, x: x[1:], z.real)


@intrinsic
def conj(_: Any, z: Any) -> Any:
    return lanewise((z,), lambda b, x: [x[0], b.fneg(x[1])])


@intrinsic
def times_j(_: Any, z: Any) -> Any:
    return lanewise((z,), lambda b, x: [b.fneg(x[1]), x[0]])


@intrinsic
def mac(_: Any, start: Any, x: Any, y: Any) -> Any:
    """Multiply and accumulate: start + x y."""
    return lanewise((start, x, y), lambda b, s, p, q: multiply_add(b, p, q, s))


@intrinsic
def msub(_: Any, start: Any, x: Any, y: Any) -> Any:
    """Multiply and subtract: start - x y."""
    return lanewise((start, x, y), lambda b, s, p, q: multiply_add(b, [b.fneg(part) for part in p], q, s))


@intrinsic
def power(_: Any, z: Any) -> Any:
    """Return |z|^2 of a complex vector."""
    return lanewise((z,), lambda b, x: multiply_add(b, x[:1], x[:1], multiply_add(b, x[1:], x[1:], [])), z.real)


def _extreme(comparison: str, x: Any, y: Any) -> Any:
    def emit(builder: Any, p: list[Any], q: list[Any]) -> list[Any]:
        compare = builder.fcmp_ordered if x.is_float else builder.icmp_signed
        return [builder.select(compare(comparison, p[0], q[0]), p[0], q[0])]

    return lanewise((x, y), emit)


@intrinsic
def minimum(_: Any, x: Any, y: Any) -> Any:
    """Return the lane-wise minimum. It is y where x is NaN."""
    return _extreme("<", x, y)


@intrinsic
def maximum(_: Any, x: Any, y: Any) -> Any:
    """Return the lane-wise maximum. It is y where x is NaN."""
    return _extreme(">", x, y)


@intrinsic
def magnitude(_: Any, x: Any) -> Any:
    if x.is_float:
        return lanewise((x,), lambda b, p: [vector_call(b, "fabs", p[0])])
    return lanewise((x,), lambda b, p: [vector_call(b, "abs", p[0], cgutils.false_bit)])


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return lanewise((x,), lambda b, p: [vector_call(b, "sqrt", p[0])])


@intrinsic
def select(_: Any, mask: Any, x: Any, y: Any) -> Any:
    """Take x where the mask is true, and y elsewhere. Both are real and at least one is a vector."""
    kind: Any = common_type(x, y)

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        (p,) = split(context, builder, args[1], x, kind)
        (q,) = split(context, builder, args[2], y, kind)
        return builder.select(args[0], p, q)

    return kind(mask, x, y), codegen


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    bits = ir.IntType(mask.count)
    return types.boolean(mask), lambda c, b, sig, args: b.icmp_unsigned("!=", b.bitcast(args[0], bits), bits(0))


@intrinsic
def total(_: Any, x: Any) -> Any:
    """Return the sum of a float vector's lanes, added pairwise."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        lanes = args[0]
        while (half := lanes.type.count // 2) > 0:
            low, high = (shuffle(builder, lanes, lanes, range(first, first + half)) for first in (0, half))
            lanes = builder.fadd(low, high)
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return x.dtype(x), codegen


@intrinsic(prefer_literal=True)
def exchange(_: Any, z: Any, distance: Any) -> Any:
    """Lane i takes the value of lane i ^ `distance`, which is a constant."""
    if not isinstance(distance, types.IntegerLiteral):
        return None
    picks = [i ^ distance.literal_value for i in range(z.count)]
    return lanewise((z, distance), lambda b, x, _: [shuffle(b, part, part, picks) for part in x])


@intrinsic
def reinterpret(_: Any, x: Any) -> Any:
    """Read the bits of float32 lanes as int32, or the reverse."""
    kind = VectorType(types.int32 if x.is_float else types.float32, x.count)
    return kind(x), lambda c, b, sig, args: b.bitcast(args[0], c.get_value_type(kind))


@inline
def clamp(x: Vector, limit: float) -> Vector:
    return minimum(maximum(x, -limit), limit)


@inline
def nearest(x: Vector) -> Vector:
    """Round float32 lanes below 2^22. Adding 1.5 * 2^23 drops the fraction on any processor."""
    return (x + 12582912.0) - 12582912.0


@inline
def exp(x: Vector) -> Vector:
    """Return e^x for x <= 0, to 3e-6. It stops at e^-60, short of the slow subnormal numbers."""
    octaves = maximum(x, -60.0) * 1.4426950409
    whole = nearest(octaves)
    r = (octaves - whole) * 0.6931471806
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    bits = reinterpret(series)
    return reinterpret(bits + (like(bits, whole) << 23))


@inline
def log(x: Vector) -> Vector:
    """Return the natural logarithm of positive float32 lanes, by the series of artanh around 1."""
    bits = reinterpret(x)
    octaves = (bits - 0x3F3504F3) >> 23  # The constant is the bits of sqrt(1/2).
    mantissa = reinterpret(bits - (octaves << 23))
    r = (mantissa - 1.0) / (mantissa + 1.0)
    square = r * r
    return like(x, octaves) * 0.6931471806 + r * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
