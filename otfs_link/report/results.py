"""A study's results, and all that can be made of them."""

import itertools
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otfs_link.errors import StudyError
from otfs_link.report.files import Records, write_csv, write_mat
from otfs_link.report.tables import comparison_tables, results_table
from otfs_link.study.statistics.gains import compare
from otfs_link.study.statistics.points import Point, stored_points
from otfs_link.study.storage.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


def _check_choice(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in choices:
        raise StudyError(f"must be one of {', '.join(choices)}, not {value!r}", name)


@dataclass(frozen=True)
class Comparison:
    """Plain records. Where a curve does not cross the target, its numbers are NaN and `note` says why."""

    required: Records
    """receiver, any swept keys, snr_db, snr_low_db, snr_high_db, note."""
    gains: Records
    """receiver, over, gain_db, gain_low_db, gain_high_db: how much less SNR `receiver` needs."""
    _text: str

    def __repr__(self) -> str:
        return self._text


class Results(Sequence[dict[str, Any]]):
    """The rows of results.csv, each a dictionary. `pandas.DataFrame(results.records)` takes them."""

    def __init__(self, store: Store) -> None:
        self._points = [p for p in stored_points(store.curves(), store) if p.tally.frames and not p.skipped]
        swept = dict.fromkeys(key for point in self._points for key in point.tally.curve.swept)
        self.records: Records = [point.tally.record() | swept | point.tally.curve.swept for point in self._points]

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
        return results_table([point.tally.curve.label for point in self._points], self.records)

    def _by_curve(self) -> list[list[Point]]:
        return [list(points) for _, points in itertools.groupby(self._points, lambda point: point.curve_index)]

    def to_csv(self, path: PathLike) -> None:
        write_csv(self.records, Path(path))

    def to_mat(self, path: PathLike) -> None:
        write_mat(self.records, Path(path))

    def compare(self, *, fer: float | None = None, ber: float | None = None, axis: str = "esn0") -> Comparison:
        """The SNR that each receiver needs for a target `fer` or `ber`, as Es/N0 or with `axis="ebn0"` Eb/N0."""
        if (fer is None) == (ber is None):
            raise StudyError("give one target: either fer or ber")
        metric, target = ("fer", fer) if fer is not None else ("ber", ber)
        if not isinstance(target, float | int) or not 0 < target < 1:
            raise StudyError(f"must lie between 0 and 1, not {target!r}", metric)
        _check_choice("axis", axis, ("esn0", "ebn0"))
        required, gains = compare(curves := self._by_curve(), metric, target, per_bit=axis == "ebn0")
        labels = [points[0].tally.curve.label for points in curves]
        heading = f"{'Eb' if axis == 'ebn0' else 'Es'}/N0 for {metric.upper()} {target:g}, dB"
        return Comparison(required, gains, comparison_tables(labels, required, gains, heading))

    def plot(self, path: PathLike | None = None, *, metric: str | None = None, axis: str = "esn0") -> "Figure":
        """Draw `metric`: "fer", "ber", "iterations" or "throughput". The default is FER if coded, else BER."""
        from otfs_link.report import plot  # Matplotlib is slow to import

        curves = [(points[0].tally.curve, [point.tally.record() for point in points]) for points in self._by_curve()]
        metric = metric or ("fer" if all(curve.codewords or curve.is_limit for curve, _ in curves) else "ber")
        _check_choice("metric", metric, plot.METRICS)
        _check_choice("axis", axis, plot.AXES)
        figure = plot.draw_curves(curves, metric, axis)
        if path is not None:
            plot.save(figure, Path(path))
        return figure
