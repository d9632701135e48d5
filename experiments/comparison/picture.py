"""Every gain over OFDM, in one picture."""

import itertools
import math
from typing import Any

from matplotlib.figure import Figure

from experiments.comparison.contenders import BASELINE
from otfs_link.report.files import Records
from otfs_link.report.plot import new_figure

_FULL_DB = 3.0
_ROUGH_DB = 0.5
_NOT_RUN = {"gain_db": math.nan, "needs_db": math.nan}


def _values(rows: Records, key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def _text(row: dict[str, float]) -> str:
    if row["needs_db"] == math.inf:
        return "floor"
    if math.isfinite(row["gain_db"]):
        text = f"{round(row['gain_db'], 1):+z.1f}".replace("-", "\N{MINUS SIGN}")
        return text if row["gain_high_db"] - row["gain_low_db"] <= 2 * _ROUGH_DB else f"({text})"
    return "no floor" if row["gain_db"] == math.inf else ""


def draw(rows: Records) -> Figure:
    receivers, contenders, targets = (_values(rows, key) for key in ("receiver", "contender", "fer"))
    cases_at = {fer: _values([row for row in rows if row["fer"] == fer], "case") for fer in targets}
    heights = [len(cases) for cases in cases_at.values()]
    by_cell = {(row["case"], row["receiver"], row["contender"], row["fer"]): row for row in rows}
    figure = new_figure(1.3 + 4.7 * len(receivers), 0.4 + 0.7 * len(targets) + 0.26 * sum(heights))
    panels = figure.subplots(len(targets), len(receivers), sharey="row", squeeze=False, height_ratios=heights)
    for axes, (fer, receiver) in zip(panels.flat, itertools.product(targets, receivers), strict=True):
        cases = cases_at[fer]
        cells = [[by_cell.get((case, receiver, each, fer), _NOT_RUN) for each in contenders] for case in cases]
        shades = [[min(max(row["gain_db"], -_FULL_DB), _FULL_DB) for row in line] for line in cells]
        axes.imshow(shades, cmap="RdBu", vmin=-1.6 * _FULL_DB, vmax=1.6 * _FULL_DB, aspect="auto")
        for y, line in enumerate(cells):
            for x, row in enumerate(line):
                is_level = contenders[x] == BASELINE and math.isfinite(row["needs_db"])
                text = f"{row['needs_db']:.1f}" if is_level else _text(row)
                axes.text(x, y, text, ha="center", va="center", fontsize=9, style="italic" if is_level else "normal")
        labels = [each.replace("'s ", "'s\n").replace("-O", "-\nO") for each in contenders]
        axes.set_xticks(range(len(contenders)), [f"{labels[0]}\nneeds", *labels[1:]], fontsize=9)
        axes.set_yticks(range(len(cases)), cases)
        axes.xaxis.tick_top()
        axes.tick_params(length=0)
        axes.set_title(f"{receiver.capitalize()} receivers, FER {fer:g}", fontweight="bold", fontsize=11)
    figure.supxlabel(
        f"Gain over OFDM in dB; blue is better. In brackets if not good to \N{PLUS-MINUS SIGN}{_ROUGH_DB} dB. "
        "A floor never reaches the FER; a blank is refused.",
        fontsize=10,
    )
    return figure
