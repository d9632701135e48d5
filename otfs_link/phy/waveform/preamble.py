"""The preamble of `sync = "preamble"`: two up-chirps, two longer down-chirps, and as many zeros as the guard.

    chirp(n) = exp(+-j pi (n - (H - 1) / 2)^2 / H),   n below H

A frequency offset moves one kind's correlation peak forwards and the other's backwards, and lowers neither. So a search
needs no bank of frequencies, and the two give both the time and the offset (Boumard and Mammela, 2009). With one chirp
of each kind, or two of one length, a fast fade could pass for an offset of a whole subcarrier.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otfs_jit import Array
from otfs_link.ops.grid import Grid


@dataclass(frozen=True)
class Preamble:
    """The chirps have `length` samples together, each with a symbol's energy. Every antenna sends the same."""

    length: int
    gap: int

    @classmethod
    def of(cls, grid: Grid, length: int | None = None) -> "Preamble":
        """A grid's preamble. By default it finds a frame at -2 dB, and its CFO to a tenth of a subcarrier."""
        usual = max(min(max(grid.samples // 8, 256), 512), 8 * (grid.reach + 1), grid.delay_bins)
        return cls(length or usual + usual % 2, grid.reach)

    @property
    def samples(self) -> int:
        return self.length + self.gap

    @property
    def periods(self) -> tuple[int, int]:
        """The samples of an up-chirp and of a down-chirp."""
        return self.length // 5, self.length // 2 - self.length // 5

    @cached_property
    def chirps(self) -> Array:
        up, down = (np.exp(1j * np.pi / each * (np.arange(each) - (each - 1) / 2) ** 2) for each in self.periods)
        return np.concatenate([up, up, down.conj(), down.conj()])

    def before(self, frames: Array) -> Array:
        """Signals (..., samples) of symbols with unit energy, with the preamble in front."""
        front = np.broadcast_to(np.pad(self.chirps, (0, self.gap)), (*frames.shape[:-1], self.samples))
        return np.concatenate([front, frames], axis=-1, dtype=frames.dtype)
