"""Checks of the arguments of the Python functions."""

import contextlib
import numbers
import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from otfs_jit import Array, aligned, is_on_device, to_host


def as_array(name: str, values: Any) -> Array:
    """Convert a list, an array or a tensor to an array of numbers. It may share the user's memory.

    One that `from_user` has adopted stays on its device.
    """
    if is_on_device(values):
        return values
    if values is None:
        raise ValueError(f"{name} must hold numbers, not None")
    try:
        if hasattr(values, "detach"):  # This is a PyTorch tensor.
            values = values.detach().cpu().resolve_conj()
            values = (values.float() if values.is_floating_point() and values.element_size() < 4 else values).numpy()
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind in "biufc":
        return array
    if not np.can_cast(array.dtype, np.float32):  # TensorFlow's bfloat16 can be cast.
        raise ValueError(f"{name} must hold numbers, not {array.dtype}")
    return array.astype(np.float32)


def plain(value: Any) -> Any:
    """Convert NumPy's, TensorFlow's and PyTorch's numbers to Python's, within lists, tuples and dictionaries too.

    >>> plain({"bins": (np.int32(4), np.arange(2))})
    {'bins': (4, [0, 1])}
    """
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {key: plain(each) for key, each in value.items()}
    if hasattr(type(value), "__array__"):
        with contextlib.suppress(ValueError):  # The caller then refuses the value, under its own name.
            return as_array("value", value).tolist()
    return value


def _refuse_where(name: str, values: Array, wrong: Array, rule: str) -> None:
    if wrong.any():
        place = tuple(int(i) for i in np.argwhere(to_host(wrong))[0])
        raise ValueError(f"{name} must {rule}, but {name}{list(place) if place else ''} is {to_host(values)[place]}")


def finite_array(name: str, values: ArrayLike, dtype: DTypeLike, shape: tuple[int, ...] | None = None) -> Array:
    """Return a copy of `values` as `dtype`, or raise a ValueError that names the argument."""
    given = as_array(name, values)
    if not np.can_cast(given.dtype, dtype, "same_kind"):
        raise ValueError(f"{name} must hold real numbers, not {given.dtype}")
    if shape is not None and given.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {given.shape}")
    array = given.astype(dtype, order="C")
    if not np.isfinite(array.reshape(-1).view(array.real.dtype)).all():  # Real numbers are quicker to test.
        _refuse_where(name, given, ~np.isfinite(array), "be finite")
    return array


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def batch_array(name: str, values: ArrayLike, dtype: DTypeLike, shape: tuple[int, ...]) -> Array:
    """Check as `finite_array` does, but allow any leading axes in front of `shape`."""
    array = finite_array(name, values, dtype)
    if array.shape[max(array.ndim - len(shape), 0) :] != shape:
        raise ValueError(f"{name} must have shape {shape}, or a batch of those, not {array.shape}")
    return array


def signal_array(name: str, values: ArrayLike) -> Array:
    """Return a copy of time signals as complex128 (..., samples)."""
    signal = finite_array(name, values, np.complex128)
    if not signal.ndim or not signal.size:
        raise ValueError(f"{name} must have shape (..., samples), not {signal.shape}")
    return signal


def variance_array(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Check that variances are not negative, and that they broadcast to `shape`."""
    variances = finite_array("variance", values, float)
    if (variances < 0).any():
        raise ValueError(f"variance must not be negative, not {to_host(variances).min()}")
    try:
        np.broadcast_to(variances, shape)
    except (ValueError, RuntimeError):  # The second is PyTorch's.
        raise ValueError(f"variance must broadcast to shape {shape}, but has shape {variances.shape}") from None
    return variances


def noise_level(value: Any) -> float:
    if np.ndim(value) or (level := float(finite_array("noise_variance", value, float))) < 0:
        raise ValueError(f"noise_variance must be one finite number that is not negative, not {value!r}")
    return level


def bit_array(name: str, values: ArrayLike, length: int | None = None) -> Array:
    """Convert bits of any numeric type to int8 (..., length)."""
    given = as_array(name, values)
    if not given.ndim or length not in (None, given.shape[-1]):
        raise ValueError(f"{name} must have shape (..., {length or 'bits'}), not {given.shape}")
    ones = given == 1
    _refuse_where(name, given, ~ones & (given != 0), "be 0 or 1")
    return aligned(ones, np.int8)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    value = plain(value)
    if isinstance(value, bool) or not np.isscalar(value) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return choices[choices.index(value)]


def number_array(name: str, values: Any, length: int) -> Array:
    """Check that `values` is an array (..., length) without NaN. The result may share the user's memory."""
    array = as_array(name, values)
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (..., {length}), not {array.shape}")
    if array.dtype.kind in "fc":
        _refuse_where(name, array, np.isnan(array), "hold no NaN")
    return array


def llr_rows(name: str, values: Any, length: int) -> tuple[Array, tuple[int, ...]]:
    """Return LLRs as float32 or float64 (rows, length), which must not be changed, and the shape of their batch."""
    array = number_array(name, values, length)
    if array.dtype.kind in "bc":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    with np.errstate(over="ignore"):
        rows = array.reshape(-1, length).astype(np.float32 if array.dtype.itemsize <= 4 else np.float64, copy=False)
    return rows, array.shape[:-1]


def code_rate(value: Any, most: float) -> float:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= most:
        raise ValueError(f"rate must be a number above 0 and at most {most}, not {value!r}")
    return float(value)


def selected_count(frames: Any, count: int) -> int:
    """Count the frames that a mask or a slice picks from a batch. Kernels need one at least, and in order."""
    is_mask = isinstance(frames, np.ndarray) and frames.dtype == bool and frames.shape == (count,)
    if not is_mask and not (isinstance(frames, slice) and frames.step in (None, 1)):
        raise IndexError(f"pick frames by a slice, or by an array of {count} booleans, not by {reprlib.repr(frames)}")
    if not (selected := np.count_nonzero(frames) if is_mask else len(range(count)[frames])):
        raise IndexError("pick at least one frame")
    return int(selected)
