"""What one contender needs in one case, with its best settings, and as one cause after another is taken away."""

import functools
import math
import warnings
import zlib
from typing import NamedTuple

import scipy

import otfs_link as ol
from experiments.comparison import contenders
from experiments.comparison.contenders import BASELINE, HIGH_RATE, STANDARD, Changes, cases, study_of
from experiments.comparison.sampling import runnable_of, simulate, tilt_for
from experiments.comparison.search import Need, best_settings, ebn0_at, ebn0_of, need
from experiments.comparison.stored import best_study
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.study.statistics.points import Point

COMMON, RARE = 0.1, 1e-4
# Each adds to those before. What it takes from a gain is its share, and what the last one leaves is the frame's.
CONTROLS: dict[str, Changes] = {
    "radio": {"radio": None},
    "placing": {"transport.interleaver": "symbol"},
    "pilots": {"receiver.csi": "perfect", "receiver.correct_cfo": False}
    | dict.fromkeys(f"receiver.{key}" for key in ("pilots", "pilot_energy", "pilot_subcarriers", "dmrs_symbols")),
    "receiver": {"receiver.kind": "outage"},
}
_UNCOMMON = 2e-3  # where the settings for the rare target are chosen, since plain frames can reach it
_FRAMES = {COMMON: 1200, _UNCOMMON: 800, RARE: 600}
_PLAIN_FRAMES = {_UNCOMMON: 5000, RARE: 30_000}
_SCOUTING_SHARE = 1 / 4
_MARGINS = {COMMON: 0.92, _UNCOMMON: 0.6}  # by which a setting must lower the scouts' FER
_WIDE_DB = 0.6  # an interval that earns more tilted frames
_MORE_FRAMES = 4
# Frames also fail where two layers look alike, or in a flat channel's null. A gentler tilt on more frames finds those.
_GENTLY_TILTED = "2 x 2", "satellite"
_GENTLER = 2 / 3
_CHECKED_FRAMES = 4000
_FALSE_ALARMS = 0.01
_FAST_BINS = 0.5
_LARGE_FRAME = 10_000
_ON_A_FLOOR_DB = 35.0


class Cell(NamedTuple):
    case: str
    receiver: str
    contender: str
    fer: float


class Measured(NamedTuple):
    study: ol.Study
    need: Need
    check: Point | None = None
    """Plain frames at the SNR that tilted ones gave."""


@functools.cache
def _shared_tilt(case: str, fer: float) -> Tilt:
    tilt = tilt_for(study_of(cases()[case], BASELINE, "turbo"), fer)
    return Tilt(round(_GENTLER * tilt.strength, 1)) if fer == RARE and case in _GENTLY_TILTED else tilt


def _tilt(study: ol.Study, cell: Cell) -> Tilt:
    """5G puts each code block in a few symbols. On a fast channel it fails in short fades, which a tilt misses."""
    is_fast = study.channel.spread(study.frame.grid).dopplers.width > _FAST_BINS
    is_bunched = cell.contender == STANDARD and study.transport.interleaver == "none"
    return PLAIN if cell.fer == COMMON or (is_bunched and is_fast) else _shared_tilt(cell.case, cell.fer)


def _sampled(study: ol.Study, fer: float, effort: float) -> ol.Study:
    """For rare errors, `min_frames` are tilted. A point that is not tilted after all goes on for longer."""
    effort /= 3 if study.frame.grid.samples > _LARGE_FRAME else 1
    frames = math.ceil(effort * _FRAMES[fer])
    if fer == COMMON:
        return study.vary({"stop": {"frame_errors": frames // 5, "max_frames": frames}})
    return study.vary({"stop": {"min_frames": frames, "frame_errors": 20, "max_frames": _PLAIN_FRAMES[fer]}})


def _tuned(study: ol.Study, cell: Cell, guess_db: float, effort: float, *, for_floors: bool = False) -> Measured:
    """On other frames than those that count. The common target's pilots are kept for the rare one, but for floors."""
    contender = cell.contender
    fer = cell.fer
    tilt = PLAIN if for_floors else _tilt(study, cell)
    scouts = _sampled(study.vary({"seed": study.seed + 1}), fer, effort * _SCOUTING_SHARE)
    pilots = contenders.pilots(scouts, contender) if fer == COMMON or for_floors else []
    choices = [contenders.qam_orders(scouts, contender), *pilots, contenders.placings(scouts, contender)]
    best = best_settings(scouts, choices, fer, guess_db, _MARGINS[fer], tilt)
    if best.receiver != scouts.receiver:  # other pilots may leave a code rate that suits another QAM order
        best = best_settings(best, [contenders.qam_orders(best, contender)], fer, guess_db, _MARGINS[fer], tilt)
    return Measured(best.vary({"seed": study.seed}), need(best, fer, guess_db, tilt))


def _common(cell: Cell, effort: float) -> Measured:
    study = study_of(cases()[cell.case], cell.contender, cell.receiver)
    study, scouted, _ = _tuned(study, cell, 3 * study.transport.bits_per_sample + 2, effort)
    study = _sampled(study, COMMON, effort)
    return Measured(study, need(study, COMMON, ebn0_of(scouted)))


def _too_many_errors(frames: int) -> int:
    return int(scipy.stats.poisson.isf(_FALSE_ALARMS, RARE * frames)) + 1


def checked(study: ol.Study, found: Need, cell: Cell) -> Measured:
    """No tilt finds a floor, so plain frames look for one: more of them in the base case, for DMRS, and on suspicion.

    Each cell has its own, so that all together also test the tilted rates.
    """
    if found.db == math.inf or not any(point.tilt.strength for point in found.points):
        return Measured(study, found)
    own = study.vary({"seed": zlib.crc32(repr(tuple(cell)).encode())})
    is_thorough = cell.case == "base" or cell.contender == STANDARD
    for frames in [_CHECKED_FRAMES, _PLAIN_FRAMES[RARE]][is_thorough:]:
        most = _too_many_errors(frames)
        check = simulate(own.vary({"stop": {"frame_errors": most, "max_frames": frames}}), round(ebn0_of(found), 2))
        if check.tally.frame_errors < most:
            return Measured(study, found, check)
    return Measured(study, need(study, RARE, ebn0_of(found)), check)


def with_rate_for(study: ol.Study, fer: float, ebn0_db: float) -> ol.Study:
    """With the next QAM order, if a high code rate leaves a tail above `fer` which the lower rate cuts.

    A train's rarest frames are those in which two masts cancel, and the search at `_UNCOMMON` hardly sees them.
    """
    _, scenario, receiver = runnable_of(study)
    if scenario.chain(receiver).transmitter.coding.rate <= HIGH_RATE:
        return study

    def scouted_fer(each: ol.Study) -> float:
        return simulate(each.vary({"seed": study.seed + 1}), round(ebn0_db, 1)).tally.fer

    rival = study.vary({"frame.qam": 4 * study.frame.qam})
    own = scouted_fer(study)
    return rival if own > 2 * fer and scouted_fer(rival) < _MARGINS[_UNCOMMON] * own else study


def _rare(cell: Cell, effort: float, *, for_floors: bool) -> Measured:
    study, db = best_study(*cell[:3])
    common_db = ebn0_at(study, db) if db < math.inf else _ON_A_FLOOR_DB
    guess_db = common_db + (3 if study.channel.fades else 1.5)
    study, scouted, _ = _tuned(study, cell._replace(fer=_UNCOMMON), guess_db, effort, for_floors=for_floors)
    study = _sampled(study, RARE, effort * (_MORE_FRAMES if cell.case in _GENTLY_TILTED else 1))
    if scouted.db == math.inf:
        return Measured(study, scouted)
    further_db = (ebn0_of(scouted) - common_db) / 2  # rather too low, where errors come sooner
    guess_db = ebn0_of(scouted) + further_db
    study = study if study.channel.fades else with_rate_for(study, RARE, guess_db)
    tilt = _tilt(study, cell)
    found = need(study, RARE, guess_db, tilt)
    if found.interval_db > _WIDE_DB and found.nearest.tilt.strength:
        found = need(study.vary({"stop.min_frames": _MORE_FRAMES * study.stop.min_frames}), RARE, ebn0_of(found), tilt)
    return checked(study, found, cell)


def measure(cell: Cell, effort: float) -> Measured | None:
    """None if the case refuses the contender. Settings that meet a floor are chosen again, and DMRS always so."""
    warnings.simplefilter("ignore", ol.StudyWarning)
    try:
        study_of(cases()[cell.case], cell.contender, cell.receiver)
    except ol.StudyError:
        return None
    if cell.fer == COMMON:
        return _common(cell, effort)
    if cell.contender != STANDARD and (found := _rare(cell, effort, for_floors=False)).need.db < math.inf:
        return found
    return _rare(cell, effort, for_floors=True)


def control(measured: Measured, cell: Cell) -> list[Need]:
    """What it needs after each of the `CONTROLS`."""
    warnings.simplefilter("ignore", ol.StudyWarning)
    study, found, _ = measured
    needs = []
    for name, changes in CONTROLS.items():
        if (changed := study.vary(changes)) != study:
            guess_db = ebn0_of(found) - (3 if name == "receiver" and cell.fer == RARE else 1)
            found = need(changed, cell.fer, guess_db, _tilt(changed, cell))
        study = changed
        needs.append(found)
    return needs
