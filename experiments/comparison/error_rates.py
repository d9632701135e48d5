"""What each contender needs for a frame error rate, its gain over OFDM, and the controls that show why."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import loky
from rich.progress import track

import otfs_link as ol
from experiments.comparison import contenders
from experiments.comparison.contenders import BASELINE, WAVEFORMS, Changes, cases, study_of
from experiments.comparison.search import Need, axis_of, best_settings, ebn0_of, need, simulate
from otfs_link.report.files import Records
from otfs_link.study.statistics.gains import compare

COMMON, RARE = 0.1, 1e-4
RECEIVERS = "turbo", "simple"
NOTABLE_DB = 0.5
# Each adds to those before. What it takes from a gain is its share, and what the last one leaves is the frame's.
CONTROLS: dict[str, Changes] = {
    "radio": {"radio": None},
    "placing": {"transport.interleaver": "symbol"},
    "pilots": {"receiver.csi": "perfect"}
    | dict.fromkeys(f"receiver.{key}" for key in ("pilots", "pilot_energy", "pilot_subcarriers", "dmrs_symbols")),
    "receiver": {"receiver.kind": "outage"},
}
_FRAMES = 1200
_UNCOMMON = 2e-3  # where the settings for the rare target are chosen, since plain frames can reach it
_PLAIN_FRAMES = {_UNCOMMON: 5000, RARE: 30_000}
_SCOUTING_SHARE = 1 / 4
_MARGINS = {COMMON: 0.92, _UNCOMMON: 0.6}  # by which a setting must lower the scouts' FER
_CHECKED_FRAMES, _TOO_MANY_ERRORS = 4000, 3  # at the rare target, chance gives so many once in 125 times
_LARGE_FRAME = 10_000


class Cell(NamedTuple):
    case: str
    receiver: str
    contender: str
    fer: float


class Measured(NamedTuple):
    study: ol.Study
    need: Need


def _sampled(study: ol.Study, fer: float, effort: float) -> ol.Study:
    """Rare errors are tilted where the channel fades. A point that is not tilted after all goes on for longer."""
    effort /= 3 if study.frame.grid.samples > _LARGE_FRAME else 1
    frames = math.ceil(effort * _FRAMES)
    if fer == COMMON:
        return study.vary({"stop": {"frame_errors": frames // 5, "max_frames": frames}})
    stop = {"min_frames": frames, "frame_errors": 20, "max_frames": _PLAIN_FRAMES[fer]}
    return study.vary({"stop": stop, "sampling.method": "importance" if study.channel.fades else "plain"})


def _checked(study: ol.Study, found: Need) -> Measured:
    """No tilt finds a floor, so plain frames look for one."""
    if found.db < math.inf and any(point.tilt and point.tilt.strength for point in found.points):
        plain = study.vary({"sampling": None})
        stop = {"frame_errors": _TOO_MANY_ERRORS, "max_frames": _CHECKED_FRAMES}
        if simulate(plain.vary({"stop": stop}), round(ebn0_of(found), 2)).tally.frame_errors >= _TOO_MANY_ERRORS:
            return Measured(plain, need(plain, RARE, ebn0_of(found)))
    return Measured(study, found)


def _tuned(study: ol.Study, contender: str, fer: float, guess_db: float, effort: float) -> Measured:
    """On other frames than those that count. The pilots that suit the common target are kept for the rare one."""
    scouts = _sampled(study.vary({"seed": study.seed + 1}), fer, effort * _SCOUTING_SHARE)
    pilots = contenders.pilots(scouts, contender) if fer == COMMON else []
    choices = [contenders.qam_orders(scouts, contender), *pilots, contenders.placings(scouts, contender)]
    best = best_settings(scouts, choices, fer, guess_db, _MARGINS[fer])
    if best.receiver != scouts.receiver:  # other pilots may leave a code rate that suits another QAM order
        best = best_settings(best, [contenders.qam_orders(best, contender)], fer, guess_db, _MARGINS[fer])
    return Measured(best.vary({"seed": study.seed}), need(best, fer, guess_db))


def _common(cell: Cell, effort: float) -> Measured | None:
    try:
        study = study_of(cases()[cell.case], cell.contender, cell.receiver)
    except ol.StudyError:
        return None
    study, scouted = _tuned(study, cell.contender, COMMON, 3 * study.transport.bits_per_sample + 2, effort)
    study = _sampled(study, COMMON, effort)
    return Measured(study, need(study, COMMON, ebn0_of(scouted)))


def _rare(common: Measured, contender: str, effort: float) -> Measured:
    common_db = ebn0_of(common.need)
    study, scouted = _tuned(common.study, contender, _UNCOMMON, common_db + 3 * common.study.channel.fades, effort)
    if scouted.db == math.inf:
        return Measured(study, scouted)
    study = _sampled(study, RARE, effort)
    further_db = (ebn0_of(scouted) - common_db) / 3  # rather too low, where errors come sooner
    return _checked(study, need(study, RARE, ebn0_of(scouted) + further_db))


def measure(cell: Cell, effort: float) -> Measured | None:
    """None if the case refuses the contender."""
    warnings.simplefilter("ignore", ol.StudyWarning)
    common = _common(cell, effort)
    if cell.fer == COMMON or common is None or common.need.db == math.inf:
        return common
    return _rare(common, cell.contender, effort)


def control(measured: Measured, fer: float) -> list[Need]:
    warnings.simplefilter("ignore", ol.StudyWarning)
    study, found = measured
    needs = []
    for changes in CONTROLS.values():
        if (changed := study.vary(changes)) != study:
            found = need(changed, fer, ebn0_of(found) - (1 if fer == COMMON else 2.5))
        study = changed
        needs.append(found)
    return needs


def _gain(own: Need, baseline: Need, fer: float) -> list[float]:
    """With its interval. All studies draw the same channels and noise, so one bootstrap pairs them."""
    if math.inf in (own.db, baseline.db):
        return [baseline.db - own.db, math.nan, math.nan]
    (gain,) = compare([own.points, baseline.points], "fer", fer, axis=axis_of(own.nearest))[1]
    return [gain[key] for key in ("gain_db", "gain_low_db", "gain_high_db")]


def _row(cell: Cell, measured: Measured, baseline: Need, shares: Iterable[float]) -> dict[str, Any]:
    study, found = measured
    (receiver,) = study.receiver
    point = found.nearest
    numbers = dict(zip(("gain_db", "gain_low_db", "gain_high_db"), _gain(found, baseline, cell.fer), strict=True))
    numbers |= itertools.zip_longest((f"{name}_db" for name in (*CONTROLS, "frame")), shares, fillvalue=math.nan)
    return (
        cell._asdict()
        | {"axis": axis_of(point), "needs_db": round(found.db, 2)}
        | {key: round(value, 2) + 0.0 for key, value in numbers.items()}
        | {
            "floor": float(f"{min(each.tally.fer for each in found.points):.1g}") if found.db == math.inf else None,
            "frames": point.tally.frames,
            "tilted": bool(point.tilt and point.tilt.strength),
            "delay_bins": study.frame.delay_bins,
            "qam": study.frame.qam,
            "interleaver": study.transport.interleaver,
            "pilot_energy": receiver.pilot_energy,
            "pilot_subcarriers": receiver.pilot_subcarriers,
            "dmrs_symbols": " ".join(map(str, receiver.dmrs_symbols or ())),
            "backoff_db": (point.tally.curve.amplifier or {}).get("backoff_db"),
        }
    )


def in_parallel(title: str, function: Callable[..., Any], jobs: list[tuple[Any, ...]]) -> list[Any]:
    pool = loky.get_reusable_executor(env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    return [job.result() for job in track([pool.submit(function, *job) for job in jobs], title)]


def table(names: Iterable[str], fer: float, effort: float) -> Records:
    """A row for each of these cases, each receiver and each contender that the case allows."""
    cells = list(itertools.starmap(Cell, itertools.product(names, RECEIVERS, WAVEFORMS, [fer])))
    found = in_parallel(f"FER {fer:g}", measure, [(cell, effort) for cell in cells])
    measured = {cell: each for cell, each in zip(cells, found, strict=True) if each}
    baselines = {cell: cell._replace(contender=BASELINE) for cell in measured}
    gains = {cell: measured[baseline].need.db - measured[cell].need.db for cell, baseline in baselines.items()}
    notable = [cell for cell, gain in gains.items() if NOTABLE_DB < abs(gain) < math.inf]
    cells = list(dict.fromkeys([*notable, *map(baselines.get, notable)]))
    controls = dict(
        zip(cells, in_parallel("Controls", control, [(measured[each], each.fer) for each in cells]), strict=True)
    )

    def shares(cell: Cell) -> list[float]:
        left = [theirs.db - own.db for own, theirs in zip(controls[cell], controls[baselines[cell]], strict=True)]
        return [before - after for before, after in itertools.pairwise([gains[cell], *left, 0])]

    return [
        _row(cell, measured[cell], measured[baseline].need, shares(cell) if cell in notable else ())
        for cell, baseline in baselines.items()
    ]
