"""Any waveform's transmitter and its inverse, on plain arrays in double precision."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, running_on
from otfs_link.base.checks import batch_array, whole_number
from otfs_link.base.limits import MAX_OVERSAMPLING
from otfs_link.errors import within
from otfs_link.ops.grid import Grid
from otfs_link.ops.transforms import each_frame
from otfs_link.phy.waveform.kinds import as_waveform
from otfs_link.phy.waveform.layout import Layout, layout_for


def layout_of(waveform: Any, grid: Grid) -> Layout:
    with within("waveform"):
        chosen = as_waveform(waveform)
    return layout_for(chosen, grid)


@running_on(None)
def modulate(symbols: ArrayLike, grid: Grid, waveform: Any = "otfs", *, oversampling: int = 1) -> Array:
    """Symbols (..., rows, N) to the time signal (..., samples) complex128, with its prefixes.

    `waveform` is a name, a table or a `Waveform`. For "otfs", s = vec(X F_N^H), with M - guard rows. With
    `oversampling` it has so many times the samples, on the grid's pulse or the waveform's own; its tails wrap round.

    >>> modulate([[1, 1]], Grid(delay_bins=2, doppler_bins=2, guard=1)).real.round(3)
    array([1.414, 0.   , 0.   , 0.   ])
    """
    layout = layout_of(waveform, grid)
    checked = batch_array("symbols", symbols, np.complex128, layout.data_shape)
    signal = layout.guard.add(each_frame(layout.waveform.to_blocks, checked))
    factor = whole_number("oversampling", oversampling, 1, MAX_OVERSAMPLING)
    return layout.grid.pulse.shaped(signal, factor) if factor > 1 else signal


@running_on(None)
def demodulate(received: ArrayLike, grid: Grid, waveform: Any = "otfs", *, oversampling: int = 1) -> Array:
    """The time signal (..., samples) to all M rows of symbols, (..., M, N) complex128. Y = unvec(r) F_N for "otfs".

    Prefixes and trailing zeros are dropped, and may be left out. A user's map is applied to the data rows alone.
    With `oversampling`, the pulse's matched filter comes first.
    """
    layout = layout_of(waveform, grid)
    if (factor := whole_number("oversampling", oversampling, 1, MAX_OVERSAMPLING)) > 1:
        fine = batch_array("received", received, np.complex128, (factor * layout.guard.samples,))
        received = np.fft.ifft(layout.grid.pulse.matched_spectrum(np.fft.fft(fine), factor)) / factor
    signal = layout.guard.given_signal("received", received, shortest=grid.samples)
    blocks = layout.guard.kept(signal)[..., : grid.delay_bins, :]
    each_frame(layout.waveform.from_blocks, blocks if layout.waveform.kind else blocks[..., : layout.rows, :])
    return blocks
