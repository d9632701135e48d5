"""Algorithm 1 of the paper, section IV: the Rake in the delay-Doppler domain. One sweep takes each data row m in turn:

    b_m^l = dy_(m+l) + K_(m+l,l) x_m                           (51), which equals (44)
    g_m = sum over taps l of K_(m+l,l)^H b_m^l                 (48)
    c_m = D_m^-1 g_m, with D_m = sum over l of K^H K           (46) and (47)
    x_m = the QAM points nearest to c_m                        (49)

K is the circulant (N, N) Doppler spread matrix of a tap, and dy = y - H x. This is NumPy in double precision, for one
frame and one antenna. It is for study: Algorithm 2 gives the same iterates, faster.
"""

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import pack, unpack
from otfs_link.ops.mapper import decide
from otfs_link.ops.rake import branch_gains
from otfs_link.ops.single_tap import LEAST_POWER
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.rake.delay_time import RakeOptions


class DelayDopplerRake:
    """Algorithm 1, started from the delay-time estimate `x`. Its own x and c are delay-Doppler matrices (M', N)."""

    def __init__(self, received: ReceivedFrames, x: Array, options: RakeOptions) -> None:
        self._received = received
        self._options = options
        response = received.response
        self._to_doppler = received.layout.waveform.from_blocks
        self._to_time = received.layout.waveform.to_blocks
        self._x = self._to_doppler(unpack(x[0, 0], response.blocks))
        self._c = self._x.copy()
        self._delays = response.delays
        # nu[m, i] is the gain with which row m reaches row m + delays[i], in each block: the eigenvalues of K.
        self._nu = branch_gains(response, len(self._x))[0, 0, 0].swapaxes(0, 1)
        # These are the eigenvalues of D_m, (47).
        self._d = np.maximum(np.sum(np.abs(self._nu) ** 2, axis=1), LEAST_POWER)
        self._prepare(unpack(received.blocks[0, 0], response.blocks))

    def _circulate(self, eigenvalues: Array, vectors: Array) -> Array:
        """Multiply the vectors by the circulant matrices that have these eigenvalues."""
        return self._to_doppler(eigenvalues * self._to_time(vectors))

    def _prepare(self, received: Array) -> None:
        self._dy = self._to_doppler(received)
        for m, x in enumerate(self._x):
            self._feed_back(m, x)

    def _combine(self, m: int) -> Array:
        b = self._dy[m + self._delays] + self._circulate(self._nu[m], self._x[m])  # (51)
        g = self._circulate(self._nu[m].conj(), b).sum(axis=0)  # (48)
        return self._circulate(1 / self._d[m], g)  # (46)

    def _feed_back(self, m: int, change: Array) -> None:
        self._dy[m + self._delays] -= self._circulate(self._nu[m], change)  # (55)

    def sweep(self, active: Array | None = None) -> None:
        rows = range(len(self._x))
        at_once = [self._combine(m) for m in rows] if self._options.update == "parallel" else None
        for m in rows:
            combined = at_once[m] if at_once else self._combine(m)
            c = self._c[m] = self._x[m] + self._options.relaxation * (combined - self._x[m])  # (76)
            x = c + self._options.hardness * (decide.plain(c, self._received.constellation) - c)
            self._feed_back(m, x - self._x[m])
            self._x[m] = x

    @property
    def estimates(self) -> Array:
        return self._received.layout.transform.pack(self._x[None, None])

    @property
    def combined(self) -> Array:
        return self._received.layout.transform.pack(self._c[None, None])

    @property
    def residual(self) -> Array:
        return self._received.response.residual(self._received.blocks, pack(self._to_time(self._x)[None, None]))
