"""A study's curves with their intervals, against the SNR or any other column, and the amplifier's spectra."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.phy.radio.backoff import ADJACENT
from otfs_link.report.files import Records
from otfs_link.report.metrics import AXES, METRICS, RATES
from otfs_link.report.plot import COLOURS, MARKERS, VERBATIM, Size, new_figure
from otfs_link.report.stored import CurveRecords, StoredStudy
from otfs_link.report.tables import differ_in_efficiency
from otfs_link.study.keys.changes import RATE_KEYS
from otfs_link.study.storage.curves import Curve, label_of

Quantity = tuple[str, str]
"""What an axis shows: a column of the records, and its label."""
Style = dict[str, Any]

_MOST_LEGEND_ROWS = 40
_DODGE = 0.5  # Markers that stand side by side spread over this share of the space between two ticks.
_MCS_KEYS = {*(f"transport.{name}" for name in RATE_KEYS), "transport.mcs_table", "frame.qam"}


def _column(records: Records, name: str) -> Array:
    return np.array([record[name] for record in records])


def _styles(curves: list[Curve], size: Size) -> Iterator[Style]:
    sizes = {"markersize": 5 * size.scale, "linewidth": 1.4 * size.scale}
    appearances = zip(itertools.cycle(itertools.product(("-", "-.", ":"), COLOURS)), itertools.cycle(MARKERS))
    for curve in curves:
        if curve.is_limit:
            yield sizes | {"color": "black", "linestyle": "--"}
        else:
            (line, colour), marker = next(appearances)
            hollow = {"marker": marker, "markerfacecolor": "white", "markeredgewidth": size.scale}
            yield sizes | hollow | {"linestyle": line, "color": colour}


def _new_axes(x_label: str, y_label: str, size: Size) -> Axes:
    axes = new_figure(size.width, size.height).add_subplot()
    axes.set_xlabel(x_label, fontsize=size.font)
    axes.set_ylabel(y_label, fontsize=size.font)
    axes.tick_params(which="both", labelsize=size.font)
    axes.grid(which="major", alpha=0.4, linewidth=0.8 * size.scale)
    axes.grid(which="minor", alpha=0.12, linewidth=0.8 * size.scale)
    return axes


def _with_legend(axes: Axes, lines: list[Line2D], size: Size) -> Figure:
    """Name the lines within the axes if the legend is small, and else below them, in a taller figure."""
    figure: Any = axes.figure
    if not (lines := lines[:_MOST_LEGEND_ROWS]):
        return figure
    half = size.characters // 2  # A long label loses its middle, since its end may state the bit/s/Hz.
    labels = [str(line.get_label()) for line in lines]
    labels = [label if len(label) <= size.characters else f"{label[:half]}…{label[1 - half :]}" for label in labels]
    longest = max(map(len, labels))
    if len(labels) <= 4 and longest <= 0.4 * size.characters:
        legend = axes.legend(lines, labels, loc="best", fontsize=size.font - 1)
    else:
        ncols = 2 if longest <= size.characters / 2 - 6 else 1
        figure.set_figheight(size.height + 0.019 * size.font * math.ceil(len(labels) / ncols))
        place = "outside lower center"
        legend = figure.legend(lines, labels, loc=place, ncols=ncols, fontsize=size.font - 1, frameon=False)
    for text in legend.get_texts():
        text.set(**VERBATIM)
    return figure


def _draw_line(axes: Axes, x: Array, records: Records, column: str, style: Style) -> Line2D:
    """Draw a column of the records. If they also have `<column>_low` and `<column>_high`, those are its interval."""
    y = _column(records, column)
    stem = column.removesuffix("_bps_hz")
    if f"{stem}_low" not in records[0]:
        return axes.plot(x, y, **style)[0]
    # With transport blocks, the throughput's interval is in blocks per transmission.
    unit = _column(records, "spectral_efficiency") if stem != column and "block_bits" in records[0] else 1
    low, high = (unit * _column(records, f"{stem}_{end}") for end in ("low", "high"))
    shown = y > 0 if column in RATES else np.full(y.size, True)
    bounded = np.isfinite(low) & np.isfinite(high) & shown
    banded = bounded[shown] & (style["linestyle"] != "none")
    axes.fill_between(x[shown], low[shown], high[shown], banded, color=style["color"], alpha=0.15, linewidth=0)
    neighbours = np.pad(banded, 1)
    if (alone := bounded[shown] & ~(neighbours[:-2] | neighbours[2:])).any():  # A band needs two points.
        bars = (each[shown][alone] for each in (x, low, high))
        axes.vlines(*bars, color=style["color"], alpha=0.5, linewidth=style["linewidth"])
    if column != "ber" and not shown.all():  # A point without errors shows as its upper bound.
        arrows = {"linestyle": "none", "marker": r"$\downarrow$", "markersize": 1.6 * style["markersize"]}
        axes.plot(x[~shown], high[~shown], color=style["color"], **arrows)
    return axes.plot(x[shown], y[shown], **style)[0]


def _fit_to_rates(axes: Axes) -> None:
    """Make the axis follow the markers. The interval of a point with one bad frame can reach thirty decades lower."""
    rates = np.concatenate([[], *(line.get_ydata() for line in axes.lines)])
    if not (rates := rates[rates > 0]).size:
        axes.set(ylim=(1e-6, 1), yscale="log")
        return
    axes.set_yscale("log")
    bottom, top = axes.get_ylim()
    bottom = rates.min() / 10 if bottom < rates.min() / 100 else bottom
    top = 10 * rates.max() if top > 100 * rates.max() else top
    axes.set_ylim(bottom, min(top, 1.1))


def _labels(curves: CurveRecords) -> list[str]:
    """Where curves at one place on the horizontal axis differ in bit/s/Hz, each label states its curve's."""
    efficiencies = [[record["bits_per_sample"] for record in records] for _, records in curves]
    if not any(differ_in_efficiency([end(own) for own in efficiencies if own]) for end in (min, max)):
        return [curve.label for curve, _ in curves]
    ranges = (" to ".join(dict.fromkeys(f"{end(own):#.3g}" for end in (min, max) if own)) for own in efficiencies)
    return [f"{curve.label} ({own} bit/s/Hz)" for (curve, _), own in zip(curves, ranges, strict=True)]


def draw_lines(curves: CurveRecords, x: Quantity, y: Quantity, size: Size, *, joined: bool = True) -> Figure:
    """Draw a line for each curve. Where the points are not `joined`, the curves' markers stand side by side."""
    (x_column, x_label), (y_column, y_label) = x, y
    axes = _new_axes(x_label, y_label, size)
    lines = []
    styles = _styles([curve for curve, _ in curves], size)
    limit_markers = itertools.cycle("x+1_*")
    for place, ((curve, records), style, label) in enumerate(zip(curves, styles, _labels(curves), strict=True)):
        # A curve without values has still taken its colour, which so stays the same in all plots.
        if np.isnan(_column(records, y_column)).all() or (curve.is_limit and y_column == "mean_iterations"):
            continue
        places = _column(records, x_column)
        if curve.is_limit and (x_column not in dict(AXES.values()) or places.size == 1):
            style["marker"] = next(limit_markers)  # A sweep has many limits, and all are black.
        if not joined:
            style["linestyle"] = "none"
            places = places + _DODGE * ((place + 0.5) / len(curves) - 0.5)
        lines.append(_draw_line(axes, places, records, y_column, style | {"label": label}))
    if y_column in RATES:
        _fit_to_rates(axes)
    return _with_legend(axes, lines, size)


def _draw_envelopes(curves: CurveRecords, x: Quantity, y: Quantity, size: Size) -> Figure:
    """Draw the best MCS at each SNR over the others. An MCS whose higher SNRs were skipped keeps its last value."""
    (x_column, x_label), (y_column, y_label) = x, y
    axes = _new_axes(x_label, y_label, size)
    groups: dict[str, CurveRecords] = defaultdict(list)
    for curve, records in curves:
        others = {key: value for key, value in curve.swept.items() if key not in _MCS_KEYS}
        groups[f"{label_of(curve.name, others)}, best MCS"].append((curve, records))
    envelopes = []
    styles = _styles([members[0][0] for members in groups.values()], size)
    for (label, members), style in zip(groups.items(), styles, strict=True):
        lines = [(_column(records, x_column), _column(records, y_column)) for _, records in members]
        axes.plot(*itertools.chain(*lines), color=style["color"], linewidth=style["linewidth"] / 2, alpha=0.35)
        snrs = np.unique(np.concatenate([own for own, _ in lines]))
        best = np.max([np.interp(snrs, *line, left=0) for line in lines], axis=0)
        envelopes += axes.plot(snrs, best, label=label, **style | {"linewidth": 1.4 * style["linewidth"]})
    return _with_legend(axes, envelopes, size)


def quantity_of(study: StoredStudy, metric: str) -> Quantity:
    if metric == "throughput" and any(curve.block_bits for curve in study.curves):
        return metric, "Throughput (blocks per transmission)"
    return METRICS[metric]


def draw_curves(study: StoredStudy, metric: str, axis: str, size: Size) -> Figure:
    """Draw a metric against the SNR."""
    column, symbol = AXES[axis]
    curves = [(curve, records) for curve, records in study.curve_records if not np.isnan(curve.offset_db(axis))]
    has_envelopes = metric == "throughput_bps_hz" and any(curve.sweeps_mcs for curve, _ in curves)
    draw = _draw_envelopes if has_envelopes else draw_lines
    return draw(curves, (column, f"{symbol} (dB)"), quantity_of(study, metric), size)


def draw_spectra(study: StoredStudy, size: Size) -> Figure:
    """Draw each distinct spectrum of the amplifier's output."""
    if not study.has_amplifier:
        raise StudyError("spectrum needs a study with an amplifier in its [radio] table", "metric")
    x_label = "Frequency (bandwidths); the adjacent channels are shaded"
    axes = _new_axes(x_label, "Power density over the band's mean (dB)", size)
    axes.set_xlim(-2, 2)
    lines = {}
    for curve, style in zip(study.curves, _styles(study.curves, size), strict=True):
        if curve.amplifier and (levels := tuple(curve.amplifier["spectrum_db"])) not in lines:
            frequencies = (np.arange(len(levels)) + 0.5) * 4 / len(levels) - 2
            label = f"{curve.label}: ACLR {curve.amplifier['aclr_db']:.1f} dB"
            style["marker"] = None
            (lines[levels],) = axes.plot(frequencies, levels, label=label, **style)
    for centre in -ADJACENT, ADJACENT:
        axes.axvspan(centre - 0.5, centre + 0.5, color="black", alpha=0.06, linewidth=0)
    return _with_legend(axes, list(lines.values()), size)
