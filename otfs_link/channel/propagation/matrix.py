"""The channel as a sparse matrix on time samples, under any guard."""

from typing import TYPE_CHECKING

import numpy as np

from otfs_link.channel.propagation.exact import exact_taps
from otfs_link.channel.realisation import Realisation, antenna_shape
from otfs_link.limits import MAX_WORK_BYTES
from otfs_link.waveform.layout import Layout

if TYPE_CHECKING:
    from scipy import sparse

_BYTES_PER_ENTRY = 64  # while the matrix is assembled


def check_entries(entries: int) -> None:
    if entries * _BYTES_PER_ENTRY > MAX_WORK_BYTES:
        raise ValueError(f"the matrix would have {entries} entries or more; use a smaller grid")


def time_matrix(channel: Realisation, layout: Layout, last_tap: int) -> "sparse.csr_array":
    """G with r = G s, both without prefixes, and antenna after antenna.

    The echo of a prefix counts as one of the sample that the prefix repeats.
    """
    from scipy import sparse  # slow to import

    guard = layout.guard
    size = layout.received_samples
    times = layout.without_prefixes(np.arange(guard.samples))
    phases = guard.with_prefixes(np.ones(guard.grid.samples + guard.tail))
    sources = np.rint(np.abs(guard.with_prefixes(np.arange(guard.grid.samples + guard.tail)))).astype(int)
    # Nothing precedes the frame, nor a block that follows zero rows.
    reach = times % guard.grid.delay_bins if guard.kind == "zero-rows" else times
    receive, transmit = antenna_shape(channel)
    first_row, first_column, _ = (size * index for index in np.ogrid[:receive, :transmit, :1])
    entries = 0
    parts = []
    for delay, gains in exact_taps(channel, guard.grid, times[-1] + 1):
        rows = np.flatnonzero((delay <= reach) & (delay <= last_tap))
        check_entries(entries := entries + rows.size * receive * transmit)
        sent = times[rows] - delay
        values = gains[..., times[rows]] * phases[sent]
        placed = np.broadcast_arrays(values, first_row + rows, first_column + sources[sent])
        parts.append([part.ravel() for part in placed])
    data, row, column = (np.concatenate(part) for part in zip(*parts, strict=True))
    return sparse.csr_array((data, (row, column)), shape=(receive * size, transmit * size))
