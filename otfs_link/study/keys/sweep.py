"""The `[sweep]` table of a study, and the combinations of its values."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from otfs_link.base.checks import plain
from otfs_link.errors import StudyError, within
from otfs_link.study.keys.changes import RATE_KEYS, receiver_option
from otfs_link.study.keys.spelling import as_cell

Sweep = dict[str, tuple[Any, ...]]

QUICK_COMBINATIONS = 500  # Each takes a few milliseconds to check.
_QUICK_NUMBERS = 150
_REQUIRED = {
    "frame": ("delay_bins", "doppler_bins", "guard", "qam"),
    "channel": ("profile", "paths", "file", "delays_ns", "powers_db"),
    "code": ("rate",),
    "transport": RATE_KEYS,
    "radio": ("amplifier", "amplifier_file"),
}


def sweep_lists(sweep: Any) -> Any:
    """Flatten a sweep to dotted keys. TOML reads an unquoted `code.rate = [...]` as a table within a table."""
    if not isinstance(sweep, Mapping):
        return sweep
    flat: dict[Any, Any] = {}
    for key, values in plain(dict(sweep)).items():
        if isinstance(values, Mapping):
            flat |= sweep_lists({f"{key}.{inner}": each for inner, each in values.items()})
        elif isinstance(values, str) or not isinstance(values, Sequence) or not values:
            raise StudyError("must be a list of one or more values", str(key))
        else:
            flat[key] = tuple(values)
    return flat


def with_required_keys(keys: dict[str, Any]) -> dict[str, Any]:
    """Fill in the required keys that a study gives only in its sweep. Each takes its first swept value."""
    if not isinstance(keys.get("sweep"), Mapping):
        return keys
    with within("sweep"):
        firsts = {key: values[0] for key, values in sweep_lists(keys["sweep"]).items()}
    keys = dict(keys)
    for name, required in _REQUIRED.items():
        if name in firsts:
            keys.setdefault(name, firsts[name])
        own = {key: firsts[f"{name}.{key}"] for key in required if f"{name}.{key}" in firsts}
        lacks_qam = isinstance(keys.get("frame"), Mapping) and "qam" not in keys["frame"]
        if own and isinstance(table := keys.get(name), Mapping):
            keys[name] = own | dict(table)
        elif own and table is None and (name == "channel" or (name == "transport" and lacks_qam)):
            keys[name] = own
    return keys


def check_sweep(sweep: Sweep) -> None:
    """Refuse keys that cannot be swept, and values that are listed twice."""
    for key, values in sweep.items():
        if key.startswith(("snr_db", "ebn0_db", "sweep")) or key.endswith(".name"):
            raise StudyError("cannot be swept; name a key within a table, such as code.rate", f"sweep.{key}")
        if key.startswith("receiver") and not receiver_option(key):
            problem = "cannot be swept; list the receivers in the study, or name a key such as receiver.kind"
            raise StudyError(problem, f"sweep.{key}")
        if key == "transport" and any(value is None for value in values):
            raise StudyError("must list tables: without one, the throughput has another unit", "sweep.transport")
        if len(set(map(as_cell, values))) < len(values):
            raise StudyError("must list its values each once", f"sweep.{key}")


def count(sweep: Sweep) -> int:
    """Count the combinations of a sweep."""
    return math.prod(map(len, sweep.values()))


def are_numbers(values: Iterable[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _ends_and_middle(values: tuple[Any, ...]) -> tuple[list[int], list[int]]:
    """Return the indices of the extreme values, and of some between them. Texts and tables all count as extremes."""
    if not are_numbers(values) or len(values) < 3:
        return list(range(len(values))), []
    least, *middle, greatest = sorted(range(len(values)), key=values.__getitem__)
    return [least, greatest], middle[:: math.ceil(len(middle) / _QUICK_NUMBERS)]


def combinations(sweep: Sweep, *, quick: bool) -> list[dict[str, Any]]:
    """List the combinations of a sweep's values. With `quick`, a large sweep gives only those on its edges.

    Limits are passed first on the edges, where one key takes each value and the other numbers take their extremes.
    """
    chosen: Iterable[tuple[int, ...]] = itertools.product(*(range(len(values)) for values in sweep.values()))
    if quick and count(sweep) > QUICK_COMBINATIONS:
        ends, middles = zip(*map(_ends_and_middle, sweep.values()), strict=True)
        edges = [itertools.product(*ends[:axis], middle, *ends[axis + 1 :]) for axis, middle in enumerate(middles)]
        chosen = sorted(itertools.chain(itertools.product(*ends), *edges))
    return [{key: sweep[key][index] for key, index in zip(sweep, indices, strict=True)} for indices in chosen]
