"""The base of all receivers."""

import reprlib
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, InstanceOf, PlainSerializer, field_validator, model_validator

from otfs_link.base.limits import MAX_BINS, MAX_GUARD, MAX_PREAMBLE
from otfs_link.base.settings import Real, Settings, Whole, folded
from otfs_link.base.text_files import printable
from otfs_link.errors import StudyError
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation
from otfs_link.phy.receivers.one_frame import Decoder, Observation, only_frame
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.base import Waveform
from otfs_link.phy.waveform.kinds import WAVEFORMS, as_waveform
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.pilots import Pilots


def _name_or_waveform(given: Any) -> str | Waveform:
    waveform = as_waveform(given)
    is_usual = type(waveform) is WAVEFORMS.get(waveform.kind) and not waveform.model_dump(exclude_defaults=True)
    return waveform.kind if is_usual else waveform


def _spelled_out(waveform: str | Waveform) -> Any:
    return waveform if isinstance(waveform, str) else {"kind": waveform.label} | waveform.model_dump(mode="json")


AnyWaveform = Annotated[str | InstanceOf[Waveform], BeforeValidator(_name_or_waveform), PlainSerializer(_spelled_out)]


_PILOTS = "comb", "dmrs", "superimposed"


def _name_or_pilots(given: Any) -> str | Pilots:
    if isinstance(given, type) and issubclass(given, Pilots):
        return given()
    if isinstance(given, Pilots) or (isinstance(given, str) and (given := folded(given)) in _PILOTS):
        return given
    raise ValueError(f"must be one of {', '.join(map(repr, _PILOTS))} or an ol.Pilots, not {reprlib.repr(given)}")


def _pilots_spelled_out(pilots: str | Pilots) -> Any:
    return pilots if isinstance(pilots, str) else {"kind": type(pilots).__name__} | pilots.model_dump(mode="json")


NameOrPilots = Annotated[
    str | InstanceOf[Pilots], BeforeValidator(_name_or_pilots), PlainSerializer(_pilots_spelled_out)
]


class Receiver(Settings):
    """Subclass this for a receiver of your own: fields are its options; define `receive_batch` or `receive`."""

    kind: ClassVar[str] = ""

    name: str = Field(max_length=200)
    waveform: AnyWaveform = "otfs"
    csi: Literal["perfect", "estimated", "basis-expansion", "data-aided", "read-off"] = "perfect"
    correct_cfo: bool = Field(default=True, strict=True)
    csi_error_db: Annotated[Real, Field(ge=-200, le=20)] | None = None
    guard: Annotated[Whole, Field(ge=0, le=MAX_GUARD)] | None = None
    pilots: NameOrPilots = "comb"
    pilot_share: Annotated[Real, Field(gt=0, lt=1)] | None = None
    pilot_energy: Annotated[Real, Field(gt=0, le=1e9)] | None = None
    pilot_subcarriers: Annotated[Whole, Field(ge=1, le=MAX_BINS)] | None = None
    dmrs_symbols: Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Field(min_length=1)] | None = None
    dmrs_data: Annotated[bool, Field(strict=True)] | None = None
    sync: Literal["none", "preamble"] = "none"
    preamble_samples: Annotated[Whole, Field(ge=64, le=MAX_PREAMBLE, multiple_of=2)] | None = None
    pulse: Literal["sinc", "rrc"] = "sinc"
    rolloff: Annotated[Real, Field(gt=0, le=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_by_kind(cls, keys: Any) -> Any:
        return {"name": cls.kind or cls.__name__} | keys if isinstance(keys, dict) else keys

    @field_validator("name")
    @classmethod
    def _is_one_line(cls, name: str) -> str:
        if not name.strip() or printable(name) != name or "\n" in name:
            raise ValueError(f"must be one line of printable text, not {name!r}")
        return name

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        """Estimate the symbols of a batch of frames, and have the decoder decode them, once for each iteration."""
        for frame in range(len(observation)):
            one = slice(frame, frame + 1)
            self.receive(only_frame(observation[one]), Decoder(decoder[one]))

    def receive(self, observation: Observation, decoder: Decoder) -> None:
        """Do the same for one frame, on plain arrays. Define either of the two."""
        if type(self).receive_batch is Receiver.receive_batch:
            raise NotImplementedError(
                f"{type(self).__name__} must define receive(observation, decoder), or receive_batch"
            )
        self.receive_batch(observation.batch, decoder.batch)

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        """Raise `StudyError` if this receiver cannot take these frames with so many antennas."""


def takes_one_frame(receiver: Receiver) -> bool:
    """Whether `receive` is the one of its two methods that the most derived class defines."""
    return "receive" in next(
        vars(cls) for cls in type(receiver).__mro__ if vars(cls).keys() & {"receive", "receive_batch"}
    )


def run_receiver(receiver: Receiver, observation: BatchObservation, decoder: BatchDecoder) -> None:
    """Run a receiver, which must decode every frame."""
    before = decoder.decisions.iterations[decoder.frames]
    if takes_one_frame(receiver):
        Receiver.receive_batch(receiver, observation, decoder)
    else:
        receiver.receive_batch(observation, decoder)
    if decoder.decisions.mutual_information is None and (decoder.decisions.iterations[decoder.frames] == before).any():
        method = "receive" if takes_one_frame(receiver) else "receive_batch"
        raise RuntimeError(f"{type(receiver).__name__}.{method} must call decoder.decode for every frame")


def wrong_waveform(receiver: Receiver, layout: Layout, takes: str) -> StudyError:
    problem = f'"{receiver.kind}" takes {takes}, not "{layout.waveform.label}"'
    return StudyError(f'{problem}; "lmmse", "soft-turbo" and "outage" take every waveform', "waveform")
