"""Checks of the arguments of the Python functions."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from otfs_jit.memory import Array


def finite_array(name: str, values: ArrayLike, dtype: DTypeLike, shape: tuple[int, ...] | None = None) -> Array:
    """A copy of `values` as `dtype`, or a ValueError that names the argument."""
    try:
        given = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if not np.can_cast(given.dtype, dtype, "same_kind"):
        kind = "numbers" if np.dtype(dtype).kind == "c" else "real numbers"
        raise ValueError(f"{name} must hold {kind}, not {given.dtype}")
    if shape is not None and given.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {given.shape}")
    if not (finite := np.isfinite(given)).all():
        place = tuple(int(i) for i in np.argwhere(~finite)[0])
        raise ValueError(f"{name} must be finite, but {name}{list(place) if place else ''} is {given[place]}")
    return given.astype(dtype)


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def batch_array(name: str, values: ArrayLike, dtype: DTypeLike, shape: tuple[int, ...]) -> Array:
    """`finite_array`, for any leading axes in front of `shape`."""
    array = finite_array(name, values, dtype)
    if array.shape[max(array.ndim - len(shape), 0) :] != shape:
        raise ValueError(f"{name} must have shape {shape}, or a batch of those, not {array.shape}")
    return array


def noise_level(value: Any) -> float:
    if np.ndim(value) or (level := float(finite_array("noise_variance", value, float))) < 0:
        raise ValueError(f"noise_variance must be one finite number that is not negative, not {value!r}")
    return level


def bit_array(name: str, values: ArrayLike, length: int | None = None) -> Array:
    """Bits of any numeric type, `length` along the last axis, as int8."""
    given = (
        values if isinstance(values, np.ndarray) and values.dtype.kind in "biu" else finite_array(name, values, complex)
    )
    if not given.ndim or length not in (None, given.shape[-1]):
        raise ValueError(f"{name} must have shape (..., {length or 'bits'}), not {given.shape}")
    if (wrong := (given != 0) & (given != 1)).any():
        place = [int(i) for i in np.argwhere(wrong)[0]]
        raise ValueError(f"{name} must be 0 or 1, but {name}{place} is {np.real_if_close(given[tuple(place)])}")
    return np.ascontiguousarray(given.real, np.int8)
