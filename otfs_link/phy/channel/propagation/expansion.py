"""Turns channel realisations into a `Response`: g(l, q) = sum over paths of h z^(kappa (q - l)) w(l, delay).

That is Thaj and Viterbo's (14), with z = e^(2 pi j / MN) and the weights w of `taps.py`. A path gives one term to each
tap that it reaches. Where that would be many, a basis expansion in polynomials over the block takes their place.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from otfs_jit import LANES, Array, empty, get, kernel, put, zeros
from otfs_jit.lanes import mac
from otfs_link.ops.planes import phasor, to_planes
from otfs_link.ops.row_fft import row_width
from otfs_link.phy.channel.impulse_response import ImpulseResponse, gains_at
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.propagation.changing import changing_response
from otfs_link.phy.channel.propagation.polynomials import TOLERANCE, interpolation_order, polynomial_taps, shared_basis
from otfs_link.phy.channel.propagation.response import Basis, Response, orthonormal_polynomials, scales_of
from otfs_link.phy.channel.realisation import (
    Realisation,
    antenna_shape,
    checked_delays,
    last_tap_of,
    on_grid,
    with_antenna_axes,
)
from otfs_link.phy.channel.taps import tap_weights
from otfs_link.phy.waveform.geometry import Geometry
from otfs_link.phy.waveform.grid import Grid

_MOST_POLYNOMIALS = 24
_SMALL_RESPONSE = 40_000  # gains of a frame, which then cost less than a run of its own


class _Sparse(NamedTuple):
    basis: Basis  # without its a, which each frame has for itself
    paths: Array
    weights: Array


class _Rich(NamedTuple):
    basis: Basis
    shares: Array  # (frames or 1, paths, groups): paths are first summed in groups, such as those of one delay
    nodes: Array  # the values of m - l at which that sum is taken
    weights: Array | None  # (taps, groups), unless the groups are the taps
    shifts: Array  # (taps, order, nodes): from those nodes to the basis, for each tap


def terms_bytes(paths: int, taps: int, fractional: bool, max_doppler_bins: float, grid: Grid) -> int:
    """An estimate of the most memory that one antenna pair's response of such paths takes."""
    order = interpolation_order(math.pi * max_doppler_bins / grid.doppler_bins, grid.delay_bins)
    terms = min(paths * (taps if fractional else 1), order * taps)
    return 32 * (terms * (grid.delay_bins + grid.doppler_bins + terms // 2) + paths * (grid.doppler_bins + order))


@functools.lru_cache(maxsize=16)
def _form(path_delays: bytes, last_tap: int, rows: int, highest_rate: float, grid: Grid) -> _Sparse | _Rich:
    distinct, groups = np.unique(np.frombuffer(path_delays), return_inverse=True)
    weights = tap_weights(distinct, last_tap, grid)
    taps = np.flatnonzero(weights.any(axis=0))
    terms = int(np.count_nonzero(weights, axis=1)[groups].sum())
    order = interpolation_order(highest_rate * (rows + taps[-1] - taps[0]) / 2, 2 * groups.size + 1)
    if 2 * terms <= order * taps.size:  # a complex term costs two real ones
        delay, path = np.nonzero(weights[groups].T)
        basis = Basis(delay.copy(), np.arange(terms, dtype=np.uint32), np.empty((0, rows, terms), np.complex64))
        return _Sparse(basis, path.copy(), weights[groups[path], delay])
    basis, nodes, shifts = polynomial_taps(taps.tobytes(), rows, order)
    if distinct.size > taps.size:
        return _Rich(basis, np.ascontiguousarray(weights[None, groups][..., taps]), nodes, None, shifts)
    return _Rich(
        basis, np.eye(distinct.size)[None, groups], nodes, np.ascontiguousarray(weights[:, taps].T, np.float32), shifts
    )


@kernel
def _fill_phasors(rates: Array, period: int, blocks: int, planes: Array) -> None:
    """Row i of `planes` is e^(j rates[i] period n), by recurrence."""
    for i in range(rates.size):
        value = 1 + 0j
        step = phasor(rates[i] * period)
        for n in range(blocks):
            planes[i, 0, n] = value.real
            planes[i, 1, n] = value.imag
            value *= step


@kernel
def _sparse_terms(
    times: Array, term_paths: Array, weights: Array, gains: Array, rates: Array, phasors: Array, a: Array, b: Array
) -> None:
    """`times` has each term's m - l in row 0."""
    frames, paths, pairs = gains.shape
    for frame in range(frames):
        for term in range(times.size):
            path = term_paths[term]
            value = phasor(rates[frame, path] * times[term])
            step = phasor(rates[frame, path])
            for m in range(a.shape[1]):
                a[frame, m, term] = value
                value *= step
            for pair in range(pairs):
                gain = gains[frame, path, pair] * weights[term]
                to = (frame * pairs + pair) * times.size + term
                for column in range(0, phasors.shape[2], LANES):
                    put(b, to, column, get(phasors, frame * paths + path, column) * gain)


@kernel
def _sum_groups(
    shares: Array, times: Array, gains: Array, rates: Array, phasors: Array, turns: Array, sums: Array
) -> None:
    """Each group's sum at the `times`, for the `shares` (frames or 1, paths, groups) that paths have in it."""
    frames, paths, pairs = gains.shape
    groups = shares.shape[2]
    for frame in range(frames):
        for path in range(paths):
            own = shares[min(frame, len(shares) - 1), path]
            for node in range(times.size):
                turns[node] = phasor(rates[frame, path] * times[node])
            for group in range(groups):
                for pair in range(pairs if own[np.uint64(group)] else 0):
                    to = ((frame * pairs + pair) * groups + group) * times.size
                    gain = np.complex64(gains[frame, path, pair] * own[group])
                    for column in range(0, phasors.shape[2], LANES):
                        rotation = get(phasors, frame * paths + path, column) * gain
                        for node in range(times.size):
                            put(sums, to + node, column, mac(get(sums, to + node, column), rotation, turns[node]))


def paths_response(
    gains: Array, delays: Array, dopplers: Array, geometry: Geometry, last_tap: int, max_doppler_bins: float,
    scale: Array | None = None,
) -> Response:  # fmt: skip
    """Frames that share their `delays` (paths,), with `gains` (frames, paths, receive, transmit)."""
    rate = max_doppler_bins * (2 * math.pi / geometry.grid.samples)
    form = _form(delays.tobytes(), last_tap, geometry.rows, rate, geometry.grid)
    return _expanded(gains, dopplers, form, geometry, scale)


def _expanded(
    gains: Array, dopplers: Array, form: _Sparse | _Rich, geometry: Geometry, scale: Array | None
) -> Response:
    frames, paths, receive, transmit = gains.shape
    per_bin = 2 * math.pi / geometry.grid.samples
    width = row_width(geometry.grid.doppler_bins)
    if scale is None:
        scale = scales_of((gains.real**2 + gains.imag**2).reshape(frames, -1).sum(axis=1) / (receive * transmit))
    gains = np.ascontiguousarray(gains.reshape(frames, paths, -1) * (transmit**-0.5 / scale[:, None, None]))
    rates = np.ascontiguousarray(dopplers * per_bin)
    phasors = zeros((frames * paths, 2, width))
    _fill_phasors(rates.reshape(-1), geometry.period, geometry.grid.doppler_bins, phasors)
    if isinstance(form, _Sparse):
        terms = form.paths.size
        a = np.empty((frames, geometry.rows, terms), np.complex64)
        b = empty((frames, receive, transmit, terms, 2, width))
        _sparse_terms(geometry.start - form.basis.term_delays, form.paths, form.weights, gains, rates, phasors, a, b)
        return Response(form.basis.with_a(a), b, geometry, scale)
    taps = len(form.shifts)
    groups = form.shares.shape[2]
    order = form.nodes.size
    signals = frames * receive * transmit
    sums = zeros((signals, groups, order, 2, width))
    b = empty((frames, receive, transmit, taps * order, 2, width))
    _sum_groups(form.shares, form.nodes + geometry.start, gains, rates, phasors, np.empty(order, np.complex64), sums)
    by_tap = sums if form.weights is None else form.weights @ sums.reshape(signals, groups, -1)
    by_tap = by_tap.reshape(signals, taps, order, -1)
    np.matmul(form.shifts, by_tap, out=b.reshape(by_tap.shape))
    return Response(form.basis, b, geometry, scale)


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
    gains = with_antenna_axes(
        gains_at(channel, geometry.times(np.arange(geometry.rows)), geometry.grid.sample_rate_hz), 2
    )
    scale = scales_of(np.mean(np.abs(gains) ** 2, axis=(1, 2, 3, 4)).sum(keepdims=True)) if scale is None else scale
    gains = gains / (scale[0] * gains.shape[2] ** 0.5)
    functions = _functions_for(np.moveaxis(gains, 3, 0).reshape(geometry.rows, -1))
    taps = np.flatnonzero(weights.any(axis=0))
    b = np.moveaxis(np.tensordot(weights[:, taps].T, functions.conj().T @ gains, 1), 0, 2)
    b = to_planes(b.reshape(1, *b.shape[:2], -1, geometry.grid.doppler_bins), row_width(geometry.grid.doppler_bins))
    return Response(shared_basis(taps, functions), b, geometry, scale)


def response_of(channel: Realisation, geometry: Geometry, last_tap: int, scale: Array | None = None) -> Response:
    """The response of one frame's channel."""
    delays = checked_delays(channel, geometry.grid, last_tap)
    last_tap = min(last_tap, last_tap_of(channel))
    if isinstance(channel, ImpulseResponse):
        return _sampled_response(channel, tap_weights(delays, last_tap, geometry.grid), geometry, scale)
    gains = with_antenna_axes(channel.gains, 0)[None]
    highest = float(np.abs(channel.dopplers).max())
    if channel.phase_series is not None:  # by Markov's bound on a Chebyshev series' slope
        highest += float((np.abs(channel.phase_series) @ np.arange(channel.phase_series.shape[1]) ** 2).max()) / math.pi
    if not channel.is_steady:
        return changing_response(Stacked.of(channel), geometry, last_tap, highest, scale)
    return paths_response(gains, delays, channel.dopplers[None], geometry, last_tap, highest, scale)


def _common_order(channel: Realisation, geometry: Geometry, last_tap: int) -> int:
    """The polynomials on every tap of a small frame, in few sizes; 0 if it is better off with a form of its own."""
    if (
        not isinstance(channel, Paths)
        or not channel.is_steady
        or geometry.grid.samples * (last_tap + 1) > _SMALL_RESPONSE
    ):
        return 0
    half_turn = math.pi * np.abs(channel.dopplers).max() * (geometry.rows + last_tap) / geometry.grid.samples
    order = (interpolation_order(half_turn, _MOST_POLYNOMIALS) + 1) // 4 * 4 + 2
    return order * (order < _MOST_POLYNOMIALS)


def _common_response(
    channels: Sequence[Any], geometry: Geometry, last_tap: int, order: int, scale: Array | None
) -> Response:
    most = max(map(len, channels))
    antennas = antenna_shape(channels[0])
    gains = np.zeros((len(channels), most, *antennas), complex)
    delays, dopplers = np.zeros((2, len(channels), most))
    for frame, paths in enumerate(channels):
        own = frame, slice(len(paths))
        gains[own] = with_antenna_axes(paths.gains, 0)
        dopplers[own] = paths.dopplers
        delays[own] = checked_delays(paths, geometry.grid, last_tap)
    basis, nodes, shifts = polynomial_taps(np.arange(last_tap + 1).tobytes(), geometry.rows, order)
    shares = np.zeros((*delays.shape, last_tap + 1))
    own_last_taps = np.array([min(last_tap_of(paths), last_tap) for paths in channels])
    for own_last_tap in np.unique(own_last_taps).tolist():
        alike = own_last_taps == own_last_tap
        shares[alike, :, : own_last_tap + 1] = tap_weights(delays[alike], own_last_tap, geometry.grid)
    return _expanded(gains, dopplers, _Rich(basis, shares, nodes, None, shifts), geometry, scale)


def responses_of(
    channels: Sequence[Realisation], geometry: Geometry, last_tap: int, scale: Array | None = None
) -> Iterator[tuple[slice, Response]]:
    """Runs of frames with their responses. Small frames take one form whatever their delays, so as to share a run."""
    first = 0
    for order, run in itertools.groupby(channels, lambda channel: _common_order(channel, geometry, last_tap)):
        for part in [list(run)] if order else ([channel] for channel in run):
            own = slice(first, first + len(part))
            first = first + len(part)
            given = None if scale is None else scale[own]
            if order:
                yield own, _common_response(part, geometry, last_tap, order, given)
            else:
                yield own, response_of(part[0], geometry, last_tap, given)


def impulse_response_of(response: Response, frame: int) -> ImpulseResponse:
    """The reverse, for blocks that follow each other without a gap."""
    geometry = response.geometry
    delays, gains = zip(*response.tap_gains(frame), strict=True)
    in_time = np.array(gains).swapaxes(-1, -2).reshape(len(gains), response.receive, response.transmit, -1)
    scale = response.scale[frame] * response.transmit**0.5
    in_time = scale * np.pad(in_time, [(0, 0)] * 3 + [(0, geometry.tail)], "edge")
    return on_grid(ImpulseResponse(in_time, np.array(delays) / geometry.grid.sample_rate_hz), geometry.grid)
