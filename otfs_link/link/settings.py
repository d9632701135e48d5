"""The `[frame]` table of a study."""

from typing import Literal, Self

from pydantic import Field, model_validator

from otfs_link.errors import StudyError
from otfs_link.limits import MAX_BINS, MAX_FRAME_SAMPLES, MAX_GUARD
from otfs_link.settings import Real, Settings, Whole
from otfs_link.waveform.grid import Grid


class Frame(Settings):
    delay_bins: Whole = Field(ge=1, le=MAX_BINS)
    doppler_bins: Whole = Field(ge=1, le=MAX_BINS)
    guard: Whole = Field(ge=0, le=MAX_GUARD)
    subcarrier_spacing_hz: Real = Field(default=15e3, ge=1e-3, le=1e12)
    qam: Literal[2, 4, 16, 64, 256, 1024]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.guard >= self.delay_bins:
            raise StudyError(f"must be less than delay_bins ({self.delay_bins}), not {self.guard}", "guard")
        if (samples := self.delay_bins * self.doppler_bins) > MAX_FRAME_SAMPLES:
            problem = f"delay_bins * doppler_bins must be at most {MAX_FRAME_SAMPLES}, not {samples}"
            raise StudyError(problem, "doppler_bins")
        return self

    @property
    def grid(self) -> Grid:
        return Grid(self.delay_bins, self.doppler_bins, self.guard, self.subcarrier_spacing_hz)
