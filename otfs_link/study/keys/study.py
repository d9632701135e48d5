"""A study: what to simulate, and when to stop."""

import itertools
import math
import os
import reprlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, InstanceOf, PrivateAttr, model_validator

from otfs_link.channel.checks import check_channel
from otfs_link.channel.draws import check_antennas
from otfs_link.channel.model import ChannelModel
from otfs_link.channel.settings import Channel
from otfs_link.errors import StudyError, StudyWarning, collected_warnings
from otfs_link.limits import MAX_POINTS
from otfs_link.link.receiver import Receiver
from otfs_link.link.scenario import Scenario
from otfs_link.link.settings import AnyReceiver, Tables
from otfs_link.settings import Whole
from otfs_link.study.keys.changes import sweep_lists, value_at, varied, with_swept_mcs
from otfs_link.study.keys.snr import snr_points
from otfs_link.study.keys.stop import Sampling, Stop
from otfs_link.study.keys.study_file import read_study_file

_MOST_WARNINGS = 20


def _as_channel(given: Any) -> Any:
    if isinstance(given, Mapping):
        return Channel(**given)
    if not isinstance(given, ChannelModel):
        raise ValueError(f"must be a table of keys or a ChannelModel, not {reprlib.repr(given)}")
    return given


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, Mapping | Receiver) else given


SnrPoints = Annotated[tuple[float, ...] | None, BeforeValidator(snr_points)]


class Study(Tables):
    """Takes the keys of a study file, with dictionaries for its tables. A study that exists can run."""

    seed: Whole = Field(default=1, ge=0, lt=2**64)
    snr_db: SnrPoints = None
    ebn0_db: SnrPoints = None
    channel: Annotated[InstanceOf[ChannelModel], BeforeValidator(_as_channel)]
    stop: Stop = Field(default_factory=Stop)
    sampling: Sampling = Field(default_factory=Sampling)
    receiver: Annotated[tuple[AnyReceiver, ...], BeforeValidator(_as_list), Field(min_length=1)]
    sweep: Annotated[dict[str, tuple[Any, ...]], BeforeValidator(sweep_lists)] = Field(default_factory=dict)
    _warnings: tuple[str, ...] = PrivateAttr(default=())
    """Those that building the study gave. They are kept with its results."""

    def __init__(self, /, **keys: Any) -> None:
        with collected_warnings() as doubts:
            super().__init__(**with_swept_mcs(keys))
        if len(doubts) > _MOST_WARNINGS:
            doubts[_MOST_WARNINGS:] = [f"there are {len(doubts) - _MOST_WARNINGS} more warnings, in the sweep"]
        self._warn(*doubts)

    def _warn(self, *doubts: str) -> None:
        self._warnings += doubts
        for doubt in doubts:
            warnings.warn(doubt, StudyWarning, stacklevel=3)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        keys, doubt = read_study_file(Path(path))
        try:
            study = cls(**keys)
        except StudyError as error:
            if not doubt or ("\\x" not in ascii(str(error)) and str(error).isascii()):
                raise
            raise StudyError(f"{error.problem}; {doubt}, so save it as UTF-8", error.key) from None
        if doubt:
            study._warn(f"{doubt}; if a name looks wrong, save it as UTF-8")
        return study

    def vary(self, changes: Mapping[str, Any]) -> "Study":
        """A copy with keys changed: `seed`, `frame.qam`, `receiver.relaxation`, `receiver[0].iterations`."""
        return varied(self, changes)

    def _variants(self) -> Iterator[tuple[dict[str, Any], "Study"]]:
        """Each combination of the swept values, and the study that it makes."""
        for values in itertools.product(*self.sweep.values()):
            swept = dict(zip(self.sweep, values, strict=True))
            try:
                with collected_warnings():
                    variant = self.vary({"sweep": None} | swept) if swept else self
            except StudyError as error:
                raise StudyError(f"{error.problem} (in the sweep, at {reprlib.repr(swept)})", error.key) from None
            yield swept, variant

    def _scenario(self) -> Scenario:
        return Scenario(self, self.channel, self.seed)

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
            self._check_variants()
            return self
        check_channel(self.channel, self.frame.grid, self.snr_db or self.ebn0_db or ())
        check_antennas(self.channel, self.frame.grid, self.antennas)
        if self.sampling.method == "importance" and not self.channel.fades:
            raise StudyError("importance sampling tilts the fading, and this channel has none", "sampling.method")
        self._scenario().check(self.receiver)
        return self

    def _check_variants(self) -> None:
        """Also spells each swept text as its table does: "EVA" as "eva", and "1/2" as 0.5."""
        spellings: dict[tuple[str, Any], Any] = {}
        for swept, variant in self._variants():
            for doubt in variant._warnings:
                warnings.warn(doubt, StudyWarning, stacklevel=2)
            for key, value in swept.items():
                if isinstance(value, str) and isinstance(meant := value_at(variant, key), str | float):
                    spellings[key, value] = meant
        for key, values in self.sweep.items():
            self.sweep[key] = tuple(spellings.get((key, value), value) for value in values)
        self._check_sweep()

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
