"""A study's keys as plain values, and as a study file writes them."""

import json
import math
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from otfs_link.base.settings import Settings


def _has_tables(value: Any) -> bool:
    return isinstance(value, Settings) or (isinstance(value, tuple) and any(map(_has_tables, value)))


def _given_table(table: Settings) -> dict[str, Any]:
    """Convert a table's given keys to JSON. Its kind comes first, or the name of a user's class."""
    cls = type(table)
    keys = {name: each for name, each in table if name in table.model_fields_set and each is not None}
    kind = {"kind": cls.kind} if hasattr(cls, "kind") and "kind" not in keys else {}
    head = kind if cls.__module__.startswith("otfs_link.") else {"class": cls.__name__}
    simple = {name for name in keys if name != "sweep" and not _has_tables(keys[name])}
    dumped = table.model_dump(mode="json", include=simple)
    return head | {name: dumped[name] if name in dumped else given_keys(each) for name, each in keys.items()}


def given_keys(value: Any) -> Any:
    """Convert a study, a table or a value to JSON, with only the keys that were given."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Settings):
        return _given_table(value)
    if isinstance(value, Mapping):
        return {str(key): given_keys(each) for key, each in value.items()}
    if isinstance(value, tuple | list | range):
        return [given_keys(each) for each in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if value is None or isinstance(value, str | int | float):
        return value
    return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "__name__", None) or str(value)


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else json.dumps(key)


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{toml_key(key)} = {toml_value(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return "inf" if value == math.inf else json.dumps(value, ensure_ascii=False)


def as_cell(value: Any) -> str | int | float:
    """Return a swept value as the results hold it. A list or a table becomes text, which every kind of file can hold.

    >>> as_cell(0.5), as_cell({"kind": "afdm", "c1": 0.01})
    (0.5, '{ kind = "afdm", c1 = 0.01 }')
    """
    if (plain := given_keys(value)) is None:
        return "unset"
    return toml_value(plain) if isinstance(plain, dict | list) else plain
