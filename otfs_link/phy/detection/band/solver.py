"""LMMSE filters in time and in frequency, and the channel's mutual information."""

from typing import NamedTuple

import numpy as np

from otfs_jit import LINE_BYTES, Array, aligned, empty, round_up, zeros
from otfs_jit.registers import REGISTER_LANES
from otfs_link.ops.planes import by_frame, to_planes
from otfs_link.phy.channel.propagation.gains import Taps
from otfs_link.phy.channel.propagation.response import Response
from otfs_link.phy.detection.band.kernel import System, Work, solve
from otfs_link.phy.detection.band.plan import FOLDED, Shape, plan_for
from otfs_link.phy.detection.band.short_prefix import boundary_size, coupling_terms, smooth_boundaries
from otfs_link.phy.waveform.layout import Layout

# Below this ratio of loading to channel energy, single precision loses the smallest pivots.
SINGLE_PRECISION_LOADING = 1e-4
# A filter's memory is about the RMS delay spread times the square root of the SNR. Windows overlap by so many of them.
_OVERLAP = {True: 12.0, False: 2.0}
_MOST_OVERLAP = 2048
_FOLDING_COST = 4
_MANY_BLOCKS = 12
_BOUNDARY_ENTRIES = 1 << 18
_BYTES_PER_BOUNDARY_ENTRY = 300
_NO_BOUNDARIES = np.empty((0,) * 5, complex)
_UNUSED = {axes: np.empty((0,) * axes, np.float32) for axes in (3, 4)}


class Filtered(NamedTuple):
    """An MMSE filter's output, and its mean square error over the prior variance. The filter's gain is 1 - `mmse`."""

    values: Array
    mmse: Array


def work_bytes(layout: Layout, receive: int, last_tap: int) -> int:
    """Estimate the most memory that a filter takes: the band in double precision, or the gains between subcarriers."""
    preceded_by = layout.geometry.preceded_by
    rows = layout.rows + (2 * _MOST_OVERLAP if preceded_by == "previous" else 0)
    taps = (last_tap + 1) * (2 if preceded_by == "itself" else 1)
    spectra = 0 if layout.footprint.subcarrier is False else 8 * 17 * layout.grid.samples * receive * layout.transmit
    boundaries = 0
    if preceded_by == "itself" and (ibi_rows := layout.geometry.isi_rows(last_tap)):
        boundary = 2 * max(max(ibi_rows, layout.grid.guard) * layout.transmit, receive * ibi_rows)
        boundaries = _BYTES_PER_BOUNDARY_ENTRY * layout.blocks * boundary**2
    return max(boundaries, rows * min(taps, rows) * layout.transmit**2 * 4 * LINE_BYTES, spectra)


def _with_neighbour_blocks(values: Array, blocks: int, margin: int) -> Array:
    """Extend the lanes cyclically, by `margin` blocks before the first and after the last."""
    if not margin or not values.size:
        return values
    return values.take(np.arange(-margin, values.shape[-1] + margin) % blocks, axis=-1)


def _solve(
    taps: Taps,
    system: System,
    shape: Shape,
    blocks: int,
    overlaps: Array,
    in_double: Array,
    transient_rows: Array | None = None,
) -> Filtered:
    """Run the kernel, with each frame's own overlap and precision, so that no result depends on its batch.

    With `transient_rows`, the MMSE is computed only for so many rows at a block's end. It is mirrored to the block's
    start, and taken as constant in between.
    """
    frames = len(system.loading)
    width = system.loading.shape[-1]
    rows = shape.unknowns
    make = empty if round_up(blocks, REGISTER_LANES) == width else zeros
    found = Filtered(*(make((frames, shape.transmit, rows, *last)) for last in ((2, width), (width,))))
    transient_rows = np.full(frames, rows) if transient_rows is None else transient_rows
    depths = np.where((overlaps == FOLDED) | (2 * transient_rows > rows), rows, transient_rows)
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
    needed = np.clip(_OVERLAP[exact] * lengths + (1 + exact) * response.delays[-1], 1, _MOST_OVERLAP)
    return np.ceil(np.exp2(np.ceil(2 * np.log2(needed)) / 2)).astype(int)


def _weights(response: Response, noise: Array) -> Array:
    """Return the factor that whitens each equation's noise, (frames or 1, receive * rows, width).

    Interference from the previous frame counts as noise on the first rows. A weight of 0 removes an equation.
    """
    geometry = response.geometry
    ibi_rows = response.isi_rows
    if not (geometry.tail or ibi_rows):
        return _UNUSED[3]
    shape = response.frames if ibi_rows else 1, response.receive, geometry.rows, response.width
    weights = np.ones(shape, np.float32)
    weights[:, :, response.rows :, : response.blocks - 1] = 0
    if ibi_rows and geometry.preceded_by == "itself":
        weights[:, :, :ibi_rows] = 0  # These rows couple the blocks, and `short_prefix.py` handles them.
    elif ibi_rows:
        weights[:, :, :ibi_rows, 0] = (1 + response.isi_power[..., 0] / noise[:, None, None]) ** -0.5
    return weights.reshape(len(weights), -1, response.width)


def _system(received: Array | None, response: Response, rows: int, lanes: Array, noise: Array) -> tuple[System, Shape]:
    geometry = response.geometry
    factors = _UNUSED[3] if geometry.factors is None else to_planes(geometry.factors, response.width)
    system = System(
        _UNUSED[4] if received is None else by_frame(received), _weights(response, noise),
        factors, lanes, _NO_BOUNDARIES, response.receive, response.transmit, geometry.rows,
    )  # fmt: skip
    delays = tuple(response.delays.tolist())
    return system, Shape(delays, rows, geometry.rows, response.transmit, geometry.preceded_by, 0, response.rows)


def _solve_coupled(received: Array | None, response: Response, lanes: Array, noise: Array) -> tuple[Filtered, Array]:
    """Run the three steps of `short_prefix.py`. Return the filter's output and the coupling's log-determinant.

    Without `received`, the output holds the pivots of step 1 instead of the MMSE.
    """
    size = boundary_size(response)
    boundaries = np.zeros((2, response.frames, response.blocks, size, size + 1), complex)
    silence = zeros((response.frames, response.receive, response.rows, 2, response.width))
    system, shape = _system(silence if received is None else received, response, response.rows, lanes, noise)
    overlaps = np.full(response.frames, FOLDED)
    options = shape._replace(boundary=size), response.blocks, overlaps, np.ones(response.frames, bool)
    _solve(response.taps, system._replace(boundaries=boundaries), *options)
    coupling = coupling_terms(response, received, 1 + response.isi_power[..., 0] / noise[:, None, None])
    boundaries[0], logarithms = smooth_boundaries(coupling, boundaries[1])
    last = system._replace(received=_UNUSED[4]) if received is None else system._replace(boundaries=boundaries)
    return _solve(response.taps, last, *options), logarithms


def _solve_in_parts(received: Array | None, response: Response, lanes: Array, noise: Array) -> tuple[Filtered, Array]:
    """Solve the coupled blocks of a few frames at a time, since the boundaries' matrices are large."""
    size = max(boundary_size(response), response.receive * response.isi_rows)
    step = max(_BOUNDARY_ENTRIES // (response.blocks * size**2), 1)
    parts = (slice(first, first + step) for first in range(0, response.frames, step))
    found = [
        _solve_coupled(None if received is None else received[own], response[own], lanes[own], noise[own])
        for own in parts
    ]
    values, mmse, logarithms = map(np.concatenate, zip(*((*filtered, each) for filtered, each in found), strict=True))
    return Filtered(aligned(values), mmse), logarithms


def _has_short_prefix(response: Response) -> bool:
    return bool(response.isi_rows) and response.geometry.preceded_by == "itself"


def in_time(
    received: Array | None, response: Response, rows: int, loading: Array, noise: Array, *,
    exact: bool, averaged: bool = False,
) -> Filtered:  # fmt: skip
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
    return _solve(response.taps, system, shape, response.blocks, overlaps, in_double, lengths if mirrors_mmse else None)


def in_frequency(carriers: Array, band: Array, response: Response, weights: Array | None, loading: Array) -> Filtered:
    """Filter as `in_time` does, but on subcarriers, with the gains of `Spectra.band` and each equation's `weights`."""
    reach = band.shape[3] // 2
    rows = response.rows
    lanes, least = _lanes(loading, response)
    shifts = np.arange(-reach, reach + 1)
    taps = response.taps._replace(delays=shifts, a=response.taps.a[:0], b=by_frame(band))
    flat = _UNUSED[3] if weights is None else weights.reshape(response.frames, -1, response.width)
    system = System(
        by_frame(carriers), flat, _UNUSED[3], lanes, _NO_BOUNDARIES, response.receive, response.transmit, rows
    )
    shape = Shape(tuple(shifts.tolist()), rows, rows, response.transmit, "itself", 0)
    overlaps = np.full(response.frames, FOLDED if reach and rows < 16 * reach else 4 * reach)
    return _solve(taps, system, shape, response.blocks, overlaps, least < SINGLE_PRECISION_LOADING)


def mutual_information(response: Response, rows: int, noise: Array) -> Array:
    """Return each frame's mutual information in bits, log2 det(I + G^H G / noise)."""
    loading = noise.reshape(-1, 1, 1, 1)
    if _has_short_prefix(response):
        found, of_coupling = _solve_in_parts(None, response, loading_lanes(loading, response), noise)
    else:
        found = in_time(None, response, rows, loading, noise, exact=True)
        of_coupling = np.zeros(1)
    of_pivots = np.log2(found.mmse[..., : response.blocks]).reshape(response.frames, -1).sum(axis=1, dtype=np.float64)
    return of_coupling / np.log(2) - of_pivots
