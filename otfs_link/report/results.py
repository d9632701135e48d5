"""A study's results, and all that can be made of them."""

import itertools
import math
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otfs_link.errors import StudyError
from otfs_link.report.files import Records, write_csv, write_mat, write_text
from otfs_link.report.metrics import AXES, METRICS
from otfs_link.report.tables import Table, gains_table, required_table, results_table
from otfs_link.study.statistics.gains import compare
from otfs_link.study.statistics.points import Point, stored_points
from otfs_link.study.storage.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


def _check_choice(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in choices:
        raise StudyError(f"must be one of {', '.join(choices)}, not {value!r}", name)


def _targets(fer: float | None, ber: float | None, throughput: float | None) -> dict[str, float]:
    given = {"fer": fer, "ber": ber, "throughput": throughput}
    return {metric: target for metric, target in given.items() if target is not None}


@dataclass(frozen=True)
class Comparison:
    """Plain records. Where a curve does not cross the target, its numbers are NaN and `note` says why."""

    required: Records
    """receiver, any swept keys, snr_db, snr_low_db, snr_high_db, note."""
    gains: Records
    """receiver, over, gain_db, gain_low_db, gain_high_db: how much less SNR `receiver` needs."""
    _needs: Table

    def __repr__(self) -> str:
        return f"{self._needs}\n\n{gains_table(self.gains)}" if self.gains else str(self._needs)


class Results(Sequence[dict[str, Any]]):
    """The rows of results.csv, each a dictionary. `pandas.DataFrame(results.records)` takes them."""

    def __init__(self, store: Store) -> None:
        self._points = [p for p in stored_points(store.curves(), store) if p.tally.frames and not p.skipped]
        swept = dict.fromkeys(key for point in self._points for key in point.tally.curve.swept)
        self.records: Records = [point.tally.record() | swept | point.tally.curve.swept for point in self._points]
        self._notes = store.notes()

    @property
    def warnings(self) -> list[str]:
        """The warnings that the study and its run gave."""
        return self._notes.warnings

    @classmethod
    def load(cls, folder: PathLike) -> "Results":
        """The results of the study that ran last in `folder`, even while it runs."""
        with Store(Path(folder), writing=False) as store:
            return cls(store)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: Any) -> Any:
        return self.records[index]

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """A notebook would list a sequence's items."""
        printer.text(repr(self))

    def _table(self) -> Table:
        labels = [point.tally.curve.label for point in self._points]
        return results_table(labels, self.records, throughput=self._is_about_throughput)

    @property
    def _is_about_throughput(self) -> bool:
        return any(point.tally.curve.most_transmissions > 1 or point.tally.curve.sweeps_mcs for point in self._points)

    @property
    def _default_metric(self) -> str:
        curves = [point.tally.curve for point in self._points]
        return "fer" if all(curve.codewords or curve.is_limit for curve in curves) else "ber"

    def _by_curve(self) -> list[list[Point]]:
        return [list(points) for _, points in itertools.groupby(self._points, lambda point: point.curve_index)]

    def to_csv(self, path: PathLike) -> None:
        write_csv(self.records, Path(path))

    def to_mat(self, path: PathLike) -> None:
        write_mat(self.records, Path(path))

    def compare(
        self, *, fer: float | None = None, ber: float | None = None, throughput: float | None = None, axis: str = "esn0"
    ) -> Comparison:
        """The SNR that each receiver needs for one target, as Es/N0 or with `axis="ebn0"` Eb/N0.

        `throughput` is in the unit of its column: blocks per transmission with `[transport]`, and else bit/s/Hz.
        """
        if len(given := _targets(fer, ber, throughput)) != 1:
            raise StudyError("give one target: fer, ber or throughput")
        ((metric, target),) = given.items()
        in_bits = metric == "throughput" and not any("block_bits" in record for record in self.records)
        if not isinstance(target, numbers.Real) or not 0 < float(target) < (math.inf if in_bits else 1):
            raise StudyError(f"must {'be above 0' if in_bits else 'lie between 0 and 1'}, not {target!r}", metric)
        _check_choice("axis", axis, AXES)
        required, gains = compare(curves := self._by_curve(), metric, float(target), per_bit=axis == "ebn0")
        goal = f"{metric if metric == 'throughput' else metric.upper()} {float(target):g}{' bit/s/Hz' * in_bits}"
        heading = f"{'Eb' if axis == 'ebn0' else 'Es'}/N0 for {goal}, dB"
        labels = [points[0].tally.curve.label for points in curves]
        return Comparison(required, gains, required_table(labels, required, heading))

    def plot(self, path: PathLike | None = None, *, metric: str | None = None, axis: str = "esn0") -> "Figure":
        """Draw a `metric` of docs/command-line.md. A PDF or SVG file has the width of a paper's column.

        The default is the throughput in bit/s/Hz where the MCS is swept, and else the FER, or uncoded the BER.
        """
        from otfs_link.report import plot  # Matplotlib is slow to import

        curves = [(points[0].tally.curve, [point.tally.record() for point in points]) for points in self._by_curve()]
        metric = metric or ("throughput_bps_hz" if any(c.sweeps_mcs for c, _ in curves) else self._default_metric)
        _check_choice("metric", metric, METRICS)
        _check_choice("axis", axis, AXES)
        if metric == "first_fer" and not all(metric in record for record in self.records):
            raise StudyError("first_fer needs a study with a [transport] table", "metric")
        if METRICS[metric][0] == "channel_nmse_db" and not any(record["nmse"] for record in self.records):
            raise StudyError(f"{metric} needs a receiver that estimates the channel; set its csi", "metric")
        for_paper = path is not None and Path(path).suffix.lower() in (".pdf", ".svg")
        figure = plot.draw_curves(curves, metric, axis, plot.COLUMN if for_paper else plot.SCREEN)
        if path is not None:
            plot.save(figure, Path(path))
        return figure

    def report(
        self, path: PathLike, *, fer: float | None = None, ber: float | None = None, throughput: float | None = None,
        axis: str | None = None, title: str | None = None,
    ) -> None:  # fmt: skip
        """Write one self-contained HTML page. By default, gains are at the lowest decade that most curves cross."""
        from otfs_link.report.page import page

        if not self.records:
            raise StudyError("no frame has been counted yet, so there is nothing to report")
        axis = axis or ("ebn0" if "ebn0_db" in self._notes.keys else "esn0")
        write_text(page(self, title or "Link-level results", axis, _targets(fer, ber, throughput)), Path(path))
