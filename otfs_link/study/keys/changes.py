"""Changes to a study by dotted keys, as `Study.vary` and sweeps give them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otfs_link.errors import StudyError
from otfs_link.link.receiver import Receiver
from otfs_link.settings import Settings, suggestion

RATE_KEYS = ("mcs", "rate", "bits_per_sample")
_KEY = re.compile(r"(\w+)(?:\[(\d{1,9})\])?(?:\.(\w+))?")


def sweep_lists(sweep: Any) -> Any:
    """Each dotted key with its values. TOML reads an unquoted `code.rate = [...]` as a table within a table."""
    if not isinstance(sweep, Mapping):
        return sweep
    flat: dict[Any, Any] = {}
    for key, values in sweep.items():
        flat |= (
            {f"{key}.{inner}": each for inner, each in values.items()} if isinstance(values, Mapping) else {key: values}
        )
    for key, values in flat.items():
        if isinstance(values, str) or not isinstance(values, Sequence | np.ndarray) or not len(values):
            raise StudyError("must be a list of one or more values", str(key))
        flat[key] = tuple(value.item() if isinstance(value, np.generic) else value for value in values)
    return flat


def with_swept_mcs(keys: dict[str, Any]) -> dict[str, Any]:
    """A `[transport]` table may leave what sets its rate to the sweep. It takes the first value."""
    table, sweep = keys.get("transport"), keys.get("sweep")
    if not isinstance(table, Mapping) or not isinstance(sweep, Mapping):
        return keys
    try:
        lists = sweep_lists(sweep)
    except StudyError as error:
        raise error.within("sweep") from None
    firsts = {name: lists[f"transport.{name}"][0] for name in RATE_KEYS if f"transport.{name}" in lists}
    return keys | {"transport": firsts | dict(table)}


def value_at(study: Any, key: str) -> Any:
    """What a study holds under a dotted key, or None."""
    name, _, option = key.partition(".")
    tables = [getattr(study, name, None)]
    if name.startswith("receiver"):
        tables = [receiver for index, receiver in enumerate(study.receiver) if applies_to(key, index, receiver)]
    return getattr(tables[0], option, None) if option and tables else None


def applies_to(key: str, index: int, receiver: Receiver) -> bool:
    """Whether a dotted key bears on a receiver: `receiver.x` does on all that have the option x."""
    match = _KEY.fullmatch(key)
    if match is None or match[1] != "receiver" or match[3] is None:
        return True
    return match[3] in type(receiver).model_fields if match[2] is None else int(match[2]) == index


def _changed(table: Any, changes: dict[str, Any], name: str = "") -> Any:
    """The table with some keys changed. A key set to None returns to its default."""
    if not isinstance(table, Settings):
        return changes
    keys = {key: getattr(table, key) for key in table.model_fields_set} | changes
    known = type(table).model_fields
    try:
        return type(table)(**{key: value for key, value in keys.items() if value is not None or key not in known})
    except StudyError as error:
        raise error.within(name) from None


def _changed_receivers(receivers: Sequence[Receiver], changes: dict[str, Any]) -> list[Receiver]:
    own: list[dict[str, Any]] = [{} for _ in receivers]
    for key, value in changes.items():
        option = key.partition(".")[2]
        if not (chosen := [index for index, receiver in enumerate(receivers) if applies_to(key, index, receiver)]):
            options = sorted({name for receiver in receivers for name in type(receiver).model_fields})
            hint = f"the study has {len(receivers)}, counted from 0" if "[" in key else suggestion(option, options)
            raise StudyError(f"no receiver matches; {hint}", key)
        for index in chosen:
            own[index][option] = value
    return [_changed(receiver, own[index], f"receiver[{index}]") for index, receiver in enumerate(receivers)]


def varied(study: Any, changes: Mapping[str, Any]) -> Any:
    whole: dict[str, Any] = {}
    within: dict[str, dict[str, Any]] = {}
    for key, value in changes.items():
        if (match := _KEY.fullmatch(key)) is None or (match[2] and (match[1] != "receiver" or not match[3])):
            raise StudyError("is not a key such as seed, frame.qam or receiver[0].iterations", key)
        if match[3] is None:
            whole[key] = value
        else:
            within.setdefault(match[1], {})[key if match[1] == "receiver" else match[3]] = value
    if len(axes := {"snr_db", "ebn0_db"} - {key for key, value in whole.items() if value is not None}) == 1:
        whole[axes.pop()] = None
    for name, keys in within.items():
        if name in whole:
            raise StudyError("change either the whole table or keys within it, not both", name)
        if name == "receiver":
            whole[name] = _changed_receivers(study.receiver, keys)
        else:
            whole[name] = _changed(getattr(study, name, None), keys, name)
    return _changed(study, whole)
