"""The places of a frame's blocks in its time signal. It is all that a channel needs to know of a waveform."""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from otfs_jit import Array, Operation
from otfs_link.ops.arrays import packed_shape, pick
from otfs_link.ops.grid import Grid
from otfs_link.ops.sizes import row_width
from otfs_link.ops.window import Window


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
    window: Window | None = None
    """The window of a periodic guard."""

    def times(self, first_row: int = 0, stop_row: int | None = None) -> Array:
        """The numbers of these rows' samples, (rows, N). They are -1 in the tail of a block that has none."""
        rows = np.arange(first_row, self.rows if stop_row is None else stop_row)
        times = self.starts + rows[:, None]
        times[rows >= self.rows - self.tail, :-1] = -1
        return times

    @property
    def starts(self) -> Array:
        """The number of each block's first sample."""
        return self.start + self.period * np.arange(self.grid.doppler_bins)

    def mixer(self, cfos: Array) -> tuple[Array, Array]:
        """e^(j cfo time) for each frame's CFO in radians a sample, as two factors (frames, rows) and (frames, N)."""
        return np.exp(1j * np.outer(cfos, np.arange(self.rows))), np.exp(1j * np.outer(cfos, self.starts))

    def gather(self, signal: Array, first_row: int = 0, stop_row: int | None = None) -> Array:
        """The time signal (..., samples) to these rows of its blocks, (..., rows, N). Before sample 0 they are 0."""
        times = self.times(first_row, stop_row)
        return np.where(times < 0, 0, signal[..., times.clip(0)])

    @cached_property
    def factors(self) -> Array | None:
        """The `phases` in front of each block, (taps, N). None stands for all ones."""
        if self.preceded_by != "previous" and not self.phases:
            return None
        factors = np.ones((len(self.phases), self.grid.doppler_bins), complex)
        factors[:, : 1 if self.preceded_by == "previous" else None] = np.array(self.phases)[:, None]
        return factors

    def guard_rows(self, ends: Array) -> Array:
        """What the guard puts in front of each block, from the blocks' last rows. Both are (..., count, N)."""
        count = ends.shape[-2]
        if self.preceded_by == "nothing" or not count:
            return ends[..., :0, :]
        if self.factors is None:
            return ends
        if self.preceded_by == "previous":
            return np.roll(ends, 1, axis=-1) * self.factors[-count:]
        rows = ends * self.factors[-count:]
        if (isi_count := count - self.grid.guard) > 0:
            rows[..., :isi_count, 1:] = ends[..., -isi_count:, :-1]
        return rows

    def kept_apart(self) -> "Geometry":
        """The same blocks, where empty rows within them keep each from reaching the next."""
        return replace(self, rows=self.grid.delay_bins, preceded_by="nothing", phases=(), tail=0, is_guarded=False)

    def isi_rows(self, last_tap: int) -> int:
        """The first rows of a block that delays bring something into from beyond its guard."""
        return 0 if self.preceded_by == "nothing" or self.window else max(last_tap - self.grid.guard, 0)


@functools.lru_cache(maxsize=32)
def _serial_offsets(geometry: Geometry, first_row: int = 0, stop_row: int | None = None) -> Array:
    """Where the planes of these rows lie among the floats of a time signal."""
    times = geometry.times(first_row, stop_row)
    offsets = np.full((len(times), 2, row_width(times.shape[1])), -1, np.int32)
    offsets[..., : times.shape[1]] = 2 * times[:, None] + np.arange(2)[:, None]
    return offsets


@Operation
def cut_blocks(serial: Array, geometry: Geometry, first_row: int = 0, stop_row: int | None = None) -> Array:
    """These rows of every block of the complex64 signals (frames, antennas, samples)."""
    return geometry.gather(serial, first_row, stop_row)


@cut_blocks.on_cpu
def _(serial: Array, geometry: Geometry, first_row: int = 0, stop_row: int | None = None) -> Array:
    return pick(serial.view(np.float32), _serial_offsets(geometry, first_row, stop_row))


class SampleOrder:
    """The way back from blocks to a time signal. `sources` is m N + n for each sample, or negative for a zero."""

    def __init__(self, sources: Array, blocks: int) -> None:
        row, column = np.divmod(sources[:, None], blocks)
        *parts, width = packed_shape((blocks,))
        count = math.prod(parts)
        self._offsets = ((count * row + np.arange(count)) * width + column).astype(np.int32)

    def __call__(self, blocks: Array) -> Array:
        return pick(blocks, self._offsets).view(np.complex64)[..., 0]
