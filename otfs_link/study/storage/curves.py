"""A study spelled out as curves: one for each receiver and each combination of swept values."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from otfs_link.link.link import Link
from otfs_link.link.receiver import Receiver
from otfs_link.link.receivers.outage import OutageLimit
from otfs_link.link.scenario import Scenario
from otfs_link.settings import Settings
from otfs_link.study.keys.changes import RATE_KEYS, applies_to
from otfs_link.study.keys.study import Study
from otfs_link.study.storage.fingerprint import digest
from otfs_link.study.storage.identity import Identities

_SHARED_TABLES = ("frame", "channel", "code", "sampling", "antennas", "transport")


def label_of(name: str, swept: dict[str, Any]) -> str:
    return ", ".join([name, *(f"{key.rpartition('.')[2]} = {value}" for key, value in swept.items())])


@dataclasses.dataclass(frozen=True)
class Curve:
    """All that is needed to read a curve's stored frames. The store keeps it as JSON."""

    key: str
    name: str
    swept: dict[str, Any]
    meaning: dict[str, Any]
    """Every dotted key that decides the outcome of a frame."""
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
    """Of a transport block, where the study has them."""
    most_transmissions: int = 1

    @property
    def full_throughput(self) -> float:
        """Throughput is in blocks for each transmission where there are transport blocks, and else in bit/s/Hz."""
        return 1.0 if self.block_bits else self.spectral_efficiency

    @property
    def sweeps_mcs(self) -> bool:
        return any(f"transport.{name}" in self.swept for name in RATE_KEYS)

    @property
    def label(self) -> str:
        return label_of(self.name, self.swept)


class Runnable(NamedTuple):
    curve: Curve
    scenario: Scenario
    receiver: Receiver
    former: Curve
    """The same curve as a store of format 1 knows it. It differs only with a user's class."""


class _Keys:
    """Gives curves their keys, by one way of identifying tables."""

    def __init__(self, identity: Callable[[Settings], dict[str, Any]]) -> None:
        self._identity, self._repeats = identity, Counter[str]()

    def _dotted(self, name: str, table: Settings | None) -> dict[str, Any]:
        return {} if table is None else {f"{name}.{key}": value for key, value in self._identity(table).items()}

    def shared(self, study: Study) -> dict[str, Any]:
        meaning: dict[str, Any] = {"seed": study.seed}
        for name in _SHARED_TABLES:
            meaning |= self._dotted(name, getattr(study, name))
        return meaning

    def of_curve(self, shared: dict[str, Any], receiver: Receiver) -> dict[str, Any]:
        meaning = shared | self._dotted("receiver", receiver) | {"receiver.kind": receiver.kind}
        meaning.pop("receiver.name", None)
        self._repeats[key := digest(meaning)] += 1
        return {"key": f"{key}-{self._repeats[key]}", "meaning": meaning}


def _books(study: Study, link: Link) -> dict[str, Any]:
    """What a frame carries, and at which SNRs."""
    offset, is_limit = 10 * math.log10(link.energy_per_bit), isinstance(link.receiver, OutageLimit)
    return {
        "snrs_db": list(study.snr_db or (round(ebn0 - offset, 9) for ebn0 in study.ebn0_db or ())),
        "is_limit": is_limit,
        "codewords": 0 if is_limit else link.codewords,
        "bits": 0 if is_limit else link.information_bits,
        "ebn0_offset_db": offset,
        "spectral_efficiency": link.bits_per_sample,
        "waveform": link.waveform.label,
        "block_bits": link.information_bits if study.transport else 0,
        "most_transmissions": link.transmissions,
    }


def curves_of(study: Study) -> list[Runnable]:
    found: list[Runnable] = []
    scenarios: dict[str, Scenario] = {}
    seen, identities = set(), Identities()
    keys, former_keys = _Keys(identities.of), _Keys(identities.in_format_1)
    for swept, variant in study._variants():
        shared, former_shared = keys.shared(variant), former_keys.shared(variant)
        scenario = scenarios.setdefault(digest(shared), variant._scenario())
        weighted = variant.sampling.method == "importance"
        for index, receiver in enumerate(variant.receiver):
            own = {key: value for key, value in swept.items() if applies_to(key, index, receiver)}
            if (index, *own.items()) in seen:
                continue
            seen.add((index, *own.items()))
            curve = Curve(
                name=receiver.name,
                swept=own,
                stop=variant.stop._with_default_goal(weighted)._meaning(),
                weighted=weighted,
                **keys.of_curve(shared, receiver),
                **_books(variant, scenario.link(receiver)),
            )
            former = dataclasses.replace(curve, **former_keys.of_curve(former_shared, receiver))
            found.append(Runnable(curve, scenario, receiver, former))
    return found
