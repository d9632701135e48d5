"""The correlation of what was received with what was sent, at each delay and over segments of each block."""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import unpack
from otfs_link.ops.channel.correlation import correlate
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.waveform.layout import Layout

_SEGMENT_TURN = 0.2  # These radians at the highest Doppler blur only a correction, never the channel.


class Correlator:
    """The segments are so short that a tone of the angular `frequency` turns by at most `turn` radians in one."""

    def __init__(self, layout: Layout, taps: int, frequency: float, turn: float) -> None:
        self._layout = layout
        self._taps = taps
        self._lead = 0 if layout.geometry.preceded_by == "nothing" else taps - 1  # So many rows of the guard count.
        segments = min(max(math.ceil(frequency * layout.rows / turn), 1), layout.rows)
        self._edges = np.linspace(0, self._lead + layout.rows, segments + 1).astype(np.int64)
        self.middle_rows = (self._edges[:-1] + self._edges[1:] - 1 - self._lead) / 2
        self.lengths = np.diff(self._edges)

    @classmethod
    def of(cls, basis: BasisExpansion) -> "Correlator":
        return cls(basis.layout, basis.shape[1], basis.max_frequency, _SEGMENT_TURN)

    def __call__(self, sent: Array, received: Array) -> Array:
        """The correlations of these blocks, (F, R, T, L, segments, N). One frame that is `sent` may serve all."""
        sums = correlate(sent, received, self._layout.geometry, self._lead, self._taps, self._edges)
        return unpack(sums, self._layout.blocks)
