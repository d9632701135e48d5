"""Finds where a study's FER crosses a target, and the settings with which it does so soonest."""

import math
from typing import NamedTuple

import otfs_link as ol
from experiments.comparison.contenders import Changes, Choice
from experiments.comparison.sampling import runnable_of, trusted
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.study.statistics.gains import compare
from otfs_link.study.statistics.points import Point
from otfs_link.study.storage.curves import Curve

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
    interval_db: float
    """The width of its 95 % interval."""

    @property
    def nearest(self) -> Point:
        return min(self.points, key=lambda point: abs(on_axis(point) - min(self.db, 2 * _HIGHEST_DB)))


def axis_of(curve: Curve) -> str:
    """Behind an amplifier, gains are net of its back-off."""
    return "saturation" if curve.amplifier else "ebn0"


def on_axis(point: Point) -> float:
    curve = point.tally.curve
    return point.tally.snr_db + curve.offset_db(axis_of(curve))


def ebn0_at(study: ol.Study, db: float) -> float:
    """From `db` on the study's own axis."""
    curve = runnable_of(study).curve
    return db - curve.offset_db(axis_of(curve)) + curve.offset_db("ebn0")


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


def need(study: ol.Study, fer: float, guess_db: float, tilt: Tilt = PLAIN) -> Need:
    """It starts at the Eb/N0 `guess_db`."""
    slope = 3.0 if fer > 0.01 else 1.5  # in dB a decade; curves grow steeper as they fall
    points: dict[float, Point] = {}
    ebn0: float | None = _STEP_DB * round(guess_db / _STEP_DB)
    while ebn0 is not None:
        points[ebn0] = trusted(study, ebn0, tilt)
        rates = {db: point.tally.fer / fer for db, point in points.items()}
        ebn0 = _next_ebn0({db: math.log10(rate) if rate else -math.inf for db, rate in rates.items()}, slope)
    curve = [points[db] for db in sorted(points)]
    (found,), _ = compare([curve], "fer", fer, axis=axis_of(curve[0].tally.curve))
    db = math.inf if math.isnan(found["snr_db"]) else found["snr_db"]
    return Need(db, curve, found["snr_high_db"] - found["snr_low_db"])


def ebn0_of(found: Need) -> float:
    """At the crossing, or where a floor began."""
    point = found.nearest if found.db < math.inf else found.points[len(found.points) // 2]
    ebn0 = point.tally.snr_db + point.tally.curve.offset_db("ebn0")
    return ebn0 + (found.db - on_axis(point) if found.db < math.inf else 0)


def best_settings(
    study: ol.Study, choices: list[Choice], fer: float, guess_db: float, margin: float, tilt: Tilt = PLAIN
) -> ol.Study:
    """Climbs along each choice in turn. A setting is taken if its FER is below `margin` times the best so far.

    They meet the same frames, where that best one crosses `fer`. Settings that are refused are passed over.
    """
    found = need(study, fer, guess_db, tilt)
    least = found.nearest.tally.fer

    def climb(start: ol.Study, direction: list[Changes]) -> ol.Study:
        nonlocal found, least
        best = start
        for changes in direction:
            try:
                rival = start.vary(changes)
                rate = trusted(rival, round(ebn0_at(rival, on_axis(found.nearest)), 2), tilt).tally.fer
            except ol.StudyError:
                continue
            if rate > _WORSE * least:
                break
            if rate >= margin * least:  # small steps may add up
                continue
            best = rival
            least = rate
            if rate < fer / 3:  # too few errors to tell the next one by
                found = need(best, fer, ebn0_of(found) - 1, tilt)
                least = found.nearest.tally.fer
        return best

    for options, place in choices:
        above = climb(study, options[place + 1 :])
        study = climb(study, options[:place][::-1]) if above is study else above
    return study
