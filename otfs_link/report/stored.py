"""The study that ran last in a store, as tables, plots and the report page read it."""

import itertools
import math
from typing import Any

from otfs_link.report.files import Records
from otfs_link.report.tables import Table, results_table
from otfs_link.study.statistics.points import Point, stored_points
from otfs_link.study.storage.curves import AMPLIFIER_FIGURES, Curve
from otfs_link.study.storage.store import Store


def _keys_of(curves: list[Curve]) -> dict[str, Any]:
    """Rebuild a study's keys from its curves, for a store of format 1, which kept nothing else."""
    snrs = curves[0].snrs_db
    per_bit = [round(snr + curves[0].ebn0_offset_db, 8) for snr in snrs]
    axis = min({"snr_db": snrs}, {"ebn0_db": per_bit}, key=lambda each: len(str(each.values())))  # as it was typed
    keys: dict[str, Any] = {"seed": curves[0].meaning["seed"], **axis}
    receivers: dict[str, dict[str, Any]] = {}
    sweep: dict[str, dict[Any, None]] = {}
    for curve in reversed(curves):
        receivers[curve.name] = {"name": curve.name}
        for key, value in curve.meaning.items():
            table, _, name = key.partition(".")
            if name:
                (receivers[curve.name] if table == "receiver" else keys.setdefault(table, {}))[name] = value
    for curve in curves:
        for key, value in curve.swept.items():
            sweep.setdefault(key, {})[value] = None
    keys |= {"stop": curves[0].stop, "sweep": {key: list(values) for key, values in sweep.items()}}
    return keys | {"receiver": [receivers[name] for name in dict.fromkeys(curve.name for curve in curves)]}


class StoredStudy:
    def __init__(self, store: Store) -> None:
        self.notes = store.notes()
        self.points = [p for p in stored_points(store.curves(), store) if p.tally.frames and not p.skipped]
        self.by_curve = [list(points) for _, points in itertools.groupby(self.points, lambda point: point.curve_index)]
        self.curves = [points[0].tally.curve for points in self.by_curve]
        swept = dict.fromkeys(key for curve in self.curves for key in curve.swept)
        self.swept_keys = list(swept)
        self.has_amplifier = any(curve.amplifier for curve in self.curves)
        self._has_radio = any(key.startswith("radio.") for curve in self.curves for key in curve.given)
        self._has_sync = any(curve.preamble_samples for curve in self.curves)
        self.records: Records = [self._record(point) | swept | point.tally.curve.swept for point in self.points]
        self.keys = self.notes.keys or (_keys_of(self.curves) if self.curves else {})
        self.axis = "ebn0" if "ebn0_db" in self.keys else "esn0"  # the one in which the study gave its SNRs
        self.default_metric = "fer" if all(curve.codewords or curve.is_limit for curve in self.curves) else "ber"
        self.is_about_throughput = any(curve.most_transmissions > 1 or curve.sweeps_mcs for curve in self.curves)

    def _record(self, point: Point) -> dict[str, Any]:
        """A point's row. All rows have the same columns, even where a sweep gives only some an amplifier."""
        record = point.record() | (point.tally.sync_columns() if self._has_sync else {})
        if not self._has_radio:
            return record
        curve = point.tally.curve
        figures = {name: (curve.amplifier or {}).get(name, math.nan) for name in AMPLIFIER_FIGURES}
        # Always the same NaN, so that equal records compare equal.
        saturation = round(point.tally.snr_db + curve.offset_db("saturation"), 8) if curve.amplifier else math.nan
        return record | figures | {"saturation_snr_db": saturation}

    def weight_warnings(self) -> list[str]:
        return [f"{point.tally.label}: {point.caution()}" for point in self.points if not point.is_trusted]

    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self.notes.warnings, *self.weight_warnings()]))

    def table(self) -> Table:
        labels = [point.tally.curve.label for point in self.points]
        return results_table(labels, self.records, throughput=self.is_about_throughput)

    def drawn(self) -> list[tuple[Curve, Records]]:
        return [(points[0].tally.curve, [self._record(point) for point in points]) for points in self.by_curve]
