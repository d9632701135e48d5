"""The SNR that each curve of a study needs for a target, and the gains between the curves."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from otfs_link.errors import StudyError
from otfs_link.report.files import Records
from otfs_link.report.metrics import AXIS_NAMES
from otfs_link.report.stored import StoredStudy
from otfs_link.report.tables import Table, gains_table, required_table
from otfs_link.study.statistics.gains import compare, like_pairs


class Target(NamedTuple):
    """A value of "fer", "ber" or "throughput", with a text for headings such as "FER 0.1"."""

    metric: str
    value: float
    text: str


@dataclass(frozen=True)
class Comparison:
    """Required SNRs and gains. Where a curve does not cross the target, its numbers are NaN and `note` says why."""

    required: Records
    """Each record has `receiver`, any swept keys, `snr_db`, `snr_low_db`, `snr_high_db` and `note`."""
    gains: Records
    """Each record has `receiver`, `over`, and how much less SNR the first needs: `gain_db`, `gain_low_db` and
    `gain_high_db`. Then come `bits_per_sample`, `over.bits_per_sample`, each swept key, and `over.<key>` for the keys
    in which a pair can differ."""
    table: Table = field(repr=False)

    def __repr__(self) -> str:
        return f"{self.table}\n\n{gains_table(self.gains)}" if self.gains else str(self.table)


def checked_target(study: StoredStudy, metric: str, value: float) -> Target:
    """A throughput is in bit/s/Hz if the study has no transport blocks. Every other target is a share."""
    in_bits = metric == "throughput" and not any(curve.block_bits for curve in study.curves)
    if not 0 < value < (math.inf if in_bits else 1):
        raise StudyError(f"must {'be above 0' if in_bits else 'lie between 0 and 1'}, not {value:g}", metric)
    name = metric if metric == "throughput" else metric.upper()
    return Target(metric, value, f"{name} {value:g}{' bit/s/Hz' if in_bits else ''}")


def default_target(study: StoredStudy) -> Target:
    """Choose the lowest power of ten that the most curves cross between points with errors, or else a throughput."""
    if study.is_about_throughput:
        return checked_target(study, "throughput", 0.7)
    metric = study.default_rate
    rates = [[record[metric] for record in records if record[metric] > 0] for _, records in study.curve_records]
    decades = [10.0**-power for power in range(9, 0, -1)]
    crossings = [sum(own[-1] <= decade < max(own) for own in rates if own) for decade in decades]
    return checked_target(study, metric, decades[crossings.index(max(crossings))] if any(crossings) else 0.1)


def comparison(study: StoredStudy, target: Target, axis: str, *, all_pairs: bool = False) -> Comparison:
    pairs = None if all_pairs else like_pairs(study.curves)
    required, gains = compare(study.by_curve, target.metric, target.value, axis=axis, pairs=pairs)
    labelled = [record | {"label": curve.label} for curve, record in zip(study.curves, required, strict=True)]
    return Comparison(required, gains, required_table(labelled, f"{AXIS_NAMES[axis]} for {target.text}, dB"))
