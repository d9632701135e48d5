"""Decides for each frame whether FFTs serve it, and then gives its LMMSE filter or its mutual information.

They serve where the filter's memory, about the RMS delay spread times the root of the SNR, is short beside a block and
beside the time in which the channel changes; and where they cost less than the banded solver, which takes the rest.
"""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, empty, zeros
from otfs_link.channel.propagation.response import Response
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.detection.band.solver import SINGLE_PRECISION_LOADING, Filtered, loading_lanes, row_cost
from otfs_link.detection.iterative.frozen_time import information
from otfs_link.detection.iterative.kernel import solve
from otfs_link.detection.iterative.setup import NODE_WEIGHTS, NODES, between_nodes, block_for, frozen_for, work_for
from otfs_link.dsp.column_fft import lane_scratch

# Errors, as shares of the filter's own, by whether it must be exact. 0.003 is 0.013 dB.
_MODEL_ERROR = {False: 3e-3, True: 3e-4}  # from the polynomials that are left out
_SOLVER_ERROR = {False: 7e-3, True: 7e-4}  # before the last step, which takes off half or more
# Within these three, the frozen channel's MMSE costs about 0.02 dB. The first is in blocks, by what precedes them.
_MOST_MEMORY = {"nothing": 0.1, "itself": 0.25, "previous": 0.1}
_MOST_SPREAD = 0.7  # the RMS delay spread times the RMS Doppler spread in radians, times the SNR
_MOST_BEND = {True: 0.12, False: 0.25}  # of the MMSE within a block, by whether it is averaged over the blocks
_WRAPPED_MODES = 40.0  # a prefix brings weak modes that the preconditioner does not know, and so its estimate misses
_SLOWER = 1.4  # to converge, where a prefix or another block precedes a block
_FFT_COST = 9.0  # of a row, with its share of the passes between the FFTs, in the unit of `row_cost`
_MOST_STEPS = 100
_EDGE_ERROR = 2.0  # of the information, in delay spreads' worth of rows: three times the most that was seen


class _Survey(NamedTuple):
    """Each frame's. Its order is 0 if FFTs do not serve it."""

    orders: Array
    tolerances: Array
    steps: Array


def _step_cost(response: Response, order: Array | int) -> Array | float:
    return _FFT_COST * (2 * order * response.receive + 6 * response.transmit)


def _survey(spectra: Spectra, rows: int, loading: Array, exact: bool) -> _Survey:
    """`loading` is each frame's least."""
    response = spectra.response
    preceded_by = response.geometry.preceded_by
    left_out = spectra.in_polynomials[1] / loading[:, None]
    snrs = np.maximum(left_out[:, 0], 1e-30)
    memories = response.delay_spreads * np.sqrt(snrs) / rows
    spreads = memories * np.sqrt(12 * left_out[:, 1])
    # What is left out adds to the noise, and is missing from the signal.
    orders = np.count_nonzero(left_out > _MODEL_ERROR[exact] * np.minimum(snrs, 1)[:, None], axis=1)
    orders *= (orders < left_out.shape[1]) & (memories < _MOST_MEMORY[preceded_by]) & (spreads < _MOST_SPREAD)
    orders *= left_out[:, 1] < 1 + 4 * response.delay_spreads**2  # else a flat fade could hide between the nodes
    orders *= (snrs < 1 / SINGLE_PRECISION_LOADING) & (response.transmit <= response.receive)
    # The preconditioner takes the change within a window as noise, and so underrates the error in a deep fade.
    doubts = (1 + left_out[:, 1]) * (1 + (preceded_by != "nothing") * _WRAPPED_MODES * memories * np.sqrt(snrs))
    slower = 1.0 if preceded_by == "nothing" else _SLOWER
    steps = (2 + 7 * np.sqrt(spreads) + 10 * memories) * slower * (1.5 if exact else 1)
    return _Survey(orders, _SOLVER_ERROR[exact] / doubts, steps)


def _bends(mmse: Array) -> Array:
    """Each frame's RMS departure of `mmse` (frames, transmit, 3, blocks) from a line, over mmse (1 - mmse)."""
    first, middle, last = np.moveaxis(mmse, 2, 0)
    bends = ((first + last) / 2 - middle) / np.maximum(middle * (1 - middle), 1e-12)
    return np.sqrt(np.square(bends).reshape(len(mmse), -1).mean(axis=1))


def in_time(
    received: Array, spectra: Spectra, rows: int, loading: Array, *, exact: bool, averaged: bool
) -> tuple[Array, Filtered] | None:
    """As the banded solver's, and which frames it holds; None if it holds none. An `averaged` MMSE has one lane."""
    response = spectra.response
    affordable = row_cost(response, exact=exact, averaged=averaged)
    is_convolution = loading.shape[2] == 1 and not response.spilt_rows
    if affordable < 5 * _step_cost(response, 2) or not is_convolution:
        return None
    lanes = loading_lanes(loading, response)
    survey = _survey(spectra, rows, lanes.min(axis=(1, 2)), exact)
    orders = survey.orders * ((survey.steps + 2) * _step_cost(response, survey.orders) < affordable)
    if not orders.any():
        return None
    block = block_for(response.geometry, rows, int(response.delays[-1]))
    shape = response.frames, response.transmit
    values = (empty if response.width - response.blocks < LANES else zeros)((*shape, rows, 2, response.width))
    mmse = zeros((*shape, NODES.size, response.width))
    is_solved = np.zeros(response.frames, bool)
    solve(
        received, spectra.in_polynomials[0], orders, lanes, survey.tolerances, _MOST_STEPS,
        block, work_for(block, response, orders.max()), values, mmse, is_solved,
    )  # fmt: skip
    if averaged:
        mmse = mmse[..., : response.blocks].mean(axis=-1, keepdims=True)
    is_solved &= _bends(mmse[..., : response.blocks]) < _MOST_BEND[averaged]
    return is_solved, Filtered(values, between_nodes(rows) @ mmse)


def rough_information(spectra: Spectra, rows: int, noise: Array) -> tuple[Array, Array]:
    """The banded solver's `mutual_information`, and a generous bound on its error, which may be infinite."""
    response = spectra.response
    if row_cost(response, exact=True) < 4 * _step_cost(response, 2) or response.spilt_rows:
        return np.zeros(response.frames), np.full(response.frames, np.inf)
    survey = _survey(spectra, rows, noise, False)
    block = block_for(response.geometry, rows, int(response.delays[-1]))
    scratch = lane_scratch(block.nodes.length, max(survey.orders.max(), 1) * response.receive * response.transmit)
    frozen = frozen_for(response.transmit, scratch[:0])
    loading = np.repeat(noise.astype(np.float32), response.transmit * LANES).reshape(response.frames, -1, LANES)
    nats = zeros((response.frames, NODES.size, response.width))
    information(spectra.in_polynomials[0], survey.orders, loading, block.nodes, block.plan, scratch, frozen, nats)
    bits = (nats[..., : response.blocks].sum(axis=-1, dtype=float) * NODE_WEIGHTS).sum(axis=1) * rows / np.log(4)
    error = 2 * _MODEL_ERROR[False] + _EDGE_ERROR * response.delay_spreads / rows
    return bits, np.where(survey.orders, bits * error, np.inf)
