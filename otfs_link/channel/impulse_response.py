"""A channel as sampled time-varying path gains, the form that Sionna's channel models give."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array
from otfs_link.channel.paths import snap_delays
from otfs_link.checks import finite_array, whole_number
from otfs_link.limits import MAX_GUARD, MAX_PATHS


@dataclass(frozen=True, eq=False, init=False)
class ImpulseResponse:
    """r(q) = sum over paths p and taps l of a_p(q) sinc(l - lead - tau_p f_s) s(q - l).

    `a` is (paths, time steps) and `tau` (paths,) in seconds; Sionna's leading axes of length 1 may stay on.
    `a` is sampled at `sampling_frequency_hz`, and interpolated if that is not the frame's sample rate f_s.
    `lead_samples` delays every path, which keeps the sinc's early tail; it is Sionna's -l_min.
    """

    a: Array
    tau: Array
    sampling_frequency_hz: float | None
    lead_samples: int

    def __init__(
        self, a: ArrayLike, tau: ArrayLike, *, sampling_frequency_hz: float | None = None, lead_samples: int = 0
    ) -> None:
        a, tau = finite_array("a", a, np.complex128), finite_array("tau", tau, np.float64)
        if a.ndim < 2 or math.prod(a.shape[:-2]) != 1 or not a.size or a.shape[-2] > MAX_PATHS:
            raise ValueError(f"a must be one link's gains, of shape (..., paths, time steps), not {a.shape}")
        if tau.size != a.shape[-2]:
            raise ValueError(f"tau must hold one delay for each of the {a.shape[-2]} paths, not {tau.shape}")
        if tau.min() < 0:
            raise ValueError(f"tau must not be negative, but one delay is {tau.min()}")
        if sampling_frequency_hz is not None and not 0 < sampling_frequency_hz < math.inf:
            raise ValueError(f"sampling_frequency_hz must be positive and finite, not {sampling_frequency_hz!r}")
        object.__setattr__(self, "a", a.reshape(a.shape[-2:]))
        object.__setattr__(self, "tau", tau.ravel())
        object.__setattr__(self, "sampling_frequency_hz", sampling_frequency_hz)
        object.__setattr__(self, "lead_samples", whole_number("lead_samples", lead_samples, 0, MAX_GUARD))


def delays_in_samples(channel: ImpulseResponse, sample_rate_hz: float) -> Array:
    return snap_delays(channel.tau * sample_rate_hz) + channel.lead_samples


def gains_at(channel: ImpulseResponse, samples: Array, sample_rate_hz: float) -> Array:
    """a_p at the given samples of the frame, (paths, *samples.shape). One time step is a static channel."""
    steps = channel.a.shape[1]
    if steps == 1:
        return channel.a[:, np.zeros_like(samples)]
    ratio = (channel.sampling_frequency_hz or sample_rate_hz) / sample_rate_hz
    if (needed := math.ceil(samples.max() * ratio - 1e-9) + 1) > steps:
        raise ValueError(f"a has {steps} time steps, but the frame needs {needed}")
    if ratio == 1:
        return channel.a[:, samples]
    from scipy.interpolate import CubicSpline  # slow to import and seldom needed

    return CubicSpline(np.arange(steps), channel.a, axis=1)(samples * ratio)
