"""The waveforms' maps between symbols and blocks, on a whole batch. A waveform's `to_blocks` is the plain statement.

A fast transform leaves the symbols in an order of its own, which its `places` give.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from otfs_jit import Array, aligned
from otfs_link.ops.arrays import multiply, pack, packed_shape, pick, unpack
from otfs_link.ops.fft.columns import fft_columns
from otfs_link.ops.fft.rows import bin_places, fft_rows, row_plan


class Transform:
    """The map of symbols (rows, N) that are sent as they are, and the base of the others."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows = rows
        self.columns = columns
        self.places: tuple[Array, ...] = tuple(np.broadcast_arrays(*np.ogrid[:rows, :columns]))
        """The row and the column of each symbol in a packed array, both (rows, N)."""

    def __call__(self, signal: Array, to_blocks: bool) -> Array:
        return signal

    def pack(self, symbols: Array) -> Array:
        """Complex symbols (..., rows, N) as a packed array."""
        placed = np.empty_like(symbols)
        placed[..., self.places[0], self.places[1]] = symbols
        return pack(placed)

    def unpack(self, symbols: Array) -> Array:
        return unpack(symbols, self.columns)[..., self.places[0], self.places[1]]


def each_frame(transform: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a map of one matrix to all the `matrices`, in place."""
    for index in np.ndindex(matrices.shape[:-2]):
        matrices[index] = transform(matrices[index])
    return matrices


class PerFrame(Transform):
    """A user's pair of maps, which take one frame at a time."""

    def __init__(self, rows: int, columns: int, from_blocks: Callable, to_blocks: Callable) -> None:
        super().__init__(rows, columns)
        self._maps = from_blocks, to_blocks

    def __call__(self, signal: Array, to_blocks: bool) -> Array:
        return pack(each_frame(self._maps[to_blocks], unpack(signal, self.columns)))


class ColumnFft(Transform):
    """OFDM's map, whose symbols are each block's subcarriers."""

    def __call__(self, signal: Array, to_blocks: bool) -> Array:
        return fft_columns(signal, self.rows, inverse=to_blocks)


def walsh_order(size: int) -> Array:
    """The row of Hadamard's matrix that has each sequency k. Its number is k's Gray code with the bits reversed."""
    sequency = np.arange(size)
    return sequency.reshape((2,) * (size.bit_length() - 1)).T.ravel()[sequency ^ sequency >> 1]


class RowFft(Transform):
    """OTFS's map between Doppler bins and blocks, or with `walsh` OTSM's. It acts on each row alone."""

    def __init__(self, rows: int, columns: int, walsh: bool = False) -> None:
        super().__init__(rows, columns)
        self.plan = row_plan(columns, walsh)
        order = walsh_order(columns) if walsh else bin_places(columns)
        self.places = self.places[0], np.broadcast_to(order, (rows, columns))

    def __call__(self, signal: Array, to_blocks: bool) -> Array:
        return fft_rows(signal, self.plan, to_blocks)


class CentredRowFft(RowFft):
    """Zak-OTFS's map, which moves OTFS's first block to the middle."""

    def __call__(self, signal: Array, to_blocks: bool) -> Array:
        lanes = np.arange(signal.shape[-1])
        lanes[: self.columns] = np.roll(lanes[: self.columns], self.columns // 2 * (1 if to_blocks else -1))
        if to_blocks:
            return aligned(super().__call__(signal, True).take(lanes, axis=-1))
        return super().__call__(aligned(signal.take(lanes, axis=-1)), False)


class ChirpedFft(Transform):
    """AFDM's map: a chirp `of_symbols`, an inverse FFT of as many points, and a chirp `in_time`.

    The chirps span a block or the frame. In a frame's span symbol c + N r lies in row r, so that a column FFT, twiddle
    factors and a row FFT make the long FFT (Cooley and Tukey, 1965).
    """

    def __init__(self, rows: int, columns: int, of_symbols: Array, in_time: Array) -> None:
        super().__init__(rows, columns)
        row, column = self.places
        index = row + rows * column
        self._plan = row_plan(columns) if in_time.size > rows else None
        if self._plan:
            self.places = index // columns, bin_places(columns)[index % columns]
        twiddles = np.exp(2j * np.pi * row * column / in_time.size)[:, np.argsort(bin_places(columns))]
        symbols, samples = (chirp[None, index % in_time.size] for chirp in (of_symbols, in_time))
        self._forwards = self.pack(symbols), pack(twiddles[None]), pack(samples)
        self._backwards = self.pack(symbols.conj()), pack(twiddles[None].conj()), pack(samples.conj())

    def __call__(self, signal: Array, to_blocks: bool) -> Array:
        of_symbols, twiddles, in_time = self._forwards if to_blocks else self._backwards
        if to_blocks:
            signal = fft_columns(multiply(signal, of_symbols), self.rows, inverse=True)
            return multiply(fft_rows(multiply(signal, twiddles), self._plan, True) if self._plan else signal, in_time)
        signal = multiply(signal, in_time)
        signal = multiply(fft_rows(signal, self._plan, False), twiddles) if self._plan else signal
        return multiply(fft_columns(signal, self.rows), of_symbols)


class DataPlaces:
    """Where a layer's data symbols lie in a packed array that has so many `parts` of each.

    A variance has one part, and a symbol's bits one each. Without `parts` the symbols are complex. `is_data` is
    (rows, N).
    """

    def __init__(self, transform: Transform, is_data: Array, parts: int | None = None) -> None:
        self.shape = packed_shape(is_data.shape, parts)
        count = math.prod(self.shape[1:-1])
        row, column = (index[is_data].astype(np.int32)[:, None] for index in transform.places)
        self.offsets: Array = (row * count + np.arange(count, dtype=np.int32)) * self.shape[-1] + column
        """The flat index of each data symbol's parts, (symbols, parts)."""

    @cached_property
    def _sources(self) -> Array:
        sources = np.full(self.shape, -1, np.int32)
        sources.ravel()[self.offsets.ravel()] = np.arange(self.offsets.size)
        return sources

    def gather(self, packed: Array) -> Array:
        """The data of a packed array, (frames, layers, symbols, parts)."""
        return pick(packed, self.offsets)

    def scatter(self, values: Array) -> Array:
        """The reverse of `gather`. What holds no data is 0."""
        return pick(values, self._sources)

    def values(self, packed: Array) -> Array:
        """`gather` for complex symbols, as complex64 (frames, layers, symbols)."""
        return self.gather(packed).view(np.complex64)[..., 0]

    def packed(self, values: Array) -> Array:
        """The reverse of `values`."""
        values = values.astype(np.complex64, order="C")
        return self.scatter(values.view(np.float32) if self.offsets.shape[1] > 1 else values)
