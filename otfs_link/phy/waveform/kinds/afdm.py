"""AFDM (Bemani, Ksairi and Kountouris, 2023) and OCDM (Ouyang and Zhao, 2016), over K = M N or K = M samples.

s[n] = K^(-1/2) sum over m of x[m] exp(2 pi j (c1 n^2 + c2 m^2 + n m / K))
"""

import cmath
import math
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from otfs_jit import Array
from otfs_link.base.settings import Real
from otfs_link.errors import StudyError
from otfs_link.ops.grid import Grid
from otfs_link.ops.transforms import ChirpedFft, Transform
from otfs_link.phy.waveform.base import Footprint, Waveform
from otfs_link.phy.waveform.guards import GuardKind
from otfs_link.phy.waveform.pilots import PilotGrid, PilotNeeds, chirp_pilots

Rate = Annotated[Real, Field(ge=-1e3, le=1e3)]


def _phasors(cycles: Array) -> Array:
    return np.exp(2j * np.pi * (cycles % 1))


class ChirpWaveform(Waveform):
    _gain: ClassVar[complex] = 1
    span: Literal["frame", "block"] = "frame"

    @property
    def guard(self) -> GuardKind:  # type: ignore[override]
        return "frame-prefix" if self.span == "frame" else "block-prefix"

    @property
    def _footprint(self) -> Footprint:  # type: ignore[override]
        return Footprint(block=self.span == "block")

    def _length(self, rows: int, columns: int) -> int:
        return rows * columns if self.span == "frame" else rows

    def _rates(self, length: int) -> tuple[float, float]:
        """The chirp rates c1 and c2."""
        raise NotImplementedError

    def _chirps(self, length: int) -> tuple[Array, Array]:
        """The chirp on the symbols, and that on the samples."""
        c1, c2 = self._rates(length)
        squares = np.arange(length, dtype=float) ** 2
        return _phasors(c2 * squares), _phasors(c1 * squares) * self._gain

    def _map(self, values: Array, *, to_blocks: bool) -> Array:
        of_symbols, in_time = self._chirps(self._length(*values.shape[-2:]))
        transposed = values.swapaxes(-1, -2)
        spans = transposed.reshape(-1, in_time.size)
        if to_blocks:
            spans = np.fft.ifft(spans * of_symbols, norm="ortho") * in_time
        else:
            spans = np.fft.fft(spans * in_time.conj(), norm="ortho") * of_symbols.conj()
        return spans.reshape(transposed.shape).swapaxes(-1, -2)

    def to_blocks(self, symbols: Array) -> Array:
        return self._map(symbols, to_blocks=True)

    def from_blocks(self, blocks: Array) -> Array:
        return self._map(blocks, to_blocks=False)

    def _prefix_phases(self, grid: Grid) -> Array:
        length = self._length(grid.delay_bins, grid.doppler_bins)
        return _phasors(-self._rates(length)[0] * length * (length + 2.0 * np.arange(-grid.guard, 0)))

    def _pilots(self, grid: Grid, needs: PilotNeeds) -> PilotGrid:
        length = self._length(grid.delay_bins, grid.doppler_bins)
        return chirp_pilots(grid, needs, length, self._rates(length)[0])

    def _transform(self, rows: int, columns: int) -> Transform:
        return ChirpedFft(rows, columns, *self._chirps(self._length(rows, columns)))


class Afdm(ChirpWaveform):
    kind: ClassVar[str] = "afdm"

    c1: Rate | None = None
    c2: Rate | None = None

    def _fitted(self, grid: Grid, max_doppler_bins: float) -> Waveform:
        """The default c1 keeps the delays apart, with a bin to spare on each side of the Doppler range."""
        length = self._length(grid.delay_bins, grid.doppler_bins)
        reach = math.ceil(max_doppler_bins * length / grid.samples - 1e-9) + 1
        return self if self.c1 is not None else self.model_copy(update={"c1": (2 * reach + 1) / (2 * length)})

    def _rates(self, length: int) -> tuple[float, float]:
        assert self.c1 is not None
        return self.c1, 1 / (2 * math.pi * length) if self.c2 is None else self.c2


class Ocdm(ChirpWaveform):
    kind: ClassVar[str] = "ocdm"
    _gain: ClassVar[complex] = cmath.exp(0.25j * math.pi)

    def _fitted(self, grid: Grid, max_doppler_bins: float) -> Waveform:
        if (length := self._length(grid.delay_bins, grid.doppler_bins)) % 2:
            problem = f'"ocdm" needs an even number of samples in its span, not {length}; "afdm" takes any'
            raise StudyError(problem, "frame.delay_bins")
        return self

    def _rates(self, length: int) -> tuple[float, float]:
        return -0.5 / length, -0.5 / length
