"""Checks that turn users' lists, arrays and tensors into rows of bits or LLRs."""

from typing import Any

import numpy as np

from otfs_jit.memory import Array, aligned


def _plain(values: Any) -> Any:
    if not hasattr(values, "detach"):
        return values
    tensor = values.detach().cpu().resolve_conj()  # PyTorch's
    return (tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor).numpy()


def _refuse(name: str, values: Array, wrong: Array, rule: str) -> None:
    if wrong.any():
        place = tuple(int(i) for i in np.argwhere(wrong)[0])
        raise ValueError(f"{name} must {rule}, but {name}{list(place)} is {values[place]}")


def numbers(name: str, values: Any, length: int) -> Array:
    """`values` as an array (..., length) without NaN, or a ValueError that names the argument. It may be the user's."""
    try:
        array = np.asarray(_plain(values))
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        if not np.can_cast(array.dtype, np.float32):  # as TensorFlow's bfloat16 can
            raise ValueError(f"{name} must hold numbers, not {array.dtype}")
        array = array.astype(np.float32)
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (..., {length}), not {array.shape}")
    if array.dtype.kind in "fc":
        _refuse(name, array, np.isnan(array), "hold no NaN")
    return array


def bit_rows(name: str, values: Any, length: int) -> tuple[Array, tuple[int, ...]]:
    """Bits as int8 (rows, length), and the shape of their batch."""
    array = numbers(name, values, length)
    ones = array == 1
    _refuse(name, array, ~ones & (array != 0), "be 0 or 1")
    return aligned(ones.reshape(-1, length), np.int8), array.shape[:-1]


def llr_rows(name: str, values: Any, length: int) -> tuple[Array, tuple[int, ...]]:
    """LLRs as float32 or float64 (rows, length), not to be changed, and the shape of their batch."""
    array = numbers(name, values, length)
    if array.dtype.kind in "bc":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    with np.errstate(over="ignore"):
        rows = array.reshape(-1, length).astype(np.float32 if array.itemsize <= 4 else np.float64, copy=False)
    return rows, array.shape[:-1]


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if isinstance(value, bool) or not np.isscalar(value) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return choices[choices.index(value)]


def code_rate(value: Any, most: float) -> float:
    try:
        if not isinstance(value, str | bool) and 0 < value <= most:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"rate must be a number above 0 and at most {most}, not {value!r}")
