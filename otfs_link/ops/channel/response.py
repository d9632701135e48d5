"""The channel as detectors take it: its gains, each block's spectrum, and what leaks between subcarriers."""

import itertools
import weakref
from functools import cached_property
from typing import Any

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, get, kernel, put, store, to_device, to_host
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_link.ops.arrays import blank, real_part, row_energies, unpack
from otfs_link.ops.channel.convolution import convolve
from otfs_link.ops.channel.moments import BlockMoments
from otfs_link.ops.channel.taps import Basis, TapGains, impulse_responses
from otfs_link.ops.fft.columns import fft_columns

_MOMENTS: weakref.WeakKeyDictionary[Basis, dict[int, BlockMoments]] = weakref.WeakKeyDictionary()


class Response(TapGains):
    """Impulse responses and spectra are packed, (frames, receive, transmit, sets, taps or subcarriers, N)."""

    def apply(self, sent: Array, preceding: Array | None = None) -> Array:
        return convolve(sent, self, preceding)

    def residual(self, received: Array, sent: Array) -> Array:
        return convolve(sent, self, received=received)

    @cached_property
    def _moments(self) -> BlockMoments:
        if self.rows not in (known := _MOMENTS.setdefault(self.basis, {})):
            known[self.rows] = BlockMoments(self.basis, self.rows)
        return known[self.rows]

    @cached_property
    def _late_shares(self) -> Array:
        """For each term, d / M if its tap lies d samples beyond the block's guard. A subcarrier loses so much of it."""
        beyond = np.maximum(self.basis.term_delays - self.geometry.grid.guard, 0)
        return (beyond / self.rows * bool(self.isi_rows and self.geometry.is_guarded)).astype(np.float32)

    @cached_property
    def mean_taps(self) -> Array:
        """The impulse response of each tap's mean over the block."""
        return impulse_responses(self, self._moments.means * (1 - self._late_shares))

    @property
    def first_taps(self) -> Array:
        """The impulse response of each tap l in row l. Its FFT is H_tf of Thaj and Viterbo's (62)."""
        return impulse_responses(self, self._moments.at_delays)

    @cached_property
    def in_polynomials(self) -> tuple[Array, Array]:
        """The impulse responses that K polynomials of time multiply, each of unit mean square over a block.

        With them come the energies (frames, K + 1) that the first 0 to K leave out, of a layer at all receive antennas.
        """
        weights, left = self._moments.polynomials
        impulses = impulse_responses(self, weights)
        energies = to_host(row_energies(impulses).sum(axis=(1, 2, 4))) / (self.blocks * self.transmit)
        energies = np.column_stack([energies, to_host(left) * energies.sum(axis=1)])
        return impulses, energies[:, ::-1].cumsum(axis=1)[:, ::-1]

    @cached_property
    def lags(self) -> Array:
        """The `lag_correlations` of the taps' changes within a block.

        Late taps add the samples that they bring from the block before, and those that they lack of this one.
        """
        covariance = self._moments.covariance
        if (late := self._late_shares).any():
            first = self.basis.a[:, 0].take(self.basis.columns, axis=1)
            overlaps = 2 * np.minimum.outer(late, late) - np.outer(late, late)
            covariance = covariance + first[:, :, None] * first[:, None].conj() * overlaps
        return lag_correlations(self, covariance)

    @property
    def block_ici(self) -> Array:
        """The mean power of the inter-carrier interference (ICI) of unit-energy subcarriers, in each block."""
        return np.maximum(real_part(self.lags[:, :, :1]), 0)

    @cached_property
    def _spectra(self) -> dict[tuple[str, int], Array]:
        return {}

    def band(self, reach: int) -> Array:
        """The gains from subcarrier f - d to f, for d from -`reach` to `reach`."""
        if ("gains", reach) not in self._spectra:
            weights = self._moments.harmonics(reach) * (1 - self._late_shares)
            impulses = impulse_responses(self, weights) if reach else self.mean_taps
            self._spectra["gains", reach] = fft_columns(impulses, self.rows, unitary=False)
        return self._spectra["gains", reach]

    def far_ici(self, reach: int) -> Array:
        """The ICI on each subcarrier from more than `reach` subcarriers away."""
        if ("ici", reach) not in self._spectra:
            self._spectra["ici", reach] = ici_beyond(fft_columns(self.lags, self.rows, unitary=False), self.band(reach))
        return self._spectra["ici", reach]


@Operation
def lag_correlations(channel: TapGains, covariance: Array) -> Array:
    """Sums over the pairs of terms s and t whose taps lie d apart, (frames, receive, d, N).

        c(d, n) = sum of covariance(s, t) b_s(n) conj(b_t(n)),   twice that for d > 0

    The real part of their FFT is the power that those terms put on each subcarrier.
    """
    delays = channel.basis.term_delays
    lags = np.arange(delays[-1] - delays[0] + 1)[:, None]
    b, covariance = unpack(channel.b, channel.blocks), to_device(covariance)
    sums: Any = 0
    for first, stop in itertools.pairwise(channel.basis.first):  # The terms t of one tap are taken together.
        products = b[..., first:, :] * (covariance[:, None, None, first:, first:stop] @ b[..., first:stop, :].conj())
        sums = sums + ((delays[first:] - delays[first] == lags) * np.where(lags > 0, 2, 1)) @ products.sum(axis=2)
    return sums


@kernel
def _add_lags(delays: Array, covariance: Array, b: Array, lags: Array) -> None:
    frames, receive, transmit, terms = b.shape[:4]
    for signal in range(frames * receive * transmit):
        own = covariance[min(signal // (receive * transmit), covariance.shape[0] - 1)]
        for s in range(terms):
            for column in range(0, b.shape[-1], LANES):
                summed = splat(0j)
                first = get(b, signal * terms + s, column)
                for t in range(terms):
                    lag = delays[s] - delays[t]
                    if lag < 0:
                        break
                    summed = mac(summed, conj(get(b, signal * terms + t, column)), own[s, t])
                    if t + 1 == terms or delays[t + 1] != delays[t]:
                        at = signal // transmit * lags.shape[2] + lag
                        put(lags, at, column, mac(get(lags, at, column), first, summed * (2.0 if lag else 1.0)))
                        summed = splat(0j)


@lag_correlations.on_cpu
def _(channel: TapGains, covariance: Array) -> Array:
    lags = blank((channel.frames, channel.receive, int(np.ptp(channel.delays)) + 1, channel.blocks))
    _add_lags(channel.basis.term_delays, covariance, channel.b, lags)
    return lags


@Operation
def ici_beyond(ici: Array, band: Array) -> Array:
    """The part of each subcarrier's ICI, the real part of `ici`, that the neighbours in the `band` do not cause."""
    neighbours = band[:, :, :, np.arange(band.shape[3]) != band.shape[3] // 2]
    return np.maximum(ici.real - np.square(np.abs(neighbours)).sum(axis=(2, 3)), 0)


@kernel
def _leak_beyond(leaks: Array, band: Array, out: Array) -> None:
    frames, receive, transmit, shifts, rows, _, width = band.shape
    for signal in range(frames * receive):
        for f in range(rows):
            for column in range(0, width, LANES):
                left = real(get(leaks, signal * rows + f, column))
                for each in range(transmit * shifts):
                    if each % shifts != shifts // 2:
                        left -= power(get(band, (signal * transmit * shifts + each) * rows + f, column))
                store(out, (signal * rows + f) * width + column, maximum(left, 0.0))


@ici_beyond.on_cpu
def _(ici: Array, band: Array) -> Array:
    out = empty((*ici.shape[:3], ici.shape[-1]))
    _leak_beyond(ici, band, out)
    return out
