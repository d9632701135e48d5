"""A study spelled out as curves: one for each receiver and each combination of swept values."""

import dataclasses
import functools
import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

from otfs_link.base.settings import Settings
from otfs_link.base.version import simulation_digest
from otfs_link.errors import collected_warnings
from otfs_link.link.scenario import Scenario
from otfs_link.phy.chain import Chain
from otfs_link.phy.coding.settings import CodeTable
from otfs_link.phy.receivers.base import Receiver
from otfs_link.study.keys.changes import RATE_KEYS, receiver_option
from otfs_link.study.keys.study import Study
from otfs_link.study.keys.sweep import combinations, quick_combinations
from otfs_link.study.storage.identity import digest, keys_of, source_digest, users_classes

_SHARED_TABLES = ("frame", "channel", "code", "sampling", "antennas", "transport", "radio")
TOOLKIT = "otfs-link"
AMPLIFIER_FIGURES = ("backoff_db", "aclr_db", "evm_percent")


def label_of(name: str, swept: dict[str, Any]) -> str:
    return ", ".join([name, *(f"{key.partition('.')[2] or key} = {value}" for key, value in swept.items())])


@dataclasses.dataclass(frozen=True)
class Curve:
    """All that is needed to read a curve's stored frames. The store keeps it as JSON."""

    key: str
    name: str
    swept: dict[str, Any]
    meaning: dict[str, Any]
    """Every dotted key that decides the outcome of a frame, with its default if the study left it out."""
    given: list[str]
    """The keys that the study did not leave out."""
    code: dict[str, str]
    """A digest of the source that simulates it, for the `TOOLKIT` and for each of the user's classes."""
    stop: dict[str, Any]
    snrs_db: list[float]
    weighted: bool
    is_limit: bool
    codewords: int
    bits: int
    ebn0_offset_db: float
    spectral_efficiency: float
    waveform: str
    block_bits: int = 0
    """The size of a transport block, or 0 if the study has none."""
    most_transmissions: int = 1
    amplifier: dict[str, Any] | None = None
    """Its `backoff_db`, `aclr_db`, `evm_percent` and `spectrum_db`, and the `saturation_offset_db` from Es/N0."""
    preamble_samples: int = 0

    def offset_db(self, axis: str) -> float:
        """The offset from Es/N0 to an axis. The saturation SNR is NaN without an amplifier."""
        saturation = self.amplifier["saturation_offset_db"] if self.amplifier else math.nan
        return {"esn0": 0.0, "ebn0": self.ebn0_offset_db, "saturation": saturation}[axis]

    @property
    def full_throughput(self) -> float:
        """The throughput without errors: in blocks per transmission with transport blocks, and else in bit/s/Hz."""
        return 1.0 if self.block_bits else self.spectral_efficiency

    @property
    def sweeps_mcs(self) -> bool:
        return any(f"transport.{name}" in self.swept for name in RATE_KEYS)

    @property
    def family(self) -> str:
        """What all curves of one receiver share: its name, or "" where that follows a swept kind or waveform."""
        namesakes = {"kind": self.meaning["receiver.kind"], "waveform": self.waveform, "waveform.kind": self.waveform}
        follows = any(namesakes.get(receiver_option(key)) == self.name for key in self.swept)
        return "" if follows else self.name

    @property
    def label(self) -> str:
        return label_of(self.name, self.swept)


class Runnable(NamedTuple):
    """A curve, with the scenario and the receiver that simulate it."""

    curve: Curve
    scenario: Scenario
    receiver: Receiver

    @property
    def chain(self) -> Chain:
        return self.scenario.chain(self.receiver)


class _Identity(NamedTuple):
    """The fields of a `Curve` that say what it simulates."""

    meaning: dict[str, Any]
    given: list[str]
    code: dict[str, str]

    def joined(self, other: "_Identity") -> "_Identity":
        return _Identity(self.meaning | other.meaning, self.given + other.given, self.code | other.code)


class _Identities:
    """The identities of one study's curves. They are not reused, since a notebook may redefine a class's helper."""

    def __init__(self) -> None:
        self._source_digest = functools.cache(source_digest)
        self._repeats = Counter[str]()
        self._latest: dict[str, tuple[Settings, _Identity]] = {}  # most tables stay the same over a sweep

    def _of_table(self, name: str, table: Settings) -> _Identity:
        if name not in self._latest or self._latest[name][0] is not table:
            keys = keys_of(table) | ({"kind": table.kind} if isinstance(table, Receiver) else {})
            if isinstance(table, Receiver):
                del keys["name"]
            left_out = type(table).model_fields.keys() - table.model_fields_set
            meaning = {f"{name}.{key}": value for key, value in keys.items()}
            code = {cls.__name__: self._source_digest(cls) for cls in users_classes(table)}
            self._latest[name] = table, _Identity(meaning, [f"{name}.{k}" for k in keys if k not in left_out], code)
        return self._latest[name][1]

    def shared(self, study: Study) -> _Identity:
        tables = {name: getattr(study, name) for name in _SHARED_TABLES}
        tables["code"] = study.code or (study.transport and CodeTable())  # It has the decoder's keys.
        tables |= {f"stages[{index}]": stage for index, stage in enumerate(study.stages)}
        identities = (self._of_table(name, table) for name, table in tables.items() if table is not None)
        first = _Identity({"seed": study.seed}, ["seed"], {TOOLKIT: simulation_digest()})
        return functools.reduce(_Identity.joined, identities, first)

    def of_curve(self, shared: _Identity, receiver: Receiver) -> dict[str, Any]:
        identity = shared.joined(self._of_table("receiver", receiver))
        self._repeats[key := digest([identity.meaning, identity.code])] += 1
        return {"key": f"{key}-{self._repeats[key]}", **identity._asdict()}


def _amplifier(chain: Chain) -> dict[str, Any] | None:
    if (point := chain.radios.amplifier.point) is None:
        return None
    figures = {name: round(getattr(point, name), 3) for name in AMPLIFIER_FIGURES}
    offset = figures["backoff_db"] + 10 * math.log10(chain.transmitter.energy / chain.transmitter.extent)
    return figures | {"saturation_offset_db": offset, "spectrum_db": list(point.spectrum_db)}


def _rates_and_snrs(study: Study, chain: Chain) -> dict[str, Any]:
    """The fields of a `Curve` that say what a frame carries, and at which SNRs."""
    transmitter = chain.transmitter
    offset = 10 * math.log10(transmitter.energy_per_bit)
    return {
        "snrs_db": list(study.snr_db or (round(ebn0 - offset, 9) for ebn0 in study.ebn0_db or ())),
        "is_limit": chain.is_limit,
        "codewords": 0 if chain.is_limit else transmitter.codewords,
        "bits": 0 if chain.is_limit else transmitter.info_bits,
        "ebn0_offset_db": offset,
        "spectral_efficiency": transmitter.bits_per_sample,
        "waveform": chain.layout.waveform.label,
        "block_bits": transmitter.info_bits if study.transport else 0,
        "most_transmissions": transmitter.transmissions,
        "amplifier": _amplifier(chain),
        "preamble_samples": chain.sync.preamble.length if chain.sync else 0,
    }


class _Member(NamedTuple):
    """One receiver at one combination of the swept values that bear on it."""

    variant: Study
    receiver: Receiver
    swept: dict[str, Any]


def _members(study: Study, quick: bool) -> list[_Member]:
    """List the curves of a sweep. A receiver that takes no value runs once, unless a swept one equals it."""
    members: dict[Any, _Member] = {}
    alike: dict[Any, dict[frozenset[str], list[Receiver]]] = defaultdict(lambda: defaultdict(list))
    peers = []
    for swept, (variant, taken, _) in study._variants((quick_combinations if quick else combinations)(study.sweep)):
        study._warn_too(variant._warnings)
        shared = tuple(value for key, value in swept.items() if not receiver_option(key))
        for index, (receiver, keys) in enumerate(zip(variant.receiver, taken, strict=True)):
            own = {key: value for key, value in swept.items() if key in keys}
            if (index, *own.items()) not in members:
                members[index, *own.items()] = _Member(variant, receiver, own)
                alike[index, shared][frozenset(own)].append(receiver)
                peers.append(alike[index, shared])

    def is_repeat(member: _Member, by_keys: dict[frozenset[str], list[Receiver]]) -> bool:
        fuller = (other for keys, others in by_keys.items() if keys > member.swept.keys() for other in others)
        return any(type(other) is type(member.receiver) and dict(other) == dict(member.receiver) for other in fuller)

    return [member for member, by_keys in zip(members.values(), peers, strict=True) if not is_repeat(member, by_keys)]


def curves_of(study: Study, *, quick: bool = False) -> list[Runnable]:
    """Build and check a study's curves. With `quick`, a large sweep gives only the curves on its edges."""
    found: list[Runnable] = []
    scenarios: dict[str, Scenario] = {}
    identities = _Identities()
    for variant, receiver, swept in _members(study, quick):
        shared = identities.shared(variant)
        with collected_warnings():  # the study has given them
            if (name := digest([shared.meaning, shared.code])) not in scenarios:
                scenarios[name] = Scenario(variant, variant.channel, variant.seed)
            chain = scenarios[name].chain(receiver)
        weighted = variant.sampling.method == "importance"
        curve = Curve(
            name=receiver.name,
            swept=swept,
            stop=variant.stop._with_default_goal(weighted)._meaning(),
            weighted=weighted,
            **identities.of_curve(shared, receiver),
            **_rates_and_snrs(variant, chain),
        )
        found.append(Runnable(curve, scenarios[name], receiver))
    return found
