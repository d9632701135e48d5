"""Curves against SNR. Figures are made without pyplot, so they need no display and leave no state."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from otfs_link.errors import StudyError
from otfs_link.report.files import Records, replacing
from otfs_link.study.storage.curves import Curve

METRICS = {
    "fer": ("fer", "Frame error rate"),
    "ber": ("ber", "Bit error rate"),
    "iterations": ("mean_iterations", "Mean iterations"),
    "throughput": ("throughput", "Throughput (bit/s/Hz)"),
}
AXES = {"esn0": ("snr_db", "$E_s/N_0$ (dB)"), "ebn0": ("ebn0_db", "$E_b/N_0$ (dB)")}
FORMATS = (".png", ".pdf", ".svg")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vP<>X"
_MOST_LEGEND_ROWS = 40


def new_figure(width: float = 6.4, height: float = 4.6) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise StudyError(f"a plot's file name must end in {', '.join(FORMATS)}, not {path.name!r}")
    # Publishers refuse Type 3 fonts. A name in a script that the font lacks is no reason for a page of warnings.
    with replacing(path) as draft, rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(draft, dpi=160, format=path.suffix[1:].lower())


def _draw(axes: Any, records: Records, column: str, x_column: str, style: dict[str, Any]) -> Any:
    x, y = (np.array([record[name] for record in records]) for name in (x_column, column))
    if column not in ("fer", "ber"):
        return axes.plot(x, y, **style)[0]
    low, high = (np.array([record[f"{column}_{side}"] for record in records]) for side in ("low", "high"))
    seen = y > 0
    axes.fill_between(x[seen], low[seen], high[seen], color=style["color"], alpha=0.15, linewidth=0)
    if column == "fer" and not seen.all():  # a point without errors shows as its upper bound
        axes.plot(x[~seen], high[~seen], linestyle="none", marker=r"$\downarrow$", color=style["color"], markersize=8)
    return axes.plot(x[seen], y[seen], **style)[0]


def draw_curves(curves: list[tuple[Curve, Records]], metric: str, axis: str) -> Figure:
    (column, y_label), (x_column, x_label) = METRICS[metric], AXES[axis]
    shown = [(curve, records) for curve, records in curves if not curve.is_limit or metric in ("fer", "throughput")]
    listed = min(len(shown), _MOST_LEGEND_ROWS)
    below = listed > 4 or any(len(curve.label) > 32 for curve, _ in shown)
    columns = 1 if not below or any(len(curve.label) > 40 for curve, _ in shown) else 2
    figure = new_figure(height=4.6 + below * 0.2 * listed / columns)
    axes, lines = figure.add_subplot(), []
    styles = zip(itertools.cycle(COLOURS), itertools.cycle(MARKERS))
    for curve, records in shown:
        if curve.is_limit:
            style: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2}
        else:
            colour, marker = next(styles)
            style = {"color": colour, "marker": marker, "markersize": 5, "markerfacecolor": "white", "linewidth": 1.4}
        lines.append(_draw(axes, records, column, x_column, style))
    if metric in ("fer", "ber"):
        if not any(record[column] > 0 or metric == "fer" for _, records in shown for record in records):
            axes.set_ylim(1e-6, 1)
        axes.set_yscale("log")
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.1))
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(which="major", alpha=0.4)
    axes.grid(which="minor", alpha=0.12)
    if lines:
        place: Any = "outside lower center" if below else "best"
        legend = (figure if below else axes).legend(
            lines[:listed], [""] * listed, loc=place, ncols=columns, fontsize=9, frameon=not below
        )
        # Set afterwards: Matplotlib would hide a name that starts with _ and typeset one between $ signs.
        for text, (curve, _) in zip(legend.get_texts(), shown, strict=False):
            text.set(
                text=curve.label if len(curve.label) <= 90 else f"{curve.label[:89]}…", parse_math=False, usetex=False
            )
    return figure
