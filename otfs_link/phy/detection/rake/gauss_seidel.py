"""Algorithm 3 of the paper, section IV-C: the Rake as the Gauss-Seidel method on R s = z in each time block.

    R = G^H G = D + L + L^H,   z = G^H r
    s_new = s + D^-1 (z - L s_new - (D + L^H) s)               (69), whose printed form lacks the D s

That is the listing's s_new = -T s + Q z of (70), solved by forward substitution, so T and Q are never formed. G has a
block's M' data columns. Row m of all N blocks is taken at once, so the relaxation (73) and the decisions are those of
`DelayDopplerRake.sweep`.
"""

import numpy as np

from otfs_jit import Array
from otfs_link.phy.detection.rake.delay_doppler import DelayDopplerRake


class GaussSeidelRake(DelayDopplerRake):
    def _prepare(self, received: Array) -> None:
        rows = len(self._x)
        self._reach = int(np.ptp(self._delays))
        self._z = np.einsum("min,min->mn", self._nu.conj(), received[np.arange(rows)[:, None] + self._delays])
        self._band = np.zeros((rows, 2 * self._reach + 1, received.shape[1]), complex)  # of R
        for i, j in np.ndindex(self._delays.size, self._delays.size):
            lag = int(self._delays[i] - self._delays[j])
            m = np.arange(max(0, -lag), min(rows, rows - lag))
            self._band[m, self._reach + lag] += self._nu[m, i].conj() * self._nu[m + lag, j]
        self._s = np.pad(self._to_time(self._x), ((self._reach, self._reach), (0, 0)))

    def _combine(self, m: int) -> Array:
        product = np.sum(self._band[m] * self._s[m : m + 2 * self._reach + 1], axis=0)  # row m of R s
        return self._x[m] + self._to_doppler((self._z[m] - product) / self._d[m])  # (69)

    def _feed_back(self, m: int, change: Array) -> None:
        self._s[m + self._reach] += self._to_time(change)
