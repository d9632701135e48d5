"""The base of all receivers."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, InstanceOf, PlainSerializer, field_validator, model_validator

from otfs_link.channel.models.base import Spread
from otfs_link.errors import StudyError, warn
from otfs_link.limits import MAX_BINS, MAX_PREAMBLE
from otfs_link.receivers.decoder import BatchDecoder
from otfs_link.receivers.observation import BatchObservation
from otfs_link.receivers.one_frame import Decoder, Observation, only_frame
from otfs_link.settings import Real, Settings, Whole
from otfs_link.text_files import printable
from otfs_link.transmitter import Transmitter
from otfs_link.waveform.base import USUAL_ROLLOFF, Waveform
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.kinds import WAVEFORMS, as_waveform
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.preamble import Preamble

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass as _ModelClass
else:
    _ModelClass = type(Settings)

_PILOT_KEYS = "pilots", "pilot_energy", "pilot_subcarriers", "dmrs_symbols"
LATER_KEYS = "sync", "preamble_samples", "pulse", "rolloff"  # a user's class may be older, and have such names


def _name_or_waveform(given: Any) -> str | Waveform:
    waveform = as_waveform(given)
    return waveform.kind if type(waveform) is WAVEFORMS.get(waveform.kind) and not waveform._meaning() else waveform


def _spelled_out(waveform: str | Waveform) -> Any:
    return waveform if isinstance(waveform, str) else {"kind": waveform.label} | waveform._meaning()


AnyWaveform = Annotated[str | InstanceOf[Waveform], BeforeValidator(_name_or_waveform), PlainSerializer(_spelled_out)]


class _KeysInBody(_ModelClass):
    """`waveform = "ofdm"` in a class's body sets the field's default, which pydantic allows only with its type.

    So do `sync` and `pulse`. A method or a property of such a name stays one.
    """

    def __new__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> Any:
        if namespace.keys() & {"waveform", *LATER_KEYS} and any(isinstance(base, cls) for base in bases):
            deferred = namespace.pop("__annotate_func__", None)  # Python 3.14 defers
            annotations = dict(deferred(1) if deferred else namespace.get("__annotations__", {}))
            if "waveform" in namespace:
                annotations["waveform"] = AnyWaveform
                namespace["waveform"] = _name_or_waveform(getattr(given := namespace["waveform"], "default", given))
            for key in (namespace.keys() & LATER_KEYS) - annotations.keys():
                is_method = hasattr(namespace[key], "__get__")
                annotations[key] = ClassVar[Any] if is_method else Receiver.model_fields[key].annotation
            namespace["__annotations__"] = annotations
        return super().__new__(cls, name, bases, namespace, **options)


class Receiver(Settings, metaclass=_KeysInBody):
    """Subclass this for a receiver of your own: fields are its options; define `receive_batch` or `receive`."""

    kind: ClassVar[str] = ""

    name: str = Field(max_length=200)
    waveform: AnyWaveform = "otfs"
    csi: Literal["perfect", "estimated", "tone-finder", "basis-expansion", "data-aided", "read-off"] = "perfect"
    pilots: Literal["comb", "dmrs"] = "comb"
    pilot_energy: Annotated[Real, Field(gt=0, le=1e9)] | None = None
    pilot_subcarriers: Annotated[Whole, Field(ge=1, le=MAX_BINS)] | None = None
    dmrs_symbols: Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Field(min_length=1)] | None = None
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
        """The same for one frame, on plain arrays. Define either of the two."""
        if type(self).receive_batch is Receiver.receive_batch:
            raise NotImplementedError(
                f"{type(self).__name__} must define receive(observation, decoder), or receive_batch"
            )
        self.receive_batch(observation.batch, decoder.batch)

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        """Raise `StudyError` if this receiver cannot take these frames with so many antennas.

        Its name is private, lest it clash with one in a user's class.
        """


def run_receiver(receiver: Receiver, observation: BatchObservation, decoder: BatchDecoder) -> None:
    """By whichever of its two methods the most derived class defines."""
    definer = next(vars(cls) for cls in type(receiver).__mro__ if vars(cls).keys() & {"receive", "receive_batch"})
    before = decoder.decisions.iterations[decoder.frames]
    if "receive" in definer:
        Receiver.receive_batch(receiver, observation, decoder)
    else:
        receiver.receive_batch(observation, decoder)
    if decoder.decisions.mutual_information is None and (decoder.decisions.iterations[decoder.frames] == before).any():
        method = "receive" if "receive" in definer else "receive_batch"
        raise RuntimeError(f"{type(receiver).__name__}.{method} must call decoder.decode for every frame")


def shared_keys(cls: type[Receiver], keys: tuple[str, ...]) -> list[str]:
    """A user's class may have given these names a meaning of its own."""
    own = cls.model_fields
    return [key for key in keys if key in own and own[key].annotation == Receiver.model_fields[key].annotation]


def _values(receiver: Receiver, keys: tuple[str, ...]) -> dict[str, Any]:
    defaults = {key: Receiver.model_fields[key].default for key in keys}
    return defaults | {key: getattr(receiver, key) for key in shared_keys(type(receiver), keys)}


def pilot_keys(receiver: Receiver) -> dict[str, Any]:
    return _values(receiver, _PILOT_KEYS)


def sends_preamble(receiver: Receiver) -> bool:
    return bool(_values(receiver, LATER_KEYS)["sync"] == "preamble")


def preamble_of(receiver: Receiver, grid: Grid) -> Preamble | None:
    sync, length = _values(receiver, LATER_KEYS[:2]).values()
    if sync != "preamble" and length is not None:
        raise StudyError('applies only to sync = "preamble"', "receiver.preamble_samples")
    return Preamble.of(grid, length) if sync == "preamble" else None


def rolloff_of(receiver: Receiver) -> float:
    """Of its root-raised cosine; 0 leaves the waveform its own pulse."""
    pulse, rolloff = _values(receiver, LATER_KEYS[2:]).values()
    waveform = as_waveform(receiver.waveform)
    if pulse == "rrc" and waveform._is_periodic and not waveform._takes_rolloff:
        raise StudyError(f'"{waveform.label}" has its own filter; give it filter = "rrc" instead', "receiver.pulse")
    if pulse == "rrc" or waveform._takes_rolloff:
        return float(rolloff or USUAL_ROLLOFF)
    if rolloff:
        warn(f'the rolloff of {receiver.name!r} has no effect without pulse = "rrc"')
    return 0.0


def wrong_waveform(receiver: Receiver, layout: Layout, takes: str) -> StudyError:
    problem = f'"{receiver.kind}" takes {takes}, not "{layout.waveform.label}"'
    return StudyError(f'{problem}; "lmmse", "soft-turbo" and "outage" take every waveform', "waveform")
