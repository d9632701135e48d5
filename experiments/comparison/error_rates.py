"""A table of what each contender needs for a frame error rate, its gain over OFDM, and the shares of its causes."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

from experiments.common import in_parallel
from experiments.comparison.cells import CONTROLS, RARE, Cell, Measured, control, measure
from experiments.comparison.contenders import BASELINE, WAVEFORMS
from experiments.comparison.search import Need, axis_of
from experiments.comparison.stored import settings_of
from otfs_link.report.files import Records
from otfs_link.study.statistics.gains import compare

RECEIVERS = "turbo", "simple"
NOTABLE_DB = 0.5


def _gain(own: Need, baseline: Need, fer: float) -> list[float]:
    """With its interval. All studies draw the same channels and noise, so one bootstrap pairs them."""
    if math.inf in (own.db, baseline.db):
        return [baseline.db - own.db, math.nan, math.nan]
    if own is baseline:
        return [0.0] * 3
    (gain,) = compare([own.points, baseline.points], "fer", fer, axis=axis_of(own.nearest.tally.curve))[1]
    return [gain[key] for key in ("gain_db", "gain_low_db", "gain_high_db")]


def _row(cell: Cell, measured: Measured, baseline: Need, shares: Iterable[float]) -> dict[str, Any]:
    study, found, check = measured
    point = found.nearest
    numbers = dict(zip(("gain_db", "gain_low_db", "gain_high_db"), _gain(found, baseline, cell.fer), strict=True))
    numbers |= itertools.zip_longest((f"{name}_db" for name in (*CONTROLS, "frame")), shares, fillvalue=math.nan)
    checked = {"check_frames": check and check.tally.frames, "check_errors": check and check.tally.frame_errors}
    return (
        cell._asdict()
        | {"axis": axis_of(point.tally.curve), "needs_db": round(found.db, 2)}
        | {key: round(value, 2) + 0.0 for key, value in numbers.items()}
        | {
            "floor": float(f"{min(each.tally.fer for each in found.points):.1g}") if found.db == math.inf else None,
            "frames": point.tally.frames,
            "tilted": bool(point.tilt.strength),
            "delay_bins": study.frame.delay_bins,
        }
        | settings_of(study)
        | {"backoff_db": (point.tally.curve.amplifier or {}).get("backoff_db")}
        | (checked if cell.fer == RARE else {})
    )


def table(names: Iterable[str], fer: float, effort: float) -> Records:
    """A row for each of these cases, each receiver and each contender that the case allows."""
    cells = list(itertools.starmap(Cell, itertools.product(names, RECEIVERS, WAVEFORMS, [fer])))
    found = in_parallel(measure, [(cell, effort) for cell in cells], f"FER {fer:g}")
    measured = {cell: each for cell, each in zip(cells, found, strict=True) if each}
    baselines = {cell: cell._replace(contender=BASELINE) for cell in measured}
    gains = {cell: measured[baseline].need.db - measured[cell].need.db for cell, baseline in baselines.items()}
    notable = [cell for cell, gain in gains.items() if NOTABLE_DB < abs(gain) < math.inf]
    cells = list(dict.fromkeys([*notable, *map(baselines.get, notable)]))
    found = in_parallel(control, [(measured[cell], cell) for cell in cells], "Controls")
    controls = dict(zip(cells, found, strict=True))

    def shares(cell: Cell) -> list[float]:
        left = [theirs.db - own.db for own, theirs in zip(controls[cell], controls[baselines[cell]], strict=True)]
        return [before - after for before, after in itertools.pairwise([gains[cell], *left, 0])]

    return [
        _row(cell, measured[cell], measured[baseline].need, shares(cell) if cell in notable else ())
        for cell, baseline in baselines.items()
    ]
