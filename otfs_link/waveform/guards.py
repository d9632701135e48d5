"""The four ways to guard blocks of samples against the channel's delay spread."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from otfs_jit.memory import Array
from otfs_link.waveform.geometry import Geometry
from otfs_link.waveform.grid import Grid

GuardKind = Literal["zero-rows", "block-prefix", "frame-prefix", "frame-zeros"]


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
    def geometry(self) -> Geometry:
        """Of the samples that a receiver keeps."""
        rows, guard = self.grid.delay_bins, self.grid.guard
        start = guard if self.prefixes else 0
        if self.kind == "zero-rows":
            return Geometry(self.grid, start, rows, rows)
        phases = tuple((self.phases if self.prefixes else 0 * self.phases).tolist())
        if self.kind == "block-prefix":
            is_cyclic = np.allclose(self.phases, 1, rtol=0, atol=1e-7)
            return Geometry(self.grid, start, rows + guard, rows, "itself", () if is_cyclic else phases)
        return Geometry(self.grid, start, rows, rows + self.tail, "previous", phases, self.tail)

    @cached_property
    def own_geometry(self) -> Geometry:
        """Of the other samples: the prefixes, or the zeros after the frame."""
        rows = self.samples - self.grid.samples and self.grid.guard
        return Geometry(self.grid, self.tail and self.grid.delay_bins, self.geometry.period, rows)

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
        return self.geometry.gather(signal)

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
