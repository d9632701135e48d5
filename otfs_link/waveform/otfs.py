"""The zero-padded OTFS transmitter and receiver, in the Zak form."""

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array
from otfs_link.checks import finite_array
from otfs_link.waveform.grid import Grid


def as_blocks(name: str, signal: ArrayLike, grid: Grid) -> Array:
    """A time signal as (M, N): sample m + n M is row m of block n."""
    return finite_array(name, signal, np.complex128, (grid.samples,)).reshape(grid.doppler_bins, -1).T


def zero_padded(symbols: ArrayLike, grid: Grid) -> Array:
    checked = finite_array("symbols", symbols, np.complex128, (grid.data_rows, grid.doppler_bins))
    return np.pad(checked, ((0, grid.guard), (0, 0)))


def modulate(symbols: ArrayLike, grid: Grid) -> Array:
    """s = vec(X F_N^H): symbols (M - guard, N) to the time signal (M N,) complex128.

    >>> modulate([[1, 1]], Grid(delay_bins=2, doppler_bins=2, guard=1)).real.round(3)
    array([1.414, 0.   , 0.   , 0.   ])
    """
    return np.fft.ifft(zero_padded(symbols, grid), axis=1, norm="ortho").ravel(order="F")


def demodulate(received: ArrayLike, grid: Grid) -> Array:
    """Y = unvec(r) F_N: the time signal (M N,) to all M delay-Doppler rows, (M, N) complex128."""
    return np.fft.fft(as_blocks("received", received, grid), axis=1, norm="ortho")
