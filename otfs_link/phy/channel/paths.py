"""A channel as a set of propagation paths."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import as_array, finite_array
from otfs_link.base.delays import WHOLE_DELAY_TOLERANCE, snap_delays
from otfs_link.base.limits import MAX_PATHS
from otfs_link.errors import warn

_NANOSECOND = 1e-9


def without_padding(name: str, gains: Array, delays: Array) -> tuple[Array, Array]:
    """The indices of the paths that are no padding, and their delays.

    Padding has no gain; padding alone leaves one such path, at delay 0.
    """
    kept = delays >= 0
    if gains[~kept].any():
        wrong = next(delay for gain, delay in zip(gains[~kept], delays[~kept], strict=True) if gain.any())
        raise ValueError(f"{name} must not be negative, but one is {wrong}, and its gain is not padding's 0")
    return (kept, delays[kept]) if kept.any() else (np.arange(1), np.zeros(1))


@dataclass(frozen=True, eq=False, init=False)
class Paths:
    """r(q) = sum over paths and taps l of h z^(kappa (q - l)) w(l, delay) s(q - l), z = e^(2 pi j / MN).

    The weights w stand for sinc(l - delay), by the grid's `interpolation`. A whole delay reaches its own tap alone.
    `gains` h (P,) complex128, or (P, receive, transmit) with several antennas; `delays` (P,) in samples;
    `dopplers` kappa (P,) in Doppler bins. Padding, with gain 0 and delay -1, is dropped.
    In a study with a clock offset, every delay grows by `drift` with each sample that is sent.
    Where a Doppler changes within the frame, `dopplers` holds it at the start, and `phase_series` has the rest of the
    phase: a Chebyshev series over the longest frame, (paths or 1, terms).

    >>> len(Paths(gains=[1, 0.5j], delays=[0, 3], dopplers=[1.5, -2]))
    2
    """

    gains: Array
    delays: Array
    dopplers: Array
    drift: float = field(default=0.0, repr=False)
    phase_series: Array | None = field(default=None, repr=False)

    def __init__(self, gains: ArrayLike, delays: ArrayLike, dopplers: ArrayLike) -> None:
        gains = np.atleast_1d(finite_array("gains", gains, np.complex128))
        if gains.ndim not in (1, 3) or not gains.size or len(gains) > MAX_PATHS:
            raise ValueError(
                f"gains must be a list of 1 to {MAX_PATHS} numbers, or of shape (paths, receive, transmit), "
                f"not of shape {gains.shape}"
            )
        given = finite_array("delays", np.atleast_1d(as_array("delays", delays)), np.float64, gains.shape[:1])
        dopplers = finite_array("dopplers", np.atleast_1d(as_array("dopplers", dopplers)), np.float64, gains.shape[:1])
        if _NANOSECOND <= given.max() <= WHOLE_DELAY_TOLERANCE:
            warn("the delays of Paths are in samples, and these all count as 0; if they are seconds, multiply them "
                  "by grid.sample_rate_hz")  # fmt: skip
        delays = snap_delays(given)
        if delays.min() < 0:
            kept, delays = without_padding("delays", gains, delays)
            gains = gains[kept]
            dopplers = dopplers[kept]
        object.__setattr__(self, "gains", gains.ravel() if gains.size == len(gains) else gains)
        object.__setattr__(self, "delays", delays)
        object.__setattr__(self, "dopplers", dopplers)

    def __len__(self) -> int:
        return len(self.gains)

    @property
    def is_steady(self) -> bool:
        """Whether its delays and Dopplers hold for the whole frame."""
        return not self.drift and self.phase_series is None


class Stacked(NamedTuple):
    """The paths of F frames."""

    gains: Array  # (F, P, receive, transmit)
    delays: Array  # (P,), or (F, P)
    dopplers: Array  # (F, P)
    weights: Any = None  # (F,): the likelihood ratios of importance sampling
    shares: Any = None  # the `Tilt.shares` of these frames' next transmission
    drift: float = 0.0
    phase_series: Any = None  # (F, P or 1, terms)

    @classmethod
    def of(cls, paths: Paths) -> "Stacked":
        gains = paths.gains[None, :, None, None] if paths.gains.ndim == 1 else paths.gains[None]
        series = None if paths.phase_series is None else paths.phase_series[None]
        return cls(gains, paths.delays, paths.dopplers[None], drift=paths.drift, phase_series=series)

    @property
    def is_uniform(self) -> bool:
        """Whether all frames have the same delays, and these and the Dopplers hold for the whole frame."""
        return not self.drift and self.delays.ndim == 1 and self.phase_series is None

    def paths(self, index: int) -> Paths:
        """These numbers are the package's own, and checking them would take longer than drawing them."""
        gains = self.gains[index].copy()
        paths = object.__new__(Paths)
        gains = gains.ravel() if gains.size == len(gains) else gains
        delays = self.delays[index] if self.delays.ndim > 1 else self.delays
        vars(paths).update(gains=gains, delays=delays.copy(), dopplers=self.dopplers[index].copy(), drift=self.drift)
        if self.phase_series is not None:
            vars(paths)["phase_series"] = self.phase_series[index]
        return paths


def series_phasors(series: Array, times: Array, longest_frame: int) -> Array:
    """e^(j phase) of a `phase_series` (..., terms) at these samples: (..., *times.shape)."""
    return np.exp(1j * chebyshev.chebval(2 * times / longest_frame - 1, np.moveaxis(series, -1, 0)))
