"""Functions of vectors, for use inside kernels."""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from otfs_jit.compiler import inline
from otfs_jit.vector_types import LANES, VectorType, common_type, has_imaginary_part, join, multiply_add, split

Vector: TypeAlias = Any


def call_llvm(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    declared = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, name), args)


def _vector_call(builder: Any, name: str, *args: Any) -> Any:
    lanes = args[0].type
    return call_llvm(builder, f"llvm.{name}.v{lanes.count}{lanes.element.intrinsic_name}", lanes, *args)


def _lanewise(operands: tuple[Any, ...], emit: Callable[..., list[Any]], returns: Any = None) -> Any:
    """The signature and code of an intrinsic. `emit` gets a builder and each operand's parts."""
    kind = common_type(*operands) or returns

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        parts = [split(context, builder, *operand, kind) for operand in zip(args, operands, strict=True)]
        return join(builder, emit(builder, *parts))

    return (returns or kind)(*operands), codegen


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """Broadcast a real or complex scalar to every lane, in single precision."""
    return _lanewise((scalar,), lambda b, x: x, VectorType(types.float32, LANES, has_imaginary_part(scalar)))


@intrinsic
def like(_: Any, model: Any, value: Any) -> Any:
    """Convert a scalar or vector to the element type and length of the vector `model`."""
    kind = VectorType(model.dtype, model.count, has_imaginary_part(value))
    return kind(model, value), lambda c, b, sig, args: join(b, split(c, b, args[1], value, kind))


@intrinsic
def pair(_: Any, re: Any, im: Any) -> Any:
    return _lanewise((re, im), lambda b, x, y: x + y, VectorType(re.dtype, re.count, True))


@intrinsic
def real(_: Any, z: Any) -> Any:
    return _lanewise((z,), lambda b, x: x[:1], z.real)


@intrinsic
def imag(_: Any, z: Any) -> Any:
    return _lanewise((z,), lambda b, x: x[1:], z.real)


@intrinsic
def conj(_: Any, z: Any) -> Any:
    return _lanewise((z,), lambda b, x: [x[0], b.fneg(x[1])])


@intrinsic
def times_j(_: Any, z: Any) -> Any:
    return _lanewise((z,), lambda b, x: [b.fneg(x[1]), x[0]])


@intrinsic
def mac(_: Any, start: Any, x: Any, y: Any) -> Any:
    """Multiply and accumulate: start + x y."""
    return _lanewise((start, x, y), lambda b, s, p, q: multiply_add(b, p, q, s))


@intrinsic
def msub(_: Any, start: Any, x: Any, y: Any) -> Any:
    """Multiply and subtract: start - x y."""
    return _lanewise((start, x, y), lambda b, s, p, q: multiply_add(b, [b.fneg(part) for part in p], q, s))


@intrinsic
def power(_: Any, z: Any) -> Any:
    """|z|^2 of a complex vector."""
    return _lanewise((z,), lambda b, x: multiply_add(b, x[:1], x[:1], multiply_add(b, x[1:], x[1:], [])), z.real)


def _extreme(comparison: str, x: Any, y: Any) -> Any:
    def emit(builder: Any, p: list[Any], q: list[Any]) -> list[Any]:
        compare = builder.fcmp_ordered if x.is_float else builder.icmp_signed
        return [builder.select(compare(comparison, p[0], q[0]), p[0], q[0])]

    return _lanewise((x, y), emit)


@intrinsic
def minimum(_: Any, x: Any, y: Any) -> Any:
    """The lane-wise minimum. It is y where x is NaN."""
    return _extreme("<", x, y)


@intrinsic
def maximum(_: Any, x: Any, y: Any) -> Any:
    """The lane-wise maximum. It is y where x is NaN."""
    return _extreme(">", x, y)


@intrinsic
def magnitude(_: Any, x: Any) -> Any:
    if x.is_float:
        return _lanewise((x,), lambda b, p: [_vector_call(b, "fabs", p[0])])
    return _lanewise((x,), lambda b, p: [_vector_call(b, "abs", p[0], cgutils.false_bit)])


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _lanewise((x,), lambda b, p: [_vector_call(b, "sqrt", p[0])])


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
    """The sum of a float vector's lanes, added pairwise."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        lanes = args[0]
        while (half := lanes.type.count // 2) > 0:
            picks = ir.VectorType(ir.IntType(32), half)
            low, high = (ir.Constant(picks, list(range(first, first + half))) for first in (0, half))
            lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, pick) for pick in (low, high)))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return x.dtype(x), codegen


@intrinsic(prefer_literal=True)
def exchange(_: Any, z: Any, distance: Any) -> Any:
    """Lane i takes the value of lane i ^ `distance`, which is a constant."""
    if not isinstance(distance, types.IntegerLiteral):
        return None

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        picks = ir.Constant(
            ir.VectorType(ir.IntType(32), z.count), [i ^ distance.literal_value for i in range(z.count)]
        )
        return join(
            builder, [builder.shuffle_vector(part, part, picks) for part in split(context, builder, args[0], z, z)]
        )

    return z(z, distance), codegen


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
    """e^x to 3e-6 for x <= 0. It stops at e^-60, short of the slow subnormal numbers."""
    octaves = maximum(x, -60.0) * 1.4426950409
    whole = nearest(octaves)
    r = (octaves - whole) * 0.6931471806
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    bits = reinterpret(series)
    return reinterpret(bits + (like(bits, whole) << 23))


@inline
def log(x: Vector) -> Vector:
    """The natural logarithm of positive float32 lanes, by the series of artanh around 1."""
    bits = reinterpret(x)
    octaves = (bits - 0x3F3504F3) >> 23  # the bits of sqrt(1/2)
    mantissa = reinterpret(bits - (octaves << 23))
    r = (mantissa - 1.0) / (mantissa + 1.0)
    square = r * r
    return like(x, octaves) * 0.6931471806 + r * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
