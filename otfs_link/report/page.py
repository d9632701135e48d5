"""Fills page.html, the report, which needs no other file, no script and no network."""

import base64
import contextlib
import importlib.resources
import string
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

from matplotlib.figure import Figure

from otfs_link.errors import StudyError
from otfs_link.report import plot
from otfs_link.report.comparison import Target, comparison
from otfs_link.report.method import method
from otfs_link.report.metrics import SPECTRUM
from otfs_link.report.stored import StoredStudy
from otfs_link.report.sweep_plots import draw_required
from otfs_link.report.tables import TEXT_COLUMNS, Table, gains_table
from otfs_link.study.keys.spelling import toml_key, toml_value

Plotter = Callable[..., Figure]
"""This is the type of `Results.plot`."""

_MOST_COMPARED_CURVES = 200


def _table(table: Table) -> str:
    styles = [' class="text"' if heading in TEXT_COLUMNS else "" for heading in table.header]

    def row(cells: list[str], tag: str) -> str:
        tagged = (f"<{tag}{style}>{escape(cell)}</{tag}>" for style, cell in zip(styles, cells, strict=True))
        return f"<tr>{''.join(tagged)}</tr>\n"

    body = "".join(row(cells, "td") for cells in table.rows)
    return f'<div class="wide"><table><thead>{row(table.header, "th")}</thead><tbody>{body}</tbody></table></div>'


def _labelled_rows(rows: Iterable[tuple[str, str]]) -> str:
    return "".join(f'<tr><th class="text">{escape(a)}</th><td class="text">{escape(b)}</td></tr>\n' for a, b in rows)


def _study_file(keys: dict[str, Any]) -> str:
    def lines(table: dict[str, Any]) -> str:
        return "".join(f"{toml_key(key)} = {toml_value(value)}\n" for key, value in table.items())

    tables = {name: table for name, table in keys.items() if isinstance(table, dict)}
    text = lines({key: value for key, value in keys.items() if key not in tables and key != "receiver"})
    text += "".join(f"\n[{name}]\n{lines(table)}" for name, table in tables.items() if table)
    return text + "".join(f"\n[[receiver]]\n{lines(table)}" for table in keys["receiver"])


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(plot.as_svg(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'


def _plots(study: StoredStudy, draw: Plotter, axis: str) -> str:
    metrics = ["fer", "ber"] if study.default_rate == "fer" else ["ber", "fer"]
    if study.is_about_throughput:
        metrics = ["throughput_bps_hz", "throughput", "fer"]
    if any(curve.most_transmissions > 1 for curve in study.curves):
        metrics.append("first_fer")
    if any(record["nmse"] for record in study.records):
        metrics.append("channel_nmse_db")
    figures = (draw(metric=metric, axis=axis) for metric in metrics)
    images = "".join(_image(figure, f"{figure.axes[0].get_ylabel()} against SNR") for figure in figures)
    return images + (_image(draw(metric=SPECTRUM), "The spectrum behind the amplifier") if study.has_amplifier else "")


def _sweep(study: StoredStudy, draw: Plotter, axis: str, target: Target) -> str:
    """Draw against each swept key: the metric at one SNR, and the SNR needed where any curve has one."""
    images = ""
    for key in study.swept_keys:
        if len({record[key] for record in study.records} - {None}) > 1:
            # The first plot is on the study's own axis, since the receivers' points share no other.
            images += _image(draw(against=key), f"Results at one SNR against {key}")
            with contextlib.suppress(StudyError):
                images += _image(draw_required(study, key, target, axis, plot.SCREEN), f"SNR needed against {key}")
    aside = '<p class="aside">A curve that does not cross the target leaves a gap.</p>'
    return f'<h2>Sweep</h2><div class="plots">{images}</div>{aside}' if images else ""


def _gains(study: StoredStudy, axis: str, target: Target) -> str:
    if len(study.curves) > _MOST_COMPARED_CURVES:
        return "<p>There are too many curves to list their gains here; <code>otfs-link compare</code> gives them.</p>"
    found = comparison(study, target, axis)
    return _table(found.table) + (_table(gains_table(found.gains)) if found.gains else "")


def _warnings(study: StoredStudy) -> str:
    if items := "".join(f"<li>{escape(warning)}</li>" for warning in study.warnings()):
        return f'<ul class="warnings">{items}</ul>'
    return "<p>None.</p>" if study.notes.keys else "<p>The version that made these results did not keep them.</p>"


def page(study: StoredStudy, draw: Plotter, title: str, axis: str, target: Target) -> str:
    curves = len(study.curves)
    frames = sum(record["frames"] for record in study.records)
    template = importlib.resources.files("otfs_link.report").joinpath("page.html").read_text(encoding="utf-8")
    return string.Template(template).substitute(
        title=escape(title),
        size=f"{curves} curve{'s' * (curves > 1)}, {len(study.records)} points, {frames:,} frames",
        warnings=_warnings(study),
        plots=_plots(study, draw, axis),
        sweep=_sweep(study, draw, axis, target) if curves <= _MOST_COMPARED_CURVES else "",
        gains=_gains(study, axis, target),
        method=escape(method(study.curves, study.notes.versions["otfs-link"])),
        table=_table(study.table()),
        summary=_labelled_rows(study.notes.summary),
        study_file=escape(_study_file(study.keys), quote=False),
        versions=_labelled_rows(study.notes.versions.items()),
    )
