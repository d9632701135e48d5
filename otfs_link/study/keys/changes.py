"""Changes to a study by dotted keys, as `Study.vary` and sweeps give them."""

import itertools
import re
import reprlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel

from otfs_link.base.settings import Settings, folded, suggestion
from otfs_link.errors import StudyError
from otfs_link.phy.channel.antennas import Correlation
from otfs_link.phy.receivers import KINDS
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.waveform.base import Waveform
from otfs_link.phy.waveform.kinds import as_waveform

RATE_KEYS = ("mcs", "rate", "bits_per_sample")
_KEY = re.compile(r"\w+(?:\[\d{1,9}\]|\.\w+){0,20}")
_RECEIVER_KEY = re.compile(r"receiver(?:\[(\d+)\])?\.(.+)")

Steps = tuple[str | int, ...]


class Variant(NamedTuple):
    """A changed study, and which receivers took which changes."""

    study: Any
    taken: list[frozenset[str]]
    """For each receiver, the changed keys that bear on it."""
    refused: dict[str, StudyError]
    """The keys whose values no receiver took, and why."""


def _steps(key: str) -> Steps:
    """Split a dotted key into names and indices.

    >>> _steps("channel.paths[1].gain")
    ('channel', 'paths', 1, 'gain')
    """
    return tuple(name or int(index) for index, name in re.findall(r"\[(\d+)\]|(\w+)", key))


def receiver_option(key: str) -> str:
    """The dotted key as a receiver sees it, or "" for a key that all receivers share."""
    return match[2] if (match := _RECEIVER_KEY.fullmatch(key)) else ""


def _spelled_out(table: Any, step: str | int, value: Any) -> Any:
    """Expand a bare name or number into the table that it stands for."""
    if step == "waveform" and isinstance(table, Receiver):
        try:
            return as_waveform(value)
        except StudyError as error:
            raise error.within("waveform") from None
    if step == "correlation" and hasattr(table, "correlations") and isinstance(value, int | float):
        return dict.fromkeys(Correlation.model_fields, value)
    return value


def value_at(table: Any, key: str) -> Any:
    """What a study or a receiver holds under a dotted key, or None."""
    for step in _steps(key):
        if isinstance(table, str) and step == "kind":  # a waveform's bare name
            break
        table = table[step] if isinstance(step, int) else getattr(table, step, None)
        if table is None:
            break
    return table


def _as_other_kind(table: Receiver | Waveform, kind: Any) -> Any:
    """Change a table's kind, and keep the options that both kinds have. A default name follows the kind."""
    if isinstance(table, Waveform):
        other: type[Settings] = type(as_waveform({"kind": kind}))
    elif (other := KINDS.get(folded(str(kind)), Receiver)) is Receiver:
        raise StudyError(f"unknown kind {reprlib.repr(kind)}; {suggestion(str(kind), KINDS)}", "kind")
    keys = {key: getattr(table, key) for key in table.model_fields_set if key in other.model_fields}
    if keys.get("name") == (table.kind or type(table).__name__):
        del keys["name"]
    return other(**keys)


def _entries(table: Any, steps: set[str | int]) -> dict[Any, Any]:
    """The keys of a table or the items of a list, in which these steps are to be changed."""
    if isinstance(table, Sequence) and not isinstance(table, str):
        if not steps <= set(range(len(table))):
            raise StudyError(f"is a list; name its items as [0] to [{len(table) - 1}]" if table else "is an empty list")
        return dict(enumerate(table))
    if any(isinstance(step, int) for step in steps):
        raise StudyError("is not a list")
    if not isinstance(table, BaseModel):
        if table is not None and not isinstance(table, Mapping):
            raise StudyError("is not a table, and has no keys within it")
        return dict(table or {})
    known = type(table).model_fields
    if unknown := sorted(map(str, steps - known.keys())):
        hint = suggestion(unknown[0], known) if known else f"{getattr(table, 'label', 'it')} has no options"
        raise StudyError(f"unknown key; {hint}", unknown[0])
    return {key: getattr(table, key) for key in table.model_fields_set}


def _changed_entries(table: Any, changes: dict[Steps, Any]) -> dict[Any, Any]:
    """Apply changes to a table's entries: whole values first, then keys within them. None restores a default."""
    entries = _entries(table, {steps[0] for steps in changes})
    within: dict[str | int, dict[Steps, Any]] = defaultdict(dict)
    for steps, value in changes.items():
        if len(steps) > 1:
            within[steps[0]][steps[1:]] = value
        else:
            entries[steps[0]] = value
    is_model = isinstance(table, BaseModel)
    for step, inner in within.items():
        value = entries.get(step, getattr(table, str(step)) if is_model else None)
        entries[step] = _changed(_spelled_out(table, step, value), inner, step)
    return {key: value for key, value in entries.items() if value is not None or not is_model}


def _changed(table: Any, changes: dict[Steps, Any], name: str | int) -> Any:
    """Return a changed copy of a table. Plain dictionaries and lists are checked by the table that holds them."""
    try:
        if ("kind",) in changes and isinstance(table, Receiver | Waveform) and "kind" not in type(table).model_fields:
            changes = dict(changes)
            table = _as_other_kind(table, changes.pop(("kind",)))
        entries = _changed_entries(table, changes)
        if isinstance(table, Receiver) and table.name == entries.get("name") == as_waveform(table.waveform).label:
            waveform = type(table)(**entries).waveform  # A name that was only the waveform's follows it.
            entries["name"] = as_waveform(waveform).label
        if isinstance(table, Settings):
            return type(table)(**entries)
        return list(entries.values()) if isinstance(table, Sequence) else entries
    except StudyError as error:
        key = error.within(f"[{name}]" if isinstance(name, int) else name).key
        raise StudyError(error.problem, key.replace(".[", "[")) from None


def _offered(receivers: Sequence[Receiver], keys: list[str]) -> list[list[str]]:
    """For each receiver, the keys that name it and one of its options. Another kind may bring other options."""
    offered: list[list[str]] = [[] for _ in receivers]
    any_option = "kind" in map(receiver_option, keys)
    for key in keys:
        place = _steps(key)[1]
        option = str(_steps(receiver_option(key))[0])
        named = [index for index in range(len(receivers)) if place in (index, option)]
        if not named:
            raise StudyError(f"no receiver matches; the study has {len(receivers)}, counted from 0", key)
        if not (chosen := [i for i in named if any_option or "[" in key or option in type(receivers[i]).model_fields]):
            options = sorted({name for receiver in receivers for name in type(receiver).model_fields})
            raise StudyError(f"no receiver matches; {suggestion(option, options)}", key)
        for index in chosen:
            offered[index].append(key)
    return offered


def _subsets(keys: list[str]) -> Iterator[frozenset[str]]:
    """Yield every subset of the keys, the largest first."""
    for size in range(len(keys), -1, -1):
        yield from map(frozenset, itertools.combinations(keys, size))


def _with_receivers(study: Any, tables: dict[str, Any], changes: dict[str, Any]) -> Variant:
    """Give each receiver the largest subset of the changes that it can run with. Some options need each other."""
    offered = _offered(study.receiver, list(changes))
    attempts = [_subsets(keys) for keys in offered]
    taken = [next(own) for own in attempts]
    errors: dict[tuple[int, frozenset[str]], StudyError] = {}
    while True:
        try:
            receivers = list(study.receiver)
            for index, keys in enumerate(offered):
                if own := {_steps(receiver_option(key)): changes[key] for key in keys if key in taken[index]}:
                    receivers[index] = _changed(receivers[index], own, f"receiver[{index}]")
            variant = type(study)(**tables | {"receiver": receivers})
            break
        except StudyError as error:
            if not (blamed := re.match(r"receiver\[(\d+)\](?!\.name$)", error.key)):
                raise
            index = int(blamed[1])
            errors[index, taken[index]] = error
            if not taken[index]:
                raise errors[index, frozenset(offered[index])] from None
            taken[index] = next(attempts[index])
    refused = {}
    for key in changes:
        if not any(key in own for own in taken):
            causes = [errors[index, taken[index] | {key}] for index, keys in enumerate(offered) if key in keys]
            # The receiver that came closest to taking the value says the most.
            refused[key] = min(causes, key=lambda each: ("unknown key" in each.problem, "no options" in each.problem))
    return Variant(variant, taken, refused)


def varied(study: Any, changes: Mapping[str, Any]) -> Variant:
    """Apply changes to a study, and check the result."""
    for key in changes:
        if not _KEY.fullmatch(key) or (key.startswith("receiver[") and not receiver_option(key)):
            raise StudyError("is not a key such as seed, frame.qam or receiver[0].iterations", key)
    own = {key: value for key, value in changes.items() if receiver_option(key)}
    shared = {key: value for key, value in changes.items() if key not in own}
    if own and "receiver" in shared:
        raise StudyError("change either the whole table or keys within it, not both", "receiver")
    axes = {"snr_db", "ebn0_db"} - {key for key, value in shared.items() if value is not None}
    cleared = dict.fromkeys(axes) if len(axes) == 1 else {}
    tables = _changed_entries(study, {_steps(key): value for key, value in (shared | cleared).items()})
    if own:
        variant = _with_receivers(study, tables, own)
        return variant._replace(taken=[keys.union(shared) for keys in variant.taken])
    changed = type(study)(**tables)
    return Variant(changed, [frozenset(shared)] * len(changed.receiver), {})
