"""The `Response` of paths whose delays differ from frame to frame, or whose delays or Dopplers change within one.

    g(l, q) = sum over paths of h z^(kappa t) e^(j phase(t)) w(l, delay + drift t),   t = q - l

The weights w are those of `taps.py`. All is smooth in t, so its values at a few nodes in each block give its
polynomials.
"""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.ops.planes import to_planes
from otfs_link.ops.row_fft import row_width
from otfs_link.phy.channel.paths import Stacked, series_phasors
from otfs_link.phy.channel.propagation.polynomials import interpolation_order, polynomial_taps
from otfs_link.phy.channel.propagation.response import Response, scales_of
from otfs_link.phy.channel.taps import drifting_weights
from otfs_link.phy.waveform.geometry import Geometry


def changing_response(
    paths: Stacked, geometry: Geometry, last_tap: int, max_doppler_bins: float, scale: Array | None = None,
    mixes: Array | None = None,
) -> Response:  # fmt: skip
    """`mixes` (frames, taps, taps) make new taps of those."""
    frames, count, receive, transmit = paths.gains.shape
    per_bin = 2 * math.pi / geometry.grid.samples
    highest_rate = per_bin * max_doppler_bins + math.pi * abs(paths.drift)
    order = interpolation_order(highest_rate * (geometry.rows + last_tap) / 2, 2 * geometry.rows)
    basis, nodes, shifts = polynomial_taps(np.arange(last_tap + 1).tobytes(), geometry.rows, order)
    starts = geometry.times(np.arange(1))[0]
    if scale is None:
        scale = scales_of(np.square(np.abs(paths.gains)).reshape(frames, -1).sum(axis=1) / (receive * transmit))
    gains = paths.gains.reshape(frames, count, -1) * (transmit**-0.5 / scale[:, None, None])
    delays, groups = np.unique(np.broadcast_to(paths.delays, (frames, count)), axis=1, return_inverse=True)
    times = nodes[:, None] + starts
    at_nodes, at_starts = (np.exp(1j * per_bin * paths.dopplers[..., None] * each) for each in (nodes, starts))
    phasors = at_nodes[..., None] * at_starts[:, :, None]
    if paths.phase_series is not None:
        phasors *= series_phasors(paths.phase_series, times, geometry.grid.longest_frame)
    phasors = phasors.reshape(frames, count, -1)
    members = (np.flatnonzero(groups.ravel() == group) for group in range(delays.shape[1]))
    sums = np.stack([gains[:, own].swapaxes(1, 2) @ phasors[:, own] for own in members], axis=1)
    weights = drifting_weights(delays, paths.drift, times.ravel(), last_tap, geometry.grid)
    if paths.drift:
        taps = (sums.transpose(0, 3, 2, 1) @ weights.swapaxes(1, 2)).transpose(0, 2, 3, 1)
    else:
        taps = weights[:, None, :, 0].swapaxes(2, 3) @ sums.swapaxes(1, 2)
    taps = taps.reshape(*taps.shape[:3], *times.shape)  # (frames, antenna pairs, taps, nodes, N)
    if mixes is not None:
        taps = (mixes[:, None] @ taps.reshape(*taps.shape[:3], -1)).reshape(taps.shape)
    terms = (shifts @ taps).reshape(frames, receive, transmit, -1, starts.size)
    return Response(basis, to_planes(terms, row_width(starts.size)), geometry, scale)
