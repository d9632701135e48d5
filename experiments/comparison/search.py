"""Finds where a study's FER crosses a target, and the settings with which it does so soonest."""

import hashlib
import math
import pickle
import warnings
from typing import NamedTuple

import otfs_link as ol
from experiments.common import STORES
from experiments.comparison.contenders import Choice
from otfs_link.report.files import replacing
from otfs_link.study.statistics.gains import compare
from otfs_link.study.statistics.points import Point

_STEP_DB = 0.25
_WIDEST_DB = 3.0
_WIDEST_DECADES = 1.2
_LONGEST_STRIDE_DB = 6.0
_HIGHEST_DB = 50.0
_WORSE = 1.1  # a climb goes on until the FER has grown by so much
_FLOOR_DB = 5.0  # over which a floor does not halve


class Need(NamedTuple):
    db: float
    """On the study's axis. Infinite on a floor."""
    points: list[Point]

    @property
    def nearest(self) -> Point:
        return min(self.points, key=lambda point: abs(on_axis(point) - min(self.db, 2 * _HIGHEST_DB)))


def axis_of(point: Point) -> str:
    """Behind an amplifier, gains are net of its back-off."""
    return "saturation" if point.tally.curve.amplifier else "ebn0"


def on_axis(point: Point) -> float:
    return point.tally.snr_db + point.tally.curve.offset_db(axis_of(point))


def simulate(study: ol.Study, ebn0_db: float) -> Point:
    """Each point is kept, so that the comparison resumes. Delete them to measure changed code."""
    study = study.vary({"ebn0_db": ebn0_db})
    file = STORES / "comparison" / hashlib.sha256(repr(study).encode()).hexdigest()[:24]
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(action="ignore", category=ol.StudyWarning), replacing(file) as draft:
            draft.write_bytes(pickle.dumps(ol.run(study, workers=1, progress=False)._stored.points[0]))
    return pickle.loads(file.read_bytes())


def _trusted(study: ol.Study, ebn0_db: float) -> Point:
    point = simulate(study, ebn0_db)
    return point if point.is_trusted else simulate(study.vary({"sampling": None}), ebn0_db)


def _next_ebn0(decades: dict[float, float], usual_db_per_decade: float) -> float | None:
    """From each Eb/N0's decades of FER above the target. None once two enclose it closely, or on a floor."""
    above = sorted(db for db, excess in decades.items() if excess > 0)
    below = sorted(db for db in decades if not above or db > above[-1])
    if above and below:
        low, high = above[-1], below[0]
        drop = decades[low] - decades[high]
        if high - low <= _STEP_DB or (high - low <= _WIDEST_DB and drop <= _WIDEST_DECADES):
            return None
        share = min(max(decades[low] / drop, 0.25), 0.75) if drop < math.inf else 0.5
        return low + _STEP_DB * min(max(round(share * (high - low) / _STEP_DB), 1), round((high - low) / _STEP_DB) - 1)
    last, *others = above[::-1] or below
    if above and (last >= _HIGHEST_DB or _is_level(decades, last, others)):
        return None
    drop = abs(decades[others[0]] - decades[last]) if others else math.nan
    slope = abs(others[0] - last) / drop if 0 < drop < math.inf else usual_db_per_decade
    stride = min(slope * (min(abs(decades[last]), 2) + 0.2), _LONGEST_STRIDE_DB)
    return last + _STEP_DB * math.ceil(stride / _STEP_DB) * (1 if above else -1)


def _is_level(decades: dict[float, float], last: float, lower: list[float]) -> bool:
    """A curve is level near 1 too, before its waterfall."""
    before = next((db for db in lower if db <= last - _FLOOR_DB), None)
    has_fallen = decades[last] < max(decades.values()) - 0.3 or last > _HIGHEST_DB - 15
    return before is not None and has_fallen and decades[before] - decades[last] < math.log10(2)


def need(study: ol.Study, fer: float, guess_db: float) -> Need:
    """It starts at the Eb/N0 `guess_db`."""
    slope = 3.0 if fer > 0.01 else 1.5  # in dB a decade; curves grow steeper as they fall
    points: dict[float, Point] = {}
    ebn0: float | None = _STEP_DB * round(guess_db / _STEP_DB)
    while ebn0 is not None:
        points[ebn0] = _trusted(study, ebn0)
        rates = {db: point.tally.fer / fer for db, point in points.items()}
        ebn0 = _next_ebn0({db: math.log10(rate) if rate else -math.inf for db, rate in rates.items()}, slope)
    curve = [points[db] for db in sorted(points)]
    (found,), _ = compare([curve], "fer", fer, axis=axis_of(curve[0]))
    return Need(math.inf if math.isnan(found["snr_db"]) else found["snr_db"], curve)


def ebn0_of(found: Need) -> float:
    """At the crossing, or where a floor began."""
    point = found.nearest if found.db < math.inf else found.points[len(found.points) // 2]
    ebn0 = point.tally.snr_db + point.tally.curve.offset_db("ebn0")
    return ebn0 + (found.db - on_axis(point) if found.db < math.inf else 0)


def _rate_at(study: ol.Study, db: float) -> float:
    """At `db` on its own axis."""
    probe = simulate(study.vary({"sampling": None, "stop": {"max_frames": 1}}), 0)
    return _trusted(study, round(db - on_axis(probe), 2)).tally.fer


def best_settings(study: ol.Study, choices: list[Choice], fer: float, guess_db: float, margin: float) -> ol.Study:
    """Climbs along each choice in turn. A setting is taken if its FER is below `margin` times the best so far.

    They meet the same frames, where that best one crosses `fer`. Settings that are refused are passed over.
    """
    found = need(study, fer, guess_db)
    db = on_axis(found.nearest)
    least = found.nearest.tally.fer
    for options, start in choices:
        first = study
        for direction in options[start + 1 :], options[:start][::-1]:
            for changes in direction if study is first else ():
                try:
                    rate = _rate_at(rival := first.vary(changes), db)
                except ol.StudyError:
                    continue
                if rate > _WORSE * least:
                    break
                if rate >= margin * least:  # small steps may add up
                    continue
                study, least = rival, rate
                if rate < fer / 3:  # too few errors to tell the next one by
                    found = need(study, fer, ebn0_of(found) - 1)
                    db, least = on_axis(found.nearest), found.nearest.tally.fer
    return study
