"""The base of every table of a study: frozen, strict about keys, with errors that name them."""

import difflib
import reprlib
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from otfs_link.errors import StudyError
from otfs_link.limits import MAX_ITERATIONS

# Strict, so that `true` or "3" is not quietly read as a number.
Whole = Annotated[int, Field(strict=True)]
Real = Annotated[float, Field(strict=True)]
Iterations = Annotated[Whole, Field(ge=1, le=MAX_ITERATIONS)]


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1) or [k for k in known if k.startswith(word)]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


class Settings(BaseModel):
    """A validator raises `StudyError(problem, key)` with the key as seen from its own table."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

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
    def _accept_numpy(cls, keys: Any) -> Any:
        return {key: _plain(value) for key, value in keys.items()} if isinstance(keys, dict) else keys

    def _meaning(self) -> dict[str, Any]:
        """The keys that decide results, as JSON. Defaults are left out, so a later release may add keys."""
        return self.model_dump(mode="json", exclude_defaults=True)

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
        elif first["type"] == "model_type":
            problem = f"must be a table of keys, not {reprlib.repr(first['input'])}"
        else:
            problem = f"{first['msg'].replace('Input should', 'must')}, not {reprlib.repr(first['input'])}"
        return StudyError(problem, key.strip("."))
