"""The means, harmonics and covariances of a basis over one block."""

from functools import cached_property, lru_cache

import numpy as np

from otfs_jit import Array
from otfs_link.ops.channel.polynomials import orthonormal_polynomials
from otfs_link.ops.channel.taps import Basis

MOST_POLYNOMIALS = 8


@lru_cache(maxsize=16)
def _arrivals(rows: int, delays: bytes, columns: bytes) -> Array:
    """Where each input sample meets each term in the flattened (columns, rows) of a basis, (terms, rows)."""
    late = np.arange(rows) + np.frombuffer(delays, np.int64)[:, None]
    return late % rows + rows * np.frombuffer(columns, np.uint32)[:, None]


class BlockMoments:
    """What a basis does over a block. Bases that many batches share keep theirs."""

    def __init__(self, basis: Basis, rows: int) -> None:
        self._delays = basis.term_delays
        self._columns = basis.columns
        self._rows = rows
        self._whole = basis.a
        self._a = basis.a[:, :rows].swapaxes(1, 2).astype(np.complex64, order="C")
        self._harmonics: dict[int, Array] = {}

    @cached_property
    def means(self) -> Array:
        return (self._a.sum(axis=2) / np.float32(self._rows)).take(self._columns, axis=1)[:, None]

    @property
    def at_delays(self) -> Array:
        return np.ascontiguousarray(self._a[:, None, self._columns, self._delays])

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        """Each term in K orthonormal polynomials, (frames or 1, K, terms), and the largest share that they leave."""
        a = self._whole.astype(np.result_type(self._whole.dtype, np.float64))
        rows, count = a.shape[1:]
        functions = orthonormal_polynomials(rows)[:, : MOST_POLYNOMIALS if a.dtype.kind == "c" else count]
        weights = functions[:, :MOST_POLYNOMIALS].T @ a
        left = 1 - np.square(np.abs(weights)).sum(axis=1) / np.square(np.abs(a)).sum(axis=1)
        return (weights.take(self._columns, axis=2) / rows**0.5).astype(np.complex64), left.max(axis=1).clip(0)

    def harmonics(self, reach: int) -> Array:
        """The weight of each term in the gain from subcarrier f - d to f, (frames or 1, 2 reach + 1, terms)."""
        if reach not in self._harmonics:
            shifts = np.arange(-reach, reach + 1)
            turns = np.exp(-2j * np.pi / self._rows * np.outer(np.arange(self._rows), shifts)) / self._rows
            by_term = (self._a @ turns.astype(np.complex64)).take(self._columns, axis=1).swapaxes(1, 2)
            delayed = by_term * np.exp(2j * np.pi / self._rows * np.outer(shifts, self._delays))
            self._harmonics[reach] = delayed.astype(np.complex64, order="C")
        return self._harmonics[reach]

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the terms' departures from their means, at the rows where one input sample arrives."""
        arrivals = _arrivals(self._rows, self._delays.tobytes(), self._columns.tobytes())
        changes = self._a.reshape(len(self._a), -1).take(arrivals, axis=1) - self.means[:, 0, :, None]
        return changes @ changes.conj().swapaxes(1, 2) / np.float32(self._rows)
