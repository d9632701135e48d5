"""The tables that describe a link."""

import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, InstanceOf, SerializeAsAny, model_validator

from otfs_link.base.limits import MAX_BINS, MAX_FRAME_SAMPLES, MAX_GUARD
from otfs_link.base.settings import Real, Settings, Whole, folded, suggestion
from otfs_link.errors import StudyError
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.radio import Radio
from otfs_link.ops.grid import Grid, Interpolation
from otfs_link.phy.coding.settings import AnyCode, Transport, as_code, check_tables, frame_qam
from otfs_link.phy.modulation.constellation import order_problem
from otfs_link.phy.modulation.points import Kind, Listed, as_kind
from otfs_link.phy.receivers import KINDS
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.stages import Stage, as_stages
from otfs_link.phy.waveform.kinds import as_waveform


class Frame(Settings):
    delay_bins: Whole = Field(ge=1, le=MAX_BINS)
    doppler_bins: Whole = Field(ge=1, le=MAX_BINS)
    guard: Whole = Field(ge=0, le=MAX_GUARD)
    subcarrier_spacing_hz: Real = Field(default=15e3, ge=1e-3, le=1e12)
    qam: Literal[2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096] | None = None
    constellation: Annotated[Kind | Listed, BeforeValidator(as_kind)] = "qam"
    interpolation: Interpolation = "all-pass"

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.guard >= self.delay_bins:
            raise StudyError(f"must be less than delay_bins ({self.delay_bins}), not {self.guard}", "guard")
        if (samples := self.delay_bins * self.doppler_bins) > MAX_FRAME_SAMPLES:
            problem = f"delay_bins * doppler_bins must be at most {MAX_FRAME_SAMPLES}, not {samples}"
            raise StudyError(problem, "doppler_bins")
        return self

    @property
    def grid(self) -> Grid:
        sizes = self.delay_bins, self.doppler_bins, self.guard, self.subcarrier_spacing_hz
        return Grid(*sizes, interpolation=self.interpolation)


def _as_receiver(given: Any) -> Any:
    if isinstance(given, Receiver):
        return given
    if not isinstance(given, Mapping):
        raise ValueError(f"must be a table of keys or a Receiver, not {reprlib.repr(given)}")
    options = dict(given)
    if (kind := options.pop("kind", None)) is None:
        receiver = KINDS["soft-turbo"](**options)
        return receiver if "name" in options else type(receiver)(**options, name=as_waveform(receiver.waveform).label)
    if not isinstance(kind, str) or folded(kind) not in KINDS:
        raise StudyError(f"unknown kind {reprlib.repr(kind)}; {suggestion(str(kind), KINDS)}", "kind")
    return KINDS[folded(kind)](**options)


AnyReceiver = Annotated[InstanceOf[Receiver], BeforeValidator(_as_receiver)]


Seed = Annotated[Whole, Field(ge=0, lt=2**64)]


class Tables(Settings):
    """What a study and a `Link` share."""

    frame: Frame
    code: Annotated[SerializeAsAny[InstanceOf[AnyCode]] | None, BeforeValidator(as_code)] = None
    transport: Transport | None = None
    antennas: Antennas = Field(default_factory=Antennas)
    radio: Radio = Field(default_factory=Radio)
    stages: Annotated[tuple[InstanceOf[Stage], ...], BeforeValidator(as_stages)] = ()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        check_tables(self.code, self.transport)
        keys = self.frame.model_dump(exclude_unset=True)
        kind = self.frame.constellation
        is_counted = not isinstance(kind, str) and not (self.transport and self.transport.qam)
        qam = frame_qam(keys.get("qam") or (len(kind) if is_counted else None), self.transport)
        if problem := order_problem(qam, kind):
            raise StudyError(problem, "frame.constellation")
        if kind == "nu-qam" and self.code is None and self.transport is None:
            problem = '"nu-qam" suits its levels to a code\'s rate; without one, use "qam"'
            raise StudyError(problem, "frame.constellation")
        if qam != self.frame.qam:
            # It reads back, but counts as not given, so that a change of the MCS changes it too.
            vars(self)["frame"] = Frame.model_construct(set(keys) - {"qam"}, **keys | {"qam": qam})
        return self

    def _for(self, receiver: Receiver) -> Self:
        """The tables with this receiver's own guard, if it has one."""
        if receiver.guard is None:
            return self
        if receiver.guard >= (rows := self.frame.delay_bins):
            raise StudyError(f"must be less than frame.delay_bins ({rows}), not {receiver.guard}", "receiver.guard")
        return self.model_copy(update={"frame": self.frame.model_copy(update={"guard": receiver.guard})})


class LinkTables(Tables):
    receiver: AnyReceiver = Field(default_factory=KINDS["soft-turbo"])
    seed: Seed = 1
