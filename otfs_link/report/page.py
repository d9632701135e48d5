"""The report: one HTML page that needs no other file, no script and no network."""

import base64
import contextlib
from collections.abc import Callable
from html import escape
from typing import Any

from matplotlib.figure import Figure

from otfs_link.errors import StudyError
from otfs_link.report import plot
from otfs_link.report.method import method
from otfs_link.report.metrics import SPECTRUM
from otfs_link.report.stored import StoredStudy
from otfs_link.report.tables import Table, gains_table
from otfs_link.study.keys.spelling import toml_key, toml_value

Plotter = Callable[..., Figure]
"""The type of `Results.plot`."""

_MOST_COMPARED_CURVES = 200
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; } p { max-width: 48rem; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)); gap: 1rem; }
img { width: 100%; } .wide { overflow-x: auto; margin: 1rem 0; } .aside { color: #555; font-size: 0.9rem; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.15rem 0.7rem; text-align: right; white-space: nowrap; vertical-align: top; }
.text { text-align: left; white-space: normal; min-width: 9rem; } thead th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f5f6f7; } pre { background: #f5f6f7; padding: 1rem; white-space: pre-wrap; }
.warnings { background: #fff4dd; border-left: 4px solid #e69f00; padding: 0.7rem 1rem 0.7rem 2rem; }
@media print { body { font-size: 10pt; margin: 0; } img, tr { break-inside: avoid; } h2 { break-after: avoid; } }
"""


def _table(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        kinds = [' class="text"' * table.is_text(column) for column in range(len(cells))]
        return f"<tr>{''.join(f'<{tag}{k}>{escape(c)}</{tag}>' for k, c in zip(kinds, cells, strict=True))}</tr>\n"

    body = "".join(row(cells, "td") for cells in table.rows)
    return f'<div class="wide"><table><thead>{row(table.header, "th")}</thead><tbody>{body}</tbody></table></div>'


def _facts(rows: list[tuple[str, str]]) -> str:
    body = "".join(f'<tr><th class="text">{escape(a)}</th><td class="text">{escape(b)}</td></tr>\n' for a, b in rows)
    return f'<div class="wide"><table><tbody>{body}</tbody></table></div>'


def _toml(keys: dict[str, Any]) -> str:
    def lines(table: dict[str, Any]) -> str:
        return "".join(f"{toml_key(key)} = {toml_value(value)}\n" for key, value in table.items())

    tables = {name: table for name, table in keys.items() if isinstance(table, dict)}
    text = lines({key: value for key, value in keys.items() if key not in tables and key != "receiver"})
    text += "".join(f"\n[{name}]\n{lines(table)}" for name, table in tables.items() if table)
    return text + "".join(f"\n[[receiver]]\n{lines(table)}" for table in keys["receiver"])


def _image(figure: Figure, text: str) -> str:
    return (
        f'<img alt="{escape(text)}" src="data:image/svg+xml;base64,{base64.b64encode(plot.as_svg(figure)).decode()}">'
    )


def _plots(study: StoredStudy, draw: Plotter, axis: str) -> str:
    metrics = ["fer", "ber"] if study.default_metric == "fer" else ["ber", "fer"]
    if study.is_about_throughput:
        metrics = ["throughput_bps_hz", "throughput", "fer"]
        if any(curve.most_transmissions > 1 for curve in study.curves):
            metrics.append("first_fer")
    if any(record["nmse"] for record in study.records):
        metrics.append("channel_nmse_db")
    figures = (draw(metric=metric, axis=axis) for metric in metrics)
    images = [_image(figure, f"{figure.axes[0].get_ylabel()} against SNR") for figure in figures]
    if study.has_amplifier:
        images.append(_image(draw(metric=SPECTRUM), "The spectrum behind the amplifier"))
    aside = "Bands are 95 % intervals. An arrow is the upper bound of a point without errors."
    return f'<div class="plots">{"".join(images)}</div><p class="aside">{aside}</p>'


def _sweep_plots(study: StoredStudy, draw: Plotter, axis: str, target: dict[str, float]) -> str:
    """Draw against each swept key: the metric at one SNR, and the SNR needed where any curve has one."""
    images = []
    for key in study.swept_keys:
        if len({record[key] for record in study.records} - {None}) > 1:
            # The receivers' points share only the study's own axis.
            images.append(_image(draw(against=key), f"Results at one SNR against {key}"))
            with contextlib.suppress(StudyError):
                images.append(_image(draw(against=key, axis=axis, **target), f"SNR needed against {key}"))
    aside = "Bands and bars are 95 % intervals. A curve that does not cross the target leaves a gap."
    return f'<div class="plots">{"".join(images)}</div><p class="aside">{aside}</p>' if images else ""


def _default_target(study: StoredStudy) -> dict[str, float]:
    """The lowest power of ten that the most curves cross, between points with errors."""
    if study.is_about_throughput:
        return {"throughput": 0.7}
    metric = study.default_metric
    rates = [[rate for point in points if (rate := getattr(point.tally, metric)) > 0] for points in study.by_curve]

    def crossing(target: float) -> int:
        return sum(own[-1] <= target < max(own) for own in rates if own)

    best = max((10.0**-power for power in range(9, 0, -1)), key=crossing)
    return {metric: best if crossing(best) else 0.1}


def _gains(study: StoredStudy, compare: Callable[..., Any], axis: str, target: dict[str, float]) -> str:
    if len(study.curves) > _MOST_COMPARED_CURVES:
        return "<p>There are too many curves to list their gains here; <code>otfs-link compare</code> gives them.</p>"
    comparison = compare(**target, axis=axis)
    aside = "A gain is how much less SNR the first needs. Intervals cover chance, not the interpolation between SNRs."
    if study.swept_keys:
        aside += " Only like is compared with like; <code>otfs-link compare --all-pairs</code> gives the rest."
    gains = f'{_table(gains_table(comparison.gains))}<p class="aside">{aside}</p>' if comparison.gains else ""
    return _table(comparison.table) + gains


def page(
    study: StoredStudy, draw: Plotter, compare: Callable[..., Any], title: str, axis: str, target: dict[str, float]
) -> str:
    curves = study.curves
    notes = study.notes
    target = target or _default_target(study)
    frames = sum(record["frames"] for record in study.records)
    lead = f"{len(curves)} curve{'s' * (len(curves) > 1)}, {len(study.records)} points, {frames:,} frames."
    items = "".join(f"<li>{escape(warning)}</li>" for warning in study.warnings())
    none = "<p>None.</p>" if notes.keys else "<p>The version that made these results did not keep its warnings.</p>"
    warnings = {"Warnings": f'<ul class="warnings">{items}</ul>' if items else none}
    sections = (warnings if items else {}) | {
        "Curves": _plots(study, draw, axis),
        "Sweep": _sweep_plots(study, draw, axis, target) if len(curves) <= _MOST_COMPARED_CURVES else "",
        "Gains": _gains(study, compare, axis, target),
        "Method": f"<p>{escape(method(curves, notes.versions['otfs-link']))}</p>",
        "Table": _table(study.table()),
        **warnings,
        "Study": f"{_facts(notes.summary)}<pre>{escape(_toml(study.keys), quote=False)}</pre>",
        "Versions": _facts(list(notes.versions.items())),
    }
    body = "\n".join(f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items() if content)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1><p class="aside">An otfs-link study: {lead}</p>
{body}
</body></html>
"""
