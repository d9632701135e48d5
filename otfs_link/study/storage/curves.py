"""A study spelled out as curves: one for each receiver and each combination of swept values."""

import dataclasses
import functools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator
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
from otfs_link.study.storage.identity import Identity, source_digest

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
        """Return the offset from Es/N0 to an axis. The saturation SNR is NaN without an amplifier."""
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


def _shared_tables(study: Study) -> dict[str, Settings]:
    """Return the tables that decide the frames of all receivers. A transport block's decoder has `[code]`'s keys."""
    tables = {name: getattr(study, name) for name in _SHARED_TABLES}
    tables["code"] = study.code or (study.transport and CodeTable())
    tables |= {f"stages[{index}]": stage for index, stage in enumerate(study.stages)}
    return {name: table for name, table in tables.items() if table is not None}


def _amplifier(chain: Chain) -> dict[str, Any] | None:
    if (point := chain.radios.amplifier.point) is None:
        return None
    figures = {name: round(getattr(point, name), 3) for name in AMPLIFIER_FIGURES}
    offset = figures["backoff_db"] + 10 * math.log10(chain.transmitter.energy / chain.transmitter.extent)
    return figures | {"saturation_offset_db": offset, "spectrum_db": list(point.spectrum_db)}


def _curve(study: Study, chain: Chain, swept: dict[str, Any], identity: Identity) -> Curve:
    transmitter = chain.transmitter
    offset = 10 * math.log10(transmitter.energy_per_bit)
    weighted = study.sampling.method == "importance"
    return Curve(
        key=identity.key,
        name=chain.receiver.name,
        swept=swept,
        **identity._asdict(),
        stop=study.stop._with_default_goal(weighted)._meaning(),
        snrs_db=list(study.snr_db or (round(ebn0 - offset, 9) for ebn0 in study.ebn0_db or ())),
        weighted=weighted,
        is_limit=chain.is_limit,
        codewords=0 if chain.is_limit else transmitter.codewords,
        bits=0 if chain.is_limit else transmitter.info_bits,
        ebn0_offset_db=offset,
        spectral_efficiency=transmitter.bits_per_sample,
        waveform=chain.layout.waveform.label,
        block_bits=transmitter.info_bits if study.transport else 0,
        most_transmissions=transmitter.transmissions,
        amplifier=_amplifier(chain),
        preamble_samples=chain.sync.preamble.length if chain.sync else 0,
    )


def _distinct(runnables: Collection[Runnable]) -> Iterator[Runnable]:
    """Leave out a receiver that did not take a swept value, if another value of that key gives the same curve.

    Curves that remain and simulate the same frames are numbered, so that each has a key of its own in the store.
    """
    twins = defaultdict(list)
    for curve, *_ in runnables:
        twins[curve.key, curve.name, *curve.stop.items()].append(curve.swept.items())
    numbers = Counter[str]()
    for curve, scenario, receiver in runnables:
        if not any(curve.swept.items() < other for other in twins[curve.key, curve.name, *curve.stop.items()]):
            numbers[curve.key] += 1
            yield Runnable(dataclasses.replace(curve, key=f"{curve.key}-{numbers[curve.key]}"), scenario, receiver)


def curves_of(study: Study, *, quick: bool = False) -> list[Runnable]:
    """Build and check a study's curves. With `quick`, a large sweep gives only the curves on its edges."""
    found: dict[Hashable, Runnable] = {}  # A receiver that ignores a swept key is found only once.
    scenarios: dict[tuple[str, int], Scenario] = {}
    digest_of = functools.cache(source_digest)  # It lasts for one call, since a notebook may redefine a helper.
    for variant, swept in study._variants(quick=quick):
        study._warn_too(variant._warnings)
        shared = Identity({"seed": variant.seed}, ["seed"], {TOOLKIT: simulation_digest()})
        for name, table in _shared_tables(variant).items():
            shared = shared.with_table(name, table, digest_of)
        with collected_warnings():  # The study has already given these warnings.
            shared_key = shared.key
            for index, (receiver, cells) in enumerate(zip(variant.receiver, swept, strict=True)):
                tables = variant._for(receiver)
                if (key := (shared_key, tables.frame.guard)) not in scenarios:
                    scenarios[key] = Scenario(tables, variant.channel, variant.seed)
                if (index, *cells.items()) not in found:
                    identity = shared.with_table("receiver", receiver, digest_of)
                    curve = _curve(variant, scenarios[key].chain(receiver), cells, identity)
                    found[index, *cells.items()] = Runnable(curve, scenarios[key], receiver)
    return list(_distinct(found.values()))
