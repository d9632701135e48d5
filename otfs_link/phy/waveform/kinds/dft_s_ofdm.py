"""DFT-spread OFDM. Spread over the whole band, its samples are its symbols: s = vec(X)."""

from typing import ClassVar

from otfs_jit import Array
from otfs_link.ops.transforms import Transform
from otfs_link.phy.waveform.base import Footprint, Waveform
from otfs_link.phy.waveform.guards import GuardKind


class DftSpreadOfdm(Waveform):
    kind: ClassVar[str] = "dft-s-ofdm"
    guard: ClassVar[GuardKind] = "block-prefix"
    _footprint: ClassVar[Footprint | None] = Footprint(row=True, block=True)

    def to_blocks(self, symbols: Array) -> Array:
        return symbols

    def from_blocks(self, blocks: Array) -> Array:
        return blocks

    def _transform(self, rows: int, columns: int) -> Transform:
        return Transform(rows, columns)
