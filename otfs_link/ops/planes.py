"""Conversions between complex arrays (..., columns) and planes (..., 2, width), and sums over planes.

A signal is planes (frames, antennas, rows, 2, width). Real values that broadcast to it, such as variances, are
(frames, antennas, rows, width), where the last two axes may have length 1.
"""

import functools
import math

import numpy as np

from otfs_jit import LANES, Array, aligned, empty, get, inline, kernel, load, put, zeros
from otfs_jit.lanes import Vector, mac, nearest, pair, power, splat, total

ONE = np.ones((1, 1, 1, 1), np.float32)
"""A factor of 1 that broadcasts to any signal."""


def to_planes(values: Array, width: int) -> Array:
    planes = zeros((*values.shape[:-1], 2, width))
    planes[..., 0, : values.shape[-1]] = values.real
    planes[..., 1, : values.shape[-1]] = values.imag
    return planes


def from_planes(planes: Array, columns: int) -> Array:
    values = np.empty((*planes.shape[:-2], columns), np.complex128)
    values.real = planes[..., 0, :columns]
    values.imag = planes[..., 1, :columns]
    return values


def rows_of(planes: Array) -> Array:
    """All rows of all frames and antennas, for a kernel that treats them alike."""
    return planes.reshape(-1, *planes.shape[-2:])


def by_frame(planes: Array) -> Array:
    """(frames, rows of all antennas, 2, width)."""
    return planes.reshape(len(planes), -1, *planes.shape[-2:])


def broadcast(planes: Array, values: Array | float) -> Array:
    """Real `values` that broadcast to a signal, as float32 (all its rows, width or 1) for `value_at`."""
    shape = (*planes.shape[:-2], np.shape(values)[-1] if np.ndim(values) else 1)
    if isinstance(values, np.ndarray) and values.shape == shape and values.dtype == np.float32:
        return np.ascontiguousarray(values).reshape(-1, shape[-1])
    full = np.empty(shape, np.float32)
    full[...] = values
    return full.reshape(-1, shape[-1])


def public(values: Array) -> Array:
    """(frames, antennas, ...) as users see it: with an antenna axis only where there are several."""
    return values[:, 0] if values.shape[1] == 1 else values


def per_frame(values: Array) -> Array:
    """(frames,) as real values beside a signal."""
    return values.reshape(-1, 1, 1, 1)


@inline
def value_at(values: Array, row: int, column: int) -> Vector:
    return splat(values[row, 0]) if values.shape[1] == 1 else load(values, row * values.shape[1] + column)


def mean_over_blocks(values: Array, blocks: int) -> Array:
    return values if values.shape[-1] == 1 else values[..., :blocks].sum(axis=-1, keepdims=True) / blocks


def mean_over_rows(values: Array) -> Array:
    return values.sum(axis=-2, keepdims=True) / values.shape[-2]


@functools.cache
def lane_mask(columns: int, width: int) -> Array:
    return aligned(np.arange(width) < columns)


@kernel
def _row_energies(planes: Array, less: Array, energies: Array) -> None:
    for first in range(0, len(planes), len(less) or len(planes)):
        for row in range(len(less) or len(planes)):
            energy = splat(0.0)
            for column in range(0, planes.shape[2], LANES):
                value = get(planes, first + row, column)
                energy += power(value - get(less, row, column) if len(less) else value)
            energies[first + row] = total(energy)


def row_energies(planes: Array, less: Array | None = None) -> Array:
    """The energy in each row of the planes, or of each frame's difference from the one frame `less`."""
    energies = np.empty(planes.shape[:-2])
    if energies.size:
        _row_energies(rows_of(planes), rows_of(planes)[:0] if less is None else rows_of(less), energies.reshape(-1))
    return energies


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


def combine(
    x: Array, x_weights: Array | float, y: Array | None = None, y_weights: Array | float = 1.0, *, reuse: bool = False
) -> Array:
    """A weighted sum of one or two signals. One frame of y may serve all of x. With `reuse` it overwrites x."""
    out = x if reuse else empty(x.shape)
    weights = broadcast(x, x_weights)
    second = (rows_of(x)[:0], weights) if y is None else (rows_of(y), broadcast(x, y_weights))
    _combine(rows_of(x), weights, *second, rows_of(out))
    return out


@kernel
def _multiply(x: Array, factors: Array, out: Array) -> None:
    for start in range(0, x.shape[0], factors.shape[0]):
        for row in range(factors.shape[0]):
            for column in range(0, x.shape[2], LANES):
                put(out, start + row, column, get(x, start + row, column) * get(factors, row, column))


def multiply(signal: Array, factors: Array) -> Array:
    """Each frame and antenna of a signal times the planes `factors` (rows, 2, width)."""
    out = empty(signal.shape)
    _multiply(rows_of(signal), factors, rows_of(out))
    return out


@kernel
def _rotate(x: Array, factors: Array, out: Array) -> None:
    frames, antennas, rows, _, width = x.shape
    own_rows = factors.shape[1]
    for signal in range(frames * antennas):
        for m in range(rows):
            at = signal // antennas * own_rows + min(m, own_rows - 1)
            for column in range(0, width, LANES):
                put(out, signal * rows + m, column, get(x, signal * rows + m, column) * get(factors, at, column))


def rotate(signal: Array, factors: Array) -> Array:
    """Each frame of a signal times its own planes of `factors`, (frames, rows, 2, width). Their last row repeats."""
    out = empty(signal.shape)
    _rotate(signal, factors, out)
    return out


@kernel
def _pick(source: Array, offsets: Array, out: Array) -> None:
    for signal in range(len(out)):
        own = source[signal]
        picked = out[signal]
        for i in range(np.uint64(offsets.size)):
            picked[i] = own[np.uint64(offsets[i])] if offsets[i] >= 0 else 0.0


def pick(source: Array, offsets: Array) -> Array:
    """(frames, antennas, *offsets.shape): each signal's floats at these `offsets`, and 0 where one is negative."""
    out = empty((*source.shape[:2], *offsets.shape))
    if out.size:
        signals = len(source) * source.shape[1]
        _pick(source.reshape(signals, -1), offsets.reshape(-1), out.reshape(signals, -1))
    return out


@kernel
def _move(planes: Array, offsets: Array, values: Array, to_planes: bool) -> None:
    for signal in range(len(values)):
        own = planes[signal]
        listed = values[signal]
        for i in range(np.uint64(offsets.size if to_planes else 0)):
            own[offsets[i]] = listed[i]
        for i in range(np.uint64(0 if to_planes else offsets.size)):
            listed[i] = own[offsets[i]]


def gather(planes: Array, offsets: Array, values: Array) -> None:
    """Fill each run of `offsets.size` float64 `values` from those places of its part of the `planes`."""
    if runs := values.size // offsets.size:
        _move(planes.reshape(runs, -1), offsets, values.reshape(runs, -1), False)


def scatter(values: Array, offsets: Array, planes: Array) -> None:
    if runs := values.size // offsets.size:
        _move(planes.reshape(runs, -1), offsets, values.reshape(runs, -1), True)


@inline
def quadrupled_turn(x: Vector) -> Vector:
    """e^(4 j x), for x within pi / 4."""
    s = x * x
    sine = x * (1.0 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880)))))
    cosine = 1.0 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320))))
    half = pair(cosine, sine) * pair(cosine, sine)
    return half * half


@kernel
def _phasors(angles: Array, out: Array) -> None:
    for row in range(len(out)):
        for column in range(0, out.shape[2], LANES):
            angle = load(angles, row * out.shape[2] + column)
            put(out, row, column, quadrupled_turn((angle - nearest(angle * (0.5 / np.pi)) * (2 * np.pi)) * 0.25))


def phasor_planes(angles: Array) -> Array:
    """e^(j angle) of float32 (..., width), as planes."""
    out = empty((*angles.shape[:-1], 2, angles.shape[-1]))
    _phasors(angles.reshape(-1), rows_of(out))
    return out


@inline
def phasor(angle: float) -> complex:
    """e^(j angle). Most angles are a Doppler's turn within a block, for which a series is quicker and as good."""
    if abs(angle) > 0.25:
        return complex(math.cos(angle), math.sin(angle))
    s = angle * angle
    cosine = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 - s * (1 / 3628800)))))
    sine = angle * (1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880 - s * (1 / 39916800))))))
    return complex(cosine, sine)
