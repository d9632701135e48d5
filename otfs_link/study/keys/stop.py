"""Which points a study has, how their frames are sampled, and when each stops."""

import math
import reprlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from otfs_link.base.limits import MAX_FRAMES, MAX_SNR_DB, MAX_SNR_POINTS
from otfs_link.base.settings import Real, Settings, Whole
from otfs_link.errors import StudyError

_NUMBERS = (int, float, np.integer, np.floating)
_FRAME_ERRORS = 100
_RELATIVE_WIDTH = 0.4  # This is what 100 errors give in plain sampling.

Rate = Annotated[Real, Field(gt=0, le=1)]


def _check_count(count: float) -> None:
    if not 1 <= count <= MAX_SNR_POINTS:
        raise ValueError(f"must have 1 to {MAX_SNR_POINTS} points, not {count:.0f}")


def _from_range(text: str) -> list[float]:
    """Expand "start:step:stop", with both ends included, or one number in quotes."""
    try:
        parts = [float(part) for part in text.replace("\u2212", "-").split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (1, 3) or not all(map(math.isfinite, parts)):
        raise ValueError(f'must be a list or "start:step:stop", such as "14:2:26", not {reprlib.repr(text)}')
    start, step, stop = parts if len(parts) == 3 else (parts[0], 1, parts[0])
    if step == 0 or (steps := (stop - start) / step + 1e-9) < 0:
        raise ValueError(f"the step of {text!r} never reaches its stop; the order is start:step:stop")
    _check_count(steps // 1 + 1)
    return [start + i * step for i in range(int(steps) + 1)]


def snr_points(given: Any) -> tuple[float, ...] | None:
    """Parse SNRs into ascending, distinct values. They are rounded, so that 0.1 + 0.2 and 0.3 are one point."""
    if given is None:
        return None
    if isinstance(given, str):
        given = _from_range(given)
    values = given if isinstance(given, Sequence) else [given]
    _check_count(len(values))
    for value in values:
        if isinstance(value, bool) or not isinstance(value, _NUMBERS) or not -MAX_SNR_DB <= value <= MAX_SNR_DB:
            raise ValueError(f"must hold numbers from -{MAX_SNR_DB} to {MAX_SNR_DB}, not {reprlib.repr(value)}")
    return tuple(sorted({round(float(value), 9) + 0.0 for value in values}))


class Stop(Settings):
    """The `[stop]` table: when a point has enough frames, and when higher SNRs are skipped."""

    frame_errors: Whole | None = Field(default=None, ge=1)
    relative_width: Real | None = Field(default=None, gt=0)
    min_frames: Whole = Field(default=1, ge=1, le=MAX_FRAMES)
    max_frames: Whole = Field(default=100_000, ge=1, le=MAX_FRAMES)
    skip_below_fer: Rate | None = None
    skip_below_ber: Rate | None = None

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        if self.min_frames > self.max_frames:
            raise StudyError(f"must not exceed max_frames ({self.max_frames})", "min_frames")
        return self

    def _with_default_goal(self, weighted: bool) -> "Stop":
        """Fill in the default goal. Importance sampling stops by the interval's width, since its draws fail often."""
        if self.frame_errors or self.relative_width:
            return self
        goal = {"relative_width": _RELATIVE_WIDTH} if weighted else {"frame_errors": _FRAME_ERRORS}
        return self.model_copy(update=goal)


class Sampling(Settings):
    """The `[sampling]` table: plain Monte Carlo, or importance sampling of the fading."""

    method: Literal["plain", "importance"] = "plain"
