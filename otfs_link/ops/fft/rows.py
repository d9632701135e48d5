"""A unitary FFT along each row, or in its place the Hadamard transform.

In the kernel, a row of N = R D values is read as R runs of D: an FFT across the runs, then a DFT along each, within the
vector if D is 16 and else by a dense matrix. That leaves the bins out of order. Nothing undoes this while frames are
simulated: the interleaver's table takes it in.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import LANES, Array, Operation, empty, get, inline, kernel, load, put, round_up, running_on
from otfs_jit.lanes import Vector, conj, exchange, like, mac, select, splat, times_j
from otfs_link.ops.arrays import padded, rows_of
from otfs_link.ops.fft.columns import LanePlan, fft_lanes, lane_plan, lane_scratch
from otfs_link.ops.sizes import run_length


class RowPlan(NamedTuple):
    """The tables of a transform of one length. The three arrays are planes."""

    across: LanePlan
    twiddles: Array
    """They are (R, D), and include the unitary scale."""
    dense: Array
    """The DFT's matrix (D, D)."""
    butterflies: Array
    """Each stage's signs, and then each stage's twiddle factors, for a DFT within a vector."""
    hadamard: int | None
    """The length, if this is the Hadamard transform."""
    is_dense: bool | None
    """It is None if D is 16."""
    length: int


@functools.cache
@running_on(None)
def row_plan(length: int, hadamard: bool = False) -> RowPlan:
    run = run_length(length)
    across = np.arange(length // run)
    along = np.arange(run)
    twiddles = np.exp(-2j * np.pi * np.outer(across, along) / length) / np.sqrt(length)
    dense = np.exp(-2j * np.pi * np.outer(along, along) / run)
    lane = np.arange(LANES)
    half = np.array([[8], [4], [2], [1]])
    upper = lane & half > 0
    butterflies = np.vstack([1 - 2 * upper, np.exp(-1j * np.pi * upper * (lane % half) / half)])
    if hadamard:
        twiddles = np.full((1, min(length, LANES)), length**-0.5)
    tables = (padded(np.stack([z.real, z.imag], 1), round_up(z.shape[1])) for z in (twiddles, dense, butterflies))
    return RowPlan._make([lane_plan(across.size), *tables, length if hadamard else None, run != LANES or None, length])


@functools.cache
def bin_places(length: int) -> Array:
    """The lane in which `transform_rows` puts each bin."""
    run = run_length(length)
    along, across = np.divmod(np.arange(length), length // run)
    bit_reversed = np.arange(LANES).reshape(2, 2, 2, 2).T.ravel()
    return across * run + (bit_reversed[along] if run == LANES else along)


@Operation
def fft_rows(signal: Array, plan: RowPlan, inverse: bool) -> Array:
    """X(k) = N^(-1/2) sum over n of x(n) e^(-2 pi j k n / N), with X(k) in column `bin_places(N)[k]`."""
    if plan.hadamard:
        return signal @ (scipy.linalg.hadamard(plan.length) / plan.length**0.5)
    if inverse:
        return np.fft.ifft(signal[..., bin_places(plan.length)], norm="ortho")
    return np.fft.fft(signal, norm="ortho")[..., np.argsort(bin_places(plan.length))]


def row_scratch(plan: RowPlan) -> tuple[Array, Array]:
    return lane_scratch(len(plan.twiddles))[0], empty(plan.twiddles.shape)


@inline
def _across(work: Array, plan: RowPlan, r: int) -> Vector:
    return get(work, plan.across.places[np.uint64(r)], 0)


@inline
def _dense(plan: RowPlan, planes: Array, row: int, start: int, column: int, sign: float) -> Vector:
    """A vector of the DFT of one run, or with `sign` -1 of its conjugate."""
    from_real = from_imag = splat(0j)
    start = np.uint64(start)  # type: ignore[assignment]
    for d in range(plan.dense.shape[0]):
        roots = get(plan.dense, d, column)
        from_real = mac(from_real, roots, planes[np.uint64(row), 0, start + np.uint64(d)])
        from_imag = mac(from_imag, roots, planes[np.uint64(row), 1, start + np.uint64(d)])
    return mac(from_real, times_j(from_imag), sign)


@inline
def along_vector(z: Vector, table: Array) -> Vector:
    """The DFT of a vector's lanes, in bit-reversed order."""
    z = mac(exchange(z, 8), z, load(table, 0)) * get(table, 4, 0)
    z = mac(exchange(z, 4), z, load(table, 2 * LANES)) * get(table, 5, 0)
    z = mac(exchange(z, 2), z, load(table, 4 * LANES)) * get(table, 6, 0)
    return mac(exchange(z, 1), z, load(table, 6 * LANES))


@inline
def along_reversed_vector(z: Vector, table: Array) -> Vector:
    """The DFT of lanes that are in bit-reversed order."""
    z = mac(exchange(z, 1), z, load(table, 6 * LANES)) * get(table, 6, 0)
    z = mac(exchange(z, 2), z, load(table, 4 * LANES)) * get(table, 5, 0)
    z = mac(exchange(z, 4), z, load(table, 2 * LANES)) * get(table, 4, 0)
    return mac(exchange(z, 8), z, load(table, 0))


@inline
def _fft_dense_runs(source: Array, row: int, target: Array, plan: RowPlan, work: Array, middle: Array) -> None:
    runs = plan.twiddles.shape[0]
    run = plan.dense.shape[0]
    padded = plan.dense.shape[2]
    for column in range(0, padded, LANES):
        for r in range(runs):
            put(work, r, 0, get(source, row, r * run + column))
        fft_lanes(work, plan.across)
        for r in range(runs):
            put(middle, r, column, _across(work, plan, r) * get(plan.twiddles, r, column))
    put(target, row, target.shape[2] - LANES, 0j)
    for r in range(runs):
        for column in range(0, padded, LANES):
            put(target, row, r * run + column, _dense(plan, middle, r, 0, column, 1.0))


@inline
def _ifft_dense_runs(source: Array, row: int, target: Array, plan: RowPlan, work: Array, middle: Array) -> None:
    runs = plan.twiddles.shape[0]
    run = plan.dense.shape[0]
    padded = plan.dense.shape[2]
    for r in range(runs):
        for column in range(0, padded, LANES):
            put(middle, r, column, _dense(plan, source, row, r * run, column, -1.0) * get(plan.twiddles, r, column))
    put(target, row, target.shape[2] - LANES, 0j)
    # Downwards, so that each run's first vector overwrites what the run before it overran.
    for column in range(padded - LANES, -1, -LANES):
        for r in range(runs):
            put(work, r, 0, get(middle, r, column))
        fft_lanes(work, plan.across)
        for r in range(runs):
            put(target, row, r * run + column, conj(_across(work, plan, r)))


@inline
def _hadamard_row(source: Array, row: int, target: Array, plan: RowPlan, length: int) -> None:
    """It is its own inverse. Stages that are longer than a short row would only copy it into the spare lanes."""
    scale = load(plan.twiddles, 0)
    signs = plan.butterflies
    for column in range(0, length, LANES):
        z = get(source, row, column) * scale
        z = mac(exchange(z, 8), z, load(signs, 0))
        z = mac(exchange(z, 4), z, load(signs, 2 * LANES))
        z = mac(exchange(z, 2), z, load(signs, 4 * LANES))
        z = mac(exchange(z, 1), z, load(signs, 6 * LANES))
        put(target, row, column, z * select(scale > 0.0, like(scale, 1.0), 0.0))
    half = LANES
    while half < length:
        for column in range(0, length, LANES):
            if not column & half:
                low = get(target, row, column)
                high = get(target, row, column + half)
                put(target, row, column, low + high)
                put(target, row, column + half, low - high)
        half *= 2


@inline
def _fft_vector_runs(source: Array, target: Array, plan: RowPlan, work: Array) -> None:
    runs = plan.twiddles.shape[0]
    for row in range(len(source)):
        if runs == 1:
            put(target, row, 0, along_vector(get(source, row, 0) * 0.25, plan.butterflies))
            continue
        for r in range(runs):
            put(work, r, 0, get(source, row, r * LANES))
        fft_lanes(work, plan.across)
        for r in range(runs):
            twiddled = _across(work, plan, r) * get(plan.twiddles, r, 0)
            put(target, row, r * LANES, along_vector(twiddled, plan.butterflies))


@inline
def _ifft_vector_runs(source: Array, target: Array, plan: RowPlan, work: Array) -> None:
    runs = plan.twiddles.shape[0]
    for row in range(len(source)):
        if runs == 1:
            put(target, row, 0, conj(along_reversed_vector(conj(get(source, row, 0)), plan.butterflies) * 0.25))
            continue
        for r in range(runs):
            along = along_reversed_vector(conj(get(source, row, r * LANES)), plan.butterflies)
            put(work, r, 0, along * get(plan.twiddles, r, 0))
        fft_lanes(work, plan.across)
        for r in range(runs):
            put(target, row, r * LANES, conj(_across(work, plan, r)))


@inline
def _by_method(
    source: Array, target: Array, plan: RowPlan, work: Array, middle: Array, inverse: bool,
    hadamard: int | None, is_dense: bool | None,
) -> None:  # fmt: skip
    """The compiler leaves out a branch that an argument of None rules out, which shortens a first run."""
    if hadamard is not None:
        for row in range(len(source)):
            _hadamard_row(source, row, target, plan, hadamard)
    elif is_dense is not None:
        for row in range(len(source)):
            if inverse:
                _ifft_dense_runs(source, row, target, plan, work, middle)
            else:
                _fft_dense_runs(source, row, target, plan, work, middle)
    elif inverse:
        _ifft_vector_runs(source, target, plan, work)
    else:
        _fft_vector_runs(source, target, plan, work)


@kernel
def transform_rows(source: Array, target: Array, plan: RowPlan, work: Array, middle: Array, inverse: bool) -> None:
    """It may work in place. It ignores the source's lanes beyond N, and zeroes the target's."""
    _by_method(source, target, plan, work, middle, inverse, plan.hadamard, plan.is_dense)


@fft_rows.on_cpu
def _(signal: Array, plan: RowPlan, inverse: bool) -> Array:
    out = empty(signal.shape)
    transform_rows(rows_of(signal), rows_of(out), plan, *row_scratch(plan), inverse)
    return out
