"""Holds a channel as sampled time-varying path gains, the form that Sionna's channel models give."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import finite_array, plain, whole_number
from otfs_link.base.delays import PADDING_DELAY, snap_delays
from otfs_link.base.limits import MAX_GUARD, MAX_PATHS
from otfs_link.phy.channel.paths import without_padding


def _by_path(a: Array, tau: Array) -> Array:
    """Return the gains `a` as (paths, receive, transmit, steps)."""
    if a.ndim and tau.ndim and 1 < a.shape[-1] == tau.shape[-1] and tau.shape[-1] not in a.shape[:-1]:
        raise ValueError(f"a, of shape {a.shape}, must end in an axis of time steps; if static, pass a[..., None]")
    is_plain = a.ndim >= 2 and math.prod(a.shape[:-2]) == 1
    if is_plain and (a.ndim != 4 or tau.size == a.shape[-2]):
        return a.reshape(a.shape[-2], 1, 1, a.shape[-1])
    if a.ndim == 4 and tau.size == len(a):
        return a
    if a.ndim in (6, 7) and math.prod(a.shape[:-5]) == 1 and a.shape[-4] == 1:
        return a.reshape(a.shape[-5], *a.shape[-3:]).transpose(2, 0, 1, 3)
    ours = "(paths, time steps), (paths, receive, transmit, time steps)"
    shapes = f"{ours} or Sionna's (1, 1, receive, 1, transmit, paths, time steps)"
    raise ValueError(f"a must be one link's gains, of shape {shapes}, not {a.shape}, with tau of {tau.shape}")


def _with_shared_delays(a: Array, tau: Array) -> tuple[Array, Array]:
    """A ray tracer may give each pair of antennas its own delays. Each distinct delay then becomes a path."""
    paths, receive, transmit, steps = a.shape
    if tau.size == paths:
        return a, tau.ravel()
    if tau.ndim < 5 or tau.size != paths * receive * transmit or tau.shape[-2:] != (transmit, paths):
        raise ValueError(f"tau must hold one delay for each of the {paths} paths, not {tau.shape}")
    delays, places = np.unique(tau.ravel(), return_inverse=True)
    shared = np.zeros((delays.size, receive, transmit, steps), a.dtype)
    pairs = np.ogrid[:receive, :transmit]
    np.add.at(shared, (places.reshape(receive, transmit, paths).transpose(2, 0, 1), *pairs), a)
    return shared, delays


@dataclass(frozen=True, eq=False, init=False)
class ImpulseResponse:
    """r(q) = sum over paths p and taps l of a_p(q) w(l, lead + tau_p f_s) s(q - l), with the weights w of `Paths`.

    `a` is (paths, time steps), or (paths, receive, transmit, time steps) with several antennas, and `tau` is
    (paths,) in seconds. One link of Sionna's (a, tau) may keep its own axes; its padding is dropped.
    `a` is sampled at `sampling_frequency_hz`, and interpolated if that is not the frame's sample rate f_s.
    `lead_samples` delays every path, which leaves room for the taps before it; it is Sionna's -l_min.
    """

    a: Array
    tau: Array
    sampling_frequency_hz: float | None
    lead_samples: int

    def __init__(
        self, a: ArrayLike, tau: ArrayLike, *, sampling_frequency_hz: float | None = None, lead_samples: int = 0
    ) -> None:
        a = finite_array("a", a, np.complex128)
        tau = finite_array("tau", tau, np.float64)
        a, tau = _with_shared_delays(_by_path(a, tau), tau)
        if not all(a.shape[1:]) or len(a) > MAX_PATHS:
            raise ValueError(f"a must have at least one time step and at most {MAX_PATHS} paths, not {a.shape}")
        if not tau.size:  # A link without paths counts as one path of padding.
            a, tau = np.zeros((1, *a.shape[1:]), a.dtype), np.array([PADDING_DELAY])
        kept, tau = without_padding("tau", a, tau)
        a = np.ascontiguousarray(a[kept, 0, 0] if a.shape[1:3] == (1, 1) else a[kept])
        sampling_frequency_hz = plain(sampling_frequency_hz)
        if sampling_frequency_hz is not None and not 0 < sampling_frequency_hz < math.inf:
            raise ValueError(f"sampling_frequency_hz must be positive and finite, not {sampling_frequency_hz!r}")
        lead_samples = whole_number("lead_samples", lead_samples, 0, MAX_GUARD)
        vars(self).update(a=a, tau=tau, sampling_frequency_hz=sampling_frequency_hz, lead_samples=lead_samples)


def delays_in_samples(channel: ImpulseResponse, sample_rate_hz: float) -> Array:
    return snap_delays(channel.tau * sample_rate_hz) + channel.lead_samples


def steps_per_sample(channel: ImpulseResponse, sample_rate_hz: float) -> float:
    return (channel.sampling_frequency_hz or sample_rate_hz) / sample_rate_hz


def covered_samples(channel: ImpulseResponse, sample_rate_hz: float) -> float:
    """Return the number of a frame's samples for which the channel has gains."""
    steps = channel.a.shape[-1]
    return math.floor((steps - 1) / steps_per_sample(channel, sample_rate_hz) + 1e-9) + 1 if steps > 1 else math.inf


def gains_at(channel: ImpulseResponse, samples: Array, sample_rate_hz: float) -> Array:
    """Return the gains at these samples of the frame, as a.shape[:-1] + samples.shape. One time step is static."""
    steps = channel.a.shape[-1]
    if steps == 1:
        return channel.a[..., np.zeros_like(samples)]
    ratio = steps_per_sample(channel, sample_rate_hz)
    if (needed := math.ceil(samples.max() * ratio - 1e-9) + 1) > steps:
        raise ValueError(f"a has {steps} time steps, but the frame needs {needed}")
    if ratio == 1:
        return channel.a[..., samples]
    from scipy.interpolate import CubicSpline  # It is slow to import, and seldom needed.

    return CubicSpline(np.arange(steps), channel.a, axis=-1)(samples * ratio)
