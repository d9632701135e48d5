"""A basis expansion model (BEM) of each tap over a frame, after Zemen and Mecklenbraeuker (2005).

    g(l, m, n) = sum over q of C[l, q] u_q(n period + m - offset_l)

The Q basis functions u_q are the Karhunen-Loeve functions of the Jakes spectrum, scaled so that a tap of unit power has
coefficients of unit variance. They span what the Slepian sequences of that band span, and so hold a tap of any Doppler
spectrum within it. Shapes in this package have F frames, R receive and T transmit antennas, and L taps.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from otfs_jit import Array, zeros
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.waveform.layout import Layout

_LEFT_OUT = 1e-8  # the share of a tap's power beyond the last function
_NARROWER = 0.7
_SLOWEST_TURN = 0.1
_WITHIN_BLOCK = 3e-3  # the polynomials' largest error, at the highest Doppler; their mean square error is 1e-6


def function_count(max_doppler_bins: float) -> int:
    """About how many functions a frame needs."""
    return math.ceil(2 * max_doppler_bins + 3 * math.log(1 + 4 * max_doppler_bins)) + 1


class BasisExpansion:
    """`offsets`, (transmit, taps), moves each tap's clock so that the pilots see all taps at the same times."""

    def __init__(self, layout: Layout, max_doppler_bins: float, offsets: Array) -> None:
        self._layout = layout
        self._offsets = offsets
        self.period = layout.geometry.period
        self.block_starts = layout.geometry.period * np.arange(layout.blocks)
        self.highest_rate = 2 * math.pi * max_doppler_bins / layout.grid.samples
        self._earliest = -int(offsets.max())
        last = self.block_starts[-1] + layout.geometry.rows - 1
        self._middle = (self._earliest + last) / 2
        self._window = None if (window := layout.geometry.window) is None or window.is_rectangular else window
        spread_bins = window.spread_bins if self._window else 0
        self.fastest_rate = self.highest_rate + 2 * math.pi * spread_bins / layout.grid.samples
        """With a window's own change."""
        count = math.ceil(self.fastest_rate * (last - self._earliest) / 4 * 1.1) + 8
        self._rates = self.highest_rate * np.cos(np.pi / 2 * (np.arange(count) + 0.5) / count)
        self._times = np.linspace(self._earliest, last, 6 * count)
        _, sizes, mixes = np.linalg.svd(self._waves(self._times), full_matrices=False)
        self._mixes = mixes[sizes**2 > _LEFT_OUT * self._times.size].T
        self.size = self._mixes.shape[1]

    def _tones(self, times: Array, rates: Array, time_zero: float) -> Array:
        """(..., rates). Under a periodic guard, each is what the window and the folding make of a path."""
        if (window := self._window) is None:
            return np.exp(1j * (times[..., None] - time_zero) * rates)
        repeats = times[..., None] + self._layout.grid.samples * np.arange(-1, 2)
        weights = window.at(repeats - window.middle) * window.shares(repeats - window.middle)
        return (np.exp(1j * (repeats[..., None] - time_zero) * rates) * weights[..., None]).sum(axis=-2)

    def _waves(self, times: Array) -> Array:
        tones = self._tones(times, self._rates, self._middle)
        return np.concatenate([tones.real, tones.imag], axis=-1) / math.sqrt(self._rates.size)

    def at(self, times: Array) -> Array:
        """(..., Q)."""
        return self._waves(times) @ self._mixes

    def in_blocks(self, rows: Array) -> Array:
        """At these rows of every block, (rows, N, Q)."""
        return self.at(rows[:, None] + self.block_starts)

    def over(self, first_row: float, rows: int) -> tuple[Array, Array]:
        """Over these rows: the mean in each block, (N, Q), and the mean of u u^T in the frame, (Q, Q)."""
        nodes, weights = np.polynomial.legendre.leggauss(8)
        values = self.in_blocks(first_row + (rows - 1) / 2 + nodes * math.sqrt(rows**2 - 1) / 2)
        weighted = (values * np.sqrt(weights / 2)[:, None, None]).reshape(-1, self.size)
        return np.tensordot(weights / 2, values, 1), weighted.T @ weighted / self.block_starts.size

    @cached_property
    def _projection(self) -> Array:
        return np.linalg.pinv(self.at(self._times)).T

    def of_tones(self, rates: Array, time_zero: float) -> Array:
        """The coefficients of e^(j rate (time - `time_zero`)), (tones, Q)."""
        return self._tones(self._times, rates, time_zero).T @ self._projection

    @cached_property
    def bands(self) -> list[Array]:
        """For the highest Doppler and ever lower ones: S such that the coefficients are S times white ones."""
        found = [np.eye(self.size)]
        rates = self._rates * _NARROWER
        while rates[0] * (self._times[-1] - self._earliest) > _SLOWEST_TURN:
            tones = self.of_tones(rates, self._middle) / math.sqrt(rates.size)
            _, sizes, mixes = np.linalg.svd(np.concatenate([tones.real, tones.imag]), full_matrices=False)
            found.append((mixes.T * sizes)[:, sizes**2 > _LEFT_OUT])
            rates = rates * _NARROWER
        return found

    def band_of(self, share: float) -> int:
        """The index of the narrowest that holds about this `share` of the highest Doppler."""
        return min(int(math.log(max(share, 1e-9)) / math.log(_NARROWER) + 0.2), len(self.bands) - 1) if share < 1 else 0

    @cached_property
    def _polynomials(self) -> tuple[Array, Array, Array]:
        """Orthogonal polynomials of the row; u at a few rows of each block; and each tap's map from these to those."""
        rows = np.arange(self._layout.geometry.rows)
        half = max((rows[-1] - self._earliest) / 2, 0.5)
        order = 1
        error = self.fastest_rate * half
        while error > _WITHIN_BLOCK:
            order += 1
            error *= self.fastest_rate * half / 2 / order
        nodes = chebyshev.chebpts1(order)
        at_nodes = zeros((self.size, order, self._layout.width))
        at_nodes[..., : self._layout.blocks] = self.in_blocks(self._earliest + half * (1 + nodes)).transpose(2, 0, 1)
        polynomials = np.linalg.qr(chebyshev.chebvander(np.linspace(-1, 1, rows.size), order - 1))[0].T
        polynomials *= math.copysign(math.sqrt(rows.size), polynomials[0, 0])
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, order - 1))
        shifts = [
            polynomials @ chebyshev.chebvander((rows - offset - self._earliest) / half - 1, order - 1) @ to_series
            for offset in self._offsets.ravel()
        ]
        maps = np.reshape(shifts, (*self._offsets.shape, 1, -1, order)) / rows.size
        return polynomials, at_nodes.reshape(self.size, -1), maps.astype(np.float32)

    @property
    def polynomials(self) -> Array:
        """(K, rows)."""
        return self._polynomials[0]

    def terms(self, coefficients: Array) -> Array:
        """(F, R, T, L, Q) to each polynomial's weight in each block, as planes (F, R, T, L, K, 2, width)."""
        _, at_nodes, maps = self._polynomials
        parts = np.stack([coefficients.real, coefficients.imag], axis=-2, dtype=np.float32)
        values = parts.reshape(len(parts), -1, self.size) @ at_nodes
        return (maps @ values.reshape(*parts.shape[:-1], -1, self._layout.width)).swapaxes(-2, -3)

    def paths(self, coefficients: Array) -> Paths:
        """One frame's (R, T, L, Q) as the same channel: on each tap, a path for each of the basis's tones."""
        cosines, sines = np.split(coefficients @ self._mixes.T / math.sqrt(4 * self._rates.size), 2, axis=-1)
        rates = np.concatenate([self._rates, -self._rates])
        taps = np.arange(self._offsets.shape[1])
        gains = np.concatenate([cosines - 1j * sines, cosines + 1j * sines], axis=-1)
        gains *= np.exp(1j * (taps - self._offsets - self._layout.geometry.start - self._middle)[..., None] * rates)
        gains = np.moveaxis(gains.reshape(*gains.shape[:2], -1), -1, 0)
        dopplers = np.tile(rates * self._layout.grid.samples / (2 * math.pi), taps.size)
        return Paths(gains[:, 0, 0] if gains[0].size == 1 else gains, np.repeat(taps, rates.size), dopplers)
