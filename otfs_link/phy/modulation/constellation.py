"""Builds the constellation that an order and a kind stand for."""

import functools
import math
from typing import Any

import numpy as np

from otfs_jit import Array
from otfs_link.base.checks import code_rate
from otfs_link.ops.mapper import Constellation, Qam
from otfs_link.phy.modulation.non_uniform import levels_for_code
from otfs_link.phy.modulation.points import (
    Kind,
    Listed,
    as_kind,
    bits_of,
    cross,
    gray_labels,
    odd_levels,
    psk,
    rectangle,
    unit_energy,
)


def _of_points(points: Array) -> Constellation:
    bits = bits_of(points.size)
    points = unit_energy(points)
    return Constellation(Qam(bits, 1, bits, 1.0, points[gray_labels(bits)].astype(np.complex64)), points)


@functools.lru_cache(maxsize=64)
def _build(bits: int, kind: Kind | Listed, rate: float | None) -> Constellation:
    if not isinstance(kind, str):
        return _of_points(np.array(kind) @ [1, 1j])
    if kind == "psk":
        return _of_points(psk(1 << bits))
    if bits > 1 and bits % 2:
        return _of_points(cross(bits))
    axis_bits = max(bits // 2, 1)
    if rate is not None and bits > 2 and (levels := levels_for_code(axis_bits, rate)) is not None:
        return Constellation(Qam(bits, 2, axis_bits, 1.0, levels.astype(np.complex64)), rectangle(levels, levels))
    unit = math.sqrt(1.5 / (4**axis_bits - 1))
    points = rectangle(odd_levels(axis_bits), odd_levels(axis_bits)) * unit
    return Constellation(Qam(bits, 2, axis_bits, unit, None), points if bits > 1 else points[::3])


def order_problem(order: int, kind: Kind | Listed) -> str | None:
    """Return the reason why this kind has no constellation of so many points, or None if it has one."""
    if not isinstance(kind, str) and len(kind) != order:
        return f"lists {len(kind)} points, but qam is {order}"
    if kind == "nu-qam" and order > 2 and bits_of(order) % 2:
        return f'"nu-qam" is square, with 4, 16, 64, 256, 1024 or 4096 points; "qam" and "psk" also have {order}'
    return None


def constellation_of(order: Any, kind: Any = "qam", rate: float | None = None) -> Constellation:
    """Check a user's order and kind, and return their constellation. "nu-qam" suits its levels to the code's `rate`."""
    bits = bits_of(order)
    try:
        kind = as_kind(kind)
    except ValueError as error:
        raise ValueError(f"constellation: {error}") from None
    if problem := order_problem(1 << bits, kind):
        raise ValueError(f"constellation: {problem}")
    if kind != "nu-qam":
        return _build(bits, kind, None)
    if rate is None:
        raise ValueError('constellation "nu-qam" needs the code\'s rate, which its levels suit')
    return _build(bits, kind, code_rate(rate, 1))
