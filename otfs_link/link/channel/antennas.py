"""The `[antennas]` table of a study."""

import reprlib
from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field

from otfs_link.base.settings import Real, Settings, Whole

MAX_TRANSMIT = 4
MAX_RECEIVE = 8


class Correlation(Settings):
    """These are the correlations between the first and the last antenna of each array."""

    transmit: Real = Field(default=0.0, ge=0, le=1)
    receive: Real = Field(default=0.0, ge=0, le=1)


def _as_correlation(given: object) -> float | Correlation:
    if isinstance(given, Mapping):
        given = Correlation(**given)
    if isinstance(given, Correlation):
        return given.transmit if given.transmit == given.receive else given
    if isinstance(given, bool) or not isinstance(given, int | float) or not 0 <= given <= 1:
        wanted = "a number from 0 to 1, or { transmit = 0.3, receive = 0.9 }"
        raise ValueError(f"must be {wanted}, not {reprlib.repr(given)}")
    return float(given)


class Antennas(Settings):
    """Each transmit antenna carries its own symbols. The two arrays' correlations multiply (Kronecker)."""

    transmit: Whole = Field(default=1, ge=1, le=MAX_TRANSMIT)
    receive: Whole = Field(default=1, ge=1, le=MAX_RECEIVE)
    correlation: Annotated[float | Correlation, BeforeValidator(_as_correlation)] = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """This is (receive, transmit), which are the antenna axes of a gain."""
        return self.receive, self.transmit

    @property
    def correlations(self) -> tuple[float, float]:
        """These are in the order of `shape`."""
        both = self.correlation
        return (both.receive, both.transmit) if isinstance(both, Correlation) else (both, both)
