"""A waveform on one grid: where its data symbols and pilots lie, and how they become blocks."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from otfs_jit import Array, per_device
from otfs_link.ops.arrays import blank, combine, joined, mean_over_blocks, mean_over_rows, pack, pack_real
from otfs_link.ops.grid import Grid
from otfs_link.ops.transforms import DataPlaces, Transform
from otfs_link.phy.waveform.base import Footprint, Waveform
from otfs_link.phy.waveform.guards import Guard
from otfs_link.phy.waveform.own_pilots import own_pilots
from otfs_link.phy.waveform.periodic import PeriodicGuard
from otfs_link.phy.waveform.pilots import PilotGrid, PilotNeeds, Pilots, superimposed_pilots
from otfs_link.phy.waveform.probing import check_guard, probe


def _guard(waveform: Any, grid: Grid, last_tap: int, pilot_layers: int) -> Guard:
    if waveform._is_periodic:
        return PeriodicGuard(grid, waveform.pulse_spectrum, waveform.window, last_tap, pilot_layers)
    grid = grid if grid.rolloff or not waveform._usual_rolloff else replace(grid, rolloff=waveform._usual_rolloff)
    return Guard(waveform.guard, grid, waveform._prefix_phases(grid))


def _pilots(waveform: Waveform, guard: Guard, needs: PilotNeeds) -> PilotGrid:
    if isinstance(needs.pattern, Pilots):
        return own_pilots(needs.pattern, waveform, guard, needs)
    if needs.pattern == "superimposed":
        footprint = waveform._footprint or probe(waveform, guard.rows, guard.grid.doppler_bins)
        return superimposed_pilots(guard.grid, needs, guard.rows, waveform.from_blocks, footprint.block is not False)
    return waveform._pilots(guard.grid, needs)


class Layout:
    """Symbols are packed arrays of `rows` rows, in the order of the waveform's `transform`.

    They hold the data and any pilots `on_grid`. Pilots that are `embedded` lie in the rows of a block beyond them.
    Any that are `superimposed` are added to the data.
    """

    def __init__(
        self, waveform: Waveform, grid: Grid, layers: int = 1, max_doppler_bins: float = 0.0,
        needs: PilotNeeds | None = None, last_tap: int | None = None,
    ) -> None:  # fmt: skip
        """`last_tap` is the channel's, where it ends before the grid's reach. Only a periodic guard needs it."""
        check_guard(waveform)
        self.waveform = waveform._fitted(grid, max_doppler_bins)
        self.layers = layers
        self.max_doppler_bins = max_doppler_bins
        is_embedded = needs is not None and needs.pattern == "comb"
        self.guard = _guard(self.waveform, grid, grid.reach if last_tap is None else last_tap, layers * is_embedded)
        self.is_periodic = waveform._is_periodic
        """Whether the frame is repeated and windowed, so that no sample of its signal is one of a block's."""
        self.grid = grid = self.guard.grid
        if needs and isinstance(self.guard, PeriodicGuard):
            needs = needs._replace(taps=self.guard.taps, energy=needs.energy or 2 * self.guard.taps - 1)
        self.pilots = pilots = needs and _pilots(self.waveform, self.guard, needs)
        self.embedded = pilots if pilots and pilots.are_samples else None
        self.on_grid = None if self.embedded or (pilots and pilots.is_data.all()) else pilots
        self.superimposed = bool(pilots and not self.embedded and pilots.values[:, pilots.is_data].any())
        self.data_gain = pilots.data_gain if pilots else 1.0
        if self.embedded:  # Their empty rows keep the blocks apart.
            self.guard.geometry = self.guard.geometry.kept_apart()
        self.geometry = self.guard.geometry
        self.blocks = grid.doppler_bins
        self.rows = len(pilots.is_data) if pilots else self.guard.rows
        self.footprint: Footprint = self.waveform._footprint or probe(self.waveform, self.rows, self.blocks)
        self.on_subcarriers = self.footprint.subcarrier is True
        """Whether the symbols are each block's subcarriers, in order."""

    @cached_property
    def is_data(self) -> Array:
        """Where the data lie among the symbols in their own order, (rows, N)."""
        return self.pilots.is_data if self.pilots else np.ones((self.rows, self.blocks), bool)

    @cached_property
    def data_shape(self) -> tuple[int, int]:
        """The shape of a layer's data as users see them: without the pilots' columns, or else in rows that divide N."""
        columns = self.is_data.any(axis=0)
        width = int(columns.sum()) if self.is_data[:, columns].all() else math.gcd(int(self.is_data.sum()), self.blocks)
        return int(self.is_data.sum()) // width, width

    @property
    def symbols_shape(self) -> tuple[int, ...]:
        """The `data_shape` with the axis of layers, where there are several."""
        return (self.layers,) * (self.layers > 1) + self.data_shape

    @cached_property
    def energy(self) -> float:
        """All that a frame sends, in units of the energy of one resource element over all antennas."""
        by_row = np.zeros(self.grid.delay_bins)
        by_row[: self.rows] = self.is_data.mean()
        if self.pilots is not None:
            pilots = np.mean(np.abs(self.pilots.values) ** 2, axis=(0, 2))
            by_row += (
                pilots if self.embedded else np.pad(np.full(self.rows, pilots.mean()), (0, by_row.size - self.rows))
            )
        repeated = by_row[by_row.size - self.grid.guard :].sum()
        return round(float(by_row.sum() * self.blocks + repeated * self.guard.prefixes) * self.data_gain**2, 6)

    @property
    @per_device
    def transform(self) -> Transform:
        return self.waveform._transform(self.rows, self.blocks)

    @property
    @per_device
    def placements(self) -> tuple[DataPlaces, DataPlaces]:
        """Where the data's complex values lie in a packed array, and where their variances do."""
        return DataPlaces(self.transform, self.is_data), DataPlaces(self.transform, self.is_data, 1)

    @property
    @per_device
    def data_mask(self) -> Array:
        """A real array that broadcasts to the symbols, and is 1 where they are data."""
        mask = np.empty_like(self.is_data)
        mask[*self.transform.places] = self.is_data
        return pack_real(mask)

    @property
    @per_device
    def packed_pilots(self) -> Array:
        """The pilots that lie apart from the data."""
        assert self.pilots is not None
        values = self.pilots.values[None]
        return pack(values) if self.embedded else self.transform.pack(values * ~self.is_data)

    @property
    @per_device
    def superimposed_blocks(self) -> Array:
        """The samples of the pilots that lie on data, without the `data_gain`."""
        assert self.pilots is not None
        return self.to_blocks(self.transform.pack(self.pilots.values[None] * self.is_data))

    def no_symbols(self, frames: int) -> Array:
        return blank((frames, self.layers, self.rows, self.blocks))

    def with_pilots(self, symbols: Array) -> Array:
        """The symbols with what is truly sent in the places that hold no data."""
        return combine(symbols, self.data_mask, self.packed_pilots) if self.on_grid else symbols

    def to_blocks(self, symbols: Array) -> Array:
        return self.transform(symbols, to_blocks=True)

    def from_blocks(self, blocks: Array) -> Array:
        return self.transform(blocks, to_blocks=False)

    def data_blocks(self, symbols: Array) -> Array:
        """Data symbols to the samples that are sent of them, without any pilots."""
        return self.to_blocks(combine(symbols, self.data_mask * self.data_gain))

    def sent_blocks(self, symbols: Array) -> Array:
        """Data symbols to the samples of the blocks with all pilots. Rows at the end that are empty may be missing."""
        data = self.to_blocks(self.with_pilots(symbols))
        if self.superimposed:
            return combine(data, self.data_gain, self.superimposed_blocks, self.data_gain, reuse=True)
        if not self.embedded:
            return data
        return joined([data, np.repeat(self.packed_pilots[:, :, self.rows :], len(data), axis=0)], axis=2)

    def without_embedded(self, received: Array) -> Array:
        """The received blocks with zeros in the rows that hold only embedded pilots."""
        if not self.embedded:
            return received
        return combine(received, np.arange(received.shape[2])[:, None] < self.embedded.first_row)

    def data_mean(self, values: Array) -> Array:
        """The mean over each layer's data symbols of real values that broadcast to the symbols."""
        if self.on_grid is None or values.shape[-2:] == (1, 1):
            return mean_over_rows(mean_over_blocks(values, self.blocks))
        whole = mean_over_rows(mean_over_blocks(values * self.data_mask, self.blocks))
        return whole / np.float32(self.is_data.mean())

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
        rows, blocks, _ = np.broadcast_arrays(*index, self.is_data)
        return pack_real(values[..., rows, blocks])

    def shared_variance(self, variances: Array, *, of_data: bool = False) -> Array:
        """Average the variances of symbols that a filter cannot tell apart. Pilots count unless it is `of_data`."""
        row, subcarrier, block = self.footprint
        block = block is True and self.geometry.preceded_by != "previous"  # Else a filter spans several blocks.
        if block and (row is True or subcarrier is True):
            return variances
        if row is True and self.geometry.isi_rows(self.grid.reach):  # The frame's first and last rows are its worst.
            by_row = mean_over_blocks(variances, self.blocks)
            return np.maximum(by_row, mean_over_rows(by_row))
        if not block:
            return self.data_mean(variances) if of_data else mean_over_rows(mean_over_blocks(variances, self.blocks))
        if self.on_grid is None or not of_data:
            return mean_over_rows(variances)
        return mean_over_rows(variances * self.data_mask) / np.maximum(mean_over_rows(self.data_mask), 1e-9)


_recent_layout = lru_cache(maxsize=16)(Layout)


def layout_for(
    waveform: Waveform, grid: Grid, layers: int = 1, max_doppler_bins: float = 0.0, needs: PilotNeeds | None = None,
    last_tap: int | None = None,
) -> Layout:  # fmt: skip
    """Built-in waveforms share their layouts, and so all that is cached for them."""
    is_built_in = type(waveform).__module__.startswith("otfs_link.") and not (
        needs and isinstance(needs.pattern, Pilots)
    )
    make = _recent_layout if is_built_in else Layout
    return make(waveform, grid, layers, max_doppler_bins, needs, last_tap if waveform._is_periodic else None)
