"""OFDM: s = vec(F_M^H X), with a cyclic prefix for each symbol."""

from typing import ClassVar

import numpy as np

from otfs_jit import Array
from otfs_link.ops.grid import Grid
from otfs_link.ops.transforms import ColumnFft, Transform
from otfs_link.phy.waveform.base import Footprint, Waveform
from otfs_link.phy.waveform.guards import GuardKind
from otfs_link.phy.waveform.pilots import PilotGrid, PilotNeeds, comb_pilots, dmrs_pilots


class Ofdm(Waveform):
    kind: ClassVar[str] = "ofdm"
    guard: ClassVar[GuardKind] = "block-prefix"
    _footprint: ClassVar[Footprint | None] = Footprint(subcarrier=True, block=True)

    def to_blocks(self, symbols: Array) -> Array:
        return np.fft.ifft(symbols, axis=-2, norm="ortho")

    def from_blocks(self, blocks: Array) -> Array:
        return np.fft.fft(blocks, axis=-2, norm="ortho")

    def _pilots(self, grid: Grid, needs: PilotNeeds) -> PilotGrid:
        return dmrs_pilots(grid, needs) if needs.pattern == "dmrs" else comb_pilots(grid, needs)

    def _transform(self, rows: int, columns: int) -> Transform:
        return ColumnFft(rows, columns)
