"""The tables of offsets by which `pick` turns a frame's planes into samples in the order of time, and back."""

import functools

import numpy as np

from otfs_jit import Array
from otfs_link.ops.row_fft import row_width
from otfs_link.phy.waveform.geometry import Geometry
from otfs_link.phy.waveform.layout import Layout


@functools.lru_cache(maxsize=32)
def serial_offsets(geometry: Geometry, first_row: int, stop_row: int) -> Array:
    """(rows, 2, width): where these rows of every block lie among a signal's floats."""
    blocks = geometry.grid.doppler_bins
    rows = np.arange(first_row, stop_row)
    times = geometry.times(rows)
    times[rows >= geometry.rows - geometry.tail, :-1] = -1
    offsets = np.full((rows.size, 2, row_width(blocks)), -1, np.int32)
    offsets[..., :blocks] = 2 * times[:, None] + np.arange(2)[:, None]
    return offsets


@functools.lru_cache(maxsize=16)
def plane_offsets(layout: Layout, rows: int, with_guards: bool) -> tuple[Array, Array | None]:
    """(samples, 2): where each sample lies in planes of so many `rows`; and any phases of the prefixes.

    With guards, their rows follow those of the blocks. Without, they are what the waveform makes of the blocks.
    """
    guard = layout.guard
    numbers = 1 + 2 * layout.width * np.arange(rows)[:, None] + np.arange(layout.blocks)  # 0 is left for none
    phases = None
    if with_guards:
        places = np.zeros(guard.samples, int)
        guard.own_geometry.scatter(numbers[layout.geometry.rows :], places)
        layout.geometry.scatter(numbers[: layout.geometry.rows], places)
    else:
        places = np.rint(np.abs(guard.add(numbers))).astype(int)
        if (guard.phases != 1).any():
            phases = guard.add(np.ones(numbers.shape))
    offsets = places[:, None] - 1 + layout.width * np.arange(2)
    return np.where(places[:, None] > 0, offsets, -1).astype(np.int32), phases
