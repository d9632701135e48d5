"""A memoryless function of a signal between its samples: the pulse, the function, and the matched filter.

In the kernel, each of the 4 phases of the oversampled signal is the signal itself, a fraction of a sample later, which
takes one pair of FFTs. Sample 16 r + i lies in lane i of row r, so that an FFT is one down the columns and one along
the lanes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, get, inline, kernel, put, store
from otfs_jit.lanes import Vector, conj, mac, nearest, power, splat, sqrt
from otfs_link.ops.arrays import pack
from otfs_link.ops.fft.columns import LanePlan, fft_lanes, ifft_lanes, lane_plan, lane_scratch
from otfs_link.ops.fft.rows import along_reversed_vector, along_vector, bin_places, row_plan
from otfs_link.ops.pulses import Pulse
from otfs_link.ops.resampling import window
from otfs_link.ops.sizes import quick_length

OVERSAMPLING = 4
_STEPS = 16_384  # With so many steps, the error of a table of gains lies 60 dB below the distortion.


class _Plan(NamedTuple):
    columns: LanePlan
    butterflies: Array
    twiddles: Array
    advances: Array
    """Each phase's filter over the length, as planes (OVERSAMPLING, rows)."""


def period_of(samples: int) -> int:
    """The signal is padded with zeros to this length, and taken as one period."""
    return LANES * quick_length(-(-samples // LANES))


def gain_table(function: Callable[[Array], Array]) -> Array:
    """The two parts of f(a) / a, in even steps of a / (1 + a), which reach any amplitude a."""
    steps = np.arange(_STEPS + 1).clip(1e-9, _STEPS - 1e-9)
    amplitudes = steps / (_STEPS - steps)
    gains = function(amplitudes) / amplitudes
    return np.array([gains.real, gains.imag], np.float32)


def gains_at(table: Array, amplitudes: Array) -> Array:
    """The complex64 gains of a `gain_table` at these amplitudes."""
    return (table[0] + 1j * table[1]).take(np.rint(_STEPS - _STEPS / (1 + amplitudes)).astype(np.intp))


@Operation
def distort(signals: Array, drive: float, gains: Array, pulse: Pulse) -> Array:
    """x g(|x|) of x = `drive` times the complex64 `signals` (..., samples), for a `gain_table` of g."""
    samples = signals.shape[-1]
    fine = drive * pulse.shaped(window(signals, 0, period_of(samples)), OVERSAMPLING)
    spectrum = np.fft.fft(fine * gains_at(gains, np.abs(fine)), norm="forward")
    return np.fft.ifft(pulse.matched_spectrum(spectrum, OVERSAMPLING), norm="forward")[..., :samples]


@functools.lru_cache(maxsize=8)
def _plan(period: int, pulse: Pulse) -> _Plan:
    columns = lane_plan(period // LANES)
    row_bins = np.argsort(columns.places)[:, None]
    frequencies = np.fft.fftfreq(period)[row_bins + period // LANES * bin_places(LANES)]
    twiddles = np.exp(-2j * np.pi / period * row_bins * np.arange(LANES))
    aliases = frequencies + np.arange(-2, 3)[:, None, None, None]
    turns = np.exp(2j * np.pi / OVERSAMPLING * np.arange(OVERSAMPLING)[:, None, None] * aliases)
    advances = (pulse.spectrum(aliases) * turns).sum(axis=0) / period
    return _Plan(columns, row_plan(LANES).butterflies, pack(twiddles), pack(advances))


@inline
def _to_bins(work: Array, row: int, plan: _Plan) -> Vector:
    return along_vector(get(work, row, 0) * get(plan.twiddles, row, 0), plan.butterflies)


@inline
def _from_bins(bins: Vector, row: int, plan: _Plan) -> Vector:
    return conj(along_reversed_vector(conj(bins), plan.butterflies) * get(plan.twiddles, row, 0))


@kernel
def _apply_gains(work: Array, rows: int, gains: Array, steps: Array, picked: Array) -> None:
    """Apply the gain table in three passes, of which only the look-up is not on vectors."""
    for row in range(rows):
        store(steps, row * LANES, nearest(_STEPS - _STEPS / (1.0 + sqrt(power(get(work, row, 0))))))
    for row in range(np.uint64(rows)):
        for lane in range(np.uint64(LANES)):
            picked[row, 0, lane] = gains[0, steps[row, lane]]
            picked[row, 1, lane] = gains[1, steps[row, lane]]
    for row in range(rows):
        put(work, row, 0, get(work, row, 0) * get(picked, row, 0))


@kernel
def _distort(signals: Array, drive: float, gains: Array, plan: _Plan, scratch: Array, steps: Array, out: Array) -> None:
    """Signals are (count, samples, 2)."""
    rows = len(plan.twiddles)
    work = scratch[0]
    spectrum = scratch[1]
    summed = scratch[2]
    for signal in range(len(signals)):
        for row in range(signals.shape[1] // LANES, rows):
            put(work, row, 0, splat(0j))
        for q in range(np.uint64(signals.shape[1])):
            for part in range(2):
                work[q // np.uint64(LANES), part, q % np.uint64(LANES)] = signals[signal, q, part]
        fft_lanes(work, plan.columns)
        for row in range(rows):
            put(spectrum, row, 0, _to_bins(work, row, plan) * drive)
            put(summed, row, 0, splat(0j))
        for first in range(0, OVERSAMPLING * rows, rows):
            for row in range(rows):
                put(work, row, 0, _from_bins(get(spectrum, row, 0) * get(plan.advances, first + row, 0), row, plan))
            ifft_lanes(work, plan.columns)
            _apply_gains(work, rows, gains, steps, scratch[3])
            fft_lanes(work, plan.columns)
            for row in range(rows):
                back = conj(get(plan.advances, first + row, 0))
                put(summed, row, 0, mac(get(summed, row, 0), _to_bins(work, row, plan), back))
        for row in range(rows):
            put(work, row, 0, _from_bins(get(summed, row, 0), row, plan) * (1 / OVERSAMPLING))
        ifft_lanes(work, plan.columns)
        for q in range(np.uint64(signals.shape[1])):
            for part in range(2):
                out[signal, q, part] = work[q // np.uint64(LANES), part, q % np.uint64(LANES)]


@distort.on_cpu
def _(signals: Array, drive: float, gains: Array, pulse: Pulse) -> Array:
    samples = signals.shape[-1]
    plan = _plan(period_of(samples), pulse)
    rows = len(plan.twiddles)
    out = empty(signals.shape, np.complex64)
    given, found = (each.view(np.float32).reshape(-1, samples, 2) for each in (signals, out))
    _distort(given, drive, gains, plan, lane_scratch(rows, 4), empty((rows, LANES), np.uint32), found)
    return out
