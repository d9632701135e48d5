"""Algorithms 1 and 3, in NumPy and double precision. They are for study: Algorithm 2 gives the same, faster."""

import numpy as np

from otfs_jit.memory import Array
from otfs_link.detection.frames import Seen
from otfs_link.detection.rake.delay_time import LEAST_POWER
from otfs_link.detection.rake.options import RakeOptions
from otfs_link.dsp.planes import from_planes, to_planes


class _Form:
    """For one frame and one antenna. x and c are delay-Doppler matrices (M', N)."""

    def __init__(self, seen: Seen, x: Array, options: RakeOptions) -> None:
        self._seen, self._qam, self._options, response = seen, seen.qam, options, seen.response
        self._to_doppler, self._to_time = seen.layout.waveform.from_blocks, seen.layout.waveform.to_blocks
        self._x = self._to_doppler(from_planes(x[0, 0], response.blocks))
        self._c = self._x.copy()
        self._delays = response.delays
        # nu[m, i] is the gain with which row m reaches row m + delays[i].
        self._nu = np.stack([gains[0, 0, l : l + len(self._x)] for l, gains in response.tap_gains(0)], axis=1)
        self._strength = np.maximum(np.sum(np.abs(self._nu) ** 2, axis=1), LEAST_POWER)
        self._prepare(from_planes(seen.received[0, 0], response.blocks))

    def _prepare(self, received: Array) -> None:
        raise NotImplementedError

    def _step(self, m: int) -> Array:
        """The unrelaxed c_m - x_m."""
        raise NotImplementedError

    def _feed_back(self, m: int, change: Array) -> None:
        raise NotImplementedError

    def _hard(self, c: Array) -> Array:
        top = 2**self._qam.axis_bits - 1
        axes = np.stack([(c.real + c.imag) / 2] * 2 if self._qam.bits == 1 else [c.real, c.imag])
        re, im = np.clip(2 * np.floor(axes / self._qam.unit / 2) + 1, -top, top) * self._qam.unit
        return re + 1j * im

    def sweep(self, active: Array | None = None) -> None:
        options, rows = self._options, range(len(self._x))
        steps = [self._step(m) for m in rows] if options.update == "parallel" else None
        for m in rows:
            c = self._c[m] = self._x[m] + options.relaxation * (steps[m] if steps else self._step(m))
            x = c + options.hardness * (self._hard(c) - c)
            self._feed_back(m, x - self._x[m])
            self._x[m] = x

    @property
    def estimates(self) -> Array:
        return self._seen.layout.symbol_planes(self._x[None, None])

    @property
    def combined(self) -> Array:
        return self._seen.layout.symbol_planes(self._c[None, None])

    @property
    def residual(self) -> Array:
        sent = to_planes(self._to_time(self._x)[None, None], self._seen.layout.width)
        return self._seen.response.residual(self._seen.received, sent)

    @property
    def residual_energy(self) -> Array:
        return np.square(self.residual, dtype=np.float64).sum().reshape(1)


class DelayDopplerRake(_Form):
    """Algorithm 1: c_m = x_m + D_m^-1 sum_l K_(m+l,l)^H dy_(m+l), with circulant K and D = sum_l K^H K."""

    def _circulate(self, spectrum: Array, vectors: Array) -> Array:
        """Multiply by the circulant matrices K whose eigenvalues are `spectrum`."""
        return self._to_doppler(spectrum * self._to_time(vectors))

    def _prepare(self, received: Array) -> None:
        self._dy = self._to_doppler(received)
        for m, x in enumerate(self._x):
            self._feed_back(m, x)

    def _step(self, m: int) -> Array:
        branches = self._circulate(self._nu[m].conj(), self._dy[m + self._delays])
        return self._circulate(1 / self._strength[m], branches.sum(axis=0))

    def _feed_back(self, m: int, change: Array) -> None:
        self._dy[m + self._delays] -= self._circulate(self._nu[m], change)


class TimeRake(_Form):
    """Algorithm 3: Gauss-Seidel on R s = z in each block, with R = G^H G and z = G^H r over the data columns."""

    def _prepare(self, received: Array) -> None:
        rows, self._reach = len(self._x), int(np.ptp(self._delays))
        self._z = np.einsum("min,min->mn", self._nu.conj(), received[np.arange(rows)[:, None] + self._delays])
        self._band = np.zeros((rows, 2 * self._reach + 1, received.shape[1]), complex)
        for i, j in np.ndindex(self._delays.size, self._delays.size):
            lag = int(self._delays[i] - self._delays[j])
            m = np.arange(max(0, -lag), min(rows, rows - lag))
            self._band[m, self._reach + lag] += self._nu[m, i].conj() * self._nu[m + lag, j]
        self._s = np.pad(self._to_time(self._x), ((self._reach, self._reach), (0, 0)))

    def _step(self, m: int) -> Array:
        product = np.sum(self._band[m] * self._s[m : m + 2 * self._reach + 1], axis=0)
        return self._to_doppler((self._z[m] - product) / self._strength[m])

    def _feed_back(self, m: int, change: Array) -> None:
        self._s[m + self._reach] += self._to_time(change)
