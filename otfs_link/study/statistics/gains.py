"""The SNR that each curve needs for a target error rate or throughput, and the gains between curves.

The logarithm of the rate is interpolated between the two points around the target; for a throughput, the rate is
the share of transmissions that deliver nothing. Intervals come from a Bayesian bootstrap that gives frame i the same
weight in every curve, so the luck that curves share cancels.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.study.keys.changes import receiver_option
from otfs_link.study.statistics.intervals import TAIL
from otfs_link.study.statistics.points import Point
from otfs_link.study.storage.curves import Curve

Pair = tuple[int, int]
_RESAMPLES = 1000
_BLOCK = 4096
_SEED = 0
_REACH_DB = 5
_UNSEEN_ERRORS = 0.5  # A point without errors is given those of Jeffreys' prior.


def _pairs_within(curves: list[Curve], keys: list[str]) -> Iterator[Pair]:
    """Yield the pairs of curves that agree in these swept keys."""
    groups = defaultdict(list)
    for index, curve in enumerate(curves):
        groups[tuple(map(curve.swept.get, keys))].append(index)
    for group in groups.values():
        yield from itertools.combinations(group, 2)


def like_pairs(curves: list[Curve]) -> list[Pair]:
    """List the pairs of curves on the same link that differ in the receiver or in one of its options.

    A study of one receiver has none, and gets the pairs that differ in one swept key.
    """
    values = defaultdict(set)
    for curve in curves:
        for key, value in curve.swept.items():
            values[curve.family, key].add(value)

    def differences(one: Curve, other: Curve) -> int:
        # A receiver that took only one value of a key is a baseline for all its values.
        keys = [key for key in one.swept if min(len(values[curve.family, key]) for curve in (one, other)) > 1]
        differing = [key for key in keys if key in other.swept and other.swept[key] != one.swept[key]]
        return len(differing) + (one.family != other.family)

    shared = list(dict.fromkeys(key for curve in curves for key in curve.swept if not receiver_option(key)))
    pairs = [(i, j) for i, j in _pairs_within(curves, shared) if differences(curves[i], curves[j]) <= 1]
    if not pairs and len({curve.family for curve in curves}) == 1:
        pairs = [pair for key in shared for pair in _pairs_within(curves, [k for k in shared if k != key])]
    return sorted(pairs)


class _Sample(NamedTuple):
    """A point's number of `frames`, the numbers of those that `failed`, and their weighted errors as `values`."""

    frames: int
    failed: Array
    values: Array
    repeats: Array
    """What the failed frames add to the rate's denominator, beyond one each."""


def _sample(point: Point, metric: str) -> _Sample:
    parts = []
    for chunk in point.stored:
        records = chunk.records()[: max(point.tally.frames - chunk.first, 0)]
        repeats = records["weight"] * (records["transmissions"] - 1.0) * (metric == "loss")
        wrong = records["bit_errors"] / point.tally.curve.bits if metric == "ber" else records["frame_error"]
        failed = np.flatnonzero(own := records["weight"] * wrong + repeats)
        parts.append((chunk.first + failed, own[failed], repeats[failed]))
    return _Sample(point.tally.frames, *map(np.concatenate, zip(*parts, strict=True)))


def _resampled_rates(samples: list[_Sample]) -> Array:
    """Resample each rate by Rubin's Bayesian bootstrap, and return an array (samples, resamples).

    Each frame gets an exponential weight. Frames that failed nowhere matter only through the sum of their weights,
    which is a gamma variate.
    """
    rng = np.random.default_rng(_SEED)
    failed = np.unique(np.concatenate([sample.failed for sample in samples]))
    errors, frames = np.zeros((2, len(samples), _RESAMPLES))
    for start in range(0, failed.size, _BLOCK):
        block = failed[start : start + _BLOCK]
        weights = rng.standard_exponential((block.size, _RESAMPLES))
        running = np.vstack([np.zeros(_RESAMPLES), np.cumsum(weights, axis=0)])
        for row, sample in enumerate(samples):
            own = slice(*np.searchsorted(sample.failed, [block[0], block[-1] + 1]))
            chosen = weights[np.searchsorted(block, sample.failed[own])]
            errors[row] += sample.values[own] @ chosen
            frames[row] += running[np.searchsorted(block, sample.frames)] + sample.repeats[own] @ chosen
    ends, place = np.unique([sample.frames for sample in samples], return_inverse=True)
    clean = np.diff(ends - np.searchsorted(failed, ends), prepend=0)
    frames += np.cumsum(rng.standard_gamma(clean[:, None], (ends.size, _RESAMPLES)), axis=0)[place]
    return errors / frames


def _crossing(snrs: Array, rates: Array, target: float) -> Array:
    """Find the SNR at which each column of `rates` last crosses the target. The end segments are extended a little."""
    logs = np.log(np.maximum(rates, 1e-300) / target)
    columns = np.arange(rates.shape[1])
    above = logs > 0
    left = np.where(above.any(axis=0), len(snrs) - 1 - above[::-1].argmax(axis=0), 0).clip(max=len(snrs) - 2)
    drop = np.maximum(logs[left, columns] - logs[left + 1, columns], 1e-9)
    found = snrs[left] + (snrs[left + 1] - snrs[left]) * logs[left, columns] / drop
    return np.select([found < snrs[0] - _REACH_DB, found > snrs[-1] + _REACH_DB], [-np.inf, np.inf], found)


def _around_target(points: list[Point], metric: str, target: float, axis: str) -> tuple[list[Point], str]:
    """Return the nearest two points on each side of the target, or else none and the reason."""
    if math.isnan(points[0].tally.curve.offset_db(axis)):
        return [], "has no amplifier"
    if not (points := [point for point in points if point.is_trusted]):
        return [], "has no rate to be trusted"
    rates = [getattr(point.tally, metric) for point in points]
    full = points[0].tally.curve.full_throughput

    def at(index: int) -> str:
        value = f"{full * (1 - rates[index]):.3g}" if metric == "loss" else f"{rates[index]:.2g}"
        return f"{value} at {points[index].tally.snr_db:.4g} dB"

    if math.isnan(rates[0]):
        return [], "a limit has no BER"
    if target <= 0:
        return [], f"cannot reach the target: it carries at most {full:.3g} bit/s/Hz"
    if rates[-1] > target:
        return [], f"does not reach the target: {at(-1)}; add higher SNRs"
    if max(rates) <= target:
        by_harq = metric != "loss" and points[0].tally.curve.most_transmissions > 1
        advice = "add lower SNRs, or compare throughputs" if by_harq else "add lower SNRs"
        return [], f"does not cross the target: already {at(0)}; {advice}"
    last = max(i for i, rate in enumerate(rates) if rate > target)
    after = points[last + 1].tally
    if rates[last + 1] > 0:
        return [p for p in points[max(last - 1, 0) : last + 3] if getattr(p.tally, metric) > 0], ""
    if _unseen_rate(points[last], points[last + 1], metric) >= target / 2:
        cause = f"{after.frames} frames at {after.snr_db:.4g} dB cannot show it"
        return [], f"does not reach the target: {cause}; add frames"
    return points[last : last + 2], f"rough: no errors at {after.snr_db:.4g} dB"


def _unseen_rate(before: Point, clean: Point, metric: str) -> float:
    """Return the rate of half an error, of the size that errors had at the point before."""
    whole = metric == "loss" and before.tally.curve.most_transmissions > 1
    size = 1.0 if whole else getattr(before.tally, metric) * before.tally.frames / before.tally.frame_errors
    return _UNSEEN_ERRORS * size / clean.tally.frames


def _columns(name: str, decibels: Array | None) -> dict[str, float]:
    """Return the columns of an estimate and its interval. The estimate is the first value, and resamples follow it.

    An end is infinite where a curve is too flat to bound it. A gain between two such curves may be anything.
    """
    names = f"{name}_db", f"{name}_low_db", f"{name}_high_db"
    if decibels is None:
        return dict.fromkeys(names, math.nan)
    resamples = decibels[1:]
    low = np.quantile(np.where(np.isnan(resamples), -np.inf, resamples), TAIL, method="nearest")
    high = np.quantile(np.where(np.isnan(resamples), np.inf, resamples), 1 - TAIL, method="nearest")
    return dict(zip(names, map(float, (decibels[0], low, high)), strict=True))


def _swept_columns(curves: list[Curve], pairs: list[Pair]) -> list[dict[str, Any]]:
    """Return the columns of each pair's swept keys. Where pairs differ in one, `over.<key>` has the second value."""
    empty = dict.fromkeys(key for curve in curves for key in curve.swept)
    sides = [(curves[i].swept, curves[j].swept) for i, j in pairs]
    differing = [key for key in empty if any(key in a and key in b and a[key] != b[key] for a, b in sides)]
    return [empty | other | one | {f"over.{key}": other.get(key) for key in differing} for one, other in sides]


def compare(
    curves: list[list[Point]], metric: str, target: float, *, axis: str, pairs: Iterable[Pair] | None = None
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Make the two tables of a `Comparison`, with the gains of the given `pairs` of curves, or of all."""
    described = [points[0].tally.curve for points in curves]
    targets = [1 - target / curve.full_throughput if metric == "throughput" else target for curve in described]
    metric = "loss" if metric == "throughput" else metric
    chosen = [_around_target(points, metric, own, axis) for points, own in zip(curves, targets, strict=True)]
    samples = [_sample(point, metric) for points, _ in chosen for point in points]
    resampled = iter(_resampled_rates(samples) if samples else ())
    rng = np.random.default_rng(_SEED + 1)
    required = []
    found: dict[int, Array] = {}
    for index, (curve, (points, note)) in enumerate(zip(described, chosen, strict=True)):
        if points:
            rates = np.array([[getattr(point.tally, metric), *next(resampled)] for point in points])
            snrs = np.array([point.tally.snr_db for point in points]) + curve.offset_db(axis)
            if note:  # The second point has no errors to resample, so its rate is drawn from the prior.
                spread = rng.standard_gamma(_UNSEEN_ERRORS, _RESAMPLES) / _UNSEEN_ERRORS
                rates[1] = _unseen_rate(points[0], points[1], metric) * np.append(1, spread)
            found[index] = _crossing(snrs, rates, targets[index])
        required.append({"receiver": curve.name, **curve.swept, **_columns("snr", found.get(index)), "note": note})
    wanted = itertools.combinations(found, 2) if pairs is None else pairs
    pairs = [(i, j) for i, j in wanted if i in found and j in found]
    gains = []
    for (i, j), swept in zip(pairs, _swept_columns(described, pairs), strict=True):
        one, other = described[i], described[j]
        with np.errstate(invalid="ignore"):
            gain = _columns("gain", found[j] - found[i])
        payloads = {"bits_per_sample": one.spectral_efficiency, "over.bits_per_sample": other.spectral_efficiency}
        gains.append({"receiver": one.label, "over": other.label} | gain | payloads | swept)
    return required, gains
