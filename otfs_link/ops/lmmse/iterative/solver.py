"""Decides for each frame whether FFTs serve it, and then gives its LMMSE filter or its mutual information.

They serve where the filter's memory, about the RMS delay spread times the root of the SNR, is short beside a block and
beside the time in which the channel changes; and where they cost less than the banded solver, which takes the rest.
"""

import math

import numpy as np

from otfs_jit import Array, current_device, to_device, to_host
from otfs_link.ops.arrays import mean_over_blocks, unpack_real
from otfs_link.ops.channel.response import Response
from otfs_link.ops.lmmse.band.solver import SINGLE_PRECISION_LOADING, Filtered, row_cost
from otfs_link.ops.lmmse.iterative.gradients import CgPlan, conjugate_gradients, static_information
from otfs_link.ops.lmmse.iterative.setup import NODE_WEIGHTS, between_nodes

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
_LAST_DENSE_TAP = 15
_EDGE_ERROR = 2.0  # of the information, in rows for each sample of delay spread: three times the most that was seen


def _exact_cost(response: Response, exact: bool, averaged: bool) -> float:
    """On a PyTorch device the exact filter is dense, so for a long channel it costs more than any number of steps."""
    if current_device() and response.delays[-1] > _LAST_DENSE_TAP:
        return math.inf
    return row_cost(response, exact=exact, averaged=averaged)


def _step_cost(response: Response, order: Array | int) -> Array | float:
    return _FFT_COST * (2 * order * response.receive + 6 * response.transmit)


def _plan_cg(response: Response, rows: int, loading: Array, exact: bool) -> CgPlan:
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
    return CgPlan(np.where(applies, orders, 0), _SOLVER_ERROR[exact] / error_factors, steps)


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
    affordable = _exact_cost(response, exact, averaged)
    is_convolution = loading.shape[2] == 1 and not response.isi_rows
    if affordable < 5 * _step_cost(response, 2) or not is_convolution:
        return None
    loading = to_device(loading.astype(np.float32))
    plan = _plan_cg(response, rows, to_host(unpack_real(loading, response.blocks).min(axis=(1, 2, 3))), exact)
    orders = np.where((plan.steps + 2) * _step_cost(response, plan.orders) < affordable, plan.orders, 0)
    if not orders.any():
        return None
    is_solved, values, mmse = conjugate_gradients(received, response, rows, loading, plan._replace(orders=orders))
    mmse = mean_over_blocks(mmse, response.blocks) if averaged else mmse
    is_solved &= _curvatures(to_host(unpack_real(mmse, response.blocks))) < _MOST_CURVATURE[averaged]
    return is_solved, Filtered(values, between_nodes(rows) @ mmse)


def rough_information(response: Response, rows: int, noise: Array) -> tuple[Array, Array]:
    """Approximate each frame's `mutual_information`, and give a generous bound on the error, which may be infinite."""
    if _exact_cost(response, True, False) < 4 * _step_cost(response, 2) or response.isi_rows:
        return np.zeros(response.frames), np.full(response.frames, np.inf)
    plan = _plan_cg(response, rows, noise, False)
    bits = (static_information(response, rows, noise, plan.orders) * NODE_WEIGHTS).sum(axis=1) * rows / np.log(4)
    error = 2 * _MODEL_ERROR[False] + _EDGE_ERROR * response.delay_spreads / rows
    return bits, np.where(plan.orders, bits * error, np.inf)
