"""The base class of a study's tables. They are frozen, refuse unknown keys, and name the key in each error."""

import difflib
import functools
import re
import reprlib
import unicodedata
from collections.abc import Iterable
from typing import Annotated, Any, Literal, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from otfs_link.base.checks import plain
from otfs_link.base.limits import MAX_ITERATIONS
from otfs_link.errors import StudyError

# Numbers are strict, so that `true` or "3" is not quietly read as a number.
Whole = Annotated[int, Field(strict=True)]
Real = Annotated[float, Field(strict=True)]
Iterations = Annotated[Whole, Field(ge=1, le=MAX_ITERATIONS)]

_FRACTION = re.compile(r"\s*(\d{1,9}(?:\.\d+)?)\s*/\s*([1-9]\d{0,8})\s*")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Suggest the closest known word, or list them all, for the end of an error message."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1) or [k for k in known if k.startswith(word)]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def folded(word: str) -> str:
    """Normalise what people type differently in a key or a choice: case, width, outer spaces, dashes and -ize."""
    word = unicodedata.normalize("NFKC", word).strip().lower()
    return re.sub("[\u2010-\u2015\u2212]", "-", word).replace("ize", "ise")


def _choices(annotation: Any) -> frozenset[Any]:
    """Collect the types and the literal values that a field takes."""
    if get_origin(annotation) is Literal:
        return frozenset(get_args(annotation))
    inner = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return frozenset().union(*map(_choices, inner)) if inner else frozenset([annotation])


@functools.lru_cache(maxsize=256)
def _field_choices(table: type[BaseModel]) -> dict[str, frozenset[Any]]:
    return {name: _choices(field.annotation) for name, field in table.model_fields.items()}


@functools.lru_cache(maxsize=256)
def _takes_numbers(choices: frozenset[Any]) -> bool:
    """Whether a field takes numbers but no tensors. A user's field may be meant to hold a tensor."""
    takes_tensors = any(each in (Any, object) or hasattr(each, "__array__") for each in choices)
    return not takes_tensors and any(each in (int, float, bool) or type(each) is int for each in choices)


def _coerced(value: Any, choices: frozenset[Any]) -> Any:
    """Read "EVA" as "eva", "1/2" as 0.5, and 1e6 as a whole number, where the field leaves no doubt."""
    if isinstance(value, np.generic | np.ndarray) or _takes_numbers(choices):
        value = plain(value)
    if isinstance(value, float) and int in choices and float not in choices and value.is_integer():
        return int(value)
    if not isinstance(value, str) or str in choices or value in choices:
        return value
    if float in choices and (fraction := _FRACTION.fullmatch(value)):
        return float(fraction[1]) / float(fraction[2])
    return next((each for each in choices if isinstance(each, str) and folded(each) == folded(value)), value)


class Settings(BaseModel):
    """A table of a study. Its validators raise `StudyError(problem, key)`, with the key relative to the table."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, ser_json_inf_nan="constants", defer_build=True
    )

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise self._explain(error) from None

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        # pydantic keeps the locals around a class statement, and they would travel to every worker.
        if cls.__pydantic_fields_complete__:
            cls.__pydantic_parent_namespace__ = None

    @model_validator(mode="before")
    @classmethod
    def _accept_spellings(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        choices = _field_choices(cls)
        if "normalize" in keys and "normalise" in choices.keys() - keys.keys():
            keys = {"normalise" if key == "normalize" else key: value for key, value in keys.items()}
        return {key: _coerced(value, choices.get(key, frozenset())) for key, value in keys.items()}

    def _meaning(self) -> dict[str, Any]:
        """Return all keys that decide results, as JSON. Defaults are among them, since a release may change one."""
        return self.model_dump(mode="json", exclude_none=True)

    @classmethod
    def _explain(cls, error: ValidationError) -> StudyError:
        # A mistyped key also shows as a missing one; the unknown key is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
        cause = first.get("ctx", {}).get("error")
        if isinstance(cause, StudyError):
            return cause.within(key)
        if cause is not None:
            problem = str(cause)
        elif first["type"] == "extra_forbidden":
            problem = f"unknown key; {suggestion(str(first['loc'][-1]), cls.model_fields)}"
        elif first["type"] == "missing":
            problem = "this key is required"
        else:
            rule = "must be a table of keys" if first["type"] == "model_type" else first["msg"]
            problem = f"{rule.replace('Input should', 'must')}, not {reprlib.repr(first['input'])}"
        return StudyError(problem, key.strip("."))
