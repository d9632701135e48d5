"""Curves against SNR. Figures are made without pyplot, so they need no display and leave no state."""

import io
import itertools
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from otfs_link.errors import StudyError
from otfs_link.report.files import Records, replacing
from otfs_link.report.metrics import AXES, METRICS, RATES
from otfs_link.study.keys.changes import RATE_KEYS
from otfs_link.study.storage.curves import Curve, label_of

FORMATS = (".png", ".pdf", ".svg")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vP<>X"
_MOST_LEGEND_ROWS = 40
_MCS_KEYS = {*(f"transport.{name}" for name in RATE_KEYS), "transport.mcs_table", "frame.qam"}

Drawn = list[tuple[Curve, Records]]


class Size(NamedTuple):
    """In inches and points. `scale` is of lines and markers."""

    width: float
    height: float
    font: float
    scale: float
    characters: int
    """Of a legend, that fit across the figure."""


SCREEN = Size(6.4, 4.6, 10, 1.0, 90)
COLUMN = Size(3.5, 2.7, 8, 0.7, 58)  # of an IEEE paper


class _ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been used."""
        _write(self, image := io.BytesIO(), "png", dpi=100)
        return image.getvalue()


def new_figure(width: float = SCREEN.width, height: float = SCREEN.height) -> Figure:
    return _ShownFigure(figsize=(width, height), layout="constrained")


def _write(figure: Figure, file: Any, kind: str, dpi: int = 160, fonts: str = "path") -> None:
    # Publishers refuse Type 3 fonts. A name in a script that the font lacks is no reason for a page of warnings.
    with (
        rc_context({"pdf.fonttype": 42, "svg.hashsalt": "otfs-link", "svg.fonttype": fonts}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(file, dpi=dpi, format=kind, metadata={"Date": None} if kind == "svg" else None)


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise StudyError(f"a plot's file name must end in {', '.join(FORMATS)}, not {path.name!r}")
    with replacing(path) as draft:
        _write(figure, draft, path.suffix[1:].lower())


def as_svg(figure: Figure) -> bytes:
    """Its text is left to the browser, which has fonts for every script."""
    _write(figure, file := io.BytesIO(), "svg", fonts="none")
    return file.getvalue()


def _columns(records: Records, *names: str) -> list[Any]:
    return [np.array([record[name] for record in records]) for name in names]


def _draw(axes: Any, curve: Curve, records: Records, column: str, x_column: str, style: dict[str, Any]) -> Any:
    x, y = _columns(records, x_column, column)
    if column not in RATES and not column.startswith("throughput"):
        return axes.plot(x, y, **style)[0]
    low, high = _columns(records, *(f"{column.removesuffix('_bps_hz')}_{side}" for side in ("low", "high")))
    unit = curve.spectral_efficiency / curve.full_throughput if column == "throughput_bps_hz" else 1
    seen = y > 0 if column in RATES else np.full(y.size, True)
    axes.fill_between(x[seen], unit * low[seen], unit * high[seen], color=style["color"], alpha=0.15, linewidth=0)
    if column != "ber" and not seen.all():  # a point without errors shows as its upper bound
        arrows = {"linestyle": "none", "marker": r"$\downarrow$", "markersize": 1.6 * style["markersize"]}
        axes.plot(x[~seen], high[~seen], color=style["color"], **arrows)
    return axes.plot(x[seen], y[seen], **style)[0]


def _draw_envelope(axes: Any, members: Drawn, x_column: str, style: dict[str, Any]) -> Any:
    """The best MCS at each SNR. An MCS whose higher SNRs were skipped keeps its last throughput."""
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


def _legend(figure: Figure, lines: list[Any], labels: list[str], size: Size) -> None:
    labels = [label if len(label) <= size.characters else f"{label[: size.characters - 1]}…" for label in labels]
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
    if curve.is_limit:
        return column.endswith("fer") or column.startswith("throughput")
    return not all(np.isnan(record[column]) for record in records)


def draw_curves(curves: Drawn, metric: str, axis: str, size: Size = SCREEN) -> Figure:
    (column, y_label), (x_column, x_label) = METRICS[metric], AXES[axis]
    if column == "throughput" and any(curve.block_bits for curve, _ in curves):
        y_label = "Throughput (blocks per transmission)"
    envelopes = column == "throughput_bps_hz" and any(curve.sweeps_mcs for curve, _ in curves)
    groups = _by_envelope(curves) if envelopes else [(each[0].label, [each]) for each in curves]
    figure = new_figure(size.width, size.height)
    axes, lines, labels = figure.add_subplot(), [], []
    styles = zip(itertools.cycle(itertools.product(("-", "-.", ":"), COLOURS)), itertools.cycle(MARKERS))
    for label, members in groups:
        style: dict[str, Any] = {"markersize": 5 * size.scale, "linewidth": 1.4 * size.scale}
        if members[0][0].is_limit:
            style |= {"color": "black", "linestyle": "--"}
        else:
            (line, colour), marker = next(styles)
            style |= {"linestyle": line}
            style |= {"color": colour, "marker": marker, "markerfacecolor": "white", "markeredgewidth": size.scale}
        if not _has_values(*members[0], column):  # it has taken its colour, so that colours are the same in all plots
            continue
        labels.append(label)
        if envelopes:
            lines.append(_draw_envelope(axes, members, x_column, style))
        else:
            lines.append(_draw(axes, *members[0], column, x_column, style))
    if column in RATES:
        if not any(record[column] > 0 or column != "ber" for _, records in curves for record in records):
            axes.set_ylim(1e-6, 1)
        axes.set_yscale("log")
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.1))
    axes.set_xlabel(x_label, fontsize=size.font)
    axes.set_ylabel(y_label, fontsize=size.font)
    axes.tick_params(which="both", labelsize=size.font)
    axes.grid(which="major", alpha=0.4, linewidth=0.8 * size.scale)
    axes.grid(which="minor", alpha=0.12, linewidth=0.8 * size.scale)
    if lines:
        _legend(figure, lines[:_MOST_LEGEND_ROWS], labels[:_MOST_LEGEND_ROWS], size)
    return figure
