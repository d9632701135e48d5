"""Changes to a study by dotted keys, as `Study.vary` and sweeps give them."""

import functools
import itertools
import re
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel

from otfs_link.base.settings import Settings, folded, suggestion
from otfs_link.errors import StudyError
from otfs_link.link.channel.antennas import Correlation
from otfs_link.phy.receivers import KINDS
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.waveform.base import Waveform
from otfs_link.phy.waveform.kinds import as_waveform

RATE_KEYS = ("mcs", "rate", "bits_per_sample")
_AXES = ("snr_db", "ebn0_db")
_KEY = re.compile(r"\w+(?:\[\d{1,9}\]|\.\w+){0,20}")
_RECEIVER_KEY = re.compile(r"receiver(?:\[(\d+)\])?\.(.+)")

KeyPath = tuple[str | int, ...]


class Variant(NamedTuple):
    """A changed study, and which receivers took which changes."""

    study: Any
    ignored: dict[int, set[str]]
    """By a receiver's index, the changed keys that leave that receiver as it is."""
    refused: dict[str, StudyError]
    """The keys whose values no receiver took, each with the reason."""


@functools.lru_cache(maxsize=256)  # A sweep splits the same few keys for each combination.
def _steps(key: str) -> KeyPath:
    """Split a dotted key into names and indices.

    >>> _steps("channel.paths[1].gain")
    ('channel', 'paths', 1, 'gain')
    """
    return tuple(name or int(index) for index, name in re.findall(r"\[(\d+)\]|(\w+)", key))


def receiver_option(key: str) -> str:
    """Return the dotted key as a receiver sees it, or "" for a key that all receivers share."""
    return match[2] if (match := _RECEIVER_KEY.fullmatch(key)) else ""


def _as_table(owner: Any, step: str | int, value: Any) -> Any:
    """Expand a waveform's bare name, or one correlation for both arrays, into the table that it stands for."""
    if step == "waveform" and isinstance(owner, Receiver):
        return as_waveform(value)
    if step == "correlation" and isinstance(value, int | float) and hasattr(owner, "correlations"):
        return dict.fromkeys(Correlation.model_fields, value)
    return value


def value_at(table: Any, key: str) -> Any:
    """Return what a study or a receiver holds under a dotted key, or None."""
    for step in _steps(key):
        if isinstance(table, str) and step == "kind":  # A waveform's bare name is its kind.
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
    """Return a table's given keys or a list's items, once it is clear that these steps can name some of them."""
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


def _changed_entries(table: Any, changes: dict[KeyPath, Any]) -> dict[Any, Any]:
    """Apply changes to a table's entries: whole values first, then keys within them. None restores a default."""
    entries = _entries(table, {steps[0] for steps in changes})
    entries |= {steps[0]: value for steps, value in changes.items() if len(steps) == 1}
    is_model = isinstance(table, BaseModel)
    for step in dict.fromkeys(steps[0] for steps in changes if len(steps) > 1):
        inner = {steps[1:]: value for steps, value in changes.items() if steps[0] == step and len(steps) > 1}
        current = entries.get(step, getattr(table, str(step)) if is_model else None)
        try:
            entries[step] = _changed(_as_table(table, step, current), inner)
        except StudyError as error:
            key = error.within(f"[{step}]" if isinstance(step, int) else step).key
            raise StudyError(error.problem, key.replace(".[", "[")) from None
    return {key: value for key, value in entries.items() if value is not None or not is_model}


def _changed(table: Any, changes: dict[KeyPath, Any]) -> Any:
    """Return a changed copy of a table. Plain dictionaries and lists are checked by the table that holds them."""
    if ("kind",) in changes and isinstance(table, Receiver | Waveform) and "kind" not in type(table).model_fields:
        table = _as_other_kind(table, changes.pop(("kind",)))
    entries = _changed_entries(table, changes)
    if isinstance(table, Receiver) and table.name == entries.get("name") == as_waveform(table.waveform).label:
        entries["name"] = as_waveform(type(table)(**entries).waveform).label  # The name follows the waveform.
    if isinstance(table, Settings):
        return type(table)(**entries)
    return list(entries.values()) if isinstance(table, Sequence) else entries


def _attempts(receiver: Receiver, index: int, keys: list[str]) -> Iterator[tuple[str, ...]]:
    """Yield the sets of keys to try on a receiver, the largest first, since some options need each other.

    The keys are those with its index and those that name one of its options. Another kind may bring any option.
    """
    known = {index, *type(receiver).model_fields}
    if "kind" in map(receiver_option, keys):
        known |= {_steps(key)[1] for key in keys if key.startswith("receiver.")}
    offered = [key for key in keys if _steps(key)[1] in known]
    for size in range(len(offered), -1, -1):
        yield from itertools.combinations(offered, size)


def _refusal(key: str, receivers: Sequence[Receiver], causes: list[StudyError]) -> StudyError:
    """Explain why no receiver took a key's value. The receiver that came closest to taking it says the most."""
    if causes:
        return min(causes, key=lambda cause: ("unknown key" in cause.problem, "no options" in cause.problem))
    if isinstance(option := _steps(key)[1], int):
        return StudyError(f"no receiver matches; the study has {len(receivers)}, counted from 0", key)
    options = sorted({name for receiver in receivers for name in type(receiver).model_fields})
    return StudyError(f"no receiver matches; {suggestion(option, options)}", key)


def _with_receivers(study: Any, tables: dict[str, Any], changes: dict[str, Any]) -> Variant:
    """Build the study, and each time that an error names a receiver, go on to that receiver's next attempt."""
    options = {key: _steps(receiver_option(key)) for key in changes}
    attempts = [_attempts(receiver, index, list(changes)) for index, receiver in enumerate(study.receiver)]
    taken = [next(own) for own in attempts]
    failures: list[tuple[int, set[str], StudyError]] = []
    while True:
        indexed: dict[KeyPath, Any] = {
            ("receiver", index, *options[key]): changes[key] for index, keys in enumerate(taken) for key in keys
        }
        try:
            changed = type(study)(**tables | {"receiver": _changed_entries(study, indexed)["receiver"]})
            break
        except StudyError as error:
            if not (blamed := re.match(r"receiver\[(\d+)\](?!\.name$)", error.key)):
                raise
            index = int(blamed[1])
            failures.append((index, set(taken[index]), error))
            if not taken[index]:  # It cannot even run as it is, so its first error is the one to report.
                raise next(first for other, _, first in failures if other == index) from None
            taken[index] = next(attempts[index])
    refused = {
        key: _refusal(key, study.receiver, [cause for index, keys, cause in failures if keys == {*taken[index], key}])
        for key in changes
        if not any(key in keys for keys in taken)
    }
    return Variant(changed, {index: changes.keys() - keys for index, keys in enumerate(taken)}, refused)


def varied(study: Any, changes: Mapping[str, Any]) -> Variant:
    """Apply changes to a study, and check the result. Each receiver takes as many of its changes as it can."""
    for key in changes:
        if not _KEY.fullmatch(key) or (key.startswith("receiver[") and not receiver_option(key)):
            raise StudyError("is not a key such as seed, frame.qam or receiver[0].iterations", key)
    own = {key: value for key, value in changes.items() if receiver_option(key)}
    shared = {key: value for key, value in changes.items() if key not in own}
    if own and "receiver" in shared:
        raise StudyError("change either the whole table or keys within it, not both", "receiver")
    if any(shared.get(axis) is not None for axis in _AXES):
        shared = dict.fromkeys(_AXES) | shared  # SNRs on one axis replace those on the other.
    tables = _changed_entries(study, {_steps(key): value for key, value in shared.items()})
    return _with_receivers(study, tables, own) if own else Variant(type(study)(**tables), {}, {})
