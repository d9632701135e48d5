"""A channel as a set of propagation paths."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array
from otfs_link.checks import finite_array
from otfs_link.limits import MAX_PATHS

# Wide enough for a delay that has been through single precision or a unit conversion.
WHOLE_DELAY_TOLERANCE = 1e-4


def snap_delays(delays: Array) -> Array:
    """Make the delays whole that are within rounding error of a whole sample."""
    whole = np.rint(delays)
    return np.where(np.abs(delays - whole) <= WHOLE_DELAY_TOLERANCE, whole + 0.0, delays)


@dataclass(frozen=True, eq=False, init=False)
class Paths:
    """r(q) = sum over paths and taps l of h z^(kappa (q - l)) sinc(l - delay) s(q - l), z = e^(2 pi j / MN).

    `gains` h (P,) complex128; `delays` (P,) in samples; `dopplers` kappa (P,) in Doppler bins.

    >>> len(Paths(gains=[1, 0.5j], delays=[0, 3], dopplers=[1.5, -2]))
    2
    """

    gains: Array
    delays: Array
    dopplers: Array

    def __init__(self, gains: ArrayLike, delays: ArrayLike, dopplers: ArrayLike) -> None:
        gains = np.atleast_1d(finite_array("gains", gains, np.complex128))
        if gains.ndim != 1 or not 1 <= gains.size <= MAX_PATHS:
            raise ValueError(f"gains must be a list of 1 to {MAX_PATHS} numbers, not of shape {gains.shape}")
        delays = snap_delays(finite_array("delays", np.atleast_1d(delays), np.float64, gains.shape))
        if delays.min() < 0:
            raise ValueError(f"delays must not be negative, but one is {delays.min()}")
        object.__setattr__(self, "gains", gains)
        object.__setattr__(self, "delays", delays)
        object.__setattr__(self, "dopplers", finite_array("dopplers", np.atleast_1d(dopplers), float, gains.shape))

    def __len__(self) -> int:
        return self.gains.size
