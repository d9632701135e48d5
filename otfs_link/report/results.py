"""A study's results, and all that can be made of them."""

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otfs_link.base.settings import suggestion
from otfs_link.errors import StudyError, warn
from otfs_link.report.files import Records, write_csv, write_mat, write_text
from otfs_link.report.metrics import AXES, AXIS_NAMES, METRICS, SPECTRUM
from otfs_link.report.stored import StoredStudy
from otfs_link.report.tables import Table, gains_table, required_table
from otfs_link.study.statistics.gains import compare, like_pairs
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


def _one_number(**given: float | None) -> tuple[str, float] | None:
    named = [(name, value) for name, value in given.items() if value is not None]
    if len(named) > 1:
        raise StudyError(f"give either this or {named[0][0]}, not both", named[1][0])
    for name, value in named:
        if not isinstance(value, numbers.Real):
            raise StudyError(f"must be a number, not {value!r}", name)
        return name, float(value)
    return None


@dataclass(frozen=True)
class Comparison:
    """Required SNRs and gains. Where a curve does not cross the target, its numbers are NaN and `note` says why."""

    required: Records
    """receiver, any swept keys, snr_db, snr_low_db, snr_high_db, note."""
    gains: Records
    """receiver, over, gain_db, gain_low_db, gain_high_db: how much less SNR `receiver` needs. Then
    bits_per_sample and over.bits_per_sample, each swept key, and `over.<key>` for those in which a pair can differ."""
    table: Table = field(repr=False)

    def __repr__(self) -> str:
        return f"{self.table}\n\n{gains_table(self.gains)}" if self.gains else str(self.table)


class Results(Sequence[dict[str, Any]]):
    """The rows of results.csv, each a dictionary. `pandas.DataFrame(results.records)` takes them."""

    def __init__(self, stored: StoredStudy) -> None:
        self._stored = stored
        self.records = stored.records
        self.warnings = stored.warnings()
        """The warnings that the study and its run gave."""

    @classmethod
    def load(cls, folder: PathLike) -> "Results":
        """The results of the study that ran last in `folder`, even while it runs."""
        with Store(Path(folder), writing=False) as store:
            stored = StoredStudy(store)
        for warning in stored.weight_warnings():
            warn(warning)
        return cls(stored)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: Any) -> Any:
        return self.records[index]

    def __repr__(self) -> str:
        return str(self._stored.table())

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """A notebook would list a sequence's items."""
        printer.text(repr(self))

    def to_csv(self, path: PathLike) -> None:
        write_csv(self.records, Path(path))

    def to_mat(self, path: PathLike) -> None:
        write_mat(self.records, Path(path))

    def _target(self, fer: float | None, ber: float | None, throughput: float | None) -> tuple[str, float, str]:
        """Check the one given target, and return its metric, its value, and both in words."""
        if len(given := _targets(fer, ber, throughput)) != 1:
            raise StudyError("give one target: fer, ber or throughput")
        ((metric, target),) = given.items()
        in_bits = metric == "throughput" and not any("block_bits" in record for record in self.records)
        if not isinstance(target, numbers.Real) or not 0 < float(target) < (math.inf if in_bits else 1):
            raise StudyError(f"must {'be above 0' if in_bits else 'lie between 0 and 1'}, not {target!r}", metric)
        goal = f"{metric if metric == 'throughput' else metric.upper()} {float(target):g}{' bit/s/Hz' * in_bits}"
        return metric, float(target), goal

    def _check_amplifier(self, what: str, key: str) -> None:
        if not self._stored.has_amplifier:
            raise StudyError(f"{what} needs a study with an amplifier in its [radio] table", key)

    def _check_axis(self, axis: str, choices: Iterable[str]) -> None:
        _check_choice("axis", axis, choices)
        if axis == "saturation":
            self._check_amplifier(axis, "axis")

    def compare(
        self, *, fer: float | None = None, ber: float | None = None, throughput: float | None = None,
        axis: str | None = None, all_pairs: bool = False,
    ) -> Comparison:  # fmt: skip
        """The SNR that each receiver needs for one target, on the study's own `axis`: `"esn0"` or `"ebn0"`.

        `axis="saturation"` gives the amplifier's saturation power over the noise, on which a gain is 3GPP's net gain.
        `throughput` is in the unit of its column: blocks per transmission with `[transport]`, and else bit/s/Hz.
        In a sweep, gains are between curves that differ in one respect, unless `all_pairs` is set.
        """
        metric, target, goal = self._target(fer, ber, throughput)
        axis = axis or self._stored.axis
        self._check_axis(axis, AXES)
        pairs = None if all_pairs else like_pairs(self._stored.curves)
        required, gains = compare(self._stored.by_curve, metric, target, axis=axis, pairs=pairs)
        heading = f"{AXIS_NAMES[axis]} for {goal}, dB"
        return Comparison(
            required, gains, required_table([curve.label for curve in self._stored.curves], required, heading)
        )

    def _plotted_metric(self, metric: str | None) -> str:
        stored = self._stored
        has_no_curve = stored.is_about_throughput and not any(record["frame_errors"] for record in self.records)
        shows_throughput = has_no_curve or any(curve.sweeps_mcs for curve in stored.curves)
        metric = metric or ("throughput_bps_hz" if shows_throughput else stored.default_metric)
        _check_choice("metric", metric, METRICS)
        if metric == "first_fer" and not all(metric in record for record in self.records):
            raise StudyError("first_fer needs a study with a [transport] table", "metric")
        if METRICS[metric][0] == "channel_nmse_db" and not any(record["nmse"] for record in self.records):
            raise StudyError(f"{metric} needs a receiver that estimates the channel; set its csi", "metric")
        return metric

    def plot(
        self, path: PathLike | None = None, *, metric: str | None = None, axis: str | None = None,
        against: str | None = None, snr_db: float | None = None, ebn0_db: float | None = None,
        fer: float | None = None, ber: float | None = None, throughput: float | None = None,
    ) -> "Figure":  # fmt: skip
        """Draw a `metric` of docs/command-line.md. A PDF or SVG file has the width of a paper's column.

        The default is the throughput in bit/s/Hz where the MCS is swept or HARQ loses no block, and else the FER, or
        uncoded the BER.
        `against` names a swept key to put in the SNR's place. The plot then shows the metric at one `snr_db` or
        `ebn0_db`; or, with a target as for `compare`, the SNR that it needs.
        """
        from otfs_link.report import plot, sweep_plots  # Matplotlib is slow to import

        name, value = _one_number(snr_db=snr_db, ebn0_db=ebn0_db, fer=fer, ber=ber, throughput=throughput) or ("", None)
        own_axis = {"snr_db": "esn0", "ebn0_db": "ebn0"}.get(name)
        axis = axis or own_axis or self._stored.axis
        self._check_axis(axis, [own_axis] if own_axis else AXES)
        size = plot.COLUMN if path is not None and Path(path).suffix.lower() in (".pdf", ".svg") else plot.SCREEN
        if metric == SPECTRUM:
            self._check_amplifier(metric, "metric")
            if against or name:
                raise StudyError("the spectrum is drawn against frequency, at no SNR", name or "against")
            figure = plot.draw_spectra(self._stored.curves, size)
        elif against is None:
            if name:
                raise StudyError("applies only to a plot against a swept key; name one with `against`", name)
            figure = plot.draw_curves(self._stored.drawn(), self._plotted_metric(metric), axis, size)
        elif against not in self._stored.swept_keys:
            swept = self._stored.swept_keys
            hint = suggestion(str(against), swept) if swept else "the study has no sweep"
            raise StudyError(f"{against!r} is not a swept key; {hint}", "against")
        elif _targets(fer, ber, throughput):
            if metric is not None:
                raise StudyError(f"give either this or a target, {name}, whose plot shows the SNR needed", "metric")
            measure, target, goal = self._target(fer, ber, throughput)
            required, _ = compare(self._stored.by_curve, measure, target, axis=axis, pairs=())
            if all(math.isnan(record["snr_db"]) for record in required):
                raise StudyError(
                    f"no curve crosses the target; {self._stored.curves[0].label}: {required[0]['note']}", name
                )
            needs = [
                (curve, [record | {"bits_per_sample": curve.spectral_efficiency}])
                for curve, record in zip(self._stored.curves, required, strict=True)
            ]
            figure = sweep_plots.draw_required(needs, against, axis, goal, size)
        else:
            curves = self._stored.drawn()
            axis = self._stored.axis if axis == "saturation" else axis  # curves share no point on that one
            at = sweep_plots.default_snr(curves, axis) if value is None else value
            figure = sweep_plots.draw_at_snr(curves, against, self._plotted_metric(metric), axis, at, size)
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
        target = _targets(fer, ber, throughput)
        axis = axis or self._stored.axis
        write_text(page(self._stored, self.plot, self.compare, title or "Link-level results", axis, target), Path(path))
