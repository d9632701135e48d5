"""Where each waveform puts its data symbols and pilots, and how they become blocks of samples."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otfs_jit.memory import Array, empty
from otfs_link.waveform.column_fft import fft_columns
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.planes import from_planes, to_planes
from otfs_link.waveform.row_fft import bin_places, fft_rows, row_width

_PILOT_SEED = 1


class Timing(NamedTuple):
    """Row m of block n is sample `start` + m + n `period` of the frame."""

    start: int
    period: int


@dataclass(frozen=True)
class Layout:
    """`pilot_taps` is the number of delay taps that the pilots must resolve; 0 sends none."""

    grid: Grid
    pilot_taps: int = 0

    @property
    def rows(self) -> int:
        """The rows of data symbols."""
        raise NotImplementedError

    @property
    def timing(self) -> Timing:
        raise NotImplementedError

    @property
    def places(self) -> Array:
        """The lane of each column of symbols."""
        raise NotImplementedError

    @property
    def energy(self) -> float:
        """All that a frame sends, in units of one data symbol's energy."""
        raise NotImplementedError

    @property
    def least_guard(self) -> int:
        """The guard that the pilots need."""
        raise NotImplementedError

    def to_blocks(self, symbols: Array) -> Array:
        """Planes of data symbols to planes (M, N) of samples, pilots included, without any cyclic prefix."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        return row_width(self.grid.doppler_bins)

    def symbol_planes(self, symbols: Array) -> Array:
        return to_planes(symbols[:, np.argsort(self.places)], self.width)

    def symbol_matrix(self, planes: Array) -> Array:
        return from_planes(planes, self.grid.doppler_bins)[:, self.places]


class OtfsLayout(Layout):
    """The pilot is one symbol of Doppler 0 in the zero padding, clear of the data's echoes."""

    @property
    def rows(self) -> int:
        return self.grid.data_rows

    @property
    def timing(self) -> Timing:
        return Timing(0, self.grid.delay_bins)

    @property
    def places(self) -> Array:
        return bin_places(self.grid.doppler_bins)

    @property
    def energy(self) -> float:
        return self.grid.samples if self.pilot_taps else self.rows * self.grid.doppler_bins

    @property
    def least_guard(self) -> int:
        return 2 * self.pilot_taps - 1

    @property
    def pilot_row(self) -> int:
        return self.rows + self.pilot_taps - 1

    @property
    def pilot_amplitude(self) -> float:
        """In every block. It gives the pilot the energy that the empty rows would have carried."""
        return self.grid.guard**0.5

    def to_blocks(self, symbols: Array) -> Array:
        blocks = empty((self.grid.delay_bins, 2, self.width))
        blocks[self.rows :] = 0
        if self.pilot_taps:
            blocks[self.pilot_row, 0, : self.grid.doppler_bins] = self.pilot_amplitude
        return fft_rows(symbols, self.grid.doppler_bins, inverse=True, out=blocks)


class OfdmLayout(Layout):
    """The pilots are a comb of `guard` subcarriers: as many places and as much energy as OTFS gives its."""

    @property
    def rows(self) -> int:
        return self.grid.data_rows if self.pilot_taps else self.grid.delay_bins

    @property
    def timing(self) -> Timing:
        return Timing(self.grid.guard, self.grid.delay_bins + self.grid.guard)

    @property
    def places(self) -> Array:
        return np.arange(self.grid.doppler_bins)

    @property
    def energy(self) -> float:
        return self.timing.period * self.grid.doppler_bins

    @property
    def least_guard(self) -> int:
        return self.pilot_taps

    @cached_property
    def pilot_carriers(self) -> Array:
        return np.arange(self.grid.guard) * self.grid.delay_bins // self.grid.guard

    @cached_property
    def data_carriers(self) -> Array | slice:
        return np.delete(np.arange(self.grid.delay_bins), self.pilot_carriers) if self.pilot_taps else slice(None)

    @cached_property
    def pilots(self) -> Array:
        """Fixed pseudo-random 4-QAM, (guard, N)."""
        turns = np.random.default_rng(_PILOT_SEED).integers(4, size=(self.grid.guard, self.grid.doppler_bins))
        return np.exp(0.5j * np.pi * (turns + 0.5))

    def to_carriers(self, symbols: Array) -> Array:
        if not self.pilot_taps:
            return symbols
        carriers = empty((self.grid.delay_bins, 2, self.width))
        carriers[self.data_carriers] = symbols
        carriers[self.pilot_carriers] = to_planes(self.pilots, self.width)
        return carriers

    def to_blocks(self, symbols: Array) -> Array:
        return fft_columns(self.to_carriers(symbols), self.grid.delay_bins, inverse=True)


@functools.cache
def layout_for(waveform: str, grid: Grid, pilot_taps: int = 0) -> Layout:
    return {"otfs": OtfsLayout, "ofdm": OfdmLayout}[waveform](grid, pilot_taps)
