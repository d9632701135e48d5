"""The places of a frame's blocks in its time signal. It is all that a channel needs to know of a waveform."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from otfs_jit import Array, aligned
from otfs_link.ops.planes import from_planes, to_planes
from otfs_link.phy.waveform.grid import Grid


@dataclass(frozen=True)
class Geometry:
    """Row m of block n is sample `start` + m + n `period`, for m below `rows`. Only the last block has the last `tail`.

    What the channel's delays bring into a block is the end of that block `"itself"` or of the `"previous"` one.
    `phases` multiply those samples: in every block in the first case, and in block 0 in the second. They are 0 for
    samples from further back than the guard. Those come from the block before, or from the frame before.
    """

    grid: Grid
    start: int
    period: int
    rows: int
    preceded_by: Literal["nothing", "itself", "previous"] = "nothing"
    phases: tuple[complex, ...] = ()
    tail: int = 0
    is_guarded: bool = False
    """Whether each block has a guard of its own."""
    window: Any = None
    """The `Window` of a periodic guard."""

    def times(self, rows: Array) -> Array:
        """(rows, N): the numbers of these rows' samples."""
        return self.start + rows[:, None] + self.period * np.arange(self.grid.doppler_bins)

    def turns(self, rates: Array) -> tuple[Array, Array]:
        """e^(j rate time) as its two factors, (frames, rows) and (frames, N)."""
        starts = self.start + self.period * np.arange(self.grid.doppler_bins)
        return np.exp(1j * np.outer(rates, np.arange(self.rows))), np.exp(1j * np.outer(rates, starts))

    def gather(self, signal: Array) -> Array:
        """The time signal (..., samples) to blocks (..., rows, N)."""
        blocks = signal[..., self.times(np.arange(self.rows))]
        blocks[..., self.rows - self.tail :, :-1] = 0
        return blocks

    def scatter(self, blocks: Array, signal: Array) -> None:
        """The reverse of `gather`."""
        times = self.times(np.arange(self.rows))
        body = self.rows - self.tail
        signal[..., times[:body]] = blocks[..., :body, :]
        signal[..., times[body:, -1]] = blocks[..., body:, -1]

    @cached_property
    def factors(self) -> Array | None:
        """(taps, N): the `phases` in front of each block. None is all ones."""
        if self.preceded_by != "previous" and not self.phases:
            return None
        factors = np.ones((len(self.phases), self.grid.doppler_bins), complex)
        factors[:, : 1 if self.preceded_by == "previous" else None] = np.array(self.phases)[:, None]
        return factors

    def preceding(self, blocks: Array, count: int) -> Array:
        """The `count` rows that the guard puts in front of each of the sent `blocks`, as planes, or else no rows."""
        if self.preceded_by == "nothing" or not count:
            return blocks[:, :, :0]
        if self.factors is None:
            return aligned(blocks[:, :, -count:])
        size = self.grid.delay_bins
        ends = np.zeros((*blocks.shape[:2], count, self.grid.doppler_bins), complex)  # a block may lack its empty rows
        ends[:, :, : max(blocks.shape[2] - size + count, 0)] = from_planes(
            blocks[:, :, size - count :], self.grid.doppler_bins
        )
        if self.preceded_by == "previous":
            return to_planes(np.roll(ends, 1, axis=-1) * self.factors[-count:], blocks.shape[-1])
        rows = ends * self.factors[-count:]
        if (isi_count := count - self.grid.guard) > 0:
            rows[:, :, :isi_count, 1:] = ends[:, :, -isi_count:, :-1]
        return to_planes(rows, blocks.shape[-1])

    def isi_rows(self, last_tap: int) -> int:
        """The first rows of a block that delays bring something into from beyond its guard."""
        return 0 if self.preceded_by == "nothing" or self.window else max(last_tap - self.grid.guard, 0)
