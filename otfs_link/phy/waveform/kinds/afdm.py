"""AFDM (Bemani, Ksairi and Kountouris, 2023) and OCDM (Ouyang and Zhao, 2016), over K = M N or K = M samples.

s[n] = K^(-1/2) sum over m of x[m] exp(2 pi j (c1 n^2 + c2 m^2 + n m / K))
"""

import cmath
import functools
import math
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from otfs_jit import Array
from otfs_link.base.settings import Real
from otfs_link.errors import StudyError
from otfs_link.ops.column_fft import fft_columns
from otfs_link.ops.planes import multiply, to_planes
from otfs_link.ops.row_fft import bin_places, fft_rows, row_plan
from otfs_link.phy.waveform.base import Footprint, Waveform
from otfs_link.phy.waveform.grid import Grid
from otfs_link.phy.waveform.guards import GuardKind
from otfs_link.phy.waveform.pilots import PilotNeeds, Pilots, chirp_pilots

Rate = Annotated[Real, Field(ge=-1e3, le=1e3)]


class Chirps(NamedTuple):
    c1: float
    c2: float
    gain: complex = 1


def _turns(cycles: Array) -> Array:
    return np.exp(2j * np.pi * (cycles % 1))


def _chirp(rate: float, length: int) -> Array:
    return _turns(rate * np.arange(length, dtype=float) ** 2)


class ChirpWaveform(Waveform):
    span: Literal["frame", "block"] = "frame"

    @property
    def guard(self) -> GuardKind:  # type: ignore[override]
        return "frame-prefix" if self.span == "frame" else "block-prefix"

    @property
    def _footprint(self) -> Footprint:  # type: ignore[override]
        return Footprint(block=self.span == "block")

    def _length(self, rows: int, columns: int) -> int:
        return rows * columns if self.span == "frame" else rows

    def _chirps(self, length: int) -> Chirps:
        raise NotImplementedError

    def _map(self, values: Array, *, to_blocks: bool) -> Array:
        length = self._length(*values.shape[-2:])
        transposed = values.swapaxes(-1, -2)
        c1, c2, gain = self._chirps(length)
        spans = transposed.reshape(-1, length)
        in_time = _chirp(c1, length) * gain
        of_symbols = _chirp(c2, length)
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
        return _turns(-self._chirps(length).c1 * length * (length + 2.0 * np.arange(-grid.guard, 0)))

    def _pilots(self, grid: Grid, needs: PilotNeeds) -> Pilots:
        length = self._length(grid.delay_bins, grid.doppler_bins)
        return chirp_pilots(grid, needs, length, self._chirps(length).c1)

    def _places(self, rows: int, columns: int) -> tuple[Array, Array]:
        """Symbol c + N r of a frame's span lies in row r, so that a column FFT and a row FFT make the long one."""
        row, column = np.indices((rows, columns))
        if self.span == "block":
            return row, column
        row, column = np.divmod(row + rows * column, columns)
        return row, bin_places(columns)[column]

    def _transform(self, planes: Array, columns: int, *, to_blocks: bool) -> Array:
        rows = planes.shape[-3]
        width = planes.shape[-1]
        of_symbols, between, in_time = _factors(self, rows, columns, width, to_blocks)
        if to_blocks:
            planes = fft_columns(multiply(planes, of_symbols), rows, inverse=True)
            if self.span == "frame":
                planes = fft_rows(multiply(planes, between), row_plan(columns), inverse=True)
            return multiply(planes, in_time)
        planes = multiply(planes, in_time)
        if self.span == "frame":
            planes = multiply(fft_rows(planes, row_plan(columns)), between)
        return multiply(fft_columns(planes, rows), of_symbols)


@functools.lru_cache(maxsize=8)
def _factors(waveform: ChirpWaveform, rows: int, columns: int, width: int, to_blocks: bool) -> list[Array]:
    """The chirp on the symbols, the twiddles between the two FFTs, and the chirp on the samples, as planes."""
    length = waveform._length(rows, columns)
    row, column = np.indices((rows, columns))
    c1, c2, gain = waveform._chirps(length)
    index = (row + rows * column) % length
    of_symbols, between = np.empty((2, rows, columns), complex)
    of_symbols[waveform._places(rows, columns)] = _chirp(c2, length)[index]
    between[:, bin_places(columns)] = _turns(row * column / length)
    factors = of_symbols, between, _chirp(c1, length)[index] * gain
    return [to_planes(each if to_blocks else each.conj(), width) for each in factors]


class Afdm(ChirpWaveform):
    kind: ClassVar[str] = "afdm"

    c1: Rate | None = None
    c2: Rate | None = None

    def _fitted(self, grid: Grid, max_doppler_bins: float) -> Waveform:
        """The default c1 keeps the delays apart, with a bin to spare on each side of the Doppler range."""
        length = self._length(grid.delay_bins, grid.doppler_bins)
        reach = math.ceil(max_doppler_bins * length / grid.samples - 1e-9) + 1
        return self if self.c1 is not None else self.model_copy(update={"c1": (2 * reach + 1) / (2 * length)})

    def _chirps(self, length: int) -> Chirps:
        assert self.c1 is not None
        return Chirps(self.c1, 1 / (2 * math.pi * length) if self.c2 is None else self.c2)


class Ocdm(ChirpWaveform):
    kind: ClassVar[str] = "ocdm"

    def _fitted(self, grid: Grid, max_doppler_bins: float) -> Waveform:
        if (length := self._length(grid.delay_bins, grid.doppler_bins)) % 2:
            problem = f'"ocdm" needs an even number of samples in its span, not {length}; "afdm" takes any'
            raise StudyError(problem, "frame.delay_bins")
        return self

    def _chirps(self, length: int) -> Chirps:
        return Chirps(-0.5 / length, -0.5 / length, cmath.exp(0.25j * math.pi))
