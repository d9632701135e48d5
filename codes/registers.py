"""Integer vectors of as many lanes as a machine register has bytes. Lanes never mix, so the width changes no result.

16-bit lanes fill two registers, the vector's *halves*. Bytes hold the same lanes in `BYTE_ORDER`, since x86 packs and
unpacks within groups of 16 bytes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from otfs_jit.memory import element, vector_load
from otfs_jit.processor import FEATURES
from otfs_jit.vector_types import VectorType, call_llvm, lanewise, shuffle, vector_call

_AVX2 = "+avx2" in FEATURES or (config.CPU_NAME == "haswell" and not FEATURES)
WIDTH = 64 if _AVX2 and "+avx512bw" in FEATURES else 32
HALF = WIDTH // 2
BYTE_ORDER = np.arange(WIDTH).reshape(2, -1, 8).transpose(1, 0, 2).ravel()
_WORDS = VectorType(types.int16, WIDTH)


def _halves(builder: Any, x: Any) -> list[Any]:
    return [shuffle(builder, x, x, range(first, first + HALF)) for first in (0, HALF)]


def _half_pointers(context: Any, builder: Any, kind: Any, array: Any, index: Any, apart: Any) -> list[Any]:
    half = ir.VectorType(ir.IntType(16), HALF).as_pointer()
    starts = (element(context, builder, kind, array, start) for start in (apart.type(0), apart))
    return [builder.bitcast(builder.gep(start, [index]), half) for start in starts]


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """Load an element of a flat array as a 64-bit number, without Numba's test for a negative index."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.sext(builder.load(element(context, builder, array, *args)), ir.IntType(64))

    return types.int64(array, types.intp), codegen


@intrinsic
def load_lanes(_: Any, array: Any, index: Any) -> Any:
    """Load `WIDTH` elements."""
    return vector_load(array, WIDTH)


@intrinsic
def load_halves(_: Any, array: Any, index: Any, apart: Any) -> Any:
    """Load a vector of 16-bit lanes: the low half from `index`, and the high half from `index + apart`."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        low, high = (builder.load(at, align=1) for at in _half_pointers(context, builder, array, *args))
        return shuffle(builder, low, high, range(WIDTH))

    return _WORDS(array, types.intp, types.intp), codegen


@intrinsic
def store_halves(_: Any, array: Any, index: Any, apart: Any, words: Any) -> Any:
    """Store a vector of 16-bit lanes where `load_halves` finds it."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        for half, at in zip(_halves(builder, args[3]), _half_pointers(context, builder, array, *args[:3]), strict=True):
            builder.store(half, at, align=1)

    return types.void(array, types.intp, types.intp, _WORDS), codegen


@intrinsic
def holds_bytes(_: Any, array: Any) -> Any:
    """Say whether the array's elements have 8 bits. The compiler takes the answer as a constant."""
    return types.boolean(array), lambda *_: ir.IntType(1)(array.dtype.bitwidth == 8)


@intrinsic
def count_lanes(_: Any, mask: Any) -> Any:
    """Count the lanes in which the mask is true."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.ctpop(builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), ir.IntType(64)))

    return types.int64(mask), codegen


@intrinsic
def narrow(_: Any, words: Any, array: Any) -> Any:
    """Convert 16-bit lanes to the element type of `array`, with saturation."""
    kind = VectorType(array.dtype, WIDTH)

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        x = args[0]
        lanes = context.get_value_type(kind)
        if kind == _WORDS:
            return x
        if _AVX2:
            name = "avx2.packsswb" if WIDTH == 32 else "avx512.packsswb.512"
            return call_llvm(builder, f"x86.{name}", lanes, *_halves(builder, x))
        x = vector_call(builder, "smax", vector_call(builder, "smin", x, x.type([127] * WIDTH)), x.type([-128] * WIDTH))
        x = builder.trunc(x, lanes)
        return shuffle(builder, x, x, BYTE_ORDER)

    return kind(_WORDS, array), codegen


@intrinsic
def widen(_: Any, x: Any) -> Any:
    """Convert unsigned bytes to 16-bit lanes. A vector of 16-bit lanes is returned as it is."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        if x == _WORDS:
            return args[0]
        interleave_zeros = (np.argsort(BYTE_ORDER)[:, None] + [0, WIDTH]).ravel()
        spread = shuffle(builder, args[0], args[0].type(None), interleave_zeros)
        return builder.bitcast(spread, context.get_value_type(_WORDS))

    return _WORDS(x), codegen


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """Make a lane-wise function of two real operands, of which one may be a scalar."""
    return intrinsic(lambda _, x, y: lanewise((x, y), lambda builder, p, q: [emit(builder, *p, *q)]))


def _flip(builder: Any, x: Any, sign: Any) -> Any:
    if not _AVX2 or WIDTH > 32:
        return builder.select(builder.icmp_signed("<", sign, x.type(None)), builder.sub(x.type(None), x), x)
    sign = builder.or_(sign, x.type([1] * WIDTH))  # The instruction would make 0 of a sign of 0.
    if x.type.element.width == 8:
        return call_llvm(builder, "x86.avx2.psign.b", x.type, x, sign)
    pairs = zip(_halves(builder, x), _halves(builder, sign), strict=True)
    low, high = (call_llvm(builder, "x86.avx2.psign.w", p.type, p, q) for p, q in pairs)
    return shuffle(builder, low, high, range(WIDTH))


def _average(builder: Any, x: Any, y: Any) -> Any:
    wide = ir.VectorType(ir.IntType(2 * x.type.element.width), WIDTH)
    both = builder.add(builder.add(builder.zext(x, wide), builder.zext(y, wide)), wide([1] * WIDTH))
    return builder.trunc(builder.lshr(both, wide([1] * WIDTH)), x.type)


flip = _binary(_flip)  # This is -x where y is negative, and x elsewhere.
# The rest take their lanes as unsigned.
smaller = _binary(lambda builder, x, y: vector_call(builder, "umin", x, y))
larger = _binary(lambda builder, x, y: vector_call(builder, "umax", x, y))
excess = _binary(lambda builder, x, y: vector_call(builder, "usub.sat", x, y))  # This is max(x - y, 0).
average = _binary(_average)  # The mean is rounded up.
