"""Paths under a waveform with a filter and a window, such as Zak-OTFS.

Between a pulse and its matched filter, a path of the Doppler v, in cycles a sample, gives tap l at the time t

    g(l, t) = h B(l - delay, v) e^(2 pi j v (t - (l + delay) / 2))

where B is the size of the pulse's ambiguity function. Its tails are kept on both sides of the channel's taps. Behind
the digital filter F, the window W and the shares u of `phy/waveform/periodic.py`, the whitened frame has the taps

    sum over r of u(t) W(t - l) sum over k of F(l - k) g(k, t),   t = q + r K
"""

import functools
import math

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import pack
from otfs_link.ops.channel.polynomials import interpolation_order, polynomial_taps
from otfs_link.ops.channel.response import Response
from otfs_link.ops.filters import MOST_TAILS, FilterPulse
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.grid import Grid
from otfs_link.ops.window import Window
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.channel.propagation.responses import path_phasors, scaled_gains

_SLOW = 3e-3  # Below so many cycles a sample, B is the pulse's correlation within 1e-4.
_WINDOW_ERROR = 2e-3
_MOST_ORDER = 16


def tap_gains(paths: Stacked, grid: Grid, last_tap: int, rows: Array, starts: Array) -> tuple[Array, Array]:
    """The taps l that the paths reach, and g(l, t) at t = `rows` + `starts`: (frames, pairs, taps, rows, starts)."""
    pulse = grid.pulse
    assert isinstance(pulse, FilterPulse)
    taps = np.arange(-pulse.tails, last_tap + pulse.tails + 1)
    frames, count = paths.dopplers.shape
    delays = np.atleast_2d(paths.delays)[..., None]
    cycles = paths.dopplers / grid.samples
    weights = pulse.correlation(taps - delays)
    if (is_fast := np.abs(cycles) > _SLOW).any():
        weights = np.array(np.broadcast_to(weights, (frames, count, taps.size)))
        weights[is_fast] = pulse.ambiguity(np.broadcast_to(taps - delays, weights.shape)[is_fast], cycles[is_fast])
    reached = weights.any(axis=(0, 1))
    weights = weights[..., reached] * np.exp(-1j * np.pi * cycles[..., None] * (taps[reached] + delays))
    weights = paths.gains.reshape(frames, count, -1, 1) * weights[:, :, None]
    phasors = path_phasors(paths, rows, starts, grid)
    gains = weights.reshape(frames, count, -1).swapaxes(1, 2).astype(np.complex64) @ phasors
    return taps[reached], gains.reshape(frames, *weights.shape[2:], rows.size, starts.size)


def _nodes(rows: int, order: int) -> Array:
    return polynomial_taps(bytes(8), rows, order)[1]


def _response(gains: Array, taps: Array, paths: Stacked, geometry: Geometry) -> Response:
    """The response that has these `gains` at the nodes."""
    scale = scaled_gains(paths.gains)[1]
    basis = polynomial_taps(taps.astype(np.int64).tobytes(), geometry.rows, gains.shape[-2])[0]
    terms = gains.reshape(len(gains), *paths.gains.shape[2:], -1, gains.shape[-1])
    terms = terms * (terms.shape[2] ** -0.5 / scale).astype(np.float32).reshape(-1, 1, 1, 1, 1)
    return Response(basis, pack(terms), geometry, scale)


def _doppler_order(geometry: Geometry, max_doppler_bins: float) -> int:
    return interpolation_order(math.pi * max_doppler_bins * geometry.rows / geometry.grid.samples, 2 * geometry.rows)


def filtered_response(paths: Stacked, geometry: Geometry, last_tap: int, max_doppler_bins: float) -> Response:
    """The response on the signal's own samples. It comes later by the pulse's `tails`."""
    late = geometry.grid.pulse.tails
    nodes = _nodes(geometry.rows, _doppler_order(geometry, max_doppler_bins))
    taps, gains = tap_gains(paths, geometry.grid, last_tap, nodes, geometry.starts - late)
    return _response(gains, taps + late, paths, geometry)


def _repeats(window: Window) -> Array:
    """The times at which the whitened frame's blocks begin in each period that the window reaches, (repeats, N)."""
    grid = window.grid
    starts = grid.delay_bins * np.arange(grid.doppler_bins) - window.middle - window.lead
    periods = starts + grid.samples * np.arange(-2, 3)[:, None] * (not window.is_rectangular)
    is_open = (periods + grid.delay_bins > window.times.start) & (periods < window.times.stop)
    return periods[2:3] if window.is_rectangular else periods[is_open.any(axis=1)]


@functools.lru_cache(maxsize=16)
def _window_gains(geometry: Geometry, max_doppler_bins: float) -> tuple[Array, Array]:
    """The nodes of the fewest polynomials that follow the window too, and u W there: (taps, nodes, repeats, N)."""
    window = geometry.window
    assert window is not None
    starts = _repeats(window)
    rows = np.arange(geometry.rows)
    turn = 2 * math.pi * max_doppler_bins / window.grid.samples

    def gains(at: Array, taps: Array) -> Array:
        times = at[:, None, None] + starts
        return window.shares(times) * window.at(times + (window.lead - taps)[:, None, None, None])

    def probe(at: Array) -> Array:
        return gains(at, np.array([window.lead]))[0].reshape(at.size, -1) * np.exp(1j * turn * at)[:, None]

    order = _doppler_order(geometry, max_doppler_bins) if window.is_rectangular else 2
    exact = probe(rows)
    while order < max(_MOST_ORDER, _doppler_order(geometry, max_doppler_bins) + 4) and not window.is_rectangular:
        basis, nodes, _ = polynomial_taps(bytes(8), geometry.rows, order)
        if np.linalg.norm(basis.a[0] @ probe(nodes) - exact) < _WINDOW_ERROR * np.linalg.norm(exact):
            break
        order += 1
    nodes = _nodes(geometry.rows, order)
    return nodes, gains(nodes, np.arange(geometry.grid.reach + 1)).astype(np.float32)


def whitened_response(paths: Stacked, geometry: Geometry, last_tap: int, max_doppler_bins: float) -> Response:
    """The response on the receiver's taps, behind the whitening. What lies beyond them is its `unmodelled` power."""
    window = geometry.window
    assert window is not None and isinstance(window.grid.pulse, FilterPulse)
    nodes, weights = _window_gains(geometry, max_doppler_bins)
    given, gains = tap_gains(paths, window.grid, last_tap, nodes, _repeats(window).ravel())
    taps = np.arange(given[0] - MOST_TAILS, given[-1] + MOST_TAILS + 1)
    steps = (taps[:, None] - given + MOST_TAILS + 1).clip(0, 2 * MOST_TAILS + 2)
    spread = np.pad(window.grid.pulse.digital_taps, 1)[steps]
    taps += window.lead
    is_kept = (taps >= 0) & (taps < len(weights)) & spread.any(axis=1)
    parts = gains.reshape(*gains.shape[:3], -1).view(np.float32)
    filtered = (spread[is_kept].astype(np.float32) @ parts).view(np.complex64)
    folded = (filtered.reshape(*gains.shape[:2], -1, *weights.shape[1:]) * weights[taps[is_kept]]).sum(axis=-2)
    response = _response(folded, taps[is_kept], paths, geometry)
    lost = np.square(np.abs(spread[~is_kept] @ gains[..., 0, :])).sum(axis=2).mean(axis=(1, 2)) / response.scale**2
    response.unmodelled = lost + _WINDOW_ERROR**2 * response.energy * (not window.is_rectangular)
    return response
