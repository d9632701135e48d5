"""The peak-to-average power ratio (PAPR), and its distribution for each waveform."""

import contextlib
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import plain, signal_array, whole_number
from otfs_link.base.limits import MAX_OVERSAMPLING
from otfs_link.errors import StudyError
from otfs_link.ops.grid import Grid
from otfs_link.phy.modulation.blocks import qam_points
from otfs_link.phy.waveform.kinds import WAVEFORMS
from otfs_link.phy.waveform.modem import layout_of, modulate
from otfs_link.report.files import PathLike
from otfs_link.report.plot import COLOURS, VERBATIM, new_figure, save

_MOST_FRAMES = 10**6


def papr_db(signal: ArrayLike, oversampling: int = 4) -> Array:
    """The peak over the mean power of each signal (..., samples), in dB.

    Each signal is taken as one period, and is first interpolated ideally.

    >>> float(papr_db([1, 1, 0, 0], oversampling=1).round(2))
    3.01
    """
    import scipy.signal  # It is slow to import.

    values = signal_array("signal", signal)
    factor = whole_number("oversampling", oversampling, 1, MAX_OVERSAMPLING)
    if not (peaks := np.abs(values).max(axis=-1, keepdims=True)).all():
        raise ValueError("signal must not be all zeros")

    def ratio(row: Array) -> float:
        powers = np.abs(scipy.signal.resample(row, factor * row.size) if factor > 1 else row) ** 2
        return powers.max() / powers.mean()

    # Taking one signal at a time bounds the memory that the interpolation needs.
    return 10 * np.log10(np.apply_along_axis(ratio, -1, values / peaks))


def plot_papr(
    grid: Grid, path: PathLike | None = None, *,
    qam: int = 16, waveforms: Iterable[Any] | None = None, frames: int = 1000, oversampling: int = 4, seed: int = 1,
) -> Figure:  # fmt: skip
    """Draw the share of frames whose PAPR exceeds each level, which is the PAPR's CCDF.

    The default is all built-in waveforms that fit the grid. Each is on its own pulse, or else on the grid's.
    """
    points = qam_points(qam)
    count = whole_number("frames", frames, 1, _MOST_FRAMES)
    if waveforms is None:
        waveforms = []
        for name in WAVEFORMS:
            with contextlib.suppress(StudyError):
                waveforms.append(layout_of(name, grid).waveform)
    figure = new_figure()
    axes = figure.add_subplot(xlabel="PAPR of a frame (dB)", ylabel="Share of frames above", yscale="log")
    styles = itertools.cycle(itertools.product(("-", "--"), COLOURS))
    for waveform in [waveforms] if isinstance(waveforms, str) else waveforms:
        layout = layout_of(waveform, grid)
        rng = np.random.default_rng(plain(seed))
        dashes, colour = next(styles)
        symbols = (rng.choice(points, layout.data_shape) for _ in range(count))
        signals = (modulate(each, grid, layout.waveform, oversampling=oversampling) for each in symbols)
        levels = np.sort([papr_db(signal, 1) for signal in signals])
        levels += 10 * np.log10(layout.guard.duration / layout.guard.samples)  # A window's tails do not count.
        axes.plot(
            levels, 1 - np.arange(count) / count, dashes, color=colour, linewidth=1.4, label=layout.waveform.label
        )
    axes.grid(alpha=0.4)
    for text in axes.legend(handles=axes.lines, fontsize=9).get_texts():
        text.set(**VERBATIM)
    if path is not None:
        save(figure, Path(path))
    return figure
