"""Turns channel realisations into a `Response`: g(l, q) = sum over paths of h z^(kappa t) e^(j phase(t)) w(l, delay).

That is Thaj and Viterbo's (14), with t = q - l, z = e^(2 pi j / MN) and the weights w of `taps.py`.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from otfs_jit import Array, to_device, to_host, zeros
from otfs_link.ops.arrays import blank, pack
from otfs_link.ops.channel.expansion import Rich, Sparse, cheapest_form, expand
from otfs_link.ops.channel.polynomials import (
    TOLERANCE,
    interpolation_order,
    orthonormal_polynomials,
    polynomial_taps,
    shared_basis,
)
from otfs_link.ops.channel.response import Response
from otfs_link.ops.channel.taps import Basis, scales_of
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.impulse_response import ImpulseResponse, gains_at
from otfs_link.phy.channel.paths import Paths, Stacked, series_phasors
from otfs_link.phy.channel.realisation import (
    Realisation,
    antenna_shape,
    checked_delays,
    last_tap_of,
    on_grid,
    with_antenna_axes,
)
from otfs_link.phy.channel.taps import drifting_weights, tap_weights

_MOST_POLYNOMIALS = 24
_SMALL_RESPONSE = 40_000  # So many gains of a frame cost less than a run of its own.


def terms_bytes(paths: int, taps: int, fractional: bool, max_doppler_bins: float, grid: Grid) -> int:
    """An estimate of the most memory that one antenna pair's response of such paths takes."""
    order = interpolation_order(math.pi * max_doppler_bins / grid.doppler_bins, grid.delay_bins)
    terms = min(paths * (taps if fractional else 1), order * taps)
    return 32 * (terms * (grid.delay_bins + grid.doppler_bins + terms // 2) + paths * (grid.doppler_bins + order))


def scaled_gains(gains: Array, scale: Array | None = None) -> tuple[Array, Array]:
    """The paths' `gains` in the units of a `Response`, as (frames, paths, antenna pairs), and its scale."""
    frames, paths, receive, transmit = gains.shape
    if scale is None:
        scale = scales_of(
            to_host((gains.real**2 + gains.imag**2).reshape(frames, -1).sum(axis=1)) / (receive * transmit)
        )
    return (gains.reshape(frames, paths, -1) * (transmit**-0.5 / scale[:, None, None])).copy(), scale


@functools.lru_cache(maxsize=16)
def _form(path_delays: bytes, last_tap: int, rows: int, max_doppler_bins: float, grid: Grid) -> Sparse | Rich:
    distinct, groups = np.unique(np.frombuffer(path_delays), return_inverse=True)
    highest = max_doppler_bins * (2 * math.pi / grid.samples)
    return cheapest_form(tap_weights(distinct, last_tap, grid), groups, rows, highest)


def _steady_response(paths: Stacked, form: Sparse | Rich, geometry: Geometry, scale: Array | None) -> Response:
    gains, scale = scaled_gains(paths.gains, scale)
    dopplers = (paths.dopplers * (2 * math.pi / geometry.grid.samples)).copy()
    basis, b = expand(gains, dopplers, form, geometry)
    return Response(basis, b.reshape(len(b), *paths.gains.shape[2:], *b.shape[2:]), geometry, scale)


def paths_response(
    paths: Stacked, geometry: Geometry, last_tap: int, max_doppler_bins: float, scale: Array | None = None,
    mixes: Array | None = None,
) -> Response:  # fmt: skip
    """The response of the `paths`. Any `mixes` (frames, taps, taps) make new taps of theirs.

    Delays may differ from frame to frame, and delays and Dopplers may change within one. All is then still smooth in
    time, so its values at a few nodes in each block give its polynomials.
    """
    grid = geometry.grid
    if mixes is None and paths.is_uniform:
        form = _form(paths.delays.tobytes(), last_tap, geometry.rows, max_doppler_bins, grid)
        return _steady_response(paths, form, geometry, scale)
    per_bin = 2 * math.pi / grid.samples
    highest = per_bin * max_doppler_bins + math.pi * abs(paths.drift)
    order = interpolation_order(highest * (geometry.rows + last_tap) / 2, 2 * geometry.rows)
    basis, nodes, shifts = polynomial_taps(np.arange(last_tap + 1).tobytes(), geometry.rows, order)
    gains, scale = scaled_gains(paths.gains, scale)
    delays, groups = np.unique(np.broadcast_to(paths.delays, paths.dopplers.shape), axis=1, return_inverse=True)
    phasors = path_phasors(paths, nodes, geometry.starts, grid)
    members = (np.flatnonzero(groups.ravel() == group) for group in range(delays.shape[1]))
    sums = np.stack([gains[:, own].swapaxes(1, 2) @ phasors[:, own] for own in members], axis=1)
    weights = drifting_weights(delays, paths.drift, (nodes[:, None] + geometry.starts).ravel(), last_tap, grid)
    if paths.drift:
        taps = (sums.transpose(0, 3, 2, 1) @ weights.swapaxes(1, 2)).transpose(0, 2, 3, 1)
    else:
        taps = weights[:, None, :, 0].swapaxes(2, 3) @ sums.swapaxes(1, 2)
    taps = taps if mixes is None else mixes[:, None] @ taps
    terms = shifts @ taps.reshape(*taps.shape[:3], order, -1)  # They are (frames, antenna pairs, taps, order, N).
    b = terms.reshape(len(terms), *paths.gains.shape[2:], -1, grid.doppler_bins)
    return Response(basis, pack(b), geometry, scale)


def path_phasors(paths: Stacked, rows: Array, starts: Array, grid: Grid) -> Array:
    """Each path's z^(kappa t) e^(j phase(t)) at t = `rows` + `starts`, as complex64 (frames, paths, rows * starts)."""
    angles = 2j * math.pi / grid.samples * to_device(paths.dopplers)[..., None]
    at_rows, at_starts = (np.exp(angles * each).astype(np.complex64) for each in (rows, starts))
    phasors = at_rows[..., None] * at_starts[:, :, None]
    if paths.phase_series is not None:
        phasors *= series_phasors(paths.phase_series, rows[:, None] + starts, grid.longest_frame)
    return phasors.reshape(*paths.dopplers.shape, -1)


def _functions_for(samples: Array) -> Array:
    """The fewest orthonormal functions (rows, count) that span the columns of `samples`: polynomials, if they do."""
    functions = orthonormal_polynomials(len(samples))
    energy = np.vdot(samples, samples).real
    left = energy - np.cumsum(np.sum(np.abs(functions.T @ samples) ** 2, axis=1))
    if left[-1] > TOLERANCE**2 * energy:
        energies, vectors = np.linalg.eigh(samples @ samples.conj().T)
        functions = vectors[:, ::-1]
        left = energy - np.cumsum(energies[::-1])
    return functions[:, : 1 + np.count_nonzero(left[:-1] > TOLERANCE**2 * energy)]


def _sampled_response(channel: ImpulseResponse, weights: Array, geometry: Geometry, scale: Array | None) -> Response:
    times = geometry.starts + np.arange(geometry.rows)[:, None]
    gains = with_antenna_axes(gains_at(channel, times, geometry.grid.sample_rate_hz), 2)
    scale = scales_of(np.mean(np.abs(gains) ** 2, axis=(1, 2, 3, 4)).sum(keepdims=True)) if scale is None else scale
    gains = gains / (scale[0] * gains.shape[2] ** 0.5)
    functions = _functions_for(np.moveaxis(gains, 3, 0).reshape(geometry.rows, -1))
    taps = np.flatnonzero(weights.any(axis=0))
    b = np.moveaxis(np.tensordot(weights[:, taps].T, functions.conj().T @ gains, 1), 0, 2)
    return Response(shared_basis(taps, functions), pack(b.reshape(1, *b.shape[:2], -1, b.shape[-1])), geometry, scale)


def response_of(channel: Realisation, geometry: Geometry, last_tap: int, scale: Array | None = None) -> Response:
    """The response of one frame's channel."""
    delays = checked_delays(channel, geometry.grid, last_tap)
    last_tap = min(last_tap, last_tap_of(channel))
    if isinstance(channel, ImpulseResponse):
        return _sampled_response(channel, tap_weights(delays, last_tap, geometry.grid), geometry, scale)
    highest = float(np.abs(channel.dopplers).max())
    if channel.phase_series is not None:  # This is Markov's bound on a Chebyshev series' slope.
        highest += float((np.abs(channel.phase_series) @ np.arange(channel.phase_series.shape[1]) ** 2).max()) / math.pi
    return paths_response(Stacked.of(channel), geometry, last_tap, highest, scale)


def joint_response(channels: Sequence[Realisation], geometry: Geometry, last_tap: int, scale: Array) -> Response:
    """One response for frames whose channels have different forms. A tap gets as many terms as any frame needs."""
    responses = [response_of(each, geometry, last_tap, scale[i : i + 1]) for i, each in enumerate(channels)]
    if len(responses) == 1:
        return responses[0]
    counts = np.zeros(max(each.delays[-1] for each in responses) + 1, int)
    for each in responses:
        counts[each.delays] = np.maximum(counts[each.delays], np.diff(each.basis.first))
    delays = np.repeat(np.arange(counts.size), counts)
    a = zeros((len(responses), geometry.rows, delays.size), np.complex64)
    b = blank((len(responses), responses[0].receive, responses[0].transmit, delays.size, responses[0].blocks))
    for frame, each in enumerate(responses):
        own = each.basis.term_delays
        terms = np.searchsorted(delays, own) + np.arange(own.size) - np.searchsorted(own, own)
        a[frame][:, terms], b[frame][:, :, terms] = each.basis.a[0].take(each.basis.columns, axis=1), each.b[0]
    return Response(Basis(delays, np.arange(delays.size, dtype=np.uint32), a), b, geometry, scale)


def _common_form(channel: Realisation, geometry: Geometry, last_tap: int) -> tuple[int, int] | None:
    """The polynomials and the last tap of a small frame, in few sizes. None if it is better off with its own form."""
    is_small = geometry.grid.samples * (last_tap + 1) <= _SMALL_RESPONSE
    if not (is_small and isinstance(channel, Paths) and channel.is_steady):
        return None
    checked_delays(channel, geometry.grid, last_tap)
    half_turn = math.pi * np.abs(channel.dopplers).max() * (geometry.rows + last_tap) / geometry.grid.samples
    order = (interpolation_order(half_turn, _MOST_POLYNOMIALS) + 1) // 4 * 4 + 2
    return (order, min(last_tap, last_tap_of(channel))) if order < _MOST_POLYNOMIALS else None


def _common_response(channels: list[Paths], geometry: Geometry, order: int, last_tap: int) -> Response:
    shape = len(channels), max(map(len, channels))
    paths = Stacked(np.zeros((*shape, *antenna_shape(channels[0])), complex), np.zeros(shape), np.zeros(shape))
    for frame, own in enumerate(channels):
        for stacked, given in zip(paths[:3], Stacked.of(own), strict=False):
            stacked[frame, : len(own)] = given
    polynomials = polynomial_taps(np.arange(last_tap + 1).tobytes(), geometry.rows, order)
    form = Rich(*polynomials, tap_weights(paths.delays, last_tap, geometry.grid))
    return _steady_response(paths, form, geometry, None)


def responses_of(channels: Sequence[Realisation], geometry: Geometry, last_tap: int) -> Iterator[Response]:
    """The responses of runs of frames. Small frames take one form whatever their delays, so as to share a run."""
    for form, run in itertools.groupby(channels, lambda channel: _common_form(channel, geometry, last_tap)):
        if form:
            yield _common_response(cast(list[Paths], list(run)), geometry, *form)
        else:
            yield from (response_of(channel, geometry, last_tap) for channel in run)


def impulse_response_of(response: Response) -> ImpulseResponse:
    """The reverse, for one frame whose blocks follow each other without a gap."""
    grid = response.geometry.grid
    gains = response.gains(slice(response.rows))[0].transpose(2, 0, 1, 4, 3)
    in_time = np.pad(gains.reshape(*gains.shape[:3], -1), [(0, 0)] * 3 + [(0, response.geometry.tail)], "edge")
    scale = response.scale * response.transmit**0.5
    return on_grid(ImpulseResponse(in_time * scale, response.delays / grid.sample_rate_hz), grid)
