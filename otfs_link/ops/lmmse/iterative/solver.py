"""Decides for each frame whether FFTs serve it, and then gives its LMMSE filter or its mutual information.

They serve where the filter's memory, about the RMS delay spread times the root of the SNR, is short beside a block and
beside the time in which the channel changes; and where they cost less than the banded solver, which takes the rest.
"""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, empty, zeros
from otfs_link.ops.channel.response import Response
from otfs_link.ops.fft.columns import lane_scratch
from otfs_link.ops.lmmse.band.solver import SINGLE_PRECISION_LOADING, Filtered, loading_lanes, row_cost
from otfs_link.ops.lmmse.iterative.kernel import solve
from otfs_link.ops.lmmse.iterative.quasi_static import information
from otfs_link.ops.lmmse.iterative.setup import (
    NODE_WEIGHTS,
    NODES,
    between_nodes,
    block_for,
    quasi_static_for,
    work_for,
)

# The allowed errors, as shares of the filter's MMSE, by whether it must be exact. 0.003 is 0.013 dB.
_MODEL_ERROR = {False: 3e-3, True: 3e-4}  # from the polynomials that are left out
_SOLVER_ERROR = {False: 7e-3, True: 7e-4}  # before the last step, which takes off half or more
# Within these three, the quasi-static MMSE costs about 0.02 dB. The first is a share of the block's length.
_MOST_FILTER_LENGTH = {"nothing": 0.1, "itself": 0.25, "previous": 0.1}
_MOST_SPREAD_FACTOR = 0.7  # the RMS delay spread times the RMS Doppler spread in radians, times the SNR
_MOST_CURVATURE = {True: 0.12, False: 0.25}  # of the MMSE within a block, by whether it is averaged over the blocks
_WRAPPED_MODES = 40.0  # A prefix adds weak modes that the preconditioner, and so the estimate of the error, misses.
_SLOWER = 1.4  # Convergence takes so much longer where a prefix or another block precedes a block.
_FFT_COST = 9.0  # of a row, with its share of the passes between the FFTs, in the unit of `row_cost`
_MOST_STEPS = 100
_EDGE_ERROR = 2.0  # of the information, in rows for each sample of delay spread: three times the most that was seen


class _CgPlan(NamedTuple):
    """Each frame's number of polynomials, tolerance and expected steps. An order of 0 means that CG does not apply."""

    orders: Array
    tolerances: Array
    steps: Array


def _step_cost(response: Response, order: Array | int) -> Array | float:
    return _FFT_COST * (2 * order * response.receive + 6 * response.transmit)


def _plan_cg(response: Response, rows: int, loading: Array, exact: bool) -> _CgPlan:
    """Plan the conjugate gradients (CG) from each channel's spreads and SNR. `loading` is each frame's least."""
    preceded_by = response.geometry.preceded_by
    model_errors = response.in_polynomials[1] / loading[:, None]
    snrs = np.maximum(model_errors[:, 0], 1e-30)
    filter_lengths = response.delay_spreads * np.sqrt(snrs) / rows
    spread_factors = filter_lengths * np.sqrt(12 * model_errors[:, 1])
    # What is left out adds to the noise, and is missing from the signal.
    orders = np.count_nonzero(model_errors > _MODEL_ERROR[exact] * np.minimum(snrs, 1)[:, None], axis=1)
    applies = (
        (orders < model_errors.shape[1])
        & (filter_lengths < _MOST_FILTER_LENGTH[preceded_by])
        & (spread_factors < _MOST_SPREAD_FACTOR)
        & (model_errors[:, 1] < 1 + 4 * response.delay_spreads**2)  # or a flat fade could hide between the nodes
        & (snrs < 1 / SINGLE_PRECISION_LOADING)
        & (response.transmit <= response.receive)
    )
    # The preconditioner takes the change within a window as noise, and so underrates the error in a deep fade.
    wrapped_modes = 0.0 if preceded_by == "nothing" else _WRAPPED_MODES
    error_factors = (1 + model_errors[:, 1]) * (1 + wrapped_modes * filter_lengths * np.sqrt(snrs))
    slower = 1.0 if preceded_by == "nothing" else _SLOWER
    steps = (2 + 7 * np.sqrt(spread_factors) + 10 * filter_lengths) * slower * (1.5 if exact else 1)
    return _CgPlan(np.where(applies, orders, 0), _SOLVER_ERROR[exact] / error_factors, steps)


def _curvatures(mmse: Array) -> Array:
    """Return each frame's RMS departure of `mmse` (frames, transmit, 3, blocks) from a line, over mmse (1 - mmse)."""
    first, middle, last = np.moveaxis(mmse, 2, 0)
    curvatures = ((first + last) / 2 - middle) / np.maximum(middle * (1 - middle), 1e-12)
    return np.sqrt(np.square(curvatures).reshape(len(mmse), -1).mean(axis=1))


def in_time(
    received: Array, response: Response, rows: int, loading: Array, exact: bool, averaged: bool
) -> tuple[Array, Filtered] | None:
    """Filter as the banded solver's `in_time` does. Return a mask of the solved frames, and the filter's output.

    It returns None if conjugate gradients apply to no frame. An `averaged` MMSE has one lane.
    """
    affordable = row_cost(response, exact=exact, averaged=averaged)
    is_convolution = loading.shape[2] == 1 and not response.isi_rows
    if affordable < 5 * _step_cost(response, 2) or not is_convolution:
        return None
    lanes = loading_lanes(loading, response)
    plan = _plan_cg(response, rows, lanes.min(axis=(1, 2)), exact)
    orders = np.where((plan.steps + 2) * _step_cost(response, plan.orders) < affordable, plan.orders, 0)
    if not orders.any():
        return None
    block = block_for(response.geometry, rows, int(response.delays[-1]))
    shape = response.frames, response.transmit
    values = (empty if response.width - response.blocks < LANES else zeros)((*shape, rows, 2, response.width))
    mmse = zeros((*shape, NODES.size, response.width))
    is_solved = np.zeros(response.frames, bool)
    solve(
        received, response.in_polynomials[0], orders, lanes, plan.tolerances, _MOST_STEPS,
        block, work_for(block, response, orders.max()), values, mmse, is_solved,
    )  # fmt: skip
    if averaged:
        mmse = mmse[..., : response.blocks].mean(axis=-1, keepdims=True)
    is_solved &= _curvatures(mmse[..., : response.blocks]) < _MOST_CURVATURE[averaged]
    return is_solved, Filtered(values, between_nodes(rows) @ mmse)


def rough_information(response: Response, rows: int, noise: Array) -> tuple[Array, Array]:
    """Approximate each frame's `mutual_information`, and give a generous bound on the error, which may be infinite."""
    if row_cost(response, exact=True) < 4 * _step_cost(response, 2) or response.isi_rows:
        return np.zeros(response.frames), np.full(response.frames, np.inf)
    plan = _plan_cg(response, rows, noise, False)
    block = block_for(response.geometry, rows, int(response.delays[-1]))
    scratch = lane_scratch(block.nodes.length, max(plan.orders.max(), 1) * response.receive * response.transmit)
    quasi_static = quasi_static_for(response.transmit, scratch[:0])
    loading = np.repeat(noise.astype(np.float32), response.transmit * LANES).reshape(response.frames, -1, LANES)
    nats = zeros((response.frames, NODES.size, response.width))
    information(response.in_polynomials[0], plan.orders, loading, block.nodes, block.plan, scratch, quasi_static, nats)
    bits = (nats[..., : response.blocks].sum(axis=-1, dtype=float) * NODE_WEIGHTS).sum(axis=1) * rows / np.log(4)
    error = 2 * _MODEL_ERROR[False] + _EDGE_ERROR * response.delay_spreads / rows
    return bits, np.where(plan.orders, bits * error, np.inf)
