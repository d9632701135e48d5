"""A study spelled out as curves: one for each receiver and each combination of swept values."""

import hashlib
import inspect
import json
import math
import types
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from otfs_link.link.receiver import Receiver
from otfs_link.link.receivers.outage import OutageLimit
from otfs_link.link.scenario import Scenario
from otfs_link.settings import Settings
from otfs_link.study.keys.changes import applies_to
from otfs_link.study.keys.study import Study


@dataclass(frozen=True)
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

    @property
    def label(self) -> str:
        values = [f"{key.rpartition('.')[2]} = {value}" for key, value in self.swept.items()]
        return ", ".join([self.name, *values])


class Runnable(NamedTuple):
    curve: Curve
    link: Scenario
    receiver: Receiver


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _fingerprint(value: Any) -> Any:
    """Compiled code, without line numbers or paths. Unlike source text, a notebook's class has it too."""
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), value.co_names, _fingerprint(value.co_consts)]
    if isinstance(value, tuple):
        return [_fingerprint(each) for each in value]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)


def _identity(table: Settings) -> dict[str, Any]:
    """A user's own class is known by its name, its methods' code and all its fields."""
    own = [
        cls for cls in type(table).__mro__ if issubclass(cls, Settings) and not cls.__module__.startswith("otfs_link.")
    ]
    if not own:
        return table._meaning()
    methods = {
        f"{cls.__name__}.{name}": _fingerprint(member.__code__)
        for cls in own
        for name, member in vars(cls).items()
        if inspect.isfunction(member)
    }
    fields = table.model_dump(mode="json", exclude={"csi"} - set(table._meaning()))
    return fields | {"class": f"{type(table).__name__} with code {_digest(methods)[:8]}"}


def _dotted(name: str, table: Settings | None) -> dict[str, Any]:
    return {} if table is None else {f"{name}.{key}": value for key, value in _identity(table).items()}


def curves_of(study: Study) -> list[Runnable]:
    found: list[Runnable] = []
    links: dict[str, Scenario] = {}
    seen, repeats = set(), Counter[str]()
    for swept, variant in study._variants():
        shared: dict[str, Any] = {"seed": variant.seed}
        for name in "frame", "channel", "code", "sampling", "antennas", "transport":
            shared |= _dotted(name, getattr(variant, name))
        link = links.setdefault(_digest(shared), variant._scenario())
        weighted = variant.sampling.method == "importance"
        for index, receiver in enumerate(variant.receiver):
            own = {key: value for key, value in swept.items() if applies_to(key, index, receiver)}
            if (index, *own.items()) in seen:
                continue
            seen.add((index, *own.items()))
            meaning = shared | _dotted("receiver", receiver) | {"receiver.kind": receiver.kind}
            meaning.pop("receiver.name")
            repeats[key := _digest(meaning)] += 1
            offset = 10 * math.log10(link.link(receiver).energy_per_bit)
            is_limit = isinstance(receiver, OutageLimit)
            curve = Curve(
                key=f"{key}-{repeats[key]}",
                name=receiver.name,
                swept=own,
                meaning=meaning,
                stop=variant.stop._with_default_goal(weighted)._meaning(),
                snrs_db=list(variant.snr_db or (round(ebn0 - offset, 9) for ebn0 in variant.ebn0_db or ())),
                weighted=weighted,
                is_limit=is_limit,
                codewords=0 if is_limit else link.link(receiver).codewords,
                bits=0 if is_limit else link.link(receiver).information_bits,
                ebn0_offset_db=offset,
                spectral_efficiency=link.link(receiver).bits_per_sample,
            )
            found.append(Runnable(curve, link, receiver))
    return found
