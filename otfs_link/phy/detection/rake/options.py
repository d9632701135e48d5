"""The Rake detector's options."""

from typing import Annotated, Literal

from pydantic import Field

from otfs_link.base.settings import Iterations, Real, Settings

Relaxation = Annotated[Real, Field(gt=0, lt=2)]
Start = Literal["block-mean", "block-start", "zero"]


class RakeOptions(Settings):
    iterations: Iterations = 15
    relaxation: Relaxation = 1.0
    start: Start = "block-mean"
    decision: Literal["hard", "linear"] = "hard"
    blend: Real = Field(default=1.0, ge=0, le=1)
    domain: Literal["delay-time", "delay-doppler", "time"] = "delay-time"
    update: Literal["sequential", "parallel"] = "sequential"

    @property
    def hardness(self) -> float:
        """The weight w of the hard decision in x = (1 - w) c + w hard(c)."""
        return self.blend if self.decision == "hard" else 0.0
