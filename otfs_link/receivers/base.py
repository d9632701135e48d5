"""The base of all receivers."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, InstanceOf, PlainSerializer, field_validator, model_validator

from otfs_link.channel.models.base import Spread
from otfs_link.detection.frames import Seen
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_BINS
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.receivers.one_frame import Decoder, Observation
from otfs_link.settings import Real, Settings, Whole
from otfs_link.text_files import printable
from otfs_link.transmitter import Transmitter
from otfs_link.waveform.base import Waveform
from otfs_link.waveform.kinds import WAVEFORMS, as_waveform

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass as _ModelClass
else:
    _ModelClass = type(Settings)

_PILOT_KEYS = "pilots", "pilot_energy", "pilot_subcarriers", "dmrs_symbols"


def _name_or_waveform(given: Any) -> str | Waveform:
    waveform = as_waveform(given)
    return waveform.kind if type(waveform) is WAVEFORMS.get(waveform.kind) and not waveform._meaning() else waveform


def _spelled_out(waveform: str | Waveform) -> Any:
    return waveform if isinstance(waveform, str) else {"kind": waveform.label} | waveform._meaning()


AnyWaveform = Annotated[str | InstanceOf[Waveform], BeforeValidator(_name_or_waveform), PlainSerializer(_spelled_out)]


class _WaveformInBody(_ModelClass):
    """`waveform = "ofdm"` in a class's body sets the field's default, which pydantic allows only with its type."""

    def __new__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> Any:
        if "waveform" in namespace and any(isinstance(base, cls) for base in bases):
            deferred, given = namespace.pop("__annotate_func__", None), namespace["waveform"]  # Python 3.14 defers
            annotations = deferred(1) if deferred else namespace.get("__annotations__", {})
            namespace["__annotations__"] = annotations | {"waveform": AnyWaveform}
            namespace["waveform"] = _name_or_waveform(getattr(given, "default", given))
        return super().__new__(cls, name, bases, namespace, **options)


class Receiver(Settings, metaclass=_WaveformInBody):
    """Subclass this for a receiver of your own: fields are its options, and `receive` does its work."""

    kind: ClassVar[str] = ""
    _needs_signal: ClassVar[bool] = True

    name: str = Field(max_length=200)
    waveform: AnyWaveform = "otfs"
    csi: Literal["perfect", "estimated", "data-aided"] = "perfect"
    pilots: Literal["comb", "dmrs"] = "comb"
    pilot_energy: Annotated[Real, Field(gt=0, le=1e9)] | None = None
    pilot_subcarriers: Annotated[Whole, Field(ge=1, le=MAX_BINS)] | None = None
    dmrs_symbols: Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Field(min_length=1)] | None = None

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

    def receive(self, observation: Observation, decoder: Decoder) -> None:
        """Estimate the symbols and pass them to `decoder.decode`, once for each iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define receive(observation, decoder)")

    def _pilot_keys(self) -> dict[str, Any]:
        """A user's class may have given these names a meaning of its own."""
        own, usual = type(self).model_fields, Receiver.model_fields
        shared = (key for key in _PILOT_KEYS if key in own and own[key].annotation == usual[key].annotation)
        return {key: usual[key].default for key in _PILOT_KEYS} | {key: getattr(self, key) for key in shared}

    def _check(self, sender: Transmitter, receive: int, spread: Spread) -> None:
        """Raise `StudyError` if this receiver cannot take these frames with so many antennas."""

    def _refuse_waveform(self, sender: Transmitter, takes: str) -> StudyError:
        problem = f'"{self.kind}" takes {takes}, not "{sender.layout.waveform.label}"'
        return StudyError(f'{problem}; "lmmse", "soft-turbo" and "outage" take every waveform', "waveform")

    def _receive_batch(self, seen: Seen, decoder: FrameDecoder) -> None:
        for frame in range(seen.noise.size):
            one = decoder.of(slice(frame, frame + 1))
            self.receive(Observation._of(seen.of(slice(frame, frame + 1))), Decoder(one, seen.layout))
            if not one.passes:
                raise RuntimeError(f"{type(self).__name__}.receive must call decoder.decode")


class BatchReceiver(Receiver):
    """The built-in ones, which take many frames at once. `receive` is that on a batch of one."""

    def receive(self, observation: Observation, decoder: Decoder) -> None:
        self._detect(observation._seen, decoder._decoder)

    def _receive_batch(self, seen: Seen, decoder: FrameDecoder) -> None:
        (self._detect if type(self).receive is BatchReceiver.receive else super()._receive_batch)(seen, decoder)

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        raise NotImplementedError
