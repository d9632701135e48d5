"""How much compute time a run still needs. Points that have not begun are judged by those that have."""

import bisect
import math
import statistics
from collections import defaultdict

from otfs_link.study.statistics.points import Point
from otfs_link.study.statistics.tally import Tally

_DEVIATIONS = 1.5  # of a point's count of errors
_SWEEP_FACTOR = 1.5  # by which a point's frames may differ from those of its peer at another swept value
_LONG_FRAME_SECONDS = 2.0


def _samples(tally: Tally) -> int:
    """A frame's cost grows about as its size does."""
    keys = "frame.delay_bins", "frame.doppler_bins", "antennas.transmit", "antennas.receive"
    return math.prod(tally.curve.meaning.get(key, 1) for key in keys)


def _role(tally: Tally) -> tuple[str, int]:
    """What a point shares with its peers at other swept values. With Eb/N0, their Es/N0 may differ."""
    return tally.curve.name, bisect.bisect(tally.curve.snrs_db, tally.snr_db)


def _likely_frames(tally: Tally) -> tuple[float, float]:
    if tally.finished:
        return tally.frames, tally.frames
    return tally.expected_frames(-_DEVIATIONS), tally.expected_frames(_DEVIATIONS)


def _guessed_frames(point: Point, peer: Point | None) -> tuple[float, float]:
    """From a point's peer. Without one, only its stopping rule bounds them."""
    stop = point.tally.stop
    least = min(max(stop.min_frames, stop.frame_errors or 1), stop.max_frames)
    if peer is None:
        return least if point.below is None else 0, stop.max_frames  # a lower SNR may yet have it skipped
    low, high = _likely_frames(peer.tally)
    may_be_skipped = point.below is not None and not point.below.tally.finished
    low = 0 if may_be_skipped else max(low / _SWEEP_FACTOR, least)
    return min(low, stop.max_frames), min(max(high * _SWEEP_FACTOR, least), stop.max_frames)


def _frames(point: Point, peer: Point | None) -> tuple[float, float]:
    guessed_low, guessed_high = _guessed_frames(point, peer)
    if point.tally.frames <= 1:
        return guessed_low, guessed_high
    low, high = _likely_frames(point.tally)
    # A point that has just begun has too few errors to bound it. Its peer does, until its own count says otherwise.
    return low, min(high, guessed_high) if low <= guessed_high else high


def seconds_left(open_points: list[Point], costs: dict[Point, float]) -> tuple[float, float] | None:
    """The likely least and most. `costs` has the seconds of a frame for each point that this run has counted."""
    # A first frame pays for setting up, which only a long one hides.
    costs = {
        p: cost for p, cost in costs.items() if p.tally.frames > 1 or p.tally.finished or cost > _LONG_FRAME_SECONDS
    }
    if not costs:
        return None
    by_name = defaultdict(list)
    for point, cost in costs.items():
        by_name[point.tally.curve.name].append(cost / _samples(point.tally))
    sample_costs = {name: statistics.fmean(own) for name, own in by_name.items()}
    usual_cost = statistics.fmean(sample_costs.values())
    # The latest to finish says the most, and else the one with the most errors.
    peers = {
        _role(p.tally): p for p in sorted(costs, key=lambda p: math.inf if p.tally.finished else p.tally.frame_errors)
    }
    least = most = 0.0
    for point in open_points:
        tally = point.tally
        name = point.tally.curve.name
        cost = costs.get(point) or sample_costs.get(name, usual_cost) * _samples(tally)
        low, high = _frames(point, peers.get(_role(tally)))
        least += max(low - tally.frames, 0) * cost
        most += max(high - tally.frames, 0) * cost
    return least, most
