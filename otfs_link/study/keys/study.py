"""A study: what to simulate, and when to stop."""

import os
import reprlib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, InstanceOf, PrivateAttr, model_validator

from otfs_link.base.limits import MAX_POINTS
from otfs_link.errors import StudyError, StudyWarning, collected_warnings, warn
from otfs_link.link.channel.checks.keys import warn_of_idle_carrier
from otfs_link.link.channel.checks.study import check_channel
from otfs_link.link.channel.model import ChannelModel
from otfs_link.link.channel.settings import Channel
from otfs_link.link.scenario import Scenario, as_receiver, sharpest_grid
from otfs_link.link.settings import AnyReceiver, Seed, Tables
from otfs_link.phy.receivers.base import Receiver
from otfs_link.study.keys.changes import receiver_option, value_at, varied
from otfs_link.study.keys.spelling import as_cell
from otfs_link.study.keys.stop import Sampling, Stop, snr_points
from otfs_link.study.keys.study_file import read_study_file
from otfs_link.study.keys.sweep import Sweep, check_sweep, combinations, count, sweep_lists, with_required_keys

_MOST_WARNINGS = 20

SnrPoints = Annotated[tuple[float, ...] | None, BeforeValidator(snr_points)]


def _as_channel(given: Any) -> Any:
    if isinstance(given, Mapping):
        return Channel(**given)
    if not isinstance(given, ChannelModel):
        raise ValueError(f"must be a table of keys or a ChannelModel, not {reprlib.repr(given)}")
    return given


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, Mapping | Receiver) else given


def _in_sweep(error: StudyError, values: dict[str, Any]) -> StudyError:
    return StudyError(f"{error.problem} (in the sweep, at {reprlib.repr(values)})", error.key)


class Study(Tables):
    """A study. It takes the keys of a study file, with dictionaries for tables, and refuses mistakes at once."""

    seed: Seed = 1
    snr_db: SnrPoints = None
    ebn0_db: SnrPoints = None
    channel: Annotated[InstanceOf[ChannelModel], BeforeValidator(_as_channel)]
    stop: Stop = Field(default_factory=Stop)
    sampling: Sampling = Field(default_factory=Sampling)
    receiver: Annotated[tuple[AnyReceiver, ...], BeforeValidator(_as_list), Field(min_length=1)]
    sweep: Annotated[Sweep, BeforeValidator(sweep_lists)] = Field(default_factory=dict)
    _warnings: tuple[str, ...] = PrivateAttr(default=())
    """The warnings that building the study gave. They are kept with its results."""

    def __init__(self, /, **keys: Any) -> None:
        with collected_warnings() as cautions:
            super().__init__(**with_required_keys(keys))
        if len(cautions) > _MOST_WARNINGS:
            cautions[_MOST_WARNINGS:] = [f"there are {len(cautions) - _MOST_WARNINGS} more warnings, in the sweep"]
        self._warn(*cautions)

    def _warn(self, *cautions: str) -> None:
        self._warnings += cautions
        for caution in cautions:
            warnings.warn(caution, StudyWarning, stacklevel=3)

    def _warn_too(self, cautions: Iterable[str]) -> None:
        """Add the warnings of combinations that building the study did not check."""
        for caution in cautions:
            if caution not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
                self._warn(caution)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study file."""
        return cls._of_file(*read_study_file(Path(path)))

    @classmethod
    def _of_file(cls, keys: dict[str, Any], caution: str) -> "Study":
        """Build a file's study. The `caution` about its encoding joins an error that shows unusual characters."""
        try:
            study = cls(**keys)
        except StudyError as error:
            if not caution or ("\\x" not in ascii(str(error)) and str(error).isascii()):
                raise
            raise StudyError(f"{error.problem}; {caution}, so save it as UTF-8", error.key) from None
        if caution:
            study._warn(f"{caution}; if a name looks wrong, save it as UTF-8")
        return study

    def vary(self, changes: Mapping[str, Any]) -> "Study":
        """Return a copy with keys changed: `seed`, `frame.qam`, `receiver.waveform.c1`, `receiver[0].iterations`.

        A receiver that cannot take a value stays as it is, as long as another takes it.
        """
        variant = varied(self, changes)
        for error in variant.refused.values():
            raise error
        return variant.study

    def _variants(self, *, quick: bool) -> Iterator[tuple["Study", list[dict[str, Any]]]]:
        """Yield the study of each combination, and for each of its receivers the swept values that bear on it.

        At the end, refuse any value that no receiver took in any combination.
        """
        refusals: dict[tuple[str, Any], StudyError | None] = {}
        for values in combinations(self.sweep, quick=quick):
            try:
                with collected_warnings():
                    study, ignored, refused = varied(self, {"sweep": None} | values) if values else (self, {}, {})
            except StudyError as error:
                raise _in_sweep(error, values) from None
            cells = {key: as_cell(value) for key, value in values.items()}
            refusals |= {(key, cell): None for key, cell in cells.items() if key not in refused}
            for key, cause in refused.items():
                refusals.setdefault((key, cells[key]), _in_sweep(cause, values))
            untaken = (ignored.get(index, ()) for index in range(len(study.receiver)))
            yield study, [{key: cell for key, cell in cells.items() if key not in keys} for keys in untaken]
        for cause in filter(None, refusals.values()):
            raise cause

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
        by_guard: dict[int, tuple[Self, dict[int, Receiver]]] = {}
        for index, receiver in enumerate(self.receiver):
            with as_receiver(index, receiver):
                own = self._for(receiver)
            by_guard.setdefault(own.frame.guard, (own, {}))[1][index] = receiver
        for own, receivers in by_guard.values():
            grid = sharpest_grid(own.frame.grid, list(receivers.values()))
            check_channel(self.channel, grid, self.antennas, self.snr_db or self.ebn0_db or ())
        if not self.radio.phase_noise:
            warn_of_idle_carrier(self.channel)
        if self.sampling.method == "importance" and not self.channel.fades:
            raise StudyError("importance sampling tilts the fading, and this channel has none", "sampling.method")
        for own, receivers in by_guard.values():
            Scenario(own, self.channel, self.seed).check(receivers)
        return self

    def _check_variants(self) -> None:
        """Check the sweep, and spell each swept text as its table does: "EVA" as "eva", and "1/2" as 0.5."""
        spellings: dict[tuple[str, Any], Any] = {}
        for variant, swept in self._variants(quick=True):
            for caution in variant._warnings:
                warn(caution)
            for receiver, cells in zip(variant.receiver, swept, strict=True):
                for key, cell in cells.items():
                    option = receiver_option(key)
                    meant = value_at(receiver, option) if option else value_at(variant, key)
                    if isinstance(meant, str | float):
                        spellings.setdefault((key, cell), meant)
        for key, values in self.sweep.items():
            self.sweep[key] = tuple(spellings.get((key, v), v) if isinstance(v, str) else v for v in values)
        self._check_sweep()

    def _check_sweep(self) -> None:
        check_sweep(self.sweep)
        points = len(self.snr_db or self.ebn0_db or ()) * len(self.receiver) * count(self.sweep)
        if points > MAX_POINTS:
            key = "sweep" if self.sweep else "receiver"
            raise StudyError(f"the study has {points} points, past the limit of {MAX_POINTS}", key)
