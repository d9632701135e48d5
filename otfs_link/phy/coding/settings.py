"""The `[code]` and `[transport]` tables of a study."""

import math
import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from codes import tables
from codes.check_rules import CheckRule
from codes.installed import sionna_problem
from codes.ldpc import MAX_INFO_BITS, MAX_RATE, LayerOrder, decodable, sionna_accepts, size_problem
from codes.mcs import MCS_TABLES
from codes.transport import BlockFormat
from otfs_link.base.limits import MAX_FRAME_SAMPLES
from otfs_link.base.settings import Iterations, Real, Settings, Whole
from otfs_link.errors import StudyError, warn

MAX_LENGTH = 10**6
MAX_TRANSMISSIONS = 32
_MOST_ROUND_TRIP_MS = 1e6
_GRAPH_2_BITS = 3824
_SIONNA_LEAST_RATES = 1 / 5, 1 / 3  # These hold on base graphs 2 and 1.
UNDECODABLE = "cannot be decoded at any SNR: it sends too little to recover its punctured bits"


class AnyCode(Settings):
    """The keys that the `[code]` table shares with a user's code."""

    interleaver: Literal["symbol", "random", "row-column"] = "symbol"
    interleaver_depth: Whole | None = Field(default=None, ge=1, le=MAX_FRAME_SAMPLES)

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        if self.interleaver_depth is not None and self.interleaver != "row-column":
            raise StudyError('applies only to interleaver = "row-column"', "interleaver_depth")
        return self


class CodeTable(AnyCode):
    """The `[code]` table, which describes an NR LDPC code."""

    length: Whole | None = Field(default=None, ge=1, le=MAX_LENGTH)
    rate: Real | None = Field(default=None, gt=0, le=1)
    iterations: Iterations = 20
    backend: Literal["compiled", "sionna"] = "compiled"
    decoder: CheckRule = "min-star"
    layer_order: LayerOrder = "least-punctured"

    @model_validator(mode="after")
    def _exists(self) -> Self:
        for key, sionnas in ("decoder", "min-star"), ("layer_order", "standard"):
            if self.backend == "sionna" and key in self.model_fields_set and getattr(self, key) != sionnas:
                raise StudyError('applies only to backend = "compiled"', key)
        if self.backend == "sionna" and (problem := sionna_problem()) is not None:
            raise StudyError(f'{problem}. The default, "compiled", runs without it', "backend")
        if self.length is None or self.rate is None:
            return self
        name = f"length {self.length} at rate {self.rate}"
        if (why := size_problem(self.info_bits, self.length)) is not None:
            key = "rate" if "rate" in why else "length"
            hint = "; [transport] splits a longer block" if key == "length" and self.info_bits > MAX_INFO_BITS else ""
            raise StudyError(f"Sionna's NR LDPC code refuses {name}: {why}{hint}", key)
        if self.backend == "sionna" and not sionna_accepts(self.info_bits, self.length):
            raise StudyError(f'Sionna cannot repeat bits, as {name} needs; use backend = "compiled"', "rate")
        if not decodable(tables.ldpc_code(self.info_bits, self.length)):
            warn(f"code.rate: the code of {name} {UNDECODABLE}. Lower the rate")
        return self

    def sized_for(self, capacity: int) -> "CodeTable":
        """Return the table with a `length`. By default, that fills `capacity` bits with the fewest equal codewords.

        The rate may move slightly, so that rounding keeps it within the code's limits.
        """
        if self.length is not None:
            return self
        assert self.rate is not None
        repeats_no_bits = self.backend == "sionna" and self.rate < 1 / 3  # It then needs base graph 2.
        most = _GRAPH_2_BITS if repeats_no_bits else MAX_INFO_BITS
        length = capacity // max(math.ceil(capacity * self.rate / most), math.ceil(capacity / MAX_LENGTH))
        keys: dict[str, Any] = self.model_dump(exclude_unset=True) | {"length": length}
        rounded = round(length * self.rate) / length
        if self.rate <= MAX_RATE < rounded:
            keys["rate"] = self.rate - 0.5 / length  # The information bits are then rounded down.
        elif self.backend == "sionna" and any(rounded < least <= self.rate for least in _SIONNA_LEAST_RATES):
            keys["rate"] = math.ceil(length * self.rate) / length  # They are then rounded up.
        try:
            return CodeTable(**keys)
        except StudyError as error:
            raise StudyError(f"{error.problem} (the frame holds {capacity} bits)", "code.rate") from None

    @property
    def info_bits(self) -> int:
        assert self.length is not None and self.rate is not None
        return round(self.length * self.rate)


class Transport(Settings):
    """The `[transport]` table, which describes a 5G NR transport block and its HARQ."""

    mcs: Whole | None = None
    mcs_table: Whole = Field(default=1, ge=1, le=len(MCS_TABLES))
    rate: Real | None = Field(default=None, gt=0, le=MAX_RATE)
    bits_per_sample: Real | None = Field(default=None, gt=0)
    transmissions: Whole = Field(default=1, ge=1, le=MAX_TRANSMISSIONS)
    redundancy_versions: tuple[Annotated[Whole, Field(ge=0, le=3)], ...] = (0, 2, 3, 1)
    interleaver: Literal["symbol", "none"] = "symbol"
    round_trip_ms: Real = Field(default=8.0, ge=0, allow_inf_nan=True)

    @model_validator(mode="after")
    def _exists(self) -> Self:
        given = [key for key in ("mcs", "rate", "bits_per_sample") if getattr(self, key) is not None]
        if not given:
            raise StudyError("give either mcs, or rate or bits_per_sample together with frame.qam", "mcs")
        if len(given) > 1:
            problem = f"each sets the rate; remove either transport.{given[1]} or transport.{given[0]}"
            raise StudyError(problem, given[1])
        if self.mcs is None and self.mcs_table != 1:
            raise StudyError("applies only with transport.mcs; remove it", "mcs_table")
        count = len(MCS_TABLES[self.mcs_table])
        if self.mcs is not None and not 0 <= self.mcs < count:
            raise StudyError(f"must be from 0 to {count - 1} with mcs_table = {self.mcs_table}, not {self.mcs}", "mcs")
        if not 1 <= len(self.redundancy_versions) <= MAX_TRANSMISSIONS:
            problem = f"must list 1 to {MAX_TRANSMISSIONS} versions, such as [0, 2, 3, 1]"
            raise StudyError(problem, "redundancy_versions")
        if _MOST_ROUND_TRIP_MS < self.round_trip_ms < math.inf:
            raise StudyError(f"must be at most {_MOST_ROUND_TRIP_MS:.0f}, or inf for a new channel", "round_trip_ms")
        return self

    @property
    def runs_on(self) -> bool:
        """This says whether a retransmission meets the same channel later, and not a new one."""
        return self.transmissions > 1 and self.round_trip_ms < math.inf

    @property
    def qam(self) -> int | None:
        return None if self.mcs is None else MCS_TABLES[self.mcs_table][self.mcs][0]

    @property
    def code_rate(self) -> float:
        return self.rate or MCS_TABLES[self.mcs_table][self.mcs or 0][1]

    @property
    def versions(self) -> list[int]:
        """The redundancy version of each transmission. A list that is too short starts again."""
        return [self.redundancy_versions[i % len(self.redundancy_versions)] for i in range(self.transmissions)]


def as_code(given: Any) -> AnyCode | None:
    """Convert a table of keys, a code or a code's class to a code. A class gets its default options."""
    if isinstance(given, type) and issubclass(given, AnyCode):
        return given()
    if isinstance(given, Mapping):
        return CodeTable(**given)
    if given is not None and not isinstance(given, AnyCode):
        raise ValueError(f"must be a table of keys, an ol.Code or an ol.SionnaCode, not {reprlib.repr(given)}")
    return given


def check_tables(code: AnyCode | None, transport: Transport | None) -> None:
    """Refuse a `[code]` table that does not go with the `[transport]` table, or with its absence."""
    if not isinstance(code, CodeTable):
        if code is not None and transport is not None:
            raise StudyError(f"has 5G's own code; remove it, or remove {type(code).__name__}", "transport")
        return
    if transport is None:
        if code.rate is None:
            raise StudyError("this key is required, unless there is a [transport] table", "code.rate")
        return
    for key in "length", "rate":
        if getattr(code, key) is not None:
            problem = "with [transport], the frame and the MCS set the length and the rate"
            raise StudyError(f"{problem}; remove code.length and code.rate, or remove [transport]", f"code.{key}")
    if code.backend != "compiled":
        raise StudyError('[transport] runs only on backend = "compiled"; remove this key', "code.backend")
    if "interleaver" in code.model_fields_set and code.interleaver != transport.interleaver:
        remedy = "remove this key, and see transport.interleaver"
        raise StudyError(f"[transport] has the bit interleaver of TS 38.212, so {remedy}", "code.interleaver")


def frame_qam(given: int | None, transport: Transport | None) -> int:
    """Return the QAM order, which either `frame.qam` or the MCS sets."""
    if transport is None or transport.qam is None:
        if given is None:
            raise StudyError("this key is required, unless transport.mcs sets it", "frame.qam")
        return given
    if given not in (None, transport.qam):
        problem = f"transport.mcs = {transport.mcs} of table {transport.mcs_table} means {transport.qam}, not {given}"
        raise StudyError(f"{problem}; remove frame.qam, or give transport.rate in place of the MCS", "frame.qam")
    return transport.qam


def undecodable_block(block: BlockFormat, versions: list[int]) -> str:
    """Word the warning about a block that these redundancy versions cannot deliver even without noise."""
    name = f"a block of {block.size} bits in {block.coded_bits}, in redundancy versions {versions},"
    remedy = "Lower the rate, or allow more transmissions" if 0 in versions else "Send version 0 too"
    return f"{name} {UNDECODABLE}. {remedy}"
