"""The likelihood of a received preamble p, at a given time and carrier frequency offset (CFO) f.

    r(n) = e^(j f n) sum over the K taps l of h_l(n) p(n - l) + dc + noise

Each tap h_l is a series of Legendre polynomials, whose Gaussian coefficients have the powers that a flat Doppler
spectrum gives them. So the model holds a channel that changes or fades during the preamble. With the CFO removed, the
samples y have the covariance N0 (I + snr U diag(s) U^H), where U and s are known beforehand (Kay, Fundamentals of
Statistical Signal Processing II, chapter 5). The negative log-likelihood is

    L log q + sum of log(1 + snr s),   q = y^H (I + snr U diag(s) U^H)^-1 y

at the best N0, which is q / L. Each antenna has its own DC offset, SNR and N0, so its gain does not matter.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import legendre

from otfs_jit import Array
from otfs_link.ops.resampling import window
from otfs_link.phy.waveform.preamble import Preamble

MOST_CYCLES = 1.0
"""The highest Doppler that the model holds, in cycles over the preamble."""
_SNRS = 10 ** (np.arange(-20, 101, 2) / 10)
_LEAST_CYCLES = 0.03  # so that a channel which was said to stand still may move
_LEFT_OUT = 1e-6  # the share of a tap's power that a polynomial must have


class Fit(NamedTuple):
    """The maximum likelihood estimates of each antenna."""

    taps: Array
    dc: Array
    noise: Array


def inner(first: Array, second: Array) -> Array:
    """The inner products along the last axis."""
    return (first.conj()[..., None, :] @ second[..., None])[..., 0, 0]


def energies(values: Array) -> Array:
    return inner(values, values).real


def _times(values: Array, matrix: Array) -> Array:
    """One product for each index of the first axis, so that its rounding does not depend on the batch."""
    return (values.reshape(len(values), -1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


class PreambleModel:
    """The model of a channel of so many `taps`, whose paths turn by up to `cycles` during the preamble.

    Its methods take windows (..., antennas, L) with the CFO removed, and the tones (..., L) that a DC offset has then
    become. A window begins where the preamble reaches the last tap, so that it holds nothing of the frames around it.
    """

    def __init__(self, preamble: Preamble, taps: int, cycles: float) -> None:
        length = preamble.length
        self.copies = np.array([window(preamble.chirps, taps - 1 - delay, length) for delay in range(taps)])
        """(taps, L): the preamble on each tap."""
        orders = np.arange(8)
        turns = np.pi * np.clip(cycles, _LEAST_CYCLES, MOST_CYCLES) * np.linspace(0, 1, 16)[:, None]
        sizes = (2 * orders + 1) * np.sqrt(np.mean(scipy.special.spherical_jn(orders, turns) ** 2, axis=0))
        changes = legendre.legvander(np.linspace(-1, 1, length), orders[-1]) * sizes / taps**0.5
        changes = changes[:, sizes**2 > _LEFT_OUT * (2 * orders + 1)]
        columns = (self.copies.T[:, :, None] * changes[:, None]).reshape(length, -1)
        strengths, mixes = np.linalg.eigh(columns.conj().T @ columns)
        is_kept = strengths > strengths[-1] / _SNRS[-1]
        mixes = mixes[:, is_kept] / np.sqrt(strengths[is_kept])
        self._projection = (columns @ mixes).conj()
        self._mean_taps = mixes.T.reshape(mixes.shape[1], taps, -1) @ changes.mean(axis=0)
        powers = np.outer(strengths[is_kept], _SNRS)
        self._shares = powers / (1 + powers)
        self._log_determinants = np.log1p(powers).sum(axis=0)

    def _project(self, windows: Array) -> Array:
        return _times(windows, self._projection)

    def _weighted(self, products: Array) -> Array:
        return _times(products, self._shares)

    def _solve(self, windows: Array, dc_tones: Array) -> tuple[Array, Array, Array]:
        """The residual q, the DC offset and the inverse of its variance over N0, each (..., antennas, SNRs)."""
        windows = windows.astype(complex)
        dc_tones = dc_tones[..., None, :].astype(complex)
        y = self._project(windows)
        d = self._project(dc_tones)
        cross = d.conj() * y
        matched = inner(dc_tones, windows)[..., None] - self._weighted(cross.real) - 1j * self._weighted(cross.imag)
        precision = energies(dc_tones)[..., None] - self._weighted(np.abs(d) ** 2)
        total = energies(windows)[..., None]
        q = total - self._weighted(np.abs(y) ** 2) - np.abs(matched) ** 2 / precision
        return np.maximum(q, total / _SNRS[-1] + 1e-60), matched / precision, precision

    def _costs(self, q: Array) -> Array:
        return len(self._projection) * np.log(q) + self._log_determinants

    def costs(self, windows: Array, dc_tones: Array) -> Array:
        """The negative log-likelihoods, (...)."""
        return self._costs(self._solve(windows, dc_tones)[0]).min(axis=-1).sum(axis=-1)

    def residuals(self, windows: Array, dc_tones: Array) -> Array:
        """The q of several trials (..., trials, antennas, L) over the best one's, summed over the antennas.

        All are taken at the best trial's SNR. Near its minimum, this is a parabola in an error of time or frequency.
        """
        q = self._solve(windows, dc_tones)[0]
        best = self._costs(q.min(axis=-3, keepdims=True)).argmin(axis=-1, keepdims=True)
        q = np.take_along_axis(q, best, axis=-1)[..., 0]
        return (q / q.min(axis=-2, keepdims=True)).sum(axis=-1)

    def fit(self, windows: Array, dc_tones: Array) -> Fit:
        """The taps are their means over the preamble. A DC offset is shrunk by the share that noise would explain."""
        solved = self._solve(windows, dc_tones)
        best = self._costs(solved[0]).argmin(axis=-1)
        q, dc, precision = (np.take_along_axis(each, best[..., None], axis=-1)[..., 0] for each in solved)
        noise = q / windows.shape[-1]
        dc = dc * (1 - noise / np.maximum(precision * np.abs(dc) ** 2, noise))
        y = self._project(windows - dc[..., None] * dc_tones[..., None, :])
        return Fit((y * self._shares.T[best]) @ self._mean_taps, dc, noise)
