"""The channel and its matched filter, as `ops/channel/convolution.py` states them."""

from typing import Any

import numpy as np
import triton
import triton.language as tl

from otfs_jit import Array, empty, to_device
from otfs_jit.gpu import Tile, get, launch, power_of_2, put, times
from otfs_link.ops.channel.convolution import convolve, convolve_adjoint, fold_guard_rows, guard_rows_of
from otfs_link.ops.channel.taps import TapGains

_TILE = 512


def taps_of(channel: TapGains) -> tuple[Any, ...]:
    """A kernel's arguments from `graph` to `terms`. The `graph` joins the basis's `delays`, `first` and `columns`."""
    basis = channel.basis
    a = to_device(basis.a).astype(np.complex64, copy=False)
    graph = to_device(np.concatenate([basis.delays, basis.first, basis.columns]).astype(np.int32))
    sizes = a[0].size * (len(a) > 1), *a.shape[1:], basis.delays.size, basis.columns.size
    return graph, a, channel.b.astype(np.complex64, copy=False), *sizes


@triton.jit
def _convolve(
    out: Tile, signal: Tile, start: Tile, graph: Tile, a: Tile, b: Tile, a_stride: Tile, a_rows: Tile, a_columns: Tile,
    taps: Tile, terms: Tile, inputs: Tile, outputs: Tile, in_rows: Tile, out_rows: Tile, lead: Tile, blocks: Tile,
    start_stride: Tile, signal_stride: Tile, ADJOINT: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A program makes one tile of one antenna. On the transmitter's side, `lead` rows lie in front of each block."""
    across, down = tl.cdiv(blocks, LANES), tl.cdiv(out_rows, ROWS)
    program = tl.program_id(0)
    frame, output = (program // (across * down * outputs)).to(tl.int64), program // (across * down) % outputs
    m = (program // across % down * ROWS + tl.arange(0, ROWS))[:, None]
    n = (program % across * LANES + tl.arange(0, LANES))[None, :]
    re, im = tl.zeros((ROWS, LANES), tl.float32), tl.zeros((ROWS, LANES), tl.float32)
    for antenna in range(inputs):
        link = frame * inputs * outputs + (antenna * outputs + output if ADJOINT else output * inputs + antenna)
        for tap in range(taps):
            source = m + (tl.load(graph + tap) - lead) * (1 if ADJOINT else -1)
            row = source if ADJOINT else m
            gr, gi = tl.zeros((ROWS, LANES), tl.float32), tl.zeros((ROWS, LANES), tl.float32)
            for term in range(tl.load(graph + taps + tap), tl.load(graph + taps + tap + 1)):
                column = tl.load(graph + 2 * taps + 1 + term)
                ar, ai = get(a + 2 * frame * a_stride, row * a_columns + column, (row >= 0) & (row < a_rows))
                br, bi = get(b + 2 * (link * terms + term) * blocks, n, n < blocks)
                gr, gi = gr + ar * br - ai * bi, gi + ar * bi + ai * br
            exists = (source >= 0) & (source < in_rows) & (n < blocks)
            xr, xi = get(signal + 2 * frame * signal_stride, (antenna * in_rows + source) * blocks + n, exists)
            yr, yi = times(gr, -gi if ADJOINT else gi, xr, xi)
            re, im = re + yr, im + yi
    at, exists = (output * out_rows + m) * blocks + n, (m < out_rows) & (n < blocks)
    if start is not None:
        yr, yi = get(start + 2 * frame * start_stride, at, exists)
        re, im = yr - re, yi - im
    put(out + 2 * frame * outputs * out_rows * blocks, at, re, im, exists)


def _filtered(signal: Array, channel: TapGains, start: Array | None, rows: int, lead: int, adjoint: bool) -> Array:
    out = empty((channel.frames, channel.transmit if adjoint else channel.receive, rows, channel.blocks), np.complex64)
    lanes = min(power_of_2(channel.blocks), 64)
    tiles = triton.cdiv(rows, _TILE // lanes) * triton.cdiv(channel.blocks, lanes)
    strides = (0 if each is None or len(each) == 1 else each[0].size for each in (start, signal))
    launch(
        _convolve, len(out) * out.shape[1] * tiles, [out], signal, start, *taps_of(channel), signal.shape[1],
        out.shape[1], signal.shape[2], rows, lead, channel.blocks, *strides,
        ADJOINT=adjoint, ROWS=_TILE // lanes, LANES=lanes,
    )  # fmt: skip
    return out


@convolve.on_gpu
def _(sent: Array, channel: TapGains, preceding: Array | None = None, received: Array | None = None) -> Array:
    preceding = guard_rows_of(sent, channel.geometry, int(channel.delays[-1])) if preceding is None else preceding
    signal = np.concatenate([preceding, sent], axis=2) if preceding.shape[2] else sent
    arrival = _filtered(signal, channel, received, channel.geometry.rows, preceding.shape[2], False)
    arrival[:, :, channel.rows :, :-1] = 0
    return arrival


@convolve_adjoint.on_gpu
def _(received: Array, channel: TapGains, rows: int) -> Array:
    if channel.geometry.preceded_by == "nothing":
        return _filtered(received, channel, None, rows, 0, True)
    reach = int(channel.delays[-1])
    extended = _filtered(received, channel, None, reach + channel.rows, reach, True)
    return fold_guard_rows(extended, channel.geometry, reach)[:, :, :rows]
