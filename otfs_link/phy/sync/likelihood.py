"""The likelihood of a received preamble p, at a given time and carrier frequency offset (CFO) f.

    r(n) = e^(j f n) sum over the K taps l of h_l(n) p(n - l) + dc + noise

Each tap h_l is a series of Legendre polynomials, whose Gaussian coefficients have the powers that a flat Doppler
spectrum gives them. So the model holds a channel that changes or fades during the preamble. With the CFO removed, the
samples y have the covariance N0 (I + snr U diag(s) U^H), where U and s are known beforehand (Kay, Fundamentals of
Statistical Signal Processing II, chapter 5). The negative log-likelihood is

    L log q + sum of log(1 + snr s),   q = y^H (I + snr U diag(s) U^H)^-1 y

at the best N0, which is q / L. Each antenna has its own DC offset, SNR and N0, so its gain does not matter.
"""

import numpy as np
import scipy
from numpy.polynomial import legendre

from otfs_jit import Array
from otfs_link.ops.resampling import window
from otfs_link.phy.waveform.preamble import Preamble

MOST_CYCLES = 1.0
"""The model holds Dopplers of up to so many cycles over the preamble."""
_SNRS = 10 ** (np.arange(-20, 101, 2) / 10)  # The likelihood is maximised over these SNRs.


def inner(first: Array, second: Array) -> Array:
    """Return the inner products along the last axis."""
    return (first.conj()[..., None, :] @ second[..., None])[..., 0, 0]


def energies(values: Array) -> Array:
    return inner(values, values).real


def _times(values: Array, matrix: Array) -> Array:
    """Multiply once for each index of the first axis, so that the rounding does not depend on the batch."""
    return (values.reshape(len(values), -1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


class PreambleModel:
    """The model of a channel of so many `taps`, whose paths turn by up to `cycles` during the preamble.

    Its methods take windows (..., antennas, L) with the CFO removed, and the tones (..., L) that a DC offset has then
    become. A window begins where the preamble reaches the last tap, so that it holds nothing of the frames around it.
    """

    def __init__(self, preamble: Preamble, taps: int, cycles: float) -> None:
        self._length = preamble.length
        self.copies = np.array([window(preamble.chirps, taps - 1 - delay, self._length) for delay in range(taps)])
        """These hold the preamble as it arrives on each tap, (taps, L)."""

        # e^(j a t) has the Legendre coefficients (2 n + 1) j^n j_n(a). Even a channel that is said to stand still may
        # turn by 0.03 cycles. Polynomials with under a millionth of a tap's power are left out.
        orders = np.arange(8)
        angles = np.pi * np.clip(cycles, 0.03, MOST_CYCLES) * np.linspace(0, 1, 16)[:, None]
        deviations = (2 * orders + 1) * np.sqrt(np.mean(scipy.special.spherical_jn(orders, angles) ** 2, axis=0))
        basis = legendre.legvander(np.linspace(-1, 1, self._length), orders[-1]) * deviations / taps**0.5
        basis = basis[:, deviations**2 > 1e-6 * (2 * orders + 1)]

        # U and s are the left singular vectors and the squared singular values of all polynomials on all taps.
        columns = (self.copies.T[:, :, None] * basis[:, None]).reshape(self._length, -1)
        eigenvalues, vectors = np.linalg.eigh(columns.conj().T @ columns)
        is_kept = eigenvalues > eigenvalues[-1] / _SNRS[-1]
        vectors = vectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])
        self._projection = (columns @ vectors).conj()
        self._mean_taps = vectors.T.reshape(vectors.shape[1], taps, -1) @ basis.mean(axis=0)
        powers = np.outer(eigenvalues[is_kept], _SNRS)
        self._wiener_gains = powers / (1 + powers)
        self._log_determinants = np.log1p(powers).sum(axis=0)

    def _solve(self, windows: Array, dc_tones: Array) -> tuple[Array, Array, Array]:
        """Return the residual q, the DC offset and N0 over that offset's variance, each (..., antennas, SNRs).

        By Woodbury's identity, a^H (I + snr U diag(s) U^H)^-1 b is a^H b less the products of U^H a and U^H b, each
        weighted by its Wiener gain snr s / (1 + snr s).
        """
        windows = windows.astype(complex)
        dc_tones = dc_tones[..., None, :].astype(complex)
        gains = self._wiener_gains
        y = _times(windows, self._projection)
        d = _times(dc_tones, self._projection)
        cross = d.conj() * y
        matched = inner(dc_tones, windows)[..., None] - _times(cross.real, gains) - 1j * _times(cross.imag, gains)
        precision = energies(dc_tones)[..., None] - _times(np.abs(d) ** 2, gains)
        total = energies(windows)[..., None]
        q = total - _times(np.abs(y) ** 2, gains) - np.abs(matched) ** 2 / precision
        return np.maximum(q, total / _SNRS[-1] + 1e-60), matched / precision, precision

    def _costs(self, q: Array) -> Array:
        return self._length * np.log(q) + self._log_determinants

    def costs(self, windows: Array, dc_tones: Array) -> Array:
        """Return the negative log-likelihoods, (...)."""
        return self._costs(self._solve(windows, dc_tones)[0]).min(axis=-1).sum(axis=-1)

    def residuals(self, windows: Array, dc_tones: Array) -> Array:
        """Return the q of several trials (..., trials, antennas, L) over the best one's, summed over the antennas.

        All are taken at the best trial's SNR. Near its minimum, this is a parabola in an error of time or frequency.
        """
        q = self._solve(windows, dc_tones)[0]
        best = self._costs(q.min(axis=-3, keepdims=True)).argmin(axis=-1, keepdims=True)
        q = np.take_along_axis(q, best, axis=-1)[..., 0]
        return (q / q.min(axis=-2, keepdims=True)).sum(axis=-1)

    def fit(self, windows: Array, dc_tones: Array) -> tuple[Array, Array, Array]:
        """Estimate each antenna's taps (..., antennas, K), and its DC offset and noise variance (..., antennas).

        The taps are their means over the preamble. A DC offset is shrunk by the share that noise would explain.
        """
        solved = self._solve(windows, dc_tones)
        best = self._costs(solved[0]).argmin(axis=-1)
        q, dc, precision = (np.take_along_axis(each, best[..., None], axis=-1)[..., 0] for each in solved)
        noise = q / self._length
        dc = dc * (1 - noise / np.maximum(precision * np.abs(dc) ** 2, noise))
        y = _times(windows - dc[..., None] * dc_tones[..., None, :], self._projection)
        return (y * self._wiener_gains.T[best]) @ self._mean_taps, dc, noise
