"""A picture of a channel's delay-Doppler response."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.propagation.exact import otfs_taps
from otfs_link.phy.channel.realisation import Realisation, grid_for
from otfs_link.report.files import PathLike
from otfs_link.report.plot import new_figure, save

_RANGE_DB = 50


def draw_channel(axes: Axes, paths: Realisation, grid: Grid, *, relative: bool = False) -> None:
    """Draw the gain at each delay and Doppler bin, in dB. If it is `relative`, the highest is 0 dB."""
    grid = grid_for(paths, grid)
    response = np.zeros((grid.reach + 1, grid.doppler_bins), complex)
    for delay, gains in otfs_taps(paths, grid):
        if 0 <= delay <= grid.reach:
            response[delay] = np.fft.fftshift(np.fft.fft(gains[delay], norm="forward"))
    levels = 20 * np.log10(np.maximum(np.abs(response), 1e-30))
    levels -= levels.max() * relative
    lowest = -(grid.doppler_bins // 2) - 0.5
    axes.set(xlabel="Doppler (bins)", ylabel="Delay (samples)")
    image = axes.imshow(
        levels, origin="lower", aspect="auto", interpolation="nearest", vmin=levels.max() - _RANGE_DB,
        extent=(lowest, lowest + grid.doppler_bins, -0.5, grid.reach + 0.5),
    )  # fmt: skip
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.colorbar(image, label="Gain over the highest (dB)" if relative else "Gain (dB)")


def plot_channel(paths: Realisation, grid: Grid, path: PathLike | None = None) -> Figure:
    """Draw what an impulse at delay 0 and Doppler 0 becomes, in dB. With `path`, the figure is saved too."""
    figure = new_figure(height=3.6)
    draw_channel(figure.add_subplot(), paths, grid)
    if path is not None:
        save(figure, Path(path))
    return figure
