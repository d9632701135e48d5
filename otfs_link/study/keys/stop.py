"""The `[stop]` and `[sampling]` tables of a study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from otfs_link.errors import StudyError
from otfs_link.limits import MAX_FRAMES
from otfs_link.settings import Real, Settings, Whole

_FRAME_ERRORS = 100
_RELATIVE_WIDTH = 0.4  # what 100 errors give in plain sampling

Rate = Annotated[Real, Field(gt=0, le=1)]


class Stop(Settings):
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
        """Tilted draws fail often, so a count of errors says little of a weighted estimate."""
        if self.frame_errors or self.relative_width:
            return self
        return self.model_copy(
            update={"relative_width": _RELATIVE_WIDTH} if weighted else {"frame_errors": _FRAME_ERRORS}
        )


class Sampling(Settings):
    method: Literal["plain", "importance"] = "plain"
