"""Curves and their intervals. Figures are made without pyplot, so they need no display and leave no state."""

import io
import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.phy.radio.backoff import ADJACENT
from otfs_link.report.files import Records, replacing
from otfs_link.report.metrics import AXES, METRICS, RATES, SPECTRUM
from otfs_link.report.tables import differ_in_efficiency
from otfs_link.study.keys.changes import RATE_KEYS
from otfs_link.study.storage.curves import Curve, label_of

FORMATS = (".png", ".pdf", ".svg")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vP<>X"
_MOST_LEGEND_ROWS = 40
_DODGE = 0.5  # of the space between two texts on an axis, over which their markers are spread
_MCS_KEYS = {*(f"transport.{name}" for name in RATE_KEYS), "transport.mcs_table", "frame.qam"}

Drawn = list[tuple[Curve, Records]]


class Size(NamedTuple):
    """A figure's size in inches and its font's in points. `scale` multiplies the sizes of lines and markers."""

    width: float
    height: float
    font: float
    scale: float
    characters: int
    """How many characters of a legend fit across the figure."""


class Scale(NamedTuple):
    """The vertical axis: a column of the records, and those of its interval if it has one."""

    column: str
    label: str
    interval: tuple[str, str] | None


SCREEN = Size(6.4, 4.6, 10, 1.0, 90)
COLUMN = Size(3.5, 2.7, 8, 0.7, 58)  # of an IEEE paper


class _ShownFigure(Figure):
    def savefig(self, fname: Any, **options: Any) -> None:
        """Embed TrueType fonts however the figure is saved, since publishers refuse Matplotlib's usual Type 3."""
        # A PdfPages embeds its fonts when it closes, by the settings of that time, and its pages must agree with them.
        with rc_context(None if hasattr(fname, "savefig") else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been used."""
        _write(self, image := io.BytesIO(), "png", dpi=100)
        return image.getvalue()


def new_figure(width: float = SCREEN.width, height: float = SCREEN.height) -> Figure:
    return _ShownFigure(figsize=(width, height), layout="constrained")


def _write(figure: Figure, file: Any, kind: str, dpi: int = 160, fonts: str = "path") -> None:
    # A name in a script that the font lacks is no reason for a page of warnings.
    with rc_context({"svg.hashsalt": "otfs-link", "svg.fonttype": fonts}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(file, dpi=dpi, format=kind, metadata={"Date": None} if kind == "svg" else None)


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise StudyError(f"a plot's file name must end in {', '.join(FORMATS)}, not {path.name!r}")
    with replacing(path) as draft:
        _write(figure, draft, path.suffix[1:].lower())


def as_svg(figure: Figure) -> bytes:
    """Render a figure as SVG. Its text is left to the browser, which has fonts for every script."""
    _write(figure, file := io.BytesIO(), "svg", fonts="none")
    return file.getvalue()


def _columns(records: Records, *names: str) -> list[Array]:
    return [np.array([record[name] for record in records]) for name in names]


def _bounds(records: Records, scale: Scale) -> list[Array]:
    assert scale.interval is not None
    in_blocks = scale.column == "throughput_bps_hz" and "block_bits" in records[0]
    unit = _columns(records, "spectral_efficiency")[0] if in_blocks else 1
    return [unit * np.where(np.isfinite(end), end, np.nan) for end in _columns(records, *scale.interval)]


def _draw(axes: Axes, x: Array, records: Records, scale: Scale, style: dict[str, Any]) -> Line2D:
    (y,) = _columns(records, scale.column)
    if scale.interval is None:
        return axes.plot(x, y, **style)[0]
    low, high = _bounds(records, scale)
    shown = y > 0 if scale.column in RATES else np.full(y.size, True)
    banded = np.isfinite(low + high)[shown] & (style["linestyle"] != "none")
    axes.fill_between(x[shown], low[shown], high[shown], banded, color=style["color"], alpha=0.15, linewidth=0)
    neighbours = np.pad(banded, 1)
    if (alone := ~(neighbours[:-2] | neighbours[2:])).any():  # a band needs two points
        bars = (each[shown][alone] for each in (x, low, high))
        axes.vlines(*bars, color=style["color"], alpha=0.5, linewidth=style["linewidth"])
    if scale.column != "ber" and not shown.all():  # a point without errors shows as its upper bound
        arrows = {"linestyle": "none", "marker": r"$\downarrow$", "markersize": 1.6 * style["markersize"]}
        axes.plot(x[~shown], high[~shown], color=style["color"], **arrows)
    return axes.plot(x[shown], y[shown], **style)[0]


def _draw_envelope(axes: Axes, members: Drawn, x_column: str, style: dict[str, Any]) -> Line2D:
    """Draw the best MCS at each SNR. An MCS whose higher SNRs were skipped keeps its last throughput."""
    lines = [_columns(records, x_column, "throughput_bps_hz") for _, records in members]
    for x, y in lines:
        axes.plot(x, y, color=style["color"], linewidth=style["linewidth"] / 2, alpha=0.35)
    places = np.unique(np.concatenate([x for x, _ in lines]))
    best = np.max([np.interp(places, x, y, left=0) for x, y in lines], axis=0)
    return axes.plot(places, best, **style | {"linewidth": 1.4 * style["linewidth"]})[0]


def _by_envelope(curves: Drawn) -> list[tuple[str, Drawn]]:
    groups: dict[str, Drawn] = defaultdict(list)
    for curve, records in curves:
        others = {k: v for k, v in curve.swept.items() if k not in _MCS_KEYS}
        groups[f"{label_of(curve.name, others)}, best MCS"].append((curve, records))
    return list(groups.items())


def _legend(figure: Figure, lines: list[Line2D], labels: list[str], size: Size) -> None:
    half = size.characters // 2  # A long label loses its middle, since its end may state the bit/s/Hz.
    labels = [label if len(label) <= size.characters else f"{label[:half]}…{label[1 - half :]}" for label in labels]
    longest = max(map(len, labels))
    below = len(labels) > 4 or longest > 0.4 * size.characters
    columns = 2 if below and longest <= size.characters / 2 - 6 else 1
    figure.set_figheight(size.height + below * 0.019 * size.font * -(-len(labels) // columns))
    place: Any = "outside lower center" if below else "best"
    legend = (figure if below else figure.axes[0]).legend(
        lines, [""] * len(lines), loc=place, ncols=columns, fontsize=size.font - 1, frameon=not below
    )
    # Set afterwards: Matplotlib would hide a name that starts with _ and typeset one between $ signs.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _has_values(curve: Curve, records: Records, column: str) -> bool:
    if curve.is_limit and column in ("ber", "mean_iterations"):
        return False
    return not all(np.isnan(record[column]) for record in records)


def _styles(curves: list[Curve], size: Size) -> Iterator[dict[str, Any]]:
    appearances = zip(itertools.cycle(itertools.product(("-", "-.", ":"), COLOURS)), itertools.cycle(MARKERS))
    for curve in curves:
        style: dict[str, Any] = {"markersize": 5 * size.scale, "linewidth": 1.4 * size.scale}
        if curve.is_limit:
            yield style | {"color": "black", "linestyle": "--"}
        else:
            (line, colour), marker = next(appearances)
            style |= {"linestyle": line, "color": colour, "marker": marker}
            yield style | {"markerfacecolor": "white", "markeredgewidth": size.scale}


def _fit_to_rates(axes: Axes) -> None:
    """The axis follows the markers. The interval of a point with one bad frame can reach thirty decades lower."""
    rates = np.concatenate([[], *(line.get_ydata() for line in axes.lines)])
    if not (rates := rates[rates > 0]).size:
        axes.set_ylim(1e-6, 1)
    axes.set_yscale("log")
    bottom, top = axes.get_ylim()
    if rates.size and bottom < rates.min() / 100:
        bottom = rates.min() / 10
    if rates.size and top > 100 * rates.max():
        top = 10 * rates.max()
    axes.set_ylim(bottom, min(top, 1.1))


def _finish(figure: Figure, lines: list[tuple[str, Line2D]], x_label: str, scale: Scale, size: Size) -> Figure:
    axes = figure.axes[0]
    if scale.column in RATES:
        _fit_to_rates(axes)
    axes.set_xlabel(x_label, fontsize=size.font)
    axes.set_ylabel(scale.label, fontsize=size.font)
    axes.tick_params(which="both", labelsize=size.font)
    axes.grid(which="major", alpha=0.4, linewidth=0.8 * size.scale)
    axes.grid(which="minor", alpha=0.12, linewidth=0.8 * size.scale)
    if shown := lines[:_MOST_LEGEND_ROWS]:
        _legend(figure, [line for _, line in shown], [label for label, _ in shown], size)
    return figure


def metric_scale(curves: Drawn, metric: str) -> Scale:
    column, label = METRICS[metric]
    if column == "throughput" and any(curve.block_bits for curve, _ in curves):
        label = "Throughput (blocks per transmission)"
    stem = column.removesuffix("_bps_hz")
    return Scale(column, label, (f"{stem}_low", f"{stem}_high") if stem in (*RATES, "throughput") else None)


def _labels(curves: Drawn) -> list[str]:
    """Where curves at one place on the horizontal axis differ in bit/s/Hz, each label states its curve's."""
    efficiencies = [[record["bits_per_sample"] for record in records] for _, records in curves]
    if not any(differ_in_efficiency([end(own) for own in efficiencies if own]) for end in (min, max)):
        return [curve.label for curve, _ in curves]
    ranges = (" to ".join(dict.fromkeys(f"{end(own):#.3g}" for end in (min, max) if own)) for own in efficiencies)
    return [f"{curve.label} ({own} bit/s/Hz)" for (curve, _), own in zip(curves, ranges, strict=True)]


def draw_lines(curves: Drawn, x_column: str, x_label: str, scale: Scale, size: Size, *, joined: bool = True) -> Figure:
    """Draw a line for each curve. Where the points are not `joined`, the curves' markers stand side by side."""
    figure = new_figure(size.width, size.height)
    axes = figure.add_subplot()
    lines = []
    styles = _styles([curve for curve, _ in curves], size)
    labels = _labels(curves)
    limit_markers = itertools.cycle("x+1_*")
    for place, ((curve, records), style) in enumerate(zip(curves, styles, strict=True)):
        if not _has_values(curve, records, scale.column):  # it has taken its colour, which stays the same in all plots
            continue
        (x,) = _columns(records, x_column)
        if curve.is_limit and (x_column not in dict(AXES.values()) or x.size == 1):  # a sweep has many, all black
            style["marker"] = next(limit_markers)
        if not joined:
            style["linestyle"] = "none"
            x = x + _DODGE * ((place + 0.5) / len(curves) - 0.5)
        lines.append((labels[place], _draw(axes, x, records, scale, style)))
    return _finish(figure, lines, x_label, scale, size)


def draw_spectra(curves: list[Curve], size: Size) -> Figure:
    """Draw each distinct spectrum of the amplifier's output."""
    figure = new_figure(size.width, size.height)
    axes = figure.add_subplot(xlim=(-2, 2))
    lines = {}
    for curve, style in zip(curves, _styles(curves, size), strict=True):
        if curve.amplifier and (levels := tuple(curve.amplifier["spectrum_db"])) not in lines:
            frequencies = (np.arange(len(levels)) + 0.5) * 4 / len(levels) - 2
            label = f"{curve.label}: ACLR {curve.amplifier['aclr_db']:.1f} dB"
            style["marker"] = None
            lines[levels] = label, axes.plot(frequencies, levels, **style)[0]
    for side in -1, 1:
        axes.axvspan(side * ADJACENT - 0.5, side * ADJACENT + 0.5, color="black", alpha=0.06, linewidth=0)
    scale = Scale(SPECTRUM, "Power density over the band's mean (dB)", None)
    return _finish(
        figure, list(lines.values()), "Frequency (bandwidths); the adjacent channels are shaded", scale, size
    )


def draw_curves(curves: Drawn, metric: str, axis: str, size: Size = SCREEN) -> Figure:
    """Draw a metric against the SNR."""
    scale = metric_scale(curves, metric)
    x_column, x_label = AXES[axis]
    curves = [(curve, records) for curve, records in curves if not np.isnan(curve.offset_db(axis))]
    if scale.column != "throughput_bps_hz" or not any(curve.sweeps_mcs for curve, _ in curves):
        return draw_lines(curves, x_column, x_label, scale, size)
    figure = new_figure(size.width, size.height)
    axes = figure.add_subplot()
    groups = _by_envelope(curves)
    styles = _styles([members[0][0] for _, members in groups], size)
    lines = [(label, _draw_envelope(axes, members, x_column, next(styles))) for label, members in groups]
    return _finish(figure, lines, x_label, scale, size)
