"""`Results`, which checks a user's arguments and hands them to the tables, the plots and the report page."""

import math
import numbers
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otfs_link.errors import StudyError, warn
from otfs_link.report.comparison import Comparison, checked_target, comparison, default_target
from otfs_link.report.files import PathLike, write_csv, write_mat, write_text
from otfs_link.report.metrics import AXES, METRICS, SPECTRUM
from otfs_link.report.stored import StoredStudy
from otfs_link.study.storage.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _check_choice(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in choices:
        raise StudyError(f"must be one of {', '.join(choices)}, not {value!r}", name)


def _one_number(**arguments: float | None) -> tuple[str, float]:
    """Return the name and the value of the one argument that is given. If none is, the name is empty."""
    given = [(name, value) for name, value in arguments.items() if value is not None]
    if len(given) > 1:
        raise StudyError(f"give either this or {given[0][0]}, not both", given[1][0])
    name, value = given[0] if given else ("", math.nan)
    if not isinstance(value, numbers.Real):
        raise StudyError(f"must be a number, not {value!r}", name)
    return name, float(value)


class Results(Sequence[dict[str, Any]]):
    """The rows of results.csv, each a dictionary. `pandas.DataFrame(results.records)` takes them."""

    def __init__(self, stored: StoredStudy) -> None:
        self._stored = stored
        self.records = stored.records
        self.warnings = stored.warnings()
        """The warnings that the study and its run gave."""

    @classmethod
    def load(cls, folder: PathLike) -> "Results":
        """Read the results of the study that ran last in `folder`, even while it runs."""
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
        """Show the table in a notebook, which would otherwise list a sequence's items."""
        printer.text(repr(self))

    def to_csv(self, path: PathLike) -> None:
        """Write the rows as a CSV file, as results.csv has them."""
        write_csv(self.records, Path(path))

    def to_mat(self, path: PathLike) -> None:
        """Write each column as a variable of a MATLAB file, with `_` for the dot in a swept key."""
        write_mat(self.records, Path(path))

    def _checked_axis(self, axis: str | None) -> str:
        axis = axis or self._stored.axis
        _check_choice("axis", axis, AXES)
        if axis == "saturation" and not self._stored.has_amplifier:
            raise StudyError("saturation needs a study with an amplifier in its [radio] table", "axis")
        return axis

    def _checked_metric(self, metric: str | None) -> str:
        stored = self._stored
        loses_no_block = stored.is_about_throughput and not any(record["frame_errors"] for record in self.records)
        shows_throughput = loses_no_block or any(curve.sweeps_mcs for curve in stored.curves)
        metric = metric or ("throughput_bps_hz" if shows_throughput else stored.default_rate)
        _check_choice("metric", metric, METRICS)
        if metric == "first_fer" and not all(curve.block_bits for curve in stored.curves):
            raise StudyError("first_fer needs a study with a [transport] table", "metric")
        if METRICS[metric][0] == "channel_nmse_db" and not any(record["nmse"] for record in self.records):
            raise StudyError(f"{metric} needs a receiver that estimates the channel; set its csi", "metric")
        return metric

    def compare(
        self, *, fer: float | None = None, ber: float | None = None, throughput: float | None = None,
        axis: str | None = None, all_pairs: bool = False,
    ) -> Comparison:  # fmt: skip
        """Find the SNR that each receiver needs for one target, on the study's own `axis`: `"esn0"` or `"ebn0"`.

        `axis="saturation"` gives the amplifier's saturation power over the noise, on which a gain is 3GPP's net gain.
        `throughput` is in the unit of its column: blocks per transmission with `[transport]`, and else bit/s/Hz.
        In a sweep, gains are between curves that differ in one respect, unless `all_pairs` is set.
        """
        metric, value = _one_number(fer=fer, ber=ber, throughput=throughput)
        if not metric:
            raise StudyError("give one target: fer, ber or throughput")
        target = checked_target(self._stored, metric, value)
        return comparison(self._stored, target, self._checked_axis(axis), all_pairs=all_pairs)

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
        from otfs_link.report import curve_plots, plot, sweep_plots  # Matplotlib is slow to import.

        stored = self._stored
        name, value = _one_number(snr_db=snr_db, ebn0_db=ebn0_db, fer=fer, ber=ber, throughput=throughput)
        snr_axis = {"snr_db": "esn0", "ebn0_db": "ebn0"}.get(name)
        axis = self._checked_axis(axis or snr_axis)
        _check_choice("axis", axis, [snr_axis or axis])
        size = plot.COLUMN if Path(path or "").suffix.lower() in (".pdf", ".svg") else plot.SCREEN
        if metric == SPECTRUM:
            if against or name:
                raise StudyError("the spectrum is drawn against frequency, at no SNR", name or "against")
            figure = curve_plots.draw_spectra(stored, size)
        elif against is None:
            if name:
                raise StudyError("applies only to a plot against a swept key; name one with `against`", name)
            figure = curve_plots.draw_curves(stored, self._checked_metric(metric), axis, size)
        elif name in ("fer", "ber", "throughput"):
            if metric is not None:
                raise StudyError(f"give either this or a target, {name}, whose plot shows the SNR needed", "metric")
            figure = sweep_plots.draw_required(stored, against, checked_target(stored, name, value), axis, size)
        else:
            shown_db = value if name else None
            figure = sweep_plots.draw_at_snr(stored, against, self._checked_metric(metric), axis, shown_db, size)
        if path is not None:
            plot.save(figure, Path(path))
        return figure

    def report(
        self, path: PathLike, *, fer: float | None = None, ber: float | None = None, throughput: float | None = None,
        axis: str | None = None, title: str | None = None,
    ) -> None:  # fmt: skip
        """Write one self-contained HTML page. By default, gains are at the lowest decade that most curves cross."""
        from otfs_link.report.page import page  # Matplotlib is slow to import.

        if not self.records:
            raise StudyError("no frame has been counted yet, so there is nothing to report")
        metric, value = _one_number(fer=fer, ber=ber, throughput=throughput)
        target = checked_target(self._stored, metric, value) if metric else default_target(self._stored)
        text = page(self._stored, self.plot, title or "Link-level results", self._checked_axis(axis), target)
        write_text(text, Path(path))
