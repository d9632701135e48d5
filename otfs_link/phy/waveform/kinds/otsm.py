"""OTSM (Thaj, Viterbo and Hong, 2021): s = vec(X W), with the Walsh matrix W in sequency order."""

from typing import ClassVar

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.ops.grid import Grid
from otfs_link.ops.transforms import RowFft, Transform, walsh_order
from otfs_link.phy.waveform.base import Waveform
from otfs_link.phy.waveform.kinds.otfs import Otfs


class Otsm(Otfs):
    kind: ClassVar[str] = "otsm"

    def to_blocks(self, symbols: Array) -> Array:
        shape = symbols.shape
        stages = symbols.shape[-1].bit_length() - 1
        blocks = symbols[..., np.argsort(walsh_order(shape[-1]))]
        for stage in range(stages):
            low, high = np.moveaxis(blocks.reshape(*shape[:-1], -1, 2, 1 << stage), -2, 0)
            blocks = np.stack([low + high, low - high], axis=-2)
        return blocks.reshape(shape) / np.sqrt(shape[-1])

    def from_blocks(self, blocks: Array) -> Array:
        return self.to_blocks(blocks)

    def _fitted(self, grid: Grid, max_doppler_bins: float) -> Waveform:
        if (columns := grid.doppler_bins) & (columns - 1):
            below = 1 << (columns.bit_length() - 1)
            problem = f'the Walsh transform of "otsm" needs a power of two, such as {below} or {2 * below}'
            raise StudyError(f'{problem}, not {columns}; "otfs" takes any size', "frame.doppler_bins")
        return self

    def _transform(self, rows: int, columns: int) -> Transform:
        return RowFft(rows, columns, walsh=True)
