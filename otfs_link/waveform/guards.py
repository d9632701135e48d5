"""The four ways to guard blocks of samples: what each sends, and how it joins a block to what came before."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from otfs_jit.memory import Array, aligned
from otfs_link.dsp.planes import multiply, to_planes
from otfs_link.dsp.row_fft import row_width
from otfs_link.waveform.grid import Grid

GuardKind = Literal["zero-rows", "block-prefix", "frame-prefix", "frame-zeros"]


class Timing(NamedTuple):
    """Row m of block n is sample `start` + m + n `period` of the frame. A receiver keeps `rows` of each block."""

    start: int
    period: int
    rows: int


@dataclass(frozen=True, eq=False)
class Seam:
    """What precedes a block: the last rows of itself or of the block before, times `factors`, or else nothing.

    With `tail`, the last block alone has that many more received rows.
    """

    joins: Literal["nothing", "itself", "previous"]
    factors: Array | None = None
    """(guard, N) complex; None is all ones."""
    tail: int = 0

    @cached_property
    def factor_planes(self) -> Array:
        assert self.factors is not None
        return to_planes(self.factors, row_width(self.factors.shape[1]))

    def before(self, blocks: Array, count: int) -> Array:
        """The `count` rows in front of each block of a signal; none if nothing precedes it."""
        if self.joins == "nothing" or not count:
            return blocks[:, :, :0]
        last = aligned(blocks[:, :, -count:])
        if self.factors is None:
            return last
        if self.joins == "previous":
            columns = self.factors.shape[1]
            last[..., :columns] = np.roll(last[..., :columns], 1, axis=-1)
        return multiply(last, self.factor_planes[-count:])


@dataclass(frozen=True, eq=False)
class Guard:
    """A prefix is the last `grid.guard` samples of what it guards, times `phases`."""

    kind: GuardKind
    grid: Grid
    phases: Array

    @property
    def rows(self) -> int:
        """The rows of a block that may carry symbols."""
        return self.grid.data_rows if self.kind == "zero-rows" else self.grid.delay_bins

    @property
    def is_per_block(self) -> bool:
        return self.kind in ("zero-rows", "block-prefix")

    @property
    def prefixes(self) -> int:
        return {"block-prefix": self.grid.doppler_bins, "frame-prefix": 1}.get(self.kind, 0)

    @property
    def tail(self) -> int:
        return self.grid.guard if self.kind == "frame-zeros" else 0

    @property
    def samples(self) -> int:
        return self.grid.samples + self.prefixes * self.grid.guard + self.tail

    @cached_property
    def timing(self) -> Timing:
        rows, guard = self.grid.delay_bins, self.grid.guard
        return Timing(guard if self.prefixes else 0, rows + guard * (self.kind == "block-prefix"), rows + self.tail)

    @cached_property
    def seam(self) -> Seam:
        if self.kind == "zero-rows":
            return Seam("nothing")
        factors = np.ones((self.grid.guard, self.grid.doppler_bins), complex)
        if self.kind == "block-prefix":
            is_cyclic = np.allclose(self.phases, 1, rtol=0, atol=1e-7)
            return Seam("itself", None if is_cyclic else factors * self.phases[:, None])
        factors[:, 0] = self.phases if self.prefixes else 0
        return Seam("previous", factors, self.tail)

    def add(self, blocks: Array) -> Array:
        """Complex blocks (..., up to M, N) to the time signal (..., samples)."""
        batch, grid = blocks.shape[:-2], self.grid
        spans = np.zeros((*batch, grid.doppler_bins, grid.delay_bins), complex)
        spans[..., : blocks.shape[-2]] = blocks.swapaxes(-1, -2)
        if not self.is_per_block:
            spans = spans.reshape(*batch, 1, grid.samples)
        if self.prefixes:
            spans = np.concatenate([spans[..., spans.shape[-1] - grid.guard :] * self.phases, spans], axis=-1)
        if self.tail:
            spans = np.concatenate([spans, np.zeros((*batch, 1, self.tail))], axis=-1)
        return spans.reshape(*batch, self.samples)

    def remove(self, signal: Array) -> Array:
        """The time signal (..., samples) to blocks (..., M + tail, N)."""
        (start, period, rows), grid = self.timing, self.grid
        m, n = np.ogrid[:rows, : grid.doppler_bins]
        blocks = signal[..., start + m + n * period]
        blocks[..., grid.delay_bins :, :-1] = 0
        return blocks

    def with_prefixes(self, signal: Array) -> Array:
        """The time signal (..., samples) of one without prefixes, whose tail may be missing too."""
        grid = self.grid
        blocks = signal[..., : grid.samples].reshape(*signal.shape[:-1], grid.doppler_bins, grid.delay_bins)
        whole = self.add(blocks.swapaxes(-1, -2))
        whole[..., grid.samples : signal.shape[-1]] = signal[..., grid.samples :]
        return whole

    def in_time_order(self, blocks: Array) -> Array:
        """Received blocks (..., M + tail, N) as a signal without its prefixes."""
        rows = self.grid.delay_bins
        body = blocks[..., :rows, :].swapaxes(-1, -2).reshape(*blocks.shape[:-2], self.grid.samples)
        return np.concatenate([body, blocks[..., rows:, -1]], axis=-1) if blocks.shape[-2] > rows else body
