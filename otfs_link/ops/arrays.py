"""The arrays of a batch, and arithmetic on them.

A complex array (..., rows, N) is *packed* for the kernels as planes: float32 (..., rows, 2, width), with each row's
real parts apart from its imaginary parts, and the N blocks along the lanes of whole vectors. Code outside `ops` may
index the axes up to the rows, and leaves the rest to these functions. On a PyTorch device, a packed array is simply
complex64.

Real values that broadcast to a signal, such as variances, are (frames, antennas, rows, width). The last two axes may
have the length 1.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from otfs_jit import (
    LANES,
    Array,
    Operation,
    aligned,
    empty,
    get,
    inline,
    kernel,
    load,
    put,
    table,
    to_device,
    to_host,
    zeros,
)
from otfs_jit.lanes import Vector, mac, power, splat, total
from otfs_link.ops.sizes import row_width

ONE = np.ones((1, 1, 1, 1), np.float32)
"""A factor of 1 that broadcasts to any signal."""


@Operation
def packed_shape(shape: tuple[int, ...], parts: int | None = None) -> tuple[int, ...]:
    """The shape of a complex array (..., N) when it is packed, or of a real one with so many `parts` of a value."""
    return shape if parts is None else (*shape[:-1], parts, shape[-1])


packed_shape.on_cpu(lambda shape, parts=None: (*shape[:-1], parts or 2, row_width(shape[-1])))


@Operation
def blank(shape: tuple[int, ...]) -> Array:
    """A packed array of zeros, of the `shape` (..., N)."""
    return zeros(shape, np.complex64)


blank.on_cpu(lambda shape: zeros(packed_shape(shape)))


@Operation
def pack(values: Array) -> Array:
    return aligned(values, np.complex64)


@pack.on_cpu
def _(values: Array) -> Array:
    planes = blank(values.shape)
    planes[..., 0, : values.shape[-1]] = values.real
    planes[..., 1, : values.shape[-1]] = values.imag
    return planes


def unpack(packed: Array, columns: int, dtype: type = np.complex128) -> Array:
    """The complex values of a packed array. A PyTorch device has nothing to undo, and keeps to single precision."""
    if packed.dtype.kind == "c":
        return packed
    values: Array = np.empty((*packed.shape[:-2], columns), dtype)
    values.real = packed[..., 0, :columns]
    values.imag = packed[..., 1, :columns]
    return values


def padded(values: Array, width: int) -> Array:
    """Real `values` as aligned float32, with zeros up to this `width` of the last axis."""
    wide = zeros((*values.shape[:-1], width))
    wide[..., : values.shape[-1]] = values
    return wide


def pack_real(values: Array) -> Array:
    """Real values (..., N) in the form that broadcasts to a packed signal."""
    return padded(values, packed_shape(values.shape)[-1])


def unpack_real(values: Array, columns: int) -> Array:
    return values[..., :columns]


def picked_blocks(packed: Array, blocks: Array) -> Array:
    """A packed array of only these `blocks`."""
    picked = zeros((*packed.shape[:-1], packed_shape(blocks.shape)[-1]), packed.dtype)
    picked[..., : blocks.size] = packed[..., blocks]
    return picked


def real_part(packed: Array) -> Array:
    return packed.real if packed.dtype.kind == "c" else packed[..., 0, :]


def joined(parts: Sequence[Array], axis: int = 0) -> Array:
    """Packed arrays, concatenated along the frames or the rows."""
    if len(parts) == 1:
        return parts[0]
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    whole, first = empty(tuple(shape), parts[0].dtype), 0
    for part in parts:
        whole.swapaxes(0, axis)[first : (first := first + part.shape[axis])] = part.swapaxes(0, axis)
    return whole


def rows_of(planes: Array) -> Array:
    """All rows of all frames and antennas, for a kernel that treats them alike."""
    return planes.reshape(-1, *planes.shape[-2:])


def by_frame(planes: Array) -> Array:
    """The planes as (frames, rows of all antennas, 2, width)."""
    return planes.reshape(len(planes), math.prod(planes.shape[1:-2]), *planes.shape[-2:])


def broadcast(planes: Array, values: Array | float) -> Array:
    """Real `values` that broadcast to a signal, as float32 (all its rows, width or 1) for `value_at`."""
    values = np.asarray(values)
    shape = (*planes.shape[:-2], values.shape[-1] if values.ndim else 1)
    if values.shape == shape and values.dtype == np.float32:
        return np.ascontiguousarray(values).reshape(-1, shape[-1])
    full = np.empty(shape, np.float32)
    full[...] = values
    return full.reshape(-1, shape[-1])


@inline
def value_at(values: Array, row: int, column: int) -> Vector:
    return splat(values[row, 0]) if values.shape[1] == 1 else load(values, row * values.shape[1] + column)


@functools.cache
def lane_mask(columns: int, width: int) -> Array:
    return aligned(np.arange(width) < columns)


def public(values: Array) -> Array:
    """(frames, antennas, ...) as users see it: with an antenna axis only where there are several."""
    return values[:, 0] if values.shape[1] == 1 else values


def per_frame(values: Array) -> Array:
    """One real value for each frame, shaped to broadcast to a signal."""
    return values.reshape(-1, 1, 1, 1)


def mean_over_blocks(values: Array, blocks: int) -> Array:
    return values if values.shape[-1] == 1 else values[..., :blocks].sum(axis=-1, keepdims=True) / blocks


def mean_over_rows(values: Array) -> Array:
    return values.sum(axis=-2, keepdims=True) / values.shape[-2]


@Operation
def powers(signal: Array) -> Array:
    """|x|^2 of each value of a signal."""
    return signal.real**2 + signal.imag**2


powers.on_cpu(lambda signal: np.square(signal).sum(axis=-2))


@Operation
def row_energies(signal: Array, less: Array | None = None) -> Array:
    """The energy in each row of a signal, or of its difference from `less`, of which one frame may serve all."""
    return powers.plain(signal if less is None else signal - less).sum(axis=-1)


@kernel
def _row_energies(planes: Array, less: Array, energies: Array) -> None:
    for first in range(0, len(planes), len(less) or len(planes)):
        for row in range(len(less) or len(planes)):
            energy = splat(0.0)
            for column in range(0, planes.shape[2], LANES):
                value = get(planes, first + row, column)
                energy += power(value - get(less, row, column) if len(less) else value)
            energies[first + row] = total(energy)


@row_energies.on_cpu
def _(signal: Array, less: Array | None = None) -> Array:
    energies = np.empty(signal.shape[:-2])
    if energies.size:
        _row_energies(rows_of(signal), rows_of(signal)[:0] if less is None else rows_of(less), energies.reshape(-1))
    return energies


@Operation
def combine(x: Array, a: Array | float, y: Array | None = None, b: Array | float = 1.0, reuse: bool = False) -> Array:
    """a x + b y, with real weights. One frame of y may serve all of x. With `reuse` it may overwrite x."""
    return x * a if y is None else x * a + y * b


@kernel
def _combine(x: Array, x_weights: Array, y: Array, y_weights: Array, out: Array) -> None:
    other = 0
    for row in range(x.shape[0]):
        for column in range(0, x.shape[2], LANES):
            value = get(x, row, column) * value_at(x_weights, row, column)
            if len(y):
                value = mac(value, get(y, other, column), value_at(y_weights, row, column))
            put(out, row, column, value)
        other = other + 1 if other + 1 < len(y) else 0


@combine.on_cpu
def _(x: Array, a: Array | float, y: Array | None = None, b: Array | float = 1.0, reuse: bool = False) -> Array:
    out = x if reuse else empty(x.shape)
    weights = broadcast(x, a)
    second = (rows_of(x)[:0], weights) if y is None else (rows_of(y), broadcast(x, b))
    _combine(rows_of(x), weights, *second, rows_of(out))
    return out


@Operation
def multiply(signal: Array, factors: Array) -> Array:
    """Each antenna of a signal times the complex `factors`, (frames or 1, rows or 1, N)."""
    return signal * factors[:, None]


@kernel
def _multiply(x: Array, factors: Array, out: Array) -> None:
    frames, antennas, rows, _, width = x.shape
    own_rows = factors.shape[1]
    for signal in range(frames * antennas):
        first = min(signal // antennas, len(factors) - 1) * own_rows
        for m in range(rows):
            for column in range(0, width, LANES):
                factor = get(factors, first + min(m, own_rows - 1), column)
                put(out, signal * rows + m, column, get(x, signal * rows + m, column) * factor)


@multiply.on_cpu
def _(signal: Array, factors: Array) -> Array:
    out = empty(signal.shape)
    _multiply(signal, factors, out)
    return out


@Operation
def pick(source: Array, offsets: Array) -> Array:
    """Each signal's numbers at these flat `offsets`, or 0 where one is negative: (frames, antennas, *offsets.shape)."""
    flat, offsets = to_device(source).reshape(*source.shape[:2], -1), table(offsets)
    return np.where(offsets >= 0, flat[:, :, offsets], 0)


@kernel
def _pick(source: Array, offsets: Array, out: Array) -> None:
    for signal in range(len(out)):
        own = source[signal]
        picked = out[signal]
        for i in range(np.uint64(offsets.size)):
            picked[i] = own[np.uint64(offsets[i])] if offsets[i] >= 0 else source.dtype.type(0)


@pick.on_cpu
def _(source: Array, offsets: Array) -> Array:
    out = empty((*source.shape[:2], *offsets.shape), source.dtype)
    if out.size:
        signals = len(source) * source.shape[1]
        _pick(source.reshape(signals, -1), offsets.reshape(-1), out.reshape(signals, -1))
    return out


@Operation
def count_differences(x: Array, y: Array) -> Array:
    """How many of each frame's bits differ. Both are (frames, bits)."""
    return to_host(np.count_nonzero(x != y, axis=1))


@kernel
def _count_differences(x: Array, y: Array, counts: Array) -> None:
    for frame in range(len(x)):
        count = np.int32(0)
        for i in range(np.uint64(x.shape[1])):
            count = np.int32(count + (x[frame, i] != y[frame, i]))
        counts[frame] = count


@count_differences.on_cpu
def _(x: Array, y: Array) -> Array:
    counts = np.empty(len(x), np.int64)
    _count_differences(x, y, counts)
    return counts
