"""The correlation of what was received with what was sent, at each delay and over segments of each block."""

import math

import numpy as np

from otfs_jit import LANES, Array, empty, get, kernel, put
from otfs_jit.lanes import conj
from otfs_link.ops.column_fft import LanePlan, fft_column, ifft_lanes, lane_plan, lane_scratch, quick_length
from otfs_link.ops.planes import from_planes
from otfs_link.phy.waveform.layout import Layout


@kernel
def _correlate(sent: Array, received: Array, lead: int, edges: Array, plan: LanePlan, work: Array, out: Array) -> None:
    """out[l, s] = sum over the rows i of segment s of conj(sent[i]) received[i - lead + l], for each block, by FFTs.

    The same with SciPy's FFTs makes a data-aided frame a tenth slower.
    """
    taps, segments = out.shape[:2]
    length = plan.roots.size
    for segment in range(segments):
        first, stop = edges[segment], edges[segment + 1]
        missing = max(lead - first, 0)  # So many rows would lie before the first received one.
        for column in range(0, sent.shape[2], LANES):
            fft_column(sent[first:stop], column, work[0], plan)
            fft_column(received[first - lead + missing : max(stop - lead + taps - 1, 0)], column, work[1], plan)
            for f in range(length):
                put(work[0], f, 0, conj(get(work[0], f, 0)) * get(work[1], f, 0))
            ifft_lanes(work[0], plan)
            for tap in range(taps):
                put(out, tap * segments + segment, column, get(work[0], (tap - missing) % length, 0) * (1 / length))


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

    def __call__(self, sent: Array, received: Array) -> Array:
        """The correlations of these blocks, (F, R, T, L, segments, N). One frame that is `sent` may serve all."""
        if self._lead:
            sent = np.concatenate([self._layout.geometry.preceding(sent, self._lead), sent], axis=2)
        sums = empty((*received.shape[:2], sent.shape[1], self._taps, self.lengths.size, 2, self._layout.width))
        length = quick_length(int(self.lengths.max()) + self._taps)
        tables = self._lead, self._edges, lane_plan(length), lane_scratch(length, 2)
        for frame, r, t in np.ndindex(sums.shape[:3]):
            _correlate(sent[frame % len(sent), t], received[frame, r], *tables, sums[frame, r, t])
        return from_planes(sums, self._layout.blocks)
