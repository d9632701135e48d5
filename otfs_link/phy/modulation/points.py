"""The points of each kind of constellation. Point i carries the bits of i, the most significant first."""

import reprlib
from typing import Any, Literal, get_args

import numpy as np

from otfs_jit import Array
from otfs_link.base.checks import one_of, plain
from otfs_link.base.settings import folded, suggestion
from otfs_link.errors import warn

ORDERS = tuple(1 << bits for bits in range(1, 13))
Kind = Literal["qam", "nu-qam", "psk"]
Listed = tuple[tuple[float, float], ...]

_NEAREST = 1e-4  # of two points of unit mean energy: single precision must tell them apart
_OFF_CENTRE = 0.1


def bits_of(order: Any) -> int:
    return one_of("qam", order, ORDERS).bit_length() - 1


def name_of(order: int, kind: Kind | Listed) -> str:
    if not isinstance(kind, str):
        return f"{len(kind)} listed points"
    if order == 2:
        return "BPSK"
    if kind == "nu-qam" and order > 4:
        return f"non-uniform {order}-QAM"
    return f"{order}-PSK" if kind == "psk" else f"{order}-QAM"


def unit_energy(points: Array) -> Array:
    points = points / np.abs(points).max()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def gray_labels(bits: int) -> Array:
    """Return the labels of an axis's descending levels: a Gray code with all but the sign inverted (TS 38.211 5.1)."""
    levels = np.arange(1 << bits)
    return levels ^ (levels >> 1) ^ (2 ** (bits - 1) - 1)


def odd_levels(bits: int) -> Array:
    """Return the levels of uniform PAM, which are the odd numbers, from the highest down."""
    return (1 << bits) - 1 - 2.0 * np.arange(1 << bits)


def rectangle(real_levels: Array, imaginary_levels: Array) -> Array:
    """Return a Gray-labelled rectangular constellation. The axes take a symbol's bits in turn, the real one first."""
    count = real_levels.size * imaginary_levels.size
    bits = np.arange(count)[:, None] >> np.arange(count.bit_length() - 1)[::-1] & 1
    points = np.zeros(count, complex)
    for own, levels, unit in (bits[:, ::2], real_levels, 1), (bits[:, 1::2], imaginary_levels, 1j):
        labels = own @ (1 << np.arange(own.shape[1])[::-1])
        points += unit * levels[np.argsort(gray_labels(own.shape[1]))][labels]
    return points


def cross(bits: int) -> Array:
    """Return Smith's (1975) cross QAM: a Gray rectangle of 2 by 1, whose outer columns move above and below it.

    8-QAM stays a rectangle.
    """
    points = rectangle(odd_levels(bits // 2 + 1), odd_levels(bits // 2))
    quarter = 2 ** (bits // 2 - 1)  # of the height
    x = np.abs(points.real)
    y = np.abs(points.imag)
    moved = np.where(y > quarter, x - 2 * quarter + 1j * (4 * quarter - y), 4 * quarter - x + 1j * (y + 2 * quarter))
    moved = np.sign(points.real) * moved.real + 1j * np.sign(points.imag) * moved.imag
    return np.where((x > 3 * quarter) & (bits > 3), moved, points)


def psk(order: int) -> Array:
    """Return PSK, in which the point at the angle 2 pi k / order has the Gray code of k."""
    steps = np.arange(order)
    return np.exp(2j * np.pi * np.argsort(steps ^ steps >> 1) / order)


def _complex_points(given: Any) -> Array:
    try:
        values = np.array(plain(given))
    except ValueError:  # ragged
        values = np.array(None)
    is_pairs = values.shape[1:] == (2,) and values.dtype.kind in "iuf"
    if not is_pairs and (values.ndim != 1 or values.dtype.kind != "c"):
        kinds = ", ".join(f'"{kind}"' for kind in get_args(Kind))
        raise ValueError(f"must be {kinds}, or a list of points, each [re, im] or complex, not {reprlib.repr(given)}")
    return np.ascontiguousarray(values, float).view(complex)[:, 0] if is_pairs else values.astype(complex)


def as_kind(given: Any) -> Kind | Listed:
    """Check a user's constellation, and return either a kind's name or the points as they were listed."""
    if isinstance(given, str):
        if (kind := folded(given)) not in get_args(Kind):
            raise ValueError(f"unknown kind {reprlib.repr(given)}; {suggestion(given, get_args(Kind))}")
        return kind  # type: ignore[return-value]
    points = _complex_points(given)
    if points.size not in ORDERS:
        raise ValueError(f"must list a power of two of points, from 2 to {ORDERS[-1]}, not {points.size}")
    if not np.isfinite(points).all():
        raise ValueError(f"point {np.argmin(np.isfinite(points))} is not finite")
    scaled = unit_energy(points) if points.any() else points
    for later, point in enumerate(scaled):
        if (same := np.flatnonzero(np.abs(scaled[:later] - point) < _NEAREST)).size:
            raise ValueError(f"point {later} repeats point {same[0]}, so no receiver could tell their bits apart")
    if abs(scaled.mean()) > _OFF_CENTRE:
        share = abs(scaled.mean()) ** 2
        warn(f"the constellation's mean has {share:.0%} of its energy, which carries no bits; receivers assume none")
    return tuple(zip(points.real.tolist(), points.imag.tolist(), strict=True))
