"""Results against a swept key: a metric at one SNR, or the SNR that a target needs."""

import dataclasses
import math
import textwrap
from collections import Counter
from typing import Any

from matplotlib.figure import Figure

from otfs_link.errors import StudyError
from otfs_link.report.metrics import AXES
from otfs_link.report.plot import Drawn, Scale, Size, draw_lines, metric_scale
from otfs_link.study.keys.changes import receiver_option
from otfs_link.study.keys.sweep import are_numbers

_SAME_SNR_DB = 0.005  # a table shows two decimals
_MOST_LINEAR_RATIO = 100
_LEAST_WRAPPED = 12  # characters in a line of a tick's text
_MOST_SLANTED = 40
_MOST_TICK_LINES = 6
_UNITS = {"kmh": "km/h", "hz": "Hz", "ns": "ns", "db": "dB", "samples": "samples"}


def _key_label(key: str) -> str:
    name, _, unit = key.rpartition("_")
    return f"{name} ({_UNITS[unit]})" if unit in _UNITS else key


def _lines(points: Drawn, key: str, places: dict[Any, float]) -> Drawn:
    """Join curves of one record each into a line for each receiver and each combination of the other keys."""
    lines: dict[Any, Any] = {}
    for curve, records in points:
        others = {name: value for name, value in curve.swept.items() if name != key}
        name = (
            (curve.family or "receiver")
            if receiver_option(key) in ("kind", "waveform", "waveform.kind")
            else curve.name
        )
        is_swept = key in curve.swept
        _, line = lines.setdefault(
            (name, is_swept, *others.items()), (dataclasses.replace(curve, name=name, swept=others), [])
        )
        # A receiver that the key leaves as it is shows as a level line.
        own = [places[curve.swept[key]]] if is_swept else places.values()
        line += [record | {"x": place} for record in records for place in own]
    return [(curve, sorted(line, key=lambda record: record["x"])) for curve, line in lines.values()]


def _draw_against(points: Drawn, key: str, scale: Scale, size: Size) -> Figure:
    values = list(dict.fromkeys(curve.swept[key] for curve, _ in points if key in curve.swept))
    is_numeric = are_numbers(values) and math.inf not in values
    places = {value: float(value if is_numeric else place) for place, value in enumerate(values)}
    figure = draw_lines(_lines(points, key, places), "x", _key_label(key), scale, size, joined=is_numeric)
    axes = figure.axes[0]
    axes.xaxis.label.set(parse_math=False, usetex=False)
    if not is_numeric:
        room = int(0.8 * size.characters / len(values))
        width = room if room >= _LEAST_WRAPPED else _MOST_SLANTED
        texts = [textwrap.fill(str(value), width, max_lines=_MOST_TICK_LINES, placeholder="…") for value in values]
        is_crowded = room < _LEAST_WRAPPED and max(map(len, texts)) > room
        slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axes.set_xticks(list(places.values()), texts, parse_math=False, usetex=False, **slant)
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif 0 < _MOST_LINEAR_RATIO * min(values) < max(values):
        axes.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        axes.locator_params(axis="x", integer=True)
    return figure


def default_snr(curves: Drawn, axis: str) -> float:
    """The highest SNR among those at which the most curves have errors, but not in every frame."""
    counts: Counter[float] = Counter()
    for curve, records in curves:
        for record in records:
            has_errors = 0 < record["frame_errors"] < (record["frames"] if curve.codewords else math.inf)
            counts[round(record[AXES[axis][0]], 6)] += has_errors
    return max(counts, key=lambda snr: (counts[snr], snr))


def draw_at_snr(curves: Drawn, key: str, metric: str, axis: str, snr_db: float, size: Size) -> Figure:
    column, axis_label = AXES[axis]
    points = []
    for curve, records in curves:
        nearest = min(records, key=lambda record: abs(record[column] - snr_db))
        points.append((curve, [nearest] if abs(nearest[column] - snr_db) <= _SAME_SNR_DB else []))
    if not any(records for _, records in points):
        snrs = sorted({round(record[column], 2) for _, records in curves for record in records})
        raise StudyError(
            f"no point was simulated at {snr_db:g} dB; choose from {', '.join(f'{s:g}' for s in snrs)}", column
        )
    scale = metric_scale(curves, metric)
    figure = _draw_against(points, key, scale, size)
    figure.axes[0].set_title(f"{axis_label.removesuffix(' (dB)')} = {snr_db:g} dB", fontsize=size.font)
    return figure


def draw_required(curves: Drawn, key: str, axis: str, goal: str, size: Size) -> Figure:
    """Draw each curve's record of `Comparison.required`. A curve that does not cross the target leaves a gap."""
    label = f"{AXES[axis][1].removesuffix(' (dB)')} for {goal} (dB)"
    return _draw_against(curves, key, Scale("snr_db", label, ("snr_low_db", "snr_high_db")), size)
