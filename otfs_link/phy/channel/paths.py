"""Holds a channel as a set of propagation paths."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from otfs_jit import Array, to_host
from otfs_link.base.checks import as_array, finite_array
from otfs_link.base.delays import WHOLE_DELAY_TOLERANCE, snap_delays
from otfs_link.base.limits import MAX_PATHS
from otfs_link.errors import warn

_NANOSECOND = 1e-9


def without_padding(name: str, gains: Array, delays: Array) -> tuple[Array | slice, Array]:
    """Return the index of the paths that are no padding, and their delays.

    Padding has a negative delay and no gain. Padding alone leaves one such path, at delay 0.
    """
    if delays.min() >= 0:
        return slice(None), delays
    kept = delays >= 0
    if (wrong := delays[~kept & gains.reshape(len(gains), -1).any(axis=1)]).size:
        raise ValueError(f"{name} must not be negative, but one is {wrong[0]}, and its gain is not padding's 0")
    return (kept, delays[kept]) if kept.any() else (slice(1), np.zeros(1))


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
            wanted = f"a list of 1 to {MAX_PATHS} numbers, or of shape (paths, receive, transmit)"
            raise ValueError(f"gains must be {wanted}, not of shape {gains.shape}")
        given = finite_array("delays", np.atleast_1d(as_array("delays", delays)), np.float64, gains.shape[:1])
        dopplers = finite_array("dopplers", np.atleast_1d(as_array("dopplers", dopplers)), np.float64, gains.shape[:1])
        if _NANOSECOND <= given.max() <= WHOLE_DELAY_TOLERANCE:
            remedy = "if they are seconds, multiply them by grid.sample_rate_hz"
            warn(f"the delays of Paths are in samples, and these all count as 0; {remedy}")
        kept, delays = without_padding("delays", gains, snap_delays(given))
        gains = gains.ravel() if gains.size == len(gains) else gains
        vars(self).update(gains=gains[kept], delays=delays, dopplers=dopplers[kept])

    def __len__(self) -> int:
        return len(self.gains)

    @property
    def is_steady(self) -> bool:
        """Tell whether its delays and Dopplers hold for the whole frame."""
        return not self.drift and self.phase_series is None


class Stacked(NamedTuple):
    """These are the P paths of each of F frames, with the meanings that they have in `Paths`.

    `gains` are (F, P, receive, transmit), `delays` (P,) or (F, P), `dopplers` (F, P), and a `phase_series` is
    (F, P or 1, terms). Under importance sampling, `weights` (F,) are the likelihood ratios, and `shares` are the
    `Tilt.shares` of these frames' next transmission.
    """

    gains: Array
    delays: Array
    dopplers: Array
    weights: Any = None
    shares: Any = None
    drift: float = 0.0
    phase_series: Any = None

    @classmethod
    def of(cls, paths: Paths) -> "Stacked":
        gains = paths.gains[None, :, None, None] if paths.gains.ndim == 1 else paths.gains[None]
        series = None if paths.phase_series is None else paths.phase_series[None]
        return cls(gains, paths.delays, paths.dopplers[None], drift=paths.drift, phase_series=series)

    @property
    def is_uniform(self) -> bool:
        """Tell whether all frames have the same delays, and these and the Dopplers hold for the whole frame."""
        return not self.drift and self.delays.ndim == 1 and self.phase_series is None

    def paths(self, index: int) -> Paths:
        """Return one frame's paths. They are not checked, since that would take longer than drawing them."""
        gains, dopplers = (to_host(each[index]).copy() for each in (self.gains, self.dopplers))
        paths = object.__new__(Paths)
        gains = gains.ravel() if gains.size == len(gains) else gains
        delays = self.delays[index] if self.delays.ndim > 1 else self.delays
        vars(paths).update(gains=gains, delays=delays.copy(), dopplers=dopplers, drift=self.drift)
        if self.phase_series is not None:
            vars(paths)["phase_series"] = self.phase_series[index]
        return paths


def series_phasors(series: Array, times: Array, longest_frame: int) -> Array:
    """Return e^(j phase) of a `phase_series` (..., terms) at these samples, as (..., *times.shape)."""
    return np.exp(1j * chebyshev.chebval(2 * times / longest_frame - 1, np.moveaxis(series, -1, 0)))
