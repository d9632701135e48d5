"""The peak-to-average power ratio (PAPR), and its distribution for each waveform."""

import contextlib
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import finite_array, plain, whole_number
from otfs_link.base.limits import MAX_OVERSAMPLING
from otfs_link.errors import StudyError
from otfs_link.phy.modulation.blocks import qam_points
from otfs_link.phy.waveform.grid import Grid
from otfs_link.phy.waveform.kinds import WAVEFORMS
from otfs_link.phy.waveform.modem import layout_of, modulate
from otfs_link.report.plot import COLOURS, new_figure, save

_MOST_FRAMES = 10**6


def papr_db(signal: ArrayLike, oversampling: int = 4) -> Array:
    """Peak over mean power of each signal (..., samples), in dB, after ideal interpolation of the signal as a period.

    >>> float(papr_db([1, 1, 0, 0], oversampling=1).round(2))
    3.01
    """
    import scipy.signal  # slow to import

    values = finite_array("signal", signal, np.complex128)
    factor = whole_number("oversampling", oversampling, 1, MAX_OVERSAMPLING)
    if not values.ndim or not values.shape[-1]:
        raise ValueError(f"signal must have shape (..., samples), not {values.shape}")
    if not (peaks := np.abs(values).max(axis=-1, keepdims=True)).all():
        raise ValueError("signal must not be all zeros")
    rows = (values / peaks).reshape(-1, values.shape[-1])
    ratios = np.empty(peaks.size)
    for index, row in enumerate(rows):
        powers = np.abs(scipy.signal.resample(row, factor * row.size) if factor > 1 else row) ** 2
        ratios[index] = powers.max() / powers.mean()
    return 10 * np.log10(ratios).reshape(values.shape[:-1])


def plot_papr(
    grid: Grid, path: str | os.PathLike[str] | None = None, *,
    qam: int = 16, waveforms: Iterable[Any] | None = None, frames: int = 1000, oversampling: int = 4, seed: int = 1,
) -> Figure:  # fmt: skip
    """The share of frames whose PAPR exceeds each level, by default for all built-in waveforms that fit the grid.

    Each is on its own pulse, or else on the grid's.
    """
    points = qam_points(qam)
    count = whole_number("frames", frames, 1, _MOST_FRAMES)
    figure = new_figure()
    if waveforms is None:
        waveforms = []
        for name in WAVEFORMS:
            with contextlib.suppress(StudyError):
                waveforms.append(layout_of(name, grid).waveform)
    axes = figure.add_subplot(xlabel="PAPR of a frame (dB)", ylabel="Share of frames above", yscale="log")
    styles = itertools.cycle(itertools.product(("-", "--"), COLOURS))
    labels = []
    for waveform in [waveforms] if isinstance(waveforms, str) else waveforms:
        layout = layout_of(waveform, grid)
        rng = np.random.default_rng(plain(seed))
        dashes, colour = next(styles)
        symbols = (rng.choice(points, layout.data_shape) for _ in range(count))
        levels = np.sort(
            [papr_db(modulate(each, grid, layout.waveform, oversampling=oversampling), 1) for each in symbols]
        )
        levels += 10 * np.log10(layout.guard.duration / layout.guard.samples)  # a window's tails do not count
        axes.plot(levels, 1 - np.arange(count) / count, color=colour, linestyle=dashes, linewidth=1.4)
        labels.append(layout.waveform.label)
    axes.grid(alpha=0.4)
    for text, label in zip(axes.legend(axes.lines, [""] * len(labels), fontsize=9).get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    if path is not None:
        save(figure, Path(path))
    return figure
