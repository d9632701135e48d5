"""A study: what to simulate, and when to stop."""

import itertools
import math
import os
import re
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, InstanceOf, model_validator

from otfs_link.channel.model import ChannelModel
from otfs_link.channel.settings import Channel
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_POINTS
from otfs_link.link.link import Link
from otfs_link.link.receiver import Receiver
from otfs_link.link.receivers import KINDS
from otfs_link.link.settings import Code, Frame
from otfs_link.settings import Settings, Whole, suggestion
from otfs_link.study.snr import snr_points
from otfs_link.study.stop import Sampling, Stop
from otfs_link.study.study_file import read_study_file

_KEY = re.compile(r"(\w+)(?:\[(\d{1,9})\])?(?:\.(\w+))?")


def _as_channel(given: Any) -> Any:
    if isinstance(given, Mapping):
        return Channel(**given)
    if not isinstance(given, ChannelModel):
        raise ValueError(f"must be a table of keys or a ChannelModel, not {reprlib.repr(given)}")
    return given


def _as_receiver(given: Any) -> Any:
    if isinstance(given, Receiver):
        return given
    if not isinstance(given, Mapping):
        raise ValueError(f"must be a table of keys or a Receiver, not {reprlib.repr(given)}")
    options = dict(given)
    if (kind := options.pop("kind", None)) is None:
        raise StudyError(f"this key is required; choose from {', '.join(KINDS)}", "kind")
    if not isinstance(kind, str) or kind not in KINDS:
        raise StudyError(f"unknown kind {reprlib.repr(kind)}; {suggestion(str(kind), KINDS)}", "kind")
    return KINDS[kind](**options)


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, Mapping | Receiver) else given


def _dotted(sweep: Any) -> Any:
    """TOML reads an unquoted `code.rate = [...]` as a table within a table."""
    if not isinstance(sweep, Mapping):
        return sweep
    flat: dict[Any, Any] = {}
    for key, values in sweep.items():
        flat |= (
            {f"{key}.{inner}": each for inner, each in values.items()} if isinstance(values, Mapping) else {key: values}
        )
    for key, values in flat.items():
        values = np.array(values, object).tolist() if isinstance(values, Sequence | np.ndarray) else None
        if not isinstance(values, list) or not values:
            raise StudyError("must be a list of one or more values", str(key))
        flat[key] = tuple(value.item() if isinstance(value, np.generic) else value for value in values)
    return flat


def _changed(table: Settings | None, changes: dict[str, Any]) -> Any:
    """The table with some keys changed. A key set to None returns to its default."""
    keys = {} if table is None else {key: getattr(table, key) for key in table.model_fields_set}
    keys = {key: value for key, value in (keys | changes).items() if value is not None}
    return keys if table is None else type(table)(**keys)


def applies_to(key: str, index: int, receiver: Receiver) -> bool:
    """Whether a dotted key bears on a receiver: `receiver.x` does on all that have the option x."""
    match = _KEY.fullmatch(key)
    if match is None or match[1] != "receiver" or match[3] is None:
        return True
    return match[3] in type(receiver).model_fields if match[2] is None else int(match[2]) == index


SnrPoints = Annotated[tuple[float, ...] | None, BeforeValidator(snr_points)]
AnyReceiver = Annotated[InstanceOf[Receiver], BeforeValidator(_as_receiver)]


class Study(Settings):
    """Takes the keys of a study file, with dictionaries for its tables. A study that exists can run."""

    seed: Whole = Field(default=1, ge=0, lt=2**64)
    snr_db: SnrPoints = None
    ebn0_db: SnrPoints = None
    frame: Frame
    channel: Annotated[InstanceOf[ChannelModel], BeforeValidator(_as_channel)]
    code: Code | None = None
    stop: Stop = Field(default_factory=Stop)
    sampling: Sampling = Field(default_factory=Sampling)
    receiver: Annotated[tuple[AnyReceiver, ...], BeforeValidator(_as_list), Field(min_length=1)]
    sweep: Annotated[dict[str, tuple[Any, ...]], BeforeValidator(_dotted)] = Field(default_factory=dict)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        return cls(**read_study_file(Path(path)))

    def vary(self, changes: Mapping[str, Any]) -> "Study":
        """A copy with keys changed: `seed`, `frame.qam`, `receiver.relaxation`, `receiver[0].iterations`."""
        top: dict[str, Any] = {}
        inner: dict[str, dict[str, Any]] = {}
        for key, value in changes.items():
            if (match := _KEY.fullmatch(key)) is None or (match[2] and (match[1] != "receiver" or not match[3])):
                raise StudyError("is not a key such as seed, frame.qam or receiver[0].iterations", key)
            if match[3] is None:
                top[key] = value
            elif match[1] != "receiver":
                inner.setdefault(match[1], {})[match[3]] = value
            else:
                for index in self._receivers_with(key, match[3]):
                    inner.setdefault(f"receiver[{index}]", {})[match[3]] = value
        if len(axes := {"snr_db", "ebn0_db"} - {key for key, value in top.items() if value is not None}) == 1:
            top[axes.pop()] = None
        if not inner:
            return _changed(self, top)
        if clash := sorted({name.partition("[")[0] for name in inner} & set(top)):
            raise StudyError("change either the whole table or keys within it, not both", clash[0])
        receivers = list(self.receiver)
        for name, keys in inner.items():
            try:
                if name.startswith("receiver["):
                    receivers[int(name[9:-1])] = _changed(receivers[int(name[9:-1])], keys)
                    top["receiver"] = receivers
                else:
                    table = getattr(self, name) if name in Study.model_fields else None
                    top[name] = _changed(table if isinstance(table, Settings) else None, keys)
            except StudyError as error:
                raise StudyError(error.problem, f"{name}.{error.key}".strip(".")) from None
        return _changed(self, top)

    def _receivers_with(self, key: str, option: str) -> list[int]:
        found = [index for index, receiver in enumerate(self.receiver) if applies_to(key, index, receiver)]
        if not found:
            options = sorted({name for receiver in self.receiver for name in type(receiver).model_fields})
            raise StudyError(f"no receiver matches; {suggestion(option, options)}", key)
        return found

    def _variants(self) -> Iterator[tuple[dict[str, Any], "Study"]]:
        """Each combination of the swept values, and the study that it makes."""
        for values in itertools.product(*self.sweep.values()):
            swept = dict(zip(self.sweep, values, strict=True))
            try:
                yield swept, self.vary({"sweep": None} | swept) if swept else self
            except StudyError as error:
                raise StudyError(f"{error.problem} (in the sweep, at {reprlib.repr(swept)})", error.key) from None

    def _link(self) -> Link:
        return Link(self.frame, self.channel, self.code, self.seed)

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if (self.snr_db is None) == (self.ebn0_db is None):
            raise StudyError("give either snr_db or ebn0_db", "snr_db")
        self._check_sweep()
        names = [receiver.name for receiver in self.receiver]
        for index, name in enumerate(names):
            if name in names[:index]:
                raise StudyError(f"two receivers are named {name!r}; give each its own", f"receiver[{index}].name")
        if self.sweep:
            list(self._variants())
            return self
        try:
            self.channel.check(self.frame.grid)
        except StudyError as error:
            raise StudyError(error.problem, f"channel.{error.key}".strip(".")) from None
        if self.sampling.method == "importance" and not self.channel.fades:
            raise StudyError("importance sampling tilts the fading, and this channel has none", "sampling.method")
        link = self._link()
        for index, receiver in enumerate(self.receiver):
            link.check(receiver, f"receiver[{index}]")
        return self

    def _check_sweep(self) -> None:
        for key, values in self.sweep.items():
            if (
                key.startswith(("snr_db", "ebn0_db", "sweep"))
                or key.endswith(".name")
                or ("." not in key and key != "seed")
            ):
                raise StudyError("cannot be swept; name a key within a table, such as code.rate", f"sweep.{key}")
            if not all(isinstance(value, str | int | float) for value in values) or len(set(values)) < len(values):
                raise StudyError("must list numbers or texts, each once", f"sweep.{key}")
        points = len(self.snr_db or self.ebn0_db or ()) * len(self.receiver) * math.prod(map(len, self.sweep.values()))
        if points > MAX_POINTS:
            raise StudyError(
                f"the study has {points} points, past the limit of {MAX_POINTS}", "sweep" if self.sweep else "receiver"
            )
