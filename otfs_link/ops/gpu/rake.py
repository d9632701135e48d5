"""The Rake's sweep of `ops/rake.py`. A program sweeps one frame, with a row's branches and blocks as its tile.

A row of N = A B values is read as A runs of B. Its transform is then a small matrix across the runs, and one along each
(Cooley and Tukey, 1965). A and B are padded to powers of 2.
"""

import math
from typing import Any

import numpy as np
import scipy
import triton
import triton.language as tl

from otfs_jit import Array, per_device, to_device
from otfs_jit.gpu import Tile, get, launch, power_of_2, put, times
from otfs_link.ops.channel.response import Response
from otfs_link.ops.fft.rows import bin_places
from otfs_link.ops.gpu.channel import taps_of
from otfs_link.ops.gpu.symbols import levels_of, nearest
from otfs_link.ops.mapper import Constellation
from otfs_link.ops.rake import RakeState, SweepOptions, rake_sweep
from otfs_link.ops.single_tap import LEAST_POWER
from otfs_link.ops.transforms import RowFft

_MOST_ENTRIES = 1 << 14  # of a transform's matrix. Longer rows are swept by the plain statement.
_TILE = 2048
_LEAST_POWER = tl.constexpr(LEAST_POWER)


@per_device
def _stages(fft: RowFft) -> list[Array]:
    """The matrices across the runs (A, A, B) and along them (B, B); then each lane's block and column, or -1."""
    length = fft.plan.length
    runs = max(count for count in range(1, math.isqrt(length) + 1) if length % count == 0)
    p, a, b = np.indices((runs, runs, run := length // runs))
    blocks = np.arange(length).reshape(runs, run)
    if fft.plan.hadamard:
        across, along, places = scipy.linalg.hadamard(runs)[p, a], scipy.linalg.hadamard(run), blocks
    else:
        across, along = np.exp(-2j * np.pi * p * (a * run + b) / length), scipy.linalg.dft(run)
        places = bin_places(length).reshape(run, runs).T

    def padded(values: Array, dtype: type, fill: int = 0) -> Array:
        widths = [(0, power_of_2(size) - size) for size in values.shape]
        return to_device(np.pad(values, widths, constant_values=fill).astype(dtype))

    matrices = (padded(each, np.complex64) for each in (across / length**0.5, along))
    return [*matrices, *(padded(each, np.int32, -1) for each in (blocks, places))]


@triton.jit
def _sum_of_products(xr: Tile, xi: Tile, yr: Tile, yi: Tile, AXIS: tl.constexpr) -> Any:
    re, im = times(xr, xi, yr, yi)
    return tl.sum(re, AXIS), tl.sum(im, AXIS)


@triton.jit
def _branches(
    branch: Tile, n: Tile, m: Tile, layer: Tile, graph: Tile, a: Tile, b: Tile, a_rows: Tile, a_columns: Tile,
    taps: Tile, terms: Tile, order: Tile, receive: Tile, layers: Tile, dy_rows: Tile, blocks: Tile,
) -> Any:  # fmt: skip
    """The gains nu of row m on these branches (taps of each antenna), where their dy lie, and which exist."""
    is_branch, tap, antenna = branch < receive * taps, branch % taps, branch // taps
    row, first, stop = m + tl.load(graph + tap), tl.load(graph + taps + tap), tl.load(graph + taps + tap + 1)
    re, im = (branch + n) * 0.0, (branch + n) * 0.0
    for step in range(order):
        has_term = is_branch & (first + step < stop)
        column = tl.load(graph + 2 * taps + 1 + first + step, has_term, 0)
        ar, ai = get(a, row * a_columns + column, has_term & (row < a_rows))
        br, bi = get(b, ((antenna * layers + layer) * terms + first + step) * blocks + n, has_term & (n >= 0))
        re, im = re + ar * br - ai * bi, im + ar * bi + ai * br
    return re, im, (antenna * dy_rows + row) * blocks + n, is_branch & (n >= 0)


@triton.jit
def _sweep(
    x: Tile, dy: Tile, combined: Tile, frames: Tile, across: Tile, along: Tile, lanes: Tile, places: Tile, levels: Tile,
    graph: Tile, a: Tile, b: Tile, a_stride: Tile, a_rows: Tile, a_columns: Tile, taps: Tile, terms: Tile, order: Tile,
    receive: Tile, layers: Tile, dy_rows: Tile, blocks: Tile, rows: Tile, relaxation: Tile, hardness: Tile,
    SEQUENTIAL: tl.constexpr, A: tl.constexpr, B: tl.constexpr, BRANCHES: tl.constexpr, AXES: tl.constexpr,
    BITS: tl.constexpr,
) -> None:  # fmt: skip
    frame = tl.load(frames + tl.program_id(0))
    x, combined = x + 2 * frame * layers * rows * blocks, combined + 2 * frame * layers * rows * blocks
    dy, a = dy + 2 * frame * receive * dy_rows * blocks, a + 2 * frame * a_stride
    b += 2 * frame * receive * layers * terms * blocks
    entry = tl.reshape(tl.arange(0, A * A * B), (A, A, B))
    across_re, across_im = get(across, entry, entry >= 0)
    entry = tl.reshape(tl.arange(0, B * B), (1, B, B))
    along_re, along_im = get(along, entry, entry >= 0)
    n = tl.load(lanes + tl.arange(0, A * B))[None, :]
    place = tl.load(places + tl.reshape(tl.arange(0, A * B), (A, B)))
    channel = graph, a, b, a_rows, a_columns, taps, terms, order, receive, layers, dy_rows, blocks
    for step in range(rows * layers):
        m, layer = step // layers, step % layers
        gr, gi, d = n * 0.0, n * 0.0, n * 0.0
        for branch in range(0, receive * taps, BRANCHES):
            vr, vi, at, exists = _branches(branch + tl.arange(0, BRANCHES)[:, None], n, m, layer, *channel)
            yr, yi = get(dy, at, exists)
            yr, yi = _sum_of_products(vr, -vi, yr, yi, 0)  # (57)
            gr, gi, d = gr + yr, gi + yi, d + tl.sum(vr * vr + vi * vi, 0)  # (59)
        row = (layer * rows + m) * blocks
        xr, xi = get(x, row + n, n >= 0)
        gain = relaxation / tl.maximum(d, _LEAST_POWER)
        cr, ci = tl.reshape(xr + gr * gain, (1, A, B)), tl.reshape(xi + gi * gain, (1, A, B))  # (56)
        cr, ci = _sum_of_products(cr, ci, across_re, across_im, 1)
        cr, ci = _sum_of_products(cr[:, :, None], ci[:, :, None], along_re, along_im, 1)
        put(combined, row + place, cr, ci, place >= 0)
        qr, qi = nearest(cr, ci, levels, AXES, BITS)  # (49)
        cr, ci = cr + hardness * (qr - cr), ci + hardness * (qi - ci)
        cr, ci = _sum_of_products(cr[:, None, :], ci[:, None, :], along_re, -along_im, 2)
        cr, ci = _sum_of_products(cr[:, None, :], ci[:, None, :], across_re, -across_im, 0)
        cr, ci = tl.reshape(cr, (1, A * B)), tl.reshape(ci, (1, A * B))
        tl.debug_barrier()  # Several threads may hold a value, and all must read it before one writes it.
        put(x, row + n, cr, ci, n >= 0)
        for branch in range(0, receive * taps * SEQUENTIAL, BRANCHES):
            vr, vi, at, exists = _branches(branch + tl.arange(0, BRANCHES)[:, None], n, m, layer, *channel)
            yr, yi = get(dy, at, exists)
            er, ei = times(vr, vi, cr - xr, ci - xi)
            tl.debug_barrier()
            put(dy, at, yr - er, yi - ei, exists)  # (58)
        tl.debug_barrier()


@rake_sweep.on_gpu
def _(
    state: RakeState, active: Array, response: Response, fft: RowFft, points: Constellation, options: SweepOptions
) -> None:
    stages, (levels, constants) = _stages(fft), levels_of(points)
    runs, run = stages[2].shape
    if runs * run * run > _MOST_ENTRIES:
        return rake_sweep.plain(state, active, response, fft, points, options)
    branches = min(power_of_2(response.receive * response.delays.size), max(_TILE // (runs * run), 1))
    sizes = np.diff(response.basis.first).max(), response.receive, response.transmit, *state.dy.shape[2:]
    warps = min(max(runs * run * max(run, branches) // 512, 1), 16)
    launch(
        _sweep, active.sum(), [*state], np.flatnonzero(active), *stages, levels, *taps_of(response), *sizes,
        state.x.shape[2], float(options.relaxation), float(options.hardness), SEQUENTIAL=int(options.sequential),
        A=runs, B=run, BRANCHES=branches, **constants, num_warps=warps,
    )  # fmt: skip
