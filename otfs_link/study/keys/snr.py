"""Reads a study's list of SNRs."""

import math
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from otfs_link.limits import MAX_SNR_DB, MAX_SNR_POINTS


def _check_count(count: float) -> None:
    if not 1 <= count <= MAX_SNR_POINTS:
        raise ValueError(f"must have 1 to {MAX_SNR_POINTS} points, not {count:.0f}")


def _from_range(text: str) -> list[float]:
    try:
        parts = [float(part) for part in text.replace("\u2212", "-").split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (1, 3) or not all(map(math.isfinite, parts)):
        raise ValueError(f'must be a list or "start:step:stop", such as "14:2:26", not {reprlib.repr(text)}')
    if len(parts) == 1:
        return parts
    start, step, stop = parts
    if step == 0 or (steps := (stop - start) / step + 1e-9) < 0:
        raise ValueError(f"the step of {text!r} never reaches its stop; the order is start:step:stop")
    _check_count(steps // 1 + 1)
    return [start + i * step for i in range(int(steps) + 1)]


def snr_points(given: Any) -> tuple[float, ...] | None:
    """Ascending, without repeats, and rounded so that 0.1 + 0.2 and 0.3 are one point."""
    if given is None:
        return None
    values = _from_range(given) if isinstance(given, str) else given if isinstance(given, Sequence) else [given]
    _check_count(len(values))
    for value in values:
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float | np.integer | np.floating)
            or not -MAX_SNR_DB <= value <= MAX_SNR_DB
        ):
            raise ValueError(f"must hold numbers from -{MAX_SNR_DB} to {MAX_SNR_DB}, not {reprlib.repr(value)}")
    return tuple(sorted({round(float(value), 9) + 0.0 for value in values}))
