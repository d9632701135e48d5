"""One frame's channel in the form that kernels use, and what receivers derive from it."""

import functools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otfs_jit.compiler import inline, kernel
from otfs_jit.lanes import Vector, conj, mac, splat
from otfs_jit.memory import Array, empty, get, put, zeros
from otfs_jit.vector_types import LANES
from otfs_link.channel.terms import Terms
from otfs_link.waveform.column_fft import fft_columns
from otfs_link.waveform.planes import to_planes
from otfs_link.waveform.row_fft import row_width

# Single precision carries no signal more than 100 dB above its rounding noise.
LEAST_NOISE, MOST_NOISE = 1e-10, 1e12


class Taps(NamedTuple):
    delays: Array  # (L,)
    first: Array  # (L + 1,): each tap's first term
    a: Array  # (M, terms) complex64
    b: Array  # planes (terms, N)


@inline
def tap_gain(taps: Taps, tap: int, m: int, column: int) -> Vector:
    """g(l, m, n) for the blocks n of one vector."""
    row, first = np.uint64(m), taps.first[np.uint64(tap)]
    gain = get(taps.b, first, column) * taps.a[row, np.uint64(first)]
    for term in range(first + 1, taps.first[np.uint64(tap + 1)]):
        gain = mac(gain, get(taps.b, term, column), taps.a[row, np.uint64(term)])
    return gain


@kernel
def _add_echoes(delays: Array, a: Array, b: Array, sent: Array, start: Array, sign: float, out: Array) -> None:
    """out = start + sign G sent; an empty `start` is zero. Blocks are cyclic; rows that `sent` lacks are zero."""
    rows, width = out.shape[0], out.shape[2]
    for m in range(rows):
        for column in range(0, width, LANES):
            put(out, m, column, get(start, m, column) if start.shape[0] else splat(0j))
        for term in range(delays.size):
            source = m - delays[term] if m >= delays[term] else m - delays[term] + rows
            if source < sent.shape[0]:
                gain = splat(a[m, term]) * sign
                for column in range(0, width, LANES):
                    echo = get(b, term, column) * get(sent, source, column)
                    put(out, m, column, mac(get(out, m, column), echo, gain))


@kernel
def _add_lags(delays: Array, covariance: Array, b: Array, lags: Array) -> None:
    for s in range(delays.size):
        for t in range(delays.size):
            lag = delays[s] - delays[t]
            if lag >= 0:
                weight = splat(covariance[s, t]) * (2.0 if lag else 1.0)
                for column in range(0, b.shape[2], LANES):
                    product = get(b, s, column) * conj(get(b, t, column))
                    put(lags, lag, column, mac(get(lags, lag, column), product, weight))


@kernel
def _add_taps(delays: Array, weights: Array, b: Array, impulse: Array) -> None:
    for term in range(delays.size):
        for column in range(0, b.shape[2], LANES):
            put(
                impulse,
                delays[term],
                column,
                mac(get(impulse, delays[term], column), get(b, term, column), weights[term]),
            )


@kernel
def _changes_by_input(delays: Array, a: Array, means: Array, changes: Array) -> None:
    """Each term's departure from its mean, at the row where an input sample arrives."""
    rows = a.shape[1]
    for term in range(delays.size):
        delay, mean = delays[term], means[term]
        for m in range(delay, rows):
            changes[term, m - delay] = a[term, m] - mean
        for m in range(delay):
            changes[term, rows - delay + m] = a[term, m] - mean


@functools.lru_cache(maxsize=64)
def _taps_of(term_delays: bytes) -> tuple[Array, Array]:
    delays = np.frombuffer(term_delays, np.int64)
    first = np.flatnonzero(np.diff(delays, prepend=-1, append=-1))
    return delays[first[:-1]], first


class Response:
    """Signals that meet a response are in units of `scale`, which keeps any channel within single precision."""

    def __init__(self, terms: Terms, scale: float | None = None, whole: "Response | None" = None) -> None:
        """`whole` is a response with the same `terms.a`, whose work on them is shared."""
        self.rows, self.blocks = terms.a.shape[1], terms.b.shape[1]
        self.width, self._whole = row_width(self.blocks), whole
        delays, first = _taps_of(terms.delays.tobytes())
        at_start = np.add.reduceat(terms.a[:, :1] * terms.b, first[:-1])
        energy = float(np.vdot(at_start, at_start).real) / self.blocks
        if scale is None:
            scale = 1.0 if energy == 0 or 1e-3 < energy < 1e3 else 2.0 ** round(math.log2(energy) / 2)
        self.scale, self.energy = scale, energy / scale**2
        self.terms = terms if scale == 1 else terms._replace(b=terms.b / scale)
        a = whole.taps.a if whole else np.ascontiguousarray(terms.a.T, np.complex64)
        self.taps: Taps = Taps(delays, first, a, to_planes(self.terms.b, self.width))

    def usable_noise(self, variance: float) -> float:
        return min(max(variance, LEAST_NOISE * max(self.energy, 1e-3)), MOST_NOISE)

    def of_blocks(self, blocks: Array) -> "Response":
        return Response(Terms(self.terms.delays, self.terms.a, self.terms.b[:, blocks]), 1.0, self)

    def _through(self, sent: Array, start: Array, sign: float) -> Array:
        out = empty((self.rows, 2, self.width))
        _add_echoes(self.terms.delays, self.taps.a, self.taps.b, sent, start, sign, out)
        return out

    def apply(self, sent: Array) -> Array:
        """G s, block by block. A cyclic prefix or zero padding makes the channel cyclic."""
        return self._through(sent, sent[:0], 1.0)

    def residual(self, received: Array, sent: Array) -> Array:
        return self._through(sent, received, -1.0)

    def _spectrum(self, weights: Array) -> Array:
        impulse = zeros((int(self.taps.delays[-1]) + 1, 2, self.width))
        _add_taps(self.terms.delays, weights, self.taps.b, impulse)
        return fft_columns(impulse, self.rows, unitary=False)

    @cached_property
    def _means(self) -> Array:
        return self._whole._means if self._whole else self.terms.a.sum(axis=1) / self.rows

    @cached_property
    def _covariance(self) -> Array:
        if self._whole:
            return self._whole._covariance
        changes = np.empty(self.terms.a.shape, np.complex64)
        _changes_by_input(self.terms.delays, self.terms.a, self._means, changes)
        return changes @ changes.conj().T / np.float32(self.rows)

    @cached_property
    def mean_spectrum(self) -> Array:
        """H(f, n) of each tap's mean over the block, as planes."""
        return self._spectrum(self._means)

    @cached_property
    def start_spectrum(self) -> Array:
        """H(f, n) of the paper's `Htf2`, which takes tap l at row l."""
        return self._spectrum(self.terms.a[np.arange(len(self.terms.a)), self.terms.delays])

    @cached_property
    def _interference_lags(self) -> Array:
        """The correlation of the taps' changes within a block, by the difference of their delays."""
        lags = zeros((int(self.taps.delays[-1] - self.taps.delays[0]) + 1, 2, self.width))
        _add_lags(self.terms.delays, self._covariance, self.taps.b, lags)
        return lags

    @property
    def block_interference(self) -> Array:
        """The power that unit-energy subcarriers leak into one another in each block, (width,)."""
        return np.maximum(self._interference_lags[0, 0], 0)

    @cached_property
    def carrier_interference(self) -> Array:
        """The same for each subcarrier that it falls on, as the real part of planes (M, N)."""
        return fft_columns(self._interference_lags, self.rows, unitary=False)
