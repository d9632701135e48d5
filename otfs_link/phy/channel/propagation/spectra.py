"""A response in frequency: each block's spectrum, and what its change within the block leaks between subcarriers."""

import weakref
from functools import cached_property, lru_cache

import numpy as np

from otfs_jit import LANES, Array, empty, get, kernel, put, store, zeros
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_link.ops.column_fft import fft_columns
from otfs_link.ops.planes import row_energies
from otfs_link.phy.channel.propagation.response import Basis, Response, orthonormal_polynomials

MOST_POLYNOMIALS = 8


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


@lru_cache(maxsize=16)
def _arrivals(rows: int, delays: bytes, columns: bytes) -> Array:
    """(terms, rows): where each input sample meets each term, in the flattened (columns, rows) of a basis."""
    late = np.arange(rows) + np.frombuffer(delays, np.int64)[:, None]
    return late % rows + rows * np.frombuffer(columns, np.uint32)[:, None]


class _Moments:
    """What a basis does over a block. Bases that many batches share keep theirs."""

    def __init__(self, basis: Basis, rows: int) -> None:
        self._delays = basis.term_delays
        self._columns = basis.columns
        self._rows = rows
        self._whole = basis.a
        self._a = np.ascontiguousarray(basis.a[:, :rows].swapaxes(1, 2), np.complex64)
        self._harmonics: dict[int, Array] = {}

    @cached_property
    def means(self) -> Array:
        return (self._a.sum(axis=2) / np.float32(self._rows)).take(self._columns, axis=1)[:, None]

    @property
    def at_delays(self) -> Array:
        return np.ascontiguousarray(self._a[:, None, self._columns, self._delays])

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        """(frames or 1, K, terms): each term in orthonormal polynomials; and the largest share that they leave."""
        a = self._whole.astype(np.result_type(self._whole, np.float64))
        rows, count = a.shape[1:]
        functions = orthonormal_polynomials(rows)[:, : MOST_POLYNOMIALS if np.iscomplexobj(a) else count]
        weights = functions[:, :MOST_POLYNOMIALS].T @ a
        left = 1 - np.linalg.norm(weights, axis=1) ** 2 / np.linalg.norm(a, axis=1) ** 2
        return (weights.take(self._columns, axis=2) / rows**0.5).astype(np.complex64), left.max(axis=1).clip(0)

    def harmonics(self, reach: int) -> Array:
        """(frames or 1, 2 reach + 1, terms): the weight of each term in the gain from subcarrier f - d to f."""
        if reach not in self._harmonics:
            shifts = np.arange(-reach, reach + 1)
            turns = np.exp(-2j * np.pi / self._rows * np.outer(np.arange(self._rows), shifts)) / self._rows
            by_term = (self._a @ turns.astype(np.complex64)).take(self._columns, axis=1).swapaxes(1, 2)
            delayed = by_term * np.exp(2j * np.pi / self._rows * np.outer(shifts, self._delays))
            self._harmonics[reach] = np.ascontiguousarray(delayed, np.complex64)
        return self._harmonics[reach]

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the terms' departures from their means, at the rows where one input sample arrives."""
        arrivals = _arrivals(self._rows, self._delays.tobytes(), self._columns.tobytes())
        changes = self._a.reshape(len(self._a), -1).take(arrivals, axis=1) - self.means[:, 0, :, None]
        return changes @ changes.conj().swapaxes(1, 2) / np.float32(self._rows)


_MOMENTS: weakref.WeakKeyDictionary[Basis, dict[int, _Moments]] = weakref.WeakKeyDictionary()


class Spectra:
    """Spectra are planes (frames, receive, transmit, shifts, M, 2, width)."""

    def __init__(self, response: Response) -> None:
        self.response = response
        self._bands: dict[int, Array] = {}
        self._leaks: dict[int, Array] = {}

    @cached_property
    def _moments(self) -> _Moments:
        rows = self.response.rows
        if rows not in (known := _MOMENTS.setdefault(self.response.basis, {})):
            known[rows] = _Moments(self.response.basis, rows)
        return known[rows]

    @cached_property
    def _late_shares(self) -> Array | None:
        """(terms,): d / M, for a tap that lies d samples beyond its block's guard."""
        response = self.response
        if not (response.isi_rows and response.geometry.is_guarded):
            return None
        beyond = np.maximum(response.basis.term_delays - response.geometry.grid.guard, 0)
        return (beyond / response.rows).astype(np.float32)

    def _kept(self, weights: Array) -> Array:
        """Such a tap keeps 1 - d / M of its gain on a subcarrier."""
        return weights if self._late_shares is None else weights * (1 - self._late_shares)

    @cached_property
    def _covariance(self) -> Array:
        """Late taps add the samples that they bring from the block before, and those that they lack of this one."""
        if (late := self._late_shares) is None:
            return self._moments.covariance
        first = self.response.basis.a[:, 0].take(self.response.basis.columns, axis=1)
        overlaps = 2 * np.minimum.outer(late, late) - np.outer(late, late)
        return self._moments.covariance + first[:, :, None] * first[:, None].conj() * overlaps

    @cached_property
    def mean_taps(self) -> Array:
        """Each tap's mean over the block, as `impulses`."""
        return self.response.impulses(self._kept(self._moments.means))

    @property
    def first_taps(self) -> Array:
        """Tap l at row l. Their FFT is H_tf of Thaj and Viterbo's (62)."""
        return self.response.impulses(self._moments.at_delays)

    def band(self, reach: int) -> Array:
        """The gains from subcarrier f - d to f, for d from -`reach` to `reach`. 0 is each tap's mean over the block."""
        if reach not in self._bands:
            impulses = self.response.impulses(self._kept(self._moments.harmonics(reach))) if reach else self.mean_taps
            self._bands[reach] = fft_columns(impulses, self.response.rows, unitary=False)
        return self._bands[reach]

    @cached_property
    def in_polynomials(self) -> tuple[Array, Array]:
        """The `impulses` that K polynomials of time multiply, each of unit mean square over a block.

        With them come the energies (frames, K + 1) that the first 0 to K leave out, of a layer at all receive antennas.
        """
        response = self.response
        weights, left = self._moments.polynomials
        impulses = response.impulses(weights)
        energies = row_energies(impulses).sum(axis=(1, 2, 4)) / (response.blocks * response.transmit)
        energies = np.column_stack([energies, left * energies.sum(axis=1)])
        return impulses, energies[:, ::-1].cumsum(axis=1)[:, ::-1]

    @cached_property
    def lags(self) -> Array:
        """The correlation of the taps' changes within a block, and of any ISI, by the difference of their delays."""
        response = self.response
        span = int(response.delays[-1] - response.delays[0]) + 1
        lags = zeros((response.frames, response.receive, span, 2, response.width))
        _add_lags(response.basis.term_delays, self._covariance, response.b, lags)
        return lags

    @property
    def block_interference(self) -> Array:
        """The power that unit-energy subcarriers leak into one another in each block, (frames, receive, 1, width)."""
        return np.maximum(self.lags[:, :, :1, 0], 0)

    @cached_property
    def carrier_interference(self) -> Array:
        """The ICI on each subcarrier that it falls on, as the real part of a signal's planes."""
        return fft_columns(self.lags, self.response.rows, unitary=False)

    def leak_beyond(self, reach: int) -> Array:
        """The part of it that comes from more than `reach` subcarriers away, beside the received signal."""
        if reach not in self._leaks:
            self._leaks[reach] = empty((*self.carrier_interference.shape[:3], self.response.width))
            _leak_beyond(self.carrier_interference, self.band(reach), self._leaks[reach])
        return self._leaks[reach]
