"""The general OTFS transceiver of Thaj and Viterbo's (1) to (6): ISFFT, window, and Heisenberg transform."""

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import finite_array
from otfs_link.ops.grid import Grid


def as_blocks(name: str, signal: ArrayLike, grid: Grid) -> Array:
    """A time signal as (M, N): sample m + n M is row m of block n."""
    return finite_array(name, signal, np.complex128, (grid.samples,)).reshape(grid.doppler_bins, -1).T


def _matrix(name: str, values: ArrayLike) -> Array:
    matrix = finite_array(name, values, np.complex128)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"{name} must have shape (M, N), not {matrix.shape}")
    return matrix


def _window(name: str, values: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    return np.ones(shape) if values is None else finite_array(name, values, np.complex128, shape)


def isfft(delay_doppler: ArrayLike) -> Array:
    """X_tf = F_M X F_N^H, (M, N) to (M, N)."""
    delay_time = np.fft.ifft(_matrix("delay_doppler", delay_doppler), axis=1, norm="ortho")
    return np.fft.fft(delay_time, axis=0, norm="ortho")


def sfft(time_frequency: ArrayLike) -> Array:
    """Y = F_M^H Y_tf F_N, the inverse of `isfft`."""
    delay_time = np.fft.ifft(_matrix("time_frequency", time_frequency), axis=0, norm="ortho")
    return np.fft.fft(delay_time, axis=1, norm="ortho")


def heisenberg(time_frequency: ArrayLike, pulse: ArrayLike | None = None) -> Array:
    """s = vec(G_tx F_M^H X_tf): (M, N) to (M N,). `pulse` (M,) is the diagonal of G_tx."""
    blocks = np.fft.ifft(_matrix("time_frequency", time_frequency), axis=0, norm="ortho")
    return (_window("pulse", pulse, (len(blocks),))[:, None] * blocks).ravel(order="F")


def wigner(received: ArrayLike, grid: Grid, pulse: ArrayLike | None = None) -> Array:
    """Y_tf = F_M G_rx unvec(r): (M N,) to (M, N). `pulse` (M,) is the diagonal of G_rx."""
    blocks = _window("pulse", pulse, (grid.delay_bins,))[:, None] * as_blocks("received", received, grid)
    return np.fft.fft(blocks, axis=0, norm="ortho")


def modulate_windowed(
    symbols: ArrayLike, grid: Grid, *, pulse: ArrayLike | None = None, window: ArrayLike | None = None
) -> Array:
    """`modulate` with a transmit `pulse` (M,) and a time-frequency `window` (M, N); None is rectangular."""
    checked = finite_array("symbols", symbols, np.complex128, (grid.data_rows, grid.doppler_bins))
    time_frequency = isfft(np.pad(checked, ((0, grid.guard), (0, 0))))
    return heisenberg(_window("window", window, time_frequency.shape) * time_frequency, pulse)


def demodulate_windowed(
    received: ArrayLike, grid: Grid, *, pulse: ArrayLike | None = None, window: ArrayLike | None = None
) -> Array:
    """`demodulate` with a receive `pulse` (M,) and a time-frequency `window` (M, N)."""
    time_frequency = wigner(received, grid, pulse)
    return sfft(_window("window", window, time_frequency.shape) * time_frequency)
