"""A waveform on one grid: where its data symbols and pilots lie in the planes, and how they become blocks."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, aligned, empty, zeros
from otfs_link.base.checks import finite_array
from otfs_link.ops.planes import combine, from_planes, mean_over_blocks, mean_over_rows, to_planes
from otfs_link.ops.row_fft import RowPlan, row_width
from otfs_link.phy.waveform.base import Footprint, Waveform
from otfs_link.phy.waveform.grid import Grid
from otfs_link.phy.waveform.guards import Guard
from otfs_link.phy.waveform.periodic import PeriodicGuard
from otfs_link.phy.waveform.pilots import Embedded, OnGrid, PilotNeeds
from otfs_link.phy.waveform.probing import check_guard, probe


def _guard(waveform: Any, grid: Grid, last_tap: int, pilot_layers: int) -> Guard:
    if waveform._is_periodic:
        return PeriodicGuard(grid, waveform.pulse_spectrum, waveform.window, last_tap, pilot_layers)
    grid = grid if grid.rolloff or not waveform._usual_rolloff else replace(grid, rolloff=waveform._usual_rolloff)
    return Guard(waveform.guard, grid, waveform._prefix_phases(grid))


class Layout:
    """Symbols are a signal's planes of `rows` rows, in an order that suits the waveform's transform.

    They hold the data and any pilots on the grid. Embedded pilots lie in the rows of a block beyond them.
    """

    def __init__(
        self, waveform: Waveform, grid: Grid, transmit: int = 1, max_doppler_bins: float = 0.0,
        needs: PilotNeeds | None = None, last_tap: int | None = None,
    ) -> None:  # fmt: skip
        """`last_tap` is the channel's, where it ends before the grid's reach. Only a periodic guard needs it."""
        check_guard(waveform)
        self.waveform = waveform._fitted(grid, max_doppler_bins)
        self.transmit = transmit
        self.max_doppler_bins = max_doppler_bins
        self.guard = _guard(self.waveform, grid, grid.reach if last_tap is None else last_tap, transmit * bool(needs))
        self.grid = grid = self.guard.grid
        if needs and isinstance(self.guard, PeriodicGuard):
            needs = needs._replace(taps=self.guard.taps, energy=needs.energy or 2 * self.guard.taps - 1)
        self.pilots = None if needs is None else self.waveform._pilots(grid, needs)
        self.blocks = grid.doppler_bins
        self.width = row_width(grid.doppler_bins)
        self.rows = self.guard.rows
        self.geometry = self.guard.geometry
        if isinstance(self.pilots, Embedded):  # their empty rows keep the blocks apart
            self.rows = self.pilots.data_rows
            self.geometry = replace(
                self.geometry, rows=grid.delay_bins, preceded_by="nothing", phases=(), tail=0, is_guarded=False
            )
        self.footprint: Footprint = self.waveform._footprint or probe(self.waveform, self.rows, self.blocks)
        self.on_subcarriers = self.footprint.subcarrier is True  # the symbols are each block's subcarriers, in order
        self.on_grid = self.pilots if isinstance(self.pilots, OnGrid) else None
        self.received_samples = grid.samples + min(self.geometry.tail, self.guard.tail)  # without prefixes

    @property
    def is_periodic(self) -> bool:
        """Whether the frame is repeated and windowed, so that no sample of its signal is one of a block's."""
        return isinstance(self.guard, PeriodicGuard)

    @cached_property
    def is_data(self) -> Array:
        """(rows, N), for the symbols in their own order."""
        return np.ones((self.rows, self.blocks), bool) if self.on_grid is None else ~self.on_grid.reserved

    @cached_property
    def data_shape(self) -> tuple[int, int]:
        """The shape of one antenna's data symbols, as users see them: without the pilots' columns, or else in rows of
        N."""
        columns = self.is_data.any(axis=0)
        width = int(columns.sum()) if self.is_data[:, columns].all() else self.blocks
        return int(self.is_data.sum()) // width, width

    @property
    def symbols_shape(self) -> tuple[int, ...]:
        """The `data_shape` with the antenna axis, where there is one."""
        return (self.transmit,) * (self.transmit > 1) + self.data_shape

    @cached_property
    def energy(self) -> float:
        """All that a frame sends, in units of the energy of one resource element over all antennas."""
        by_row = np.zeros(self.grid.delay_bins)
        by_row[: self.rows] = self.is_data.mean()
        if self.pilots is not None:
            pilots = np.mean(np.abs(self.pilots.values) ** 2, axis=(0, 2))
            by_row += pilots.mean() if self.on_grid else pilots
        repeated = by_row[by_row.size - self.grid.guard :].sum()
        return round(float(by_row.sum() * self.blocks + repeated * self.guard.prefixes), 6)

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """The row and the lane of every symbol, each (rows, N)."""
        return self.waveform._places(self.rows, self.blocks)

    @cached_property
    def data_places(self) -> tuple[Array, Array]:
        """The row and the lane of every data symbol, each of `data_shape`."""
        row, lane = (index[self.is_data].reshape(self.data_shape) for index in self.places)
        return row, lane

    @cached_property
    def offsets(self) -> dict[int, Array]:
        """The offset of each data symbol's parts in an antenna's planes, for values of one part and of two."""
        row, lane = self.data_places
        part = np.arange(2)
        both = (2 * row[..., None] + part) * self.width + lane[..., None]
        return {1: (row * self.width + lane).astype(np.uint32).ravel(), 2: both.astype(np.uint32).ravel()}

    @cached_property
    def data_mask(self) -> Array:
        mask = zeros((self.rows, self.width))
        mask[self.data_places] = 1
        return mask

    @cached_property
    def pilot_planes(self) -> Array:
        """(transmit, rows, 2, width) of symbols for pilots on the grid; M rows of samples for embedded ones."""
        assert self.pilots is not None
        if self.on_grid is None:
            return to_planes(self.pilots.values, self.width)
        values = np.zeros((self.transmit, self.rows, self.width), complex)
        values[:, *self.places] = self.pilots.values
        return to_planes(values, self.width)

    def with_pilots(self, symbols: Array) -> Array:
        """Symbols whose reserved places hold what is truly sent there."""
        if self.on_grid is None:
            return symbols
        known = combine(symbols, self.data_mask)
        known += self.pilot_planes
        return known

    def data_mean(self, values: Array) -> Array:
        """The mean over each antenna's data symbols of real values that broadcast to the symbols."""
        if self.on_grid is None or values.shape[-2:] == (1, 1):
            return mean_over_rows(mean_over_blocks(values, self.blocks))
        whole = mean_over_rows(mean_over_blocks(values * self.data_mask, self.blocks))
        return whole / np.float32(self.is_data.mean())

    @cached_property
    def row_plan(self) -> RowPlan | None:
        """The transform along each row, where the Rake can work: that is the whole map, and zero rows are the guard."""
        return self.waveform._row_plan(self.blocks) if self.guard.kind == "zero-rows" else None

    def to_blocks(self, symbols: Array) -> Array:
        return self.waveform._transform(symbols, self.blocks, to_blocks=True)

    def from_blocks(self, blocks: Array) -> Array:
        return self.waveform._transform(blocks, self.blocks, to_blocks=False)

    def sent_blocks(self, symbols: Array) -> Array:
        """Data symbols to the samples of the blocks with all pilots. Rows at the end that are empty may be missing."""
        data = self.to_blocks(self.with_pilots(symbols))
        if not isinstance(self.pilots, Embedded):
            return data
        # Not by np.concatenate, which leaves C order where the data have one row.
        blocks = empty((len(data), *self.pilot_planes.shape))
        blocks[:, :, : self.rows] = data
        blocks[:, :, self.rows :] = self.pilot_planes[:, self.rows :]
        return blocks

    def without_embedded(self, received: Array) -> Array:
        """Received planes without the rows that hold only embedded pilots."""
        if not isinstance(self.pilots, Embedded):
            return received
        data = aligned(received)
        data[:, :, self.pilots.pilot_rows[0] :] = 0
        return data

    def received_signal(self, received: Array) -> Array:
        """Received planes as complex samples in time order, without prefixes."""
        return self.guard.in_time_order(from_planes(received, self.blocks))

    def without_prefixes(self, signal: Array) -> Array:
        if isinstance(self.guard, PeriodicGuard):
            return self.guard.without_prefixes(signal)
        return self.guard.in_time_order(self.geometry.gather(signal))

    def given_signal(self, name: str, values: ArrayLike, antennas: int = 1, shortest: int | None = None) -> Array:
        """A user's signals in either form, as (..., samples) with prefixes. Several antennas have an axis."""
        signal = finite_array(name, values, np.complex128)
        axis = (antennas,) * (antennas > 1)
        whole = (*axis, self.guard.samples)
        short = (*axis, shortest or self.received_samples)
        if signal.shape[-len(whole) :] == whole:
            return signal
        if signal.shape[-len(short) :] == short:
            return self.guard.with_prefixes(signal)
        other = f", or {short} without prefixes" if short != whole else ""
        raise ValueError(f"{name} must have shape {whole}{other}, or a batch of those, not {signal.shape}")

    def symbol_average(self, values: Array) -> Array:
        """Each symbol's mean of real values by row, or by subcarrier if symbols keep to one, and by block."""
        row, subcarrier, block = self.footprint
        row = row if subcarrier is False else subcarrier
        if block is False:
            values = mean_over_blocks(values, self.blocks)
        if row is False:
            values = mean_over_rows(values)
        if isinstance(row, bool) and isinstance(block, bool):
            return values
        index = (np.minimum(at, size - 1) for at, size in zip((row, block), values.shape[-2:], strict=True))
        rows, lanes, _ = np.broadcast_arrays(*index, self.is_data)
        gathered = np.zeros((*values.shape[:-2], self.rows, self.width), np.float32)
        gathered[..., : self.blocks] = values[..., rows, lanes]
        return gathered

    def shared_variance(self, variances: Array, *, of_data: bool = False) -> Array:
        """Symbols' variances, averaged over those that a filter cannot tell apart; pilots count unless `of_data`."""
        row, subcarrier, block = self.footprint
        if block is True and (row is True or subcarrier is True):
            return variances
        if row is True and self.geometry.isi_rows(self.grid.reach):  # the frame's first and last rows are its worst
            by_row = mean_over_blocks(variances, self.blocks)
            return np.maximum(by_row, mean_over_rows(by_row))
        if block is not True:
            return self.data_mean(variances) if of_data else mean_over_rows(mean_over_blocks(variances, self.blocks))
        if self.on_grid is None or not of_data:
            return mean_over_rows(variances)
        return mean_over_rows(variances * self.data_mask) / np.maximum(mean_over_rows(self.data_mask), 1e-9)


_recent_layout = lru_cache(maxsize=16)(Layout)


def layout_for(
    waveform: Waveform, grid: Grid, transmit: int = 1, max_doppler_bins: float = 0.0, needs: PilotNeeds | None = None,
    last_tap: int | None = None,
) -> Layout:  # fmt: skip
    """Built-in waveforms share their layouts, and so all that is cached for them."""
    make = _recent_layout if type(waveform).__module__.startswith("otfs_link.") else Layout
    return make(waveform, grid, transmit, max_doppler_bins, needs, last_tap if waveform._is_periodic else None)
