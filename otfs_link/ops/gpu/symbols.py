"""The mapper, the slicer and the demapper. A constellation has `levels` on two real axes, or on a complex one."""

from typing import Any

import numpy as np
import triton
import triton.language as tl

from codes import LLR_LIMIT, LLR_STEPS
from otfs_jit import Array, empty, per_device, table, to_device
from otfs_jit.gpu import Tile, get, launch, put
from otfs_link.ops.arrays import packed_shape
from otfs_link.ops.demapper import LEAST_VARIANCE, Soft, demap, posterior_moments
from otfs_link.ops.mapper import Constellation, decide, map_bits

_TILE = 512
_STEPS, _LIMIT, _LEAST_VARIANCE = map(tl.constexpr, (LLR_STEPS, LLR_LIMIT, LEAST_VARIANCE))


@per_device
def levels_of(constellation: Constellation) -> tuple[Array, dict[str, int]]:
    """The complex `levels` on the device, and a kernel's constants: the number of axes, and the bits on each."""
    axes = 1 if np.iscomplexobj(constellation.levels) else 2
    return to_device(constellation.levels.astype(np.complex64)), {"AXES": axes, "BITS": constellation.bits // axes}


@triton.jit
def _map(
    symbols: Tile, bits: Tile, points: Tile, total: Tile, blocks: Tile, BITS: tl.constexpr, TILE: tl.constexpr
) -> None:
    at = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    first, label = at + at // blocks * (BITS - 1) * blocks, tl.zeros((TILE,), tl.int32)
    for bit in tl.static_range(BITS):
        label = 2 * label + (tl.load(bits + first + bit * blocks, at < total, 0) < 0)
    re, im = get(points, label, at < total)
    put(symbols, at, re, im, at < total)


@map_bits.on_gpu
def _(bits: Array, constellation: Constellation) -> Array:
    symbols = empty((*bits.shape[:-2], bits.shape[-1]), np.complex64)
    given = bits, table(constellation.points).astype(np.complex64), symbols.size, bits.shape[-1]
    launch(_map, triton.cdiv(symbols.size, _TILE), [symbols], *given, BITS=constellation.bits, TILE=_TILE)
    return symbols


@triton.jit
def nearest(re: Tile, im: Tile, levels: Tile, AXES: tl.constexpr, BITS: tl.constexpr) -> Any:
    best_re, best_im = tl.zeros_like(re), tl.zeros_like(re)
    least_re, least_im = best_re + float("inf"), best_re + float("inf")
    for level in tl.range(1 << BITS, loop_unroll_factor=min(1 << BITS, 8)):
        qr, qi = tl.load(levels + 2 * level), tl.load(levels + 2 * level + (AXES == 1))
        dr, di = (re - qr) * (re - qr), (im - qi) * (im - qi)
        if AXES == 1:
            dr, di = dr + di, dr + di
        best_re, best_im = tl.where(dr < least_re, qr, best_re), tl.where(di < least_im, qi, best_im)
        least_re, least_im = tl.minimum(dr, least_re), tl.minimum(di, least_im)
    return best_re, best_im


@triton.jit
def _decide(
    out: Tile, estimates: Tile, levels: Tile, total: Tile, AXES: tl.constexpr, BITS: tl.constexpr, TILE: tl.constexpr
) -> None:
    at = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    re, im = get(estimates, at, at < total)
    re, im = nearest(re, im, levels, AXES, BITS)
    put(out, at, re, im, at < total)


@decide.on_gpu
def _(estimates: Array, constellation: Constellation) -> Array:
    out, (levels, constants) = empty(estimates.shape, np.complex64), levels_of(constellation)
    launch(_decide, triton.cdiv(out.size, _TILE), [out], estimates, levels, out.size, **constants, TILE=_TILE)
    return out


@triton.jit
def _demap(
    out: Tile, spreads: Tile, estimates: Tile, variances: Tile, priors: Tile, levels: Tile, total: Tile, blocks: Tile,
    repeats: Tile, AXES: tl.constexpr, BITS: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    """`out` gets the LLRs, or with `spreads` the posterior means. So many symbols in a row share a variance."""
    at = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    exists, label = at < total, tl.arange(0, 1 << BITS)[:, None]
    re, im = get(estimates, at, exists)
    precision = 1 / tl.maximum(tl.load(variances + at // repeats, exists, 1.0), _LEAST_VARIANCE)
    qr, qi = get(levels, label, label >= 0)
    means, spread = (), tl.zeros_like(re)
    for axis in tl.static_range(AXES):
        metrics = (2 * ((im if axis else re) * qr + im * qi) - (qr * qr + qi * qi)) * precision
        first = at + (at // blocks * (AXES * BITS - 1) + axis) * blocks
        if priors is not None:
            for bit in tl.static_range(BITS):
                prior = tl.load(priors + first + bit * AXES * blocks, exists, 0)
                metrics -= (label >> BITS - 1 - bit & 1) * (prior / _STEPS)
        if spreads is None:
            for bit in tl.static_range(BITS):
                is_one = (label >> BITS - 1 - bit & 1) > 0
                zero, one = (
                    tl.max(tl.where(is_one, float("-inf"), metrics), 0),
                    tl.max(tl.where(is_one, metrics, float("-inf")), 0),
                )
                steps = (zero - one) * _STEPS
                if priors is not None:
                    weights = tl.exp(metrics - tl.where(is_one, one, zero))
                    ratio = tl.sum(tl.where(is_one, 0.0, weights), 0) / tl.sum(tl.where(is_one, weights, 0.0), 0)
                    steps += tl.log(ratio) * _STEPS - tl.load(priors + first + bit * AXES * blocks, exists, 0)
                steps = tl.floor(tl.minimum(tl.maximum(steps, -_LIMIT), _LIMIT) + 0.5)
                tl.store(out + first + bit * AXES * blocks, steps, exists)
        else:
            weights = tl.exp(metrics - tl.max(metrics, 0))
            weights /= tl.sum(weights, 0)
            mr, mi = tl.sum(weights * qr, 0), tl.sum(weights * qi, 0)
            spread += tl.sum(weights * ((qr - mr) * (qr - mr) + (qi - mi) * (qi - mi)), 0)
            means = means + (mr, mi)  # type: ignore[assignment]  # noqa: RUF005
    if spreads is not None:
        put(out, at, means[0], means[AXES], exists)  # type: ignore[misc]
        tl.store(spreads + at, spread, exists)


def _demapped(
    written: list[Array | None], estimates: Array, variances: Array, constellation: Constellation, priors: Array | None
) -> None:
    levels, constants = levels_of(constellation)
    variances = np.broadcast_to(to_device(variances).astype(np.float32), (*estimates.shape[:-1], variances.shape[-1]))
    sizes = estimates.size, estimates.shape[-1], estimates.size // max(variances.size, 1)
    tile = max(4 * _TILE // levels.size, 4)
    launch(
        _demap,
        triton.cdiv(estimates.size, tile),
        written,
        estimates,
        variances,
        priors,
        levels,
        *sizes,
        **constants,
        TILE=tile,
    )


@demap.on_gpu
def _(estimates: Array, variances: Array, constellation: Constellation, priors: Array | None = None) -> Array:
    llrs = empty(packed_shape(estimates.shape, constellation.bits), np.int8)
    _demapped([llrs, None], estimates, variances, constellation, priors)
    return llrs


@posterior_moments.on_gpu
def _(estimates: Array, variances: Array, constellation: Constellation, priors: Array) -> Soft:
    soft = Soft(empty(estimates.shape, np.complex64), empty(estimates.shape))
    _demapped([*soft], estimates, variances, constellation, priors)
    return soft
