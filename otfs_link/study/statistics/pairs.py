"""Which curves of a study are worth comparing."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

from otfs_link.study.keys.changes import receiver_option
from otfs_link.study.storage.curves import Curve

Pair = tuple[int, int]


def _pairs_within(curves: list[Curve], keys: list[str]) -> Iterator[Pair]:
    """Of curves that agree in these swept keys."""
    groups = defaultdict(list)
    for index, curve in enumerate(curves):
        groups[tuple(map(curve.swept.get, keys))].append(index)
    for group in groups.values():
        yield from itertools.combinations(group, 2)


def like_pairs(curves: list[Curve]) -> list[Pair]:
    """On the same link, the pairs that differ in the receiver or in one of its options.

    A study of one receiver has none, and gets the pairs that differ in one swept key.
    """
    values = defaultdict(set)
    for curve in curves:
        for key, value in curve.swept.items():
            values[curve.family, key].add(value)

    def differences(one: Curve, other: Curve) -> int:
        # A receiver that took only one value of a key is a baseline for all its values.
        keys = [key for key in one.swept if min(len(values[curve.family, key]) for curve in (one, other)) > 1]
        return sum(other.swept.get(key, one.swept[key]) != one.swept[key] for key in keys) + (
            one.family != other.family
        )

    shared = list(dict.fromkeys(key for curve in curves for key in curve.swept if not receiver_option(key)))
    pairs = [(i, j) for i, j in _pairs_within(curves, shared) if differences(curves[i], curves[j]) <= 1]
    if not pairs and len({curve.family for curve in curves}) == 1:
        pairs = [pair for key in shared for pair in _pairs_within(curves, [k for k in shared if k != key])]
    return sorted(pairs)
