"""Real and complex SIMD vectors as Numba types, with Python's operators.

They lower to generic LLVM vectors of a fixed length, which LLVM maps to AVX-512, AVX2, SSE or NEON.
The fixed length keeps the order of every sum the same on all of them. A scalar operand is broadcast
and takes the vector's precision.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
_FUSE = ("contract",)


class VectorType(types.Type):
    """A vector of `count` lanes of one Numba type. A complex one is a pair of real ones."""

    def __init__(self, dtype: Any, count: int, is_complex: bool = False) -> None:
        self.dtype = dtype
        self.count = count
        self.is_complex = is_complex
        super().__init__(f"{'Complex' if is_complex else ''}Vector({dtype}, {count})")

    @property
    def real(self) -> "VectorType":
        return VectorType(self.dtype, self.count)

    @property
    def is_float(self) -> bool:
        return isinstance(self.dtype, types.Float)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        lanes = ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        super().__init__(manager, kind, ir.ArrayType(lanes, 2) if kind.is_complex else lanes)


def has_imaginary_part(kind: Any) -> bool:
    return isinstance(kind, types.Complex) or (isinstance(kind, VectorType) and kind.is_complex)


def common_type(*kinds: Any) -> VectorType | None:
    """Return the type of a result that mixes vectors and scalars, or None if no operand is a vector."""
    vectors = [kind for kind in kinds if isinstance(kind, VectorType)]
    if not vectors:
        return None
    widest = max(vectors, key=lambda kind: getattr(kind.dtype, "bitwidth", 1))
    return VectorType(widest.dtype, widest.count, any(map(has_imaginary_part, kinds)))


def shuffle(builder: Any, x: Any, y: Any, picks: Iterable[int]) -> Any:
    """Emit the vector of the lanes `picks` of x, behind which those of y are counted."""
    lanes = [int(pick) for pick in picks]
    return builder.shuffle_vector(x, y, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def call_llvm(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    """Emit a call of one of LLVM's intrinsic functions."""
    declared = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}"), args)


def vector_call(builder: Any, name: str, *args: Any) -> Any:
    """Emit a call of the version of an LLVM function that takes and returns the first argument's type."""
    lanes = args[0].type
    return call_llvm(builder, f"{name}.v{lanes.count}{lanes.element.intrinsic_name}", lanes, *args)


def convert_lanes(context: Any, builder: Any, value: Any, source: Any, target: VectorType) -> Any:
    """Convert a real scalar or vector to the real vector `target`. Integers are signed."""
    lanes = context.get_value_type(target)
    if not isinstance(source, VectorType):
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(ir.Constant(lanes, ir.Undefined), scalar, ir.IntType(32)(0))
        return shuffle(builder, first, first, [0] * target.count)
    if value.type == lanes:
        return value
    if source.is_float != target.is_float:
        return (builder.fptosi if source.is_float else builder.sitofp)(value, lanes)
    widen, narrow = (builder.fpext, builder.fptrunc) if source.is_float else (builder.sext, builder.trunc)
    return (widen if target.dtype.bitwidth > source.dtype.bitwidth else narrow)(value, lanes)


def split(context: Any, builder: Any, value: Any, source: Any, target: VectorType) -> list[Any]:
    """Return an operand's real part, and its imaginary part if it has one, as vectors of `target`'s precision."""
    if not has_imaginary_part(source):
        return [convert_lanes(context, builder, value, source, target.real)]
    part = source.real if isinstance(source, VectorType) else source.underlying_float
    return [convert_lanes(context, builder, builder.extract_value(value, i), part, target.real) for i in (0, 1)]


def join(builder: Any, parts: list[Any]) -> Any:
    """Make one real or complex vector of its parts. This is the reverse of `split`."""
    if len(parts) == 1:
        return parts[0]
    pair = ir.Constant(ir.ArrayType(parts[0].type, 2), ir.Undefined)
    return builder.insert_value(builder.insert_value(pair, parts[0], 0), parts[1], 1)


def lanewise(operands: tuple[Any, ...], emit: Callable[..., list[Any]], returns: Any = None) -> Any:
    """Return the signature and the code of an intrinsic. `emit` gets a builder and each operand's parts."""
    kind = common_type(*operands) or returns

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        parts = [split(context, builder, *operand, kind) for operand in zip(args, operands, strict=True)]
        return join(builder, emit(builder, *parts))

    return (returns or kind)(*operands), codegen


def multiply_add(builder: Any, a: list[Any], b: list[Any], start: list[Any]) -> list[Any]:
    """Emit start + a b, ordered so that each real product fuses with one addition."""
    sums = dict(enumerate(start))
    for i, left in enumerate(a):
        for j, right in enumerate(b):
            product = builder.fmul(left, right, flags=_FUSE)
            add = builder.fsub if i and j else builder.fadd
            sums[i ^ j] = add(sums[i ^ j], product, flags=_FUSE) if i ^ j in sums else product
    return [sums[part] for part in sorted(sums)]


# Each of Python's operators has these instructions for floats and for integers.
_ARITHMETIC = {
    "add": ("fadd", "add"), "sub": ("fsub", "sub"), "mul": ("fmul", "mul"), "truediv": ("fdiv", None),
    "xor": (None, "xor"), "and": (None, "and_"), "or": (None, "or_"),
    "lshift": (None, "shl"), "rshift": (None, "ashr"),
}  # fmt: skip
_COMPARISONS = {"lt": "<", "gt": ">", "eq": "=="}


def _emit(name: str, kind: VectorType, builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    if name in _COMPARISONS:
        compare = builder.fcmp_ordered if kind.is_float else builder.icmp_signed
        return [compare(_COMPARISONS[name], a[0], b[0])]
    for_floats, for_integers = _ARITHMETIC[name]
    if not kind.is_float:
        return [getattr(builder, str(for_integers))(a[0], b[0])]
    if name == "mul":
        return multiply_add(builder, a, b, [])
    return [getattr(builder, str(for_floats))(x, y, flags=_FUSE) for x, y in zip(a, b, strict=True)]


def _define(name: str, function: Any) -> None:
    """Teach Numba one of Python's operators, between two vectors or a vector and a scalar."""

    def result_type(a: Any, b: Any) -> VectorType | None:
        kind = common_type(a, b)
        return VectorType(types.boolean, kind.count) if kind is not None and name in _COMPARISONS else kind

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind: Any = common_type(*sig.args)
        _, codegen = lanewise(sig.args, functools.partial(_emit, name, kind))
        return codegen(context, builder, sig, args)

    type_callable(function)(lambda context: result_type)
    for operands in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
        lower_builtin(function, *operands)(lower)


for _name in (*_ARITHMETIC, *_COMPARISONS):
    _define(_name, getattr(operator, f"__{_name}__"))
for _name in _ARITHMETIC:
    _define(_name, getattr(operator, f"__i{_name}__"))
