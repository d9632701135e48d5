"""Runs the banded kernel: it picks each frame's plan and precision, and builds its equations."""

from typing import NamedTuple

import numpy as np

from otfs_jit import Array, empty, round_up, zeros
from otfs_jit.registers import REGISTER_LANES
from otfs_link.ops.arrays import ONE, blank, by_frame, joined, pack, per_frame
from otfs_link.ops.channel.response import Response
from otfs_link.ops.channel.taps import Taps
from otfs_link.ops.lmmse.band.kernel import System, Work, solve
from otfs_link.ops.lmmse.band.plan import FOLDED, Shape, plan_for
from otfs_link.ops.lmmse.band.short_prefix import boundary_size, coupling_terms, smooth_boundaries

# Below this ratio of loading to channel energy, single precision loses the smallest pivots.
SINGLE_PRECISION_LOADING = 1e-4
# A filter's memory is about the RMS delay spread times the square root of the SNR. Windows overlap by so many of them.
_OVERLAP = {True: 12.0, False: 2.0}
MOST_OVERLAP = 2048
_FOLDING_COST = 4
_MANY_BLOCKS = 12
_BOUNDARY_ENTRIES = 1 << 18
BYTES_PER_BOUNDARY_ENTRY = 300
_NO_BOUNDARIES = np.empty((0,) * 5, complex)
_UNUSED = np.empty((0, 0, 0), np.float32)


class Filtered(NamedTuple):
    """An MMSE filter's output, and its mean square error over the prior variance. The filter's gain is 1 - `mmse`."""

    values: Array
    mmse: Array


def _with_neighbour_blocks(values: Array, blocks: int, margin: int) -> Array:
    """Extend the lanes cyclically, by `margin` blocks before the first and after the last."""
    if not margin or not values.size:
        return values
    return values.take(np.arange(-margin, values.shape[-1] + margin) % blocks, axis=-1)


def _solve(
    taps: Taps, system: System, shape: Shape, blocks: int, overlaps: Array, in_double: Array, transients: Array | int
) -> Filtered:
    """Run the kernel, with each frame's own overlap and precision, so that no result depends on its batch.

    The MMSE is computed only for the `transients`, which are so many rows at a block's end. If these are few, it is
    mirrored to the block's start, and taken as constant in between.
    """
    frames = len(system.loading)
    width = system.loading.shape[-1]
    rows = shape.unknowns
    make = empty if round_up(blocks, REGISTER_LANES) == width else zeros
    found = Filtered(*(make((frames, shape.transmit, rows, *last)) for last in ((2, width), (width,))))
    depths = np.where((overlaps == FOLDED) | (2 * transients > rows), rows, transients)
    methods = list(zip(overlaps.tolist(), in_double.tolist(), depths.tolist(), strict=True))
    for method in set(methods):
        overlap, is_double, known = method
        chosen = np.array([frame for frame in range(frames) if methods[frame] == method])
        plan = plan_for(shape._replace(overlap=overlap))
        count = plan.sources.size + plan.depth + 1
        dtype = np.float64 if is_double else np.float32
        work = Work(*(empty((n, 2, REGISTER_LANES), dtype) for n in (count * plan.depth, count, plan.depth)))
        b, *wide = (_with_neighbour_blocks(each, blocks, plan.margin) for each in (taps.b, *system[:3]))
        solve(
            taps._replace(b=b), System._make([*wide, *system[3:]]), plan, work, chosen, blocks,
            plan.first_own + (rows - known) * shape.transmit, by_frame(found.values),
            found.mmse.reshape(frames, -1, width),
        )  # fmt: skip
        if known < rows:
            for frame in chosen:
                mmse = found.mmse[frame]
                mmse[:, :known] = mmse[:, : -known - 1 : -1]
                mmse[:, known:-known] = mmse[:, -known, None]
    return found


def row_cost(response: Response, *, exact: bool, averaged: bool = False) -> float:
    """Estimate the nanoseconds that `in_time` takes for a row of 16 blocks."""
    transmit = response.transmit
    preceded_by = response.geometry.preceded_by
    depth = transmit * (response.delays[-1] - response.delays[0] + 1) * (2 if exact and preceded_by == "itself" else 1)
    passes = 1 if averaged and not exact and response.blocks >= _MANY_BLOCKS else 2
    products = passes * transmit * depth**2 + response.receive * (transmit * response.delays.size) ** 2
    gains = response.receive * transmit * response.basis.columns.size
    return float(0.4 * products + gains + 100) * (1 if preceded_by == "nothing" else 1.5)


def loading_lanes(loading: Array, response: Response) -> Array:
    """Broadcast the diagonal loading to the kernels' shape, (frames, transmit or all unknowns, width)."""
    full = np.empty((response.frames, response.transmit, loading.shape[2], response.width), np.float32)
    full[...] = loading
    full[..., response.blocks :] = full[..., :1]
    return full.reshape(response.frames, -1, response.width)


def _lanes(loading: Array, response: Response) -> tuple[Array, Array]:
    """Return the `loading_lanes`, and each frame's least loading relative to its channel's energy."""
    lanes = loading_lanes(loading, response)
    return lanes, lanes.reshape(response.frames, -1).min(axis=1) / np.maximum(response.energy * response.receive, 1e-30)


def _filter_lengths(response: Response, loading: Array, exact: bool) -> Array:
    """Estimate how many samples each frame's filter spans. It is rounded up coarsely, so that frames share plans."""
    lengths = response.delay_spreads / np.sqrt(loading)
    needed = np.clip(_OVERLAP[exact] * lengths + (1 + exact) * response.delays[-1], 1, MOST_OVERLAP)
    return np.ceil(np.exp2(np.ceil(2 * np.log2(needed)) / 2)).astype(int)


def _weights(response: Response, noise: Array) -> Array:
    """Return the factor that whitens each equation's noise, (frames or 1, receive * rows, width).

    Interference from the previous frame counts as noise on the first rows. A weight of 0 removes an equation.
    """
    geometry = response.geometry
    ibi_rows = response.isi_rows
    if not (geometry.tail or ibi_rows):
        return _UNUSED
    shape = response.frames if ibi_rows else 1, response.receive, geometry.rows, response.width
    weights = np.ones(shape, np.float32)
    weights[:, :, response.rows :, : response.blocks - 1] = 0
    if ibi_rows and geometry.preceded_by == "itself":
        weights[:, :, :ibi_rows] = 0  # These rows couple the blocks, and `short_prefix.py` handles them.
    elif ibi_rows:
        weights[:, :, :ibi_rows, 0] = (1 + response.isi_power[..., 0] / noise[:, None, None]) ** -0.5
    return weights.reshape(len(weights), -1, response.width)


def _system(received: Array, response: Response, rows: int, lanes: Array, noise: Array) -> tuple[System, Shape]:
    geometry = response.geometry
    factors = _UNUSED if geometry.factors is None else pack(geometry.factors)
    given = by_frame(received), _weights(response, noise)
    system = System(*given, factors, lanes, _NO_BOUNDARIES, response.receive, response.transmit, geometry.rows)
    delays = tuple(response.delays.tolist())
    return system, Shape(delays, rows, geometry.rows, response.transmit, geometry.preceded_by, 0, response.rows)


def _solve_coupled(received: Array, response: Response, lanes: Array, noise: Array) -> tuple[Array, ...]:
    """Run the three steps of `short_prefix.py`. Return the filter's output and the coupling's log-determinant.

    If `received` is empty, the output holds the pivots of step 1 instead of the MMSE.
    """
    size = boundary_size(response)
    boundaries = np.zeros((2, response.frames, response.blocks, size, size + 1), complex)
    given = received if received.size else blank((response.frames, response.receive, response.rows, response.blocks))
    system, shape = _system(given, response, response.rows, lanes, noise)
    overlaps = np.full(response.frames, FOLDED)
    options = shape._replace(boundary=size), response.blocks, overlaps, np.ones(response.frames, bool), response.rows
    _solve(response.taps, system._replace(boundaries=boundaries), *options)
    coupling = coupling_terms(response, given, 1 + response.isi_power[..., 0] / noise[:, None, None])
    boundaries[0], logarithms = smooth_boundaries(coupling, boundaries[1])
    last = system._replace(boundaries=boundaries) if received.size else system._replace(received=by_frame(received))
    return *_solve(response.taps, last, *options), logarithms


def _solve_in_parts(received: Array, response: Response, lanes: Array, noise: Array) -> tuple[Filtered, Array]:
    """Solve the coupled blocks of a few frames at a time, since the boundaries' matrices are large."""
    size = max(boundary_size(response), response.receive * response.isi_rows)
    step = max(_BOUNDARY_ENTRIES // (response.blocks * size**2), 1)
    parts = (slice(first, first + step) for first in range(0, response.frames, step))
    found = [_solve_coupled(received[own], response[own], lanes[own], noise[own]) for own in parts]
    values, mmse, logarithms = map(joined, zip(*found, strict=True))
    return Filtered(values, mmse), logarithms


def _has_short_prefix(response: Response) -> bool:
    return bool(response.isi_rows) and response.geometry.preceded_by == "itself"


def in_time(
    received: Array, response: Response, rows: int, loading: Array, noise: Array, exact: bool, averaged: bool
) -> Filtered:
    """Filter in the time domain: (G^H G + diag(loading))^-1 G^H r, over the first `rows` samples of each block.

    Unless it must be `exact`, a filter that reaches beyond a block may be cut shorter. An MMSE that will be
    `averaged` over many blocks need not follow the channel within a block, which halves the work.
    """
    geometry = response.geometry
    lanes, least = _lanes(loading, response)
    if _has_short_prefix(response):
        return _solve_in_parts(received, response, lanes, noise)[0]
    system, shape = _system(received, response, rows, lanes, noise)
    overlaps = np.zeros(response.frames, int)
    lengths = overlaps if exact and geometry.preceded_by != "previous" else _filter_lengths(response, least, exact)
    if geometry.preceded_by != "nothing" and response.delays[-1]:
        folds = (geometry.preceded_by == "itself") & (exact | (rows + 2 * lengths > _FOLDING_COST * rows))
        overlaps = np.where(folds, FOLDED, lengths)
    mirrors_mmse = averaged and not exact and response.blocks >= _MANY_BLOCKS and not response.isi_rows
    in_double = least < SINGLE_PRECISION_LOADING
    return _solve(response.taps, system, shape, response.blocks, overlaps, in_double, lengths if mirrors_mmse else rows)


def in_frequency(carriers: Array, band: Array, response: Response, weights: Array, loading: Array) -> Filtered:
    """Filter as `in_time` does, but on subcarriers, with the gains of `Response.band` and each equation's `weights`."""
    reach = band.shape[3] // 2
    rows = response.rows
    lanes, least = _lanes(loading, response)
    shifts = np.arange(-reach, reach + 1)
    taps = response.taps._replace(delays=shifts, a=response.taps.a[:0], b=by_frame(band))
    flat = _UNUSED if weights is ONE else weights.reshape(response.frames, -1, response.width)
    system = System(by_frame(carriers), flat, _UNUSED, lanes, _NO_BOUNDARIES, response.receive, response.transmit, rows)
    shape = Shape(tuple(shifts.tolist()), rows, rows, response.transmit, "itself", 0)
    overlaps = np.full(response.frames, FOLDED if reach and rows < 16 * reach else 4 * reach)
    return _solve(taps, system, shape, response.blocks, overlaps, least < SINGLE_PRECISION_LOADING, rows)


def information_bits(response: Response, rows: int, noise: Array) -> Array:
    """Return each frame's mutual information in bits, log2 det(I + G^H G / noise)."""
    nothing = blank((response.frames, 0, 0, response.blocks))
    if _has_short_prefix(response):
        found, of_coupling = _solve_in_parts(nothing, response, loading_lanes(per_frame(noise), response), noise)
    else:
        found = in_time(nothing, response, rows, per_frame(noise), noise, exact=True, averaged=False)
        of_coupling = np.zeros(1)
    of_pivots = np.log2(found.mmse[..., : response.blocks]).reshape(response.frames, -1).sum(axis=1, dtype=np.float64)
    return of_coupling / np.log(2) - of_pivots
