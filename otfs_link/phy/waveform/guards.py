"""The ways to guard blocks of samples against the channel's delay spread."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import finite_array
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.grid import Grid

GuardKind = Literal["zero-rows", "block-prefix", "frame-prefix", "frame-zeros", "periodic"]


class Guard:
    """A prefix is the last `grid.guard` samples of what it guards, times `phases`."""

    def __init__(self, kind: GuardKind, grid: Grid, phases: Array) -> None:
        self.kind = kind
        self.grid = grid
        self.phases = phases
        self.rows = grid.data_rows if kind == "zero-rows" else grid.delay_bins  # So many may carry symbols.
        self.is_per_block = kind in ("zero-rows", "block-prefix")
        self.prefixes = {"block-prefix": grid.doppler_bins, "frame-prefix": 1}.get(kind, 0)
        self.tail = grid.guard if kind == "frame-zeros" else 0
        self.samples = grid.samples + self.prefixes * grid.guard + self.tail
        self.duration: float = self.samples
        """The samples that count in the spectral efficiency."""
        self.geometry = self._kept_geometry()
        # The other samples are the prefixes, or the zeros after the frame.
        own_rows = grid.guard if self.samples > grid.samples else 0
        self.own_geometry = Geometry(grid, grid.delay_bins if self.tail else 0, self.geometry.period, own_rows)

    def _kept_geometry(self) -> Geometry:
        """The geometry of the samples that a receiver keeps."""
        rows = self.grid.delay_bins
        start = self.grid.guard if self.prefixes else 0
        beyond = (0j,) * (self.grid.reach - self.grid.guard)
        phases = beyond + tuple((self.phases if self.prefixes else 0 * self.phases).tolist())
        if self.kind == "zero-rows":
            before: Literal["previous", "nothing"] = "previous" if beyond else "nothing"
            return Geometry(self.grid, start, rows, rows, before, phases if beyond else (), is_guarded=True)
        if self.kind == "block-prefix":
            phases = () if np.allclose(phases, 1, rtol=0, atol=1e-7) else phases
            return Geometry(self.grid, start, start + rows, rows, "itself", phases, is_guarded=True)
        return Geometry(self.grid, start, rows, rows + self.tail, "previous", phases, self.tail)

    def kept(self, signal: Array) -> Array:
        """The time signal (..., samples) to the blocks that a receiver keeps, (..., rows, N)."""
        return self.geometry.gather(signal)

    def add(self, blocks: Array) -> Array:
        """Complex blocks (..., up to M, N) to the time signal (..., samples)."""
        batch = blocks.shape[:-2]
        grid = self.grid
        spans = np.zeros_like(blocks, complex, shape=(*batch, grid.doppler_bins, grid.delay_bins))
        spans[..., : blocks.shape[-2]] = blocks.swapaxes(-1, -2)
        if not self.is_per_block:
            spans = spans.reshape(*batch, 1, grid.samples)
        if self.prefixes:
            spans = np.concatenate([spans[..., spans.shape[-1] - grid.guard :] * self.phases, spans], axis=-1)
        if self.tail:
            spans = np.concatenate([spans, np.zeros((*batch, 1, self.tail))], axis=-1)
        return spans.reshape(*batch, self.samples)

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

    def without_prefixes(self, signal: Array) -> Array:
        return self.in_time_order(self.kept(signal))

    @property
    def received_samples(self) -> int:
        """The samples of a signal without its prefixes."""
        return self.grid.samples + min(self.geometry.tail, self.tail)

    def given_signal(self, name: str, values: ArrayLike, antennas: int = 1, shortest: int | None = None) -> Array:
        """A user's signals in either form, as (..., samples) with prefixes. Several antennas have an axis."""
        signal = finite_array(name, values, np.complex128)
        axis = (antennas,) * (antennas > 1)
        whole = (*axis, self.samples)
        short = (*axis, shortest or self.received_samples)
        if signal.shape[-len(whole) :] == whole:
            return signal
        if signal.shape[-len(short) :] == short:
            return self.with_prefixes(signal)
        other = f", or {short} without prefixes" if short != whole else ""
        raise ValueError(f"{name} must have shape {whole}{other}, or a batch of those, not {signal.shape}")
