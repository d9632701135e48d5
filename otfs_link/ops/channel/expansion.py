"""From steady paths to the terms of their taps: g(l, q) = sum over paths of h e^(j omega (q - l)) w(l, path).

That is Thaj and Viterbo's (14), with each path's Doppler omega in radians a sample. A path gives one term to each tap
that it reaches. Where that would be many, a basis expansion in polynomials over the block takes their place.
"""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, get, kernel, put, to_device
from otfs_jit.lanes import mac
from otfs_link.ops.arrays import blank
from otfs_link.ops.channel.polynomials import interpolation_order, polynomial_taps
from otfs_link.ops.channel.taps import Basis
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.phasors import phasor


class Sparse(NamedTuple):
    """One term for each path on each tap. The `basis` lacks its a, which each frame has for itself."""

    basis: Basis
    paths: Array
    weights: Array


class Rich(NamedTuple):
    """Polynomials on every tap. Paths are first summed in groups, such as those of one delay, at a few nodes."""

    basis: Basis
    nodes: Array
    """The values of m - l at which the sums are taken."""
    shifts: Array
    """Each tap's map from the nodes to the basis, (taps, order, nodes)."""
    shares: Array
    """Each path's share in each group, (frames or 1, paths, groups)."""
    weights: Array | None = None
    """Each group's weight on each tap, (taps, groups), unless the groups are the taps."""


def cheapest_form(weights: Array, groups: Array, rows: int, highest: float) -> Sparse | Rich:
    """The form for paths in `groups` that have the `weights` (groups, taps), at Dopplers up to the `highest`."""
    taps = np.flatnonzero(weights.any(axis=0))
    terms = int(np.count_nonzero(weights, axis=1)[groups].sum())
    order = interpolation_order(highest * (rows + taps[-1] - taps[0]) / 2, 2 * groups.size + 1)
    if 2 * terms <= order * taps.size:  # A complex term costs two real ones.
        delay, path = np.nonzero(weights[groups].T)
        basis = Basis(delay.copy(), np.arange(terms, dtype=np.uint32), np.empty((0, rows, terms), np.complex64))
        return Sparse(basis, path.copy(), weights[groups[path], delay])
    polynomials = polynomial_taps(taps.tobytes(), rows, order)
    if len(weights) > taps.size:
        return Rich(*polynomials, np.ascontiguousarray(weights[None, groups][..., taps]))
    return Rich(*polynomials, np.eye(len(weights))[None, groups], weights[:, taps].T.astype(np.float32, order="C"))


@Operation
def expand(gains: Array, dopplers: Array, form: Sparse | Rich, geometry: Geometry) -> tuple[Basis, Array]:
    """The basis and the b (frames, pairs, terms, N) of paths with these `gains` (frames, paths, pairs of antennas)."""
    gains, dopplers = to_device(gains).astype(np.complex64), to_device(dopplers)

    def phasors(dopplers: Array, times: Array) -> Array:
        return np.exp(1j * (dopplers * times % (2 * np.pi)).astype(np.float32))

    of_blocks = phasors(dopplers[..., None], geometry.starts - geometry.start)
    if isinstance(form, Sparse):
        a = phasors(
            dopplers[:, None, form.paths], geometry.start + np.arange(geometry.rows)[:, None] - form.basis.term_delays
        )
        b = (gains[:, form.paths] * form.weights[:, None]).swapaxes(1, 2)[..., None] * of_blocks[:, None, form.paths]
        return form.basis.with_a(a), b
    at_nodes = gains[..., None] * phasors(dopplers[..., None], geometry.start + form.nodes)[:, :, None]
    shares = form.shares if form.weights is None else form.shares @ form.weights.T
    by_tap = shares.swapaxes(1, 2) @ (at_nodes[..., None] * of_blocks[:, :, None, None]).reshape(*gains.shape[:2], -1)
    b = form.shifts @ by_tap.reshape(len(gains), -1, *at_nodes.shape[2:], of_blocks.shape[2]).swapaxes(1, 2)
    return form.basis, b.reshape(*b.shape[:2], -1, b.shape[-1])


@kernel
def _fill_phasors(dopplers: Array, period: int, blocks: int, planes: Array) -> None:
    """Row i of `planes` is e^(j dopplers[i] period n), by recurrence."""
    for i in range(dopplers.size):
        value = 1 + 0j
        step = phasor(dopplers[i] * period)
        for n in range(blocks):
            planes[i, 0, n] = value.real
            planes[i, 1, n] = value.imag
            value *= step


@kernel
def _sparse_terms(
    times: Array, term_paths: Array, weights: Array, gains: Array, dopplers: Array, phasors: Array, a: Array, b: Array
) -> None:
    """`times` has each term's m - l in row 0."""
    frames, paths, pairs = gains.shape
    for frame in range(frames):
        for term in range(times.size):
            path = term_paths[term]
            value = phasor(dopplers[frame, path] * times[term])
            step = phasor(dopplers[frame, path])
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
    shares: Array, times: Array, gains: Array, dopplers: Array, phasors: Array, at_nodes: Array, sums: Array
) -> None:
    """Each group's sum at the `times`, for the `shares` (frames or 1, paths, groups) that paths have in it."""
    frames, paths, pairs = gains.shape
    groups = shares.shape[2]
    for frame in range(frames):
        for path in range(paths):
            own = shares[min(frame, len(shares) - 1), path]
            for node in range(times.size):
                at_nodes[node] = phasor(dopplers[frame, path] * times[node])
            for group in range(groups):
                for pair in range(pairs if own[np.uint64(group)] else 0):
                    to = ((frame * pairs + pair) * groups + group) * times.size
                    gain = np.complex64(gains[frame, path, pair] * own[group])
                    for column in range(0, phasors.shape[2], LANES):
                        rotation = get(phasors, frame * paths + path, column) * gain
                        for node in range(times.size):
                            put(sums, to + node, column, mac(get(sums, to + node, column), rotation, at_nodes[node]))


@expand.on_cpu
def _(gains: Array, dopplers: Array, form: Sparse | Rich, geometry: Geometry) -> tuple[Basis, Array]:
    frames, paths, pairs = gains.shape
    phasors = blank((frames * paths, geometry.grid.doppler_bins))
    _fill_phasors(dopplers.reshape(-1), geometry.period, geometry.grid.doppler_bins, phasors)
    b = empty((frames, pairs, form.basis.columns.size, *phasors.shape[1:]))
    if isinstance(form, Sparse):
        a = np.empty((frames, geometry.rows, form.paths.size), np.complex64)
        _sparse_terms(geometry.start - form.basis.term_delays, form.paths, form.weights, gains, dopplers, phasors, a, b)
        return form.basis.with_a(a), b
    order = form.nodes.size
    sums = blank((frames * pairs, form.shares.shape[2], order, geometry.grid.doppler_bins))
    _sum_groups(form.shares, form.nodes + geometry.start, gains, dopplers, phasors, np.empty(order, np.complex64), sums)
    by_tap = sums if form.weights is None else form.weights @ sums.reshape(*sums.shape[:2], -1)
    by_tap = by_tap.reshape(frames * pairs, len(form.shifts), order, -1)
    np.matmul(form.shifts, by_tap, out=b.reshape(by_tap.shape))
    return form.basis, b
