"""The distribution of each waveform's peak-to-average power ratio."""

import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from otfs_link.checks import plain, whole_number
from otfs_link.modulation.qam import qam_points
from otfs_link.report.plot import COLOURS, new_figure, save
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.kinds import WAVEFORMS
from otfs_link.waveform.modem import layout_of, modulate
from otfs_link.waveform.papr import papr_db

_MOST_FRAMES = 10**6


def plot_papr(
    grid: Grid, path: str | os.PathLike[str] | None = None, *,
    qam: int = 16, waveforms: Iterable[Any] | None = None, frames: int = 1000, oversampling: int = 4, seed: int = 1,
) -> Figure:  # fmt: skip
    """The share of frames whose PAPR exceeds each level, by default for all built-in waveforms that fit the grid."""
    points, count, figure = qam_points(qam), whole_number("frames", frames, 1, _MOST_FRAMES), new_figure()
    if waveforms is None:
        waveforms = [name for name, waveform in WAVEFORMS.items() if waveform()._fits(grid)]
    axes = figure.add_subplot(xlabel="PAPR of a frame (dB)", ylabel="Share of frames above", yscale="log")
    styles, labels = itertools.cycle(itertools.product(("-", "--"), COLOURS)), []
    for waveform in [waveforms] if isinstance(waveforms, str) else waveforms:
        layout, rng, (dashes, colour) = layout_of(waveform, grid), np.random.default_rng(plain(seed)), next(styles)
        signals = (modulate(rng.choice(points, layout.data_shape), grid, layout.waveform) for _ in range(count))
        levels = np.sort([papr_db(signal, oversampling) for signal in signals])
        axes.plot(levels, 1 - np.arange(count) / count, color=colour, linestyle=dashes, linewidth=1.4)
        labels.append(layout.waveform.label)
    axes.grid(alpha=0.4)
    for text, label in zip(axes.legend(axes.lines, [""] * len(labels), fontsize=9).get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    if path is not None:
        save(figure, Path(path))
    return figure
