"""The `[frame]` and `[code]` tables of a study."""

from typing import Literal, Self

from pydantic import Field, model_validator

from codes.decoder import CheckRule
from codes.ldpc import refusal
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_BINS, MAX_FRAME_SAMPLES, MAX_GUARD
from otfs_link.settings import Iterations, Real, Settings, Whole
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


class Code(Settings):
    length: Whole = Field(ge=1, le=10**6)
    rate: Real = Field(gt=0, le=1)
    iterations: Iterations = 20
    backend: Literal["compiled", "sionna"] = "compiled"
    decoder: CheckRule = "min-star"
    interleaver: Literal["random", "row-column"] = "random"
    interleaver_depth: Whole | None = Field(default=None, ge=1, le=MAX_FRAME_SAMPLES)

    @model_validator(mode="after")
    def _exists(self) -> Self:
        if (why := refusal(self.info_bits, self.length)) is not None:
            key = "rate" if "rate" in why else "length"
            raise StudyError(f"Sionna's NR LDPC code refuses length {self.length} at rate {self.rate}: {why}", key)
        if self.backend == "sionna" and self.decoder != "min-star":
            raise StudyError('applies only to backend = "compiled"', "decoder")
        if self.interleaver_depth is not None and self.interleaver != "row-column":
            raise StudyError('applies only to interleaver = "row-column"', "interleaver_depth")
        return self

    @property
    def info_bits(self) -> int:
        return round(self.length * self.rate)
