"""The filter by preconditioned conjugate gradients (CG), with the approximate variances of `quasi_static.py`."""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, to_device, to_host, zeros
from otfs_link.ops.arrays import per_frame, powers
from otfs_link.ops.channel.convolution import convolve, convolve_adjoint
from otfs_link.ops.channel.response import Response
from otfs_link.ops.channel.taps import impulse_responses
from otfs_link.ops.fft.columns import lane_scratch
from otfs_link.ops.lmmse.band.solver import loading_lanes
from otfs_link.ops.lmmse.iterative.kernel import solve
from otfs_link.ops.lmmse.iterative.quasi_static import information
from otfs_link.ops.lmmse.iterative.setup import (
    NODE_WEIGHTS,
    NODES,
    block_for,
    quasi_static_for,
    row_times,
    window_shapes,
    work_for,
)

MOST_STEPS = 100
_TINY = 1e-30


class CgPlan(NamedTuple):
    """Each frame's number of polynomials, tolerance and expected steps. An order of 0 means that CG does not apply."""

    orders: Array
    tolerances: Array
    steps: Array


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _static_grams(response: Response, rows: int, loading: Array) -> Array:
    """A_q(f) = H_q^H H_q + diag(loading) at the `NODES`, (frames, Q, frequencies, N, transmit, transmit)."""
    a = response.basis.a[:, ((NODES + 1) / 2 * rows).astype(int)].take(response.basis.columns, axis=2)
    h = np.fft.fft(impulse_responses.plain(response, a), response.rows, axis=4).transpose(0, 3, 4, 5, 1, 2)
    gram = powers.plain(h).sum(axis=4, keepdims=True) if response.transmit == 1 else h.conj().swapaxes(4, 5) @ h
    return gram + np.moveaxis(loading, 1, -1)[:, None, ..., None] * np.eye(response.transmit, dtype=np.float32)


@Operation
def conjugate_gradients(
    received: Array, response: Response, rows: int, loading: Array, plan: CgPlan
) -> tuple[Array, Array, Array]:
    """Solve (G^H G + diag(loading)) x = G^H r. Return which frames converged, x, and the MMSE at the `NODES`.

    The `loading` is the same in all rows. The preconditioner M inverts a static channel in each of two windows. A frame
    has converged when |M residual|^2, which estimates its error, is within its tolerance of MMSE times |x|^2.
    """
    grams = _static_grams(response, rows, loading)
    mmse = np.moveaxis(np.diagonal(_inverse(grams), 0, -2, -1).real.mean(axis=2), -1, 1) * loading
    windows = window_shapes(row_times(rows))[:, None, :, None]
    shares = NODE_WEIGHTS * window_shapes(NODES) ** 2
    inverses = _inverse((shares @ grams.reshape(*grams.shape[:2], -1)).reshape(len(grams), -1, *grams.shape[2:]))
    inverses = inverses.transpose(0, 1, 4, 5, 2, 3)
    coupled = (1, 2, 3) if response.geometry.preceded_by == "previous" else (1, 2)

    def precondition(values: Array) -> Array:
        spectra = (inverses * np.fft.fft(values[:, None] * windows, response.rows, axis=3)[:, :, None]).sum(axis=3)
        return (np.fft.ifft(spectra, axis=3)[..., :rows, :] * windows).sum(axis=1)

    def inner(x: Array, y: Array) -> Array:
        return np.maximum((x.conj() * y).real.sum(axis=coupled, keepdims=True), _TINY)

    residual = convolve_adjoint(received, response, rows)
    x, direction = np.zeros_like(residual), precondition(residual)
    product = inner(residual, direction)
    allowed, active = plan.tolerances * to_host(mmse.mean(axis=(1, 2, 3))), plan.orders > 0
    for _ in range(MOST_STEPS):
        image = convolve_adjoint(convolve(direction, response), response, rows) + loading * direction
        step = product / inner(direction, image) * per_frame(active)
        x, residual = x + step * direction, residual - step * image
        preconditioned = precondition(residual)
        last, product = product, inner(residual, preconditioned)
        direction = preconditioned + direction * (product / last * per_frame(active))
        errors = to_host((inner(preconditioned, preconditioned) / inner(x, x)).mean(axis=(1, 2, 3)))
        if (has_ended := active & (errors <= allowed)).any():  # One more step, as long as the last, costs no product.
            x = x + step * per_frame(has_ended) * direction
        if not (active := active & ~has_ended).any():
            break
    return (plan.orders > 0) & ~active, x, mmse


@conjugate_gradients.on_cpu
def _(received: Array, response: Response, rows: int, loading: Array, plan: CgPlan) -> tuple[Array, Array, Array]:
    block = block_for(response.geometry, rows, int(response.delays[-1]))
    shape = response.frames, response.transmit
    values = (empty if response.width - response.blocks < LANES else zeros)((*shape, rows, 2, response.width))
    mmse = zeros((*shape, NODES.size, response.width))
    is_solved = np.zeros(response.frames, bool)
    solve(
        received, response.in_polynomials[0], plan.orders, loading_lanes(loading, response), plan.tolerances,
        MOST_STEPS, block, work_for(block, response, plan.orders.max()), values, mmse, is_solved,
    )  # fmt: skip
    return is_solved, values, mmse


@Operation
def static_information(response: Response, rows: int, noise: Array, orders: Array) -> Array:
    """The mean over f of log det(A_q(f) / noise), summed over the blocks: (frames, Q). Orders of 0 may be skipped."""
    grams = _static_grams(response, rows, to_device(per_frame(noise))) / noise.reshape(-1, 1, 1, 1, 1, 1)
    return to_host(np.linalg.slogdet(grams)[1].mean(axis=2).sum(axis=2))


@static_information.on_cpu
def _(response: Response, rows: int, noise: Array, orders: Array) -> Array:
    block = block_for(response.geometry, rows, int(response.delays[-1]))
    scratch = lane_scratch(block.nodes.length, max(orders.max(), 1) * response.receive * response.transmit)
    quasi_static = quasi_static_for(response.transmit, scratch[:0])
    loading = np.repeat(noise.astype(np.float32), response.transmit * LANES).reshape(response.frames, -1, LANES)
    nats = zeros((response.frames, NODES.size, response.width))
    information(response.in_polynomials[0], orders, loading, block.nodes, block.plan, scratch, quasi_static, nats)
    return nats[..., : response.blocks].sum(axis=-1, dtype=float)
