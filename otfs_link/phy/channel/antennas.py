"""The `[antennas]` table of a study."""

import reprlib
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from otfs_jit import Array
from otfs_link.base.settings import Real, Settings, Whole

MAX_TRANSMIT = 4
MAX_RECEIVE = 8


class Correlation(Settings):
    """The correlation between the first and the last antenna of each array."""

    transmit: Real = Field(default=0.0, ge=0, le=1)
    receive: Real = Field(default=0.0, ge=0, le=1)


def _as_correlation(given: Any) -> Any:
    if isinstance(given, Mapping):
        given = Correlation(**given)
    if isinstance(given, Correlation):
        return given.transmit if given.transmit == given.receive else given
    if isinstance(given, bool) or not isinstance(given, int | float) or not 0 <= given <= 1:
        raise ValueError(
            f"must be a number from 0 to 1, or {{ transmit = 0.3, receive = 0.9 }}, not {reprlib.repr(given)}"
        )
    return float(given)


def array_correlation(count: int, between_ends: float) -> Array:
    """Antennas i and j of A correlate by c^(((i - j) / (A - 1))^2), as in TS 38.104 annex G.

    >>> array_correlation(3, 0.0625)[0]
    array([1.    , 0.5   , 0.0625])
    """
    places = np.linspace(0, 1, count)
    return between_ends ** np.subtract.outer(places, places) ** 2


class Antennas(Settings):
    """Each transmit antenna carries its own symbols. The two arrays' correlations multiply (Kronecker)."""

    transmit: Whole = Field(default=1, ge=1, le=MAX_TRANSMIT)
    receive: Whole = Field(default=1, ge=1, le=MAX_RECEIVE)
    correlation: Annotated[float | Correlation, BeforeValidator(_as_correlation)] = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """(receive, transmit), the antenna axes of a gain."""
        return self.receive, self.transmit

    @property
    def correlations(self) -> tuple[float, float]:
        """(receive, transmit)."""
        both = self.correlation
        return (both.receive, both.transmit) if isinstance(both, Correlation) else (both, both)

    def covariance(self) -> Array:
        """The covariance of one path's gains, (R T, R T), with the transmit antenna counting fastest."""
        return np.kron(*map(array_correlation, self.shape, self.correlations))
