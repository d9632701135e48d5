"""The single-tap MMSE equaliser: each block's channel is taken as static, and so diagonal in frequency."""

from typing import NamedTuple

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import conj, power, splat
from otfs_jit.memory import Array, empty, get, load, put, store
from otfs_jit.vector_types import LANES
from otfs_link.channel.response import Response
from otfs_link.waveform.column_fft import LanePlan, fft_lanes, lane_plan, lane_scratch
from otfs_link.waveform.demapper import Soft, per_row
from otfs_link.waveform.row_fft import fft_rows

_LEAST_GAIN = 1e-6


class Filtered(NamedTuple):
    """An MMSE filter's delay-time output, which is short of the signal by the share `missed` (rows,) or ()."""

    values: Array
    missed: Array

    def unbiased(self, blocks: int, signal_variance: float = 1.0) -> Soft:
        """Delay-Doppler estimates of unit gain, and their error variance."""
        gain = np.maximum(1 - self.missed, _LEAST_GAIN)
        estimates = fft_rows(self.values, blocks)
        estimates *= (1 / gain).astype(np.float32).reshape(-1, 1, 1)
        return Soft(estimates, per_row(signal_variance * self.missed / gain, len(estimates)))


@kernel
def _equalise(
    received: Array, spectrum: Array, loading: Array, out: Array, missed: Array, plan: LanePlan, work: Array
) -> None:
    rows = received.shape[0]
    for column in range(0, received.shape[2], LANES):
        for m in range(rows):
            put(work, m, 0, get(received, m, column))
        at = fft_lanes(work, plan, 0)
        level, weights = load(loading, column), splat(0.0)
        for f in range(rows):
            h = get(spectrum, f, column)
            weight = (1 / rows) / (power(h) + level)
            weights += weight
            put(work, at + f, 0, get(work, at + f, 0) * conj(h) * weight)
        store(missed, column, weights * level)
        at = fft_lanes(work, plan, at)  # the inverse, with time reversed
        for m in range(out.shape[0]):
            put(out, m, column, get(work, at + (rows - m if m else 0), 0))


def _filter(received: Array, spectrum: Array, loading: Array, rows: int, blocks: int) -> Filtered:
    out, missed = empty((rows, *received.shape[1:])), empty(loading.shape)
    _equalise(received, spectrum, loading, out, missed, lane_plan(len(received)), lane_scratch(len(received)))
    return Filtered(out, missed[:blocks].sum(dtype=np.float64) / blocks)


def single_tap(received: Array, response: Response, rows: int, loading: float) -> Filtered:
    """W = H* / (|H|^2 + loading + ICI) with each block's mean channel; `loading` is noise over signal variance."""
    level = response.block_interference + np.float32(loading)
    return _filter(received, response.mean_spectrum, level, rows, response.blocks)


def printed_single_tap(received: Array, response: Response, rows: int, loading: float) -> Filtered:
    """The paper's form: the channel at the start of each block, and no allowance for its change."""
    level = np.full(response.width, loading, np.float32)
    return _filter(received, response.start_spectrum, level, rows, response.blocks)
