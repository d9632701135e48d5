"""Checks that turn users' lists, arrays and tensors into rows of bits or LLRs."""

from typing import Any

import numpy as np

from otfs_jit.memory import Array
from otfs_link.checks import as_array, bit_array, one_of, refuse_where


def numbers(name: str, values: Any, length: int) -> Array:
    """`values` as an array (..., length) without NaN, or a ValueError that names the argument. It may be the user's."""
    array = as_array(name, values)
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (..., {length}), not {array.shape}")
    if array.dtype.kind in "fc":
        refuse_where(name, array, np.isnan(array), "hold no NaN")
    return array


def bit_rows(name: str, values: Any, length: int) -> tuple[Array, tuple[int, ...]]:
    """Bits as int8 (rows, length), and the shape of their batch."""
    bits = bit_array(name, values, length)
    return bits.reshape(-1, length), bits.shape[:-1]


def llr_rows(name: str, values: Any, length: int) -> tuple[Array, tuple[int, ...]]:
    """LLRs as float32 or float64 (rows, length), not to be changed, and the shape of their batch."""
    array = numbers(name, values, length)
    if array.dtype.kind in "bc":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    with np.errstate(over="ignore"):
        rows = array.reshape(-1, length).astype(np.float32 if array.itemsize <= 4 else np.float64, copy=False)
    return rows, array.shape[:-1]


def bits_per_symbol(qam: Any) -> int:
    return int(one_of("qam", qam, (2, 4, 16, 64, 256, 1024))).bit_length() - 1


def code_rate(value: Any, most: float) -> float:
    try:
        if not isinstance(value, str | bool) and 0 < value <= most:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"rate must be a number above 0 and at most {most}, not {value!r}")
