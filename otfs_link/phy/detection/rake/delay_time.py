"""Algorithm 2 of the paper, section IV-A: the Rake in the delay-time domain. `ops/rake.py` has its equations."""

from typing import Annotated, Literal, cast

import numpy as np
from pydantic import Field

from otfs_jit import Array, empty
from otfs_link.base.settings import Iterations, Real, Settings
from otfs_link.ops.arrays import joined
from otfs_link.ops.rake import RakeState, SweepOptions, rake_sweep
from otfs_link.ops.transforms import RowFft
from otfs_link.phy.detection.frames import ReceivedFrames

Relaxation = Annotated[Real, Field(gt=0, lt=2)]


Start = Literal["block-mean", "block-start", "zero"]


class RakeOptions(Settings):
    """The options of all three algorithms."""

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


class DelayTimeRake:
    """Algorithm 2, started from the delay-time estimate `x`, which it overwrites."""

    def __init__(self, received: ReceivedFrames, x: Array, options: RakeOptions) -> None:
        self._received = received
        self._x = x
        self._options = SweepOptions(options.relaxation, options.hardness, options.update == "sequential")
        self._combined = empty(x.shape, x.dtype)
        self._find_residual()

    def _find_residual(self) -> None:
        """Compute dy, (50). Branches that fall into the next block are left out: they get rows with no gain."""
        response = self._received.response
        self.residual = response.residual(self._received.blocks, self._x)
        if response.isi_rows:
            self.residual = joined([self.residual, np.zeros_like(self.residual[:, :, : response.isi_rows])], axis=2)

    def sweep(self, active: Array | None = None) -> None:
        """Run one iteration on all frames, or on the `active` ones."""
        received = self._received
        state = RakeState(self._x, self.residual, self._combined)
        active = np.ones(len(received), bool) if active is None else active
        fft = cast(RowFft, received.layout.transform)
        rake_sweep(state, active, received.response, fft, received.constellation, self._options)
        if not self._options.sequential or received.response.isi_rows:
            self._find_residual()

    @property
    def estimates(self) -> Array:
        """The current estimate x, in the delay-Doppler domain."""
        return self._received.layout.from_blocks(self._x)

    @property
    def combined(self) -> Array:
        """The combiner's output c, in the delay-Doppler domain."""
        return self._combined if self._options.hardness else self.estimates
