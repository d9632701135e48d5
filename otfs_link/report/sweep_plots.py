"""Results against a swept key: a metric at one SNR, or the SNR that a target needs."""

import dataclasses
import math
import textwrap
from collections import Counter
from typing import Any

from matplotlib.figure import Figure

from otfs_link.base.settings import suggestion
from otfs_link.errors import StudyError
from otfs_link.report.comparison import Target
from otfs_link.report.curve_plots import Quantity, draw_lines, quantity_of
from otfs_link.report.files import Records
from otfs_link.report.metrics import AXES
from otfs_link.report.plot import VERBATIM, Size
from otfs_link.report.stored import CurveRecords, StoredStudy
from otfs_link.study.keys.changes import receiver_option
from otfs_link.study.keys.sweep import are_numbers
from otfs_link.study.statistics.gains import compare
from otfs_link.study.storage.curves import Curve

_SAME_SNR_DB = 0.005  # A table shows two decimals.
_MOST_LINEAR_RATIO = 100
_LEAST_WRAPPED = 12  # A tick's text is slanted if there is room for fewer characters in a line.
_MOST_SLANTED = 40
_MOST_TICK_LINES = 6
_UNITS = {"kmh": "km/h", "hz": "Hz", "ns": "ns", "db": "dB", "samples": "samples"}


def _lines(points: CurveRecords, key: str, places: dict[Any, float]) -> CurveRecords:
    """Join curves of one record each into a line for each receiver and each combination of the other keys."""
    lines: dict[Any, tuple[Curve, Records]] = {}
    key_names_receiver = receiver_option(key) in ("kind", "waveform", "waveform.kind")
    for curve, records in points:
        others = {name: value for name, value in curve.swept.items() if name != key}
        name = (curve.family or "receiver") if key_names_receiver else curve.name
        joined = dataclasses.replace(curve, name=name, swept=others)
        _, line = lines.setdefault((name, key in curve.swept, *others.items()), (joined, []))
        # A receiver that the key leaves as it is shows as a level line.
        own = [places[curve.swept[key]]] if key in curve.swept else places.values()
        line += [record | {"x": place} for record in records for place in own]
    return [(curve, sorted(line, key=lambda record: record["x"])) for curve, line in lines.values()]


def _draw_against(study: StoredStudy, key: str, points: CurveRecords, y: Quantity, size: Size) -> Figure:
    if key not in study.swept_keys:
        hint = suggestion(str(key), study.swept_keys) if study.swept_keys else "the study has no sweep"
        raise StudyError(f"{key!r} is not a swept key; {hint}", "against")
    values = list(dict.fromkeys(curve.swept[key] for curve in study.curves if key in curve.swept))
    is_numeric = are_numbers(values) and math.inf not in values
    places = {value: float(value if is_numeric else place) for place, value in enumerate(values)}
    name, _, unit = key.rpartition("_")
    label = f"{name} ({_UNITS[unit]})" if unit in _UNITS else key
    figure = draw_lines(_lines(points, key, places), ("x", label), y, size, joined=is_numeric)
    axes = figure.axes[0]
    axes.xaxis.label.set(**VERBATIM)
    if not is_numeric:
        room = int(0.8 * size.characters / len(values))
        width = room if room >= _LEAST_WRAPPED else _MOST_SLANTED
        texts = [textwrap.fill(str(value), width, max_lines=_MOST_TICK_LINES, placeholder="…") for value in values]
        is_crowded = room < _LEAST_WRAPPED and max(map(len, texts)) > room
        slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axes.set_xticks(list(places.values()), texts, **VERBATIM, **slant)
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif 0 < _MOST_LINEAR_RATIO * min(values) < max(values):
        axes.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        axes.locator_params(axis="x", integer=True)
    return figure


def _default_snr(study: StoredStudy, column: str) -> float:
    """Choose the highest SNR among those at which the most curves have errors, but not in every frame."""
    counts: Counter[float] = Counter()
    for curve, records in study.curve_records:
        for record in records:
            has_errors = 0 < record["frame_errors"] < (record["frames"] if curve.codewords else math.inf)
            counts[round(record[column], 6)] += has_errors
    return max(counts, key=lambda snr: (counts[snr], snr), default=math.nan)


def draw_at_snr(study: StoredStudy, key: str, metric: str, axis: str, snr_db: float | None, size: Size) -> Figure:
    """Draw a metric at one simulated SNR. The curves share no saturation SNR, so the study's axis takes its place."""
    column, symbol = AXES[study.axis if axis == "saturation" else axis]
    snr_db = _default_snr(study, column) if snr_db is None else snr_db
    points = []
    for curve, records in study.curve_records:
        nearest = min(records, key=lambda record: abs(record[column] - snr_db))
        points.append((curve, [nearest] if abs(nearest[column] - snr_db) <= _SAME_SNR_DB else []))
    if points and not any(records for _, records in points):
        snrs = ", ".join(f"{snr:g}" for snr in sorted({round(record[column], 2) for record in study.records}))
        raise StudyError(f"no point was simulated at {snr_db:g} dB; choose from {snrs}", column)
    figure = _draw_against(study, key, points, quantity_of(study, metric), size)
    figure.axes[0].set_title(f"{symbol} = {snr_db:g} dB", fontsize=size.font)
    return figure


def draw_required(study: StoredStudy, key: str, target: Target, axis: str, size: Size) -> Figure:
    """Draw the SNR that each curve needs. A curve that does not cross the target leaves a gap."""
    required, _ = compare(study.by_curve, target.metric, target.value, axis=axis, pairs=())
    if required and all(math.isnan(record["snr_db"]) for record in required):
        raise StudyError(f"no curve crosses the target; {study.curves[0].label}: {required[0]['note']}", target.metric)
    points = []
    for curve, record in zip(study.curves, required, strict=True):
        snr = {"snr": record["snr_db"], "snr_low": record["snr_low_db"], "snr_high": record["snr_high_db"]}
        points.append((curve, [snr | {"bits_per_sample": curve.spectral_efficiency}]))
    return _draw_against(study, key, points, ("snr", f"{AXES[axis][1]} for {target.text} (dB)"), size)
