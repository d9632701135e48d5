"""A basis expansion model (BEM) of each tap over a frame, after Zemen and Mecklenbraeuker (2005).

    g(l, m, n) = sum over q of C[l, q] u_q(n period + m - offset_l)

The Q basis functions u_q are the Karhunen-Loeve functions of the Jakes spectrum, scaled so that a tap of unit power has
coefficients of unit variance. They span what the Slepian sequences of that band span, and so hold a tap of any Doppler
spectrum within it. Shapes in this package have F frames, R receive and T transmit antennas, and L taps. Frequencies
are angular, in radians a sample.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from otfs_jit import Array, table
from otfs_link.ops.arrays import pack
from otfs_link.ops.channel.polynomials import shared_basis
from otfs_link.ops.channel.response import Response
from otfs_link.ops.channel.taps import Basis
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.waveform.layout import Layout

_LEFT_OUT = 1e-8  # This share of a tap's power lies beyond the last function.
_NARROWER = 0.6  # Each Doppler band is so much narrower than the one before.
_MOST_TONES = 2048  # on either side
_SLOWEST_TURN = 0.1  # The narrowest band's highest Doppler turns by more radians than this in a frame.
_POLYNOMIAL_ERROR = 3e-3  # It is the largest, at the highest Doppler. The mean square error is 1e-6.


def function_count(max_doppler_bins: float) -> int:
    """About how many basis functions a frame needs."""
    return math.ceil(2 * max_doppler_bins + 3 * math.log(1 + 4 * max_doppler_bins)) + 1


class BasisExpansion:
    """The `offsets`, (T, L), move each tap's clock so that the pilots see all taps at the same times."""

    def __init__(self, layout: Layout, max_doppler_bins: float, offsets: Array) -> None:
        self.layout = layout
        self.offsets = offsets
        self.block_starts = layout.geometry.period * np.arange(layout.blocks)
        window = layout.geometry.window
        self.window = window if window and not window.is_rectangular else None
        bin_frequency = 2 * math.pi / layout.grid.samples
        self.max_doppler = max_doppler_bins * bin_frequency
        self.max_frequency = self.max_doppler + (self.window.spread_bins * bin_frequency if self.window else 0)
        """The highest Doppler, widened by a window's own spectrum."""
        self._earliest = -int(offsets.max())
        self._duration = self.block_starts[-1] + layout.geometry.rows - 1 - self._earliest
        self._middle = self._earliest + self._duration / 2
        # Equally strong tones at these frequencies have the Jakes spectrum.
        count = math.ceil(self.max_frequency * self._duration / 4 * 1.1) + 8
        self._frequencies = self.max_doppler * np.cos(np.pi / 2 * (np.arange(count) + 0.5) / count)
        self._times = self._earliest + np.linspace(0, self._duration, 6 * count)
        _, sizes, mixes = np.linalg.svd(self._sinusoids(self._times), full_matrices=False)
        self._mixes = mixes[sizes**2 > _LEFT_OUT * self._times.size].T
        self._projection = np.linalg.pinv(self.at(self._times)).T
        self.size = self._mixes.shape[1]
        self.shape = *offsets.shape, self.size

    def _tones(self, times: Array, frequencies: Array, time_zero: float) -> Array:
        """The tones, (..., frequencies). Under a periodic guard, each is what the window and the folding make of it."""
        if (window := self.window) is None:
            return np.exp(1j * (times[..., None] - time_zero) * frequencies)
        repeats = times[..., None] + self.layout.grid.samples * np.arange(-1, 2)
        weights = window.at(repeats - window.middle) * window.shares(repeats - window.middle)
        return (np.exp(1j * (repeats[..., None] - time_zero) * frequencies) * weights[..., None]).sum(axis=-2)

    def _sinusoids(self, times: Array) -> Array:
        """The cosines and then the sines of the Jakes spectrum's tones."""
        tones = self._tones(times, self._frequencies, self._middle)
        return np.concatenate([tones.real, tones.imag], axis=-1) / math.sqrt(self._frequencies.size)

    def at(self, times: Array) -> Array:
        """The basis functions at these times, (..., Q)."""
        return self._sinusoids(times) @ self._mixes

    def in_blocks(self, rows: Array) -> Array:
        """The basis functions at these rows of every block, (rows, N, Q)."""
        return self.at(rows[:, None] + self.block_starts)

    def means_over(self, rows: int) -> tuple[Array, Array]:
        """The mean of u in each block, (N, Q), and of u u^T in the frame, (Q, Q), over the first so many rows."""
        nodes, weights = np.polynomial.legendre.leggauss(8)
        values = self.in_blocks((rows - 1) / 2 + nodes * math.sqrt(rows**2 - 1) / 2)
        weighted = (values * np.sqrt(weights / 2)[:, None, None]).reshape(-1, self.size)
        return np.tensordot(weights / 2, values, 1), weighted.T @ weighted / self.block_starts.size

    def of_tones(self, frequencies: Array, time_zero: float) -> Array:
        """The coefficients of e^(j frequency (time - `time_zero`)), (tones, Q)."""
        return self._tones(self._times, frequencies, time_zero).T @ self._projection

    @cached_property
    def bands(self) -> list[Array]:
        """For the highest Doppler and ever lower ones, the S such that the coefficients are S times white ones."""
        bands = [np.eye(self.size)]
        frequencies = self._frequencies * _NARROWER
        while frequencies[0] * self._duration > _SLOWEST_TURN:
            tones = self.of_tones(frequencies, self._middle) / math.sqrt(frequencies.size)
            _, sizes, mixes = np.linalg.svd(np.concatenate([tones.real, tones.imag]), full_matrices=False)
            bands.append((mixes.T * sizes)[:, sizes**2 > _LEFT_OUT])
            frequencies = frequencies * _NARROWER
        return bands

    def tones(self, steps: int) -> Array:
        """The coefficients of tones up to just beyond the highest Doppler, so many in each bin.

        There are none under a window, which spreads every tone, and none where their table would be too large.
        """
        step = 2 * math.pi / (steps * self.layout.grid.samples)
        last = math.floor(self.max_doppler / step) + 1
        indices = np.arange(0) if self.window or last > _MOST_TONES else np.arange(-last, last + 1)
        return self.of_tones(step * indices, self._middle)

    @cached_property
    def _polynomials(self) -> tuple[Basis, Array, Array]:
        """Within a block, a tap is the polynomial through its values at a few Chebyshev nodes.

        This gives orthogonal polynomials of the row, u at the nodes of every block, and each tap's map from its values
        at the nodes to the weights of those polynomials.
        """
        rows = np.arange(self.layout.geometry.rows)
        half = max((rows[-1] - self._earliest) / 2, 0.5)
        order = 1
        while 2 * (self.max_frequency * half / 2) ** order / math.factorial(order) > _POLYNOMIAL_ERROR:
            order += 1
        nodes = chebpts1(order)
        at_nodes = self.in_blocks(self._earliest + half * (1 + nodes)).reshape(-1, self.size).T
        polynomials = np.linalg.qr(chebvander(np.linspace(-1, 1, rows.size), order - 1))[0]
        polynomials *= math.copysign(math.sqrt(rows.size), polynomials[0, 0])
        at_rows = chebvander((rows - self.offsets[..., None] - self._earliest) / half - 1, order - 1)
        maps = polynomials.T @ at_rows @ np.linalg.inv(chebvander(nodes, order - 1)) / rows.size
        terms = shared_basis(np.arange(self.offsets.shape[1]), polynomials)
        return terms, at_nodes.astype(np.complex64), maps.astype(np.complex64)

    def response(self, coefficients: Array, scale: Array) -> Response:
        """The channels of a batch's coefficients, (F, R, T, L, Q), in the form that detectors take."""
        terms, at_nodes, maps = self._polynomials
        values = coefficients.astype(np.complex64).reshape(-1, self.size) @ table(at_nodes)
        weights = table(maps) @ values.reshape(*coefficients.shape[:-1], -1, self.layout.blocks)
        weights = weights.reshape(*coefficients.shape[:3], -1, self.layout.blocks)
        return Response(terms, pack(weights), self.layout.geometry, scale)

    def paths(self, coefficients: Array) -> Paths:
        """The channel of one frame's coefficients, (R, T, L, Q). Each tap has a path for each of the basis's tones."""
        cosines, sines = np.split(coefficients @ self._mixes.T / math.sqrt(4 * self._frequencies.size), 2, axis=-1)
        frequencies = np.concatenate([self._frequencies, -self._frequencies])
        taps = np.arange(self.offsets.shape[1])
        gains = np.concatenate([cosines - 1j * sines, cosines + 1j * sines], axis=-1)
        gains *= np.exp(1j * (taps - self.offsets - self.layout.geometry.start - self._middle)[..., None] * frequencies)
        gains = np.moveaxis(gains.reshape(*gains.shape[:2], -1), -1, 0)
        dopplers = np.tile(frequencies * self.layout.grid.samples / (2 * math.pi), taps.size)
        return Paths(gains[:, 0, 0] if gains[0].size == 1 else gains, np.repeat(taps, frequencies.size), dopplers)
