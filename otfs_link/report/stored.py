"""The study that ran last in a store, as tables, plots and the report page read it."""

import itertools
import math
from collections import defaultdict
from typing import Any

from otfs_link.report.files import Records
from otfs_link.report.tables import Table, results_table
from otfs_link.study.statistics.points import Point, stored_points
from otfs_link.study.storage.curves import AMPLIFIER_FIGURES, Curve
from otfs_link.study.storage.store import Store

CurveRecords = list[tuple[Curve, Records]]


def _keys_of_format_1(curves: list[Curve]) -> dict[str, Any]:
    """Rebuild a study's keys from its curves, since a store of format 1 kept nothing else."""
    first = curves[0]
    per_bit = [round(snr + first.ebn0_offset_db, 8) for snr in first.snrs_db]
    # The user typed the SNRs on the axis on which they have the fewest digits.
    snrs = {"ebn0_db": per_bit} if len(str(per_bit)) < len(str(first.snrs_db)) else {"snr_db": first.snrs_db}
    tables: dict[str, Any] = defaultdict(dict)
    receivers = {curve.name: {"name": curve.name} for curve in curves}
    for curve in reversed(curves):  # A swept key so keeps its first value.
        for key, value in curve.meaning.items():
            table, _, name = key.partition(".")
            if name:
                (receivers[curve.name] if table == "receiver" else tables[table])[name] = value
    swept = dict.fromkeys(pair for curve in curves for pair in curve.swept.items())
    tables |= {"stop": first.stop, "sweep": {key: [value for own, value in swept if own == key] for key, _ in swept}}
    return {"seed": first.meaning["seed"], **snrs, **tables, "receiver": list(receivers.values())}


class StoredStudy:
    """The points that have frames, their rows of the results, and what kind of study they are of."""

    def __init__(self, store: Store) -> None:
        self.notes = store.notes()
        self.points = [p for p in stored_points(store.curves(), store) if p.tally.frames and not p.skipped]
        self.by_curve = [list(points) for _, points in itertools.groupby(self.points, lambda point: point.curve_index)]
        self.curves = [points[0].tally.curve for points in self.by_curve]
        self.swept_keys = list(dict.fromkeys(key for curve in self.curves for key in curve.swept))
        self.has_amplifier = any(curve.amplifier for curve in self.curves)
        self._has_radio = any(key.startswith("radio.") for curve in self.curves for key in curve.given)
        self._has_sync = any(curve.preamble_samples for curve in self.curves)
        rows = [list(map(self._record, points)) for points in self.by_curve]
        self.curve_records: CurveRecords = list(zip(self.curves, rows, strict=True))
        self.records: Records = [dict(record) for records in rows for record in records]
        self.keys = self.notes.keys or (_keys_of_format_1(self.curves) if self.curves else {})
        self.axis = "ebn0" if "ebn0_db" in self.keys else "esn0"  # The study gave its SNRs on this axis.
        self.default_rate = "fer" if all(curve.codewords or curve.is_limit for curve in self.curves) else "ber"
        self.is_about_throughput = any(curve.most_transmissions > 1 or curve.sweeps_mcs for curve in self.curves)

    def _record(self, point: Point) -> dict[str, Any]:
        """Make a point's row. All rows have the same columns, even where a sweep gives only some an amplifier."""
        curve = point.tally.curve
        record = point.record() | (point.tally.sync_columns() if self._has_sync else {})
        if self._has_radio:
            # A missing value is always the same NaN object, so that equal records compare equal.
            record |= {name: (curve.amplifier or {}).get(name, math.nan) for name in AMPLIFIER_FIGURES}
            saturation_snr_db = round(point.tally.snr_db + curve.offset_db("saturation"), 8)
            record["saturation_snr_db"] = saturation_snr_db if curve.amplifier else math.nan
        return record | dict.fromkeys(self.swept_keys) | curve.swept

    def weight_warnings(self) -> list[str]:
        """Name the points whose importance weights give no rate that can be trusted."""
        return [f"{point.tally.label}: {point.caution()}" for point in self.points if not point.is_trusted]

    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self.notes.warnings, *self.weight_warnings()]))

    def table(self) -> Table:
        labelled = [record | {"label": curve.label} for curve, records in self.curve_records for record in records]
        return results_table(labelled, throughput=self.is_about_throughput)
