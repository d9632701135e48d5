"""The correlation of what was received with what was sent, which is the adjoint of the channel in its gains."""

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, get, kernel, put
from otfs_jit.lanes import conj
from otfs_link.ops.arrays import joined
from otfs_link.ops.channel.convolution import guard_rows_of
from otfs_link.ops.fft.columns import LanePlan, fft_column, ifft_lanes, lane_plan, lane_scratch
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.sizes import quick_length


@Operation
def correlate(sent: Array, received: Array, geometry: Geometry, lead: int, taps: int, edges: Array) -> Array:
    """c(l, s, n) = sum over the rows i of segment s of conj(sent(i, n)) received(i + l, n).

    It is (frames, receive, transmit, `taps`, segments, N). Rows count from `lead` before the block, where its guard
    lies, and segment s runs from `edges[s]` to `edges[s + 1]`. One frame that is `sent` may serve all.
    """
    rows = np.concatenate([guard_rows_of(sent, geometry, lead), sent], axis=2)[:, None, :, : edges[-1]].conj()
    received = np.pad(received, [(0, 0), (0, 0), (lead, taps), (0, 0)])[:, :, None]
    segments = np.diff(np.arange(edges[-1]) < edges[:, None], axis=0)
    return np.stack([segments @ (rows * received[..., tap : tap + edges[-1], :]) for tap in range(taps)], axis=3)


@kernel
def _correlate(sent: Array, received: Array, lead: int, edges: Array, plan: LanePlan, work: Array, out: Array) -> None:
    """One pair of antennas, by FFTs. The same with SciPy's FFTs makes a data-aided frame a tenth slower."""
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


@correlate.on_cpu
def _(sent: Array, received: Array, geometry: Geometry, lead: int, taps: int, edges: Array) -> Array:
    sent = joined([guard_rows_of(sent, geometry, lead), sent], axis=2) if lead else sent
    sums = empty((*received.shape[:2], sent.shape[1], taps, edges.size - 1, *sent.shape[3:]))
    length = quick_length(int(np.diff(edges).max()) + taps)
    tables = lead, edges, lane_plan(length), lane_scratch(length, 2)
    for frame, r, t in np.ndindex(sums.shape[:3]):
        _correlate(sent[frame % len(sent), t], received[frame, r], *tables, sums[frame, r, t])
    return sums
