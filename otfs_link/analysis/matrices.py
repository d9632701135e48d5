"""The paper's channel matrices."""

import numpy as np
from scipy import sparse

from otfs_link.channel.model import Draw
from otfs_link.channel.propagation import otfs_taps
from otfs_link.limits import MAX_WORK_BYTES
from otfs_link.waveform.grid import Grid

_DOMAINS = ("delay-doppler", "delay-time", "time")
_BYTES_PER_ENTRY = 64  # while the matrix is assembled
_ROUNDING = 1e-12


def _check_size(entries: int) -> None:
    if entries * _BYTES_PER_ENTRY > MAX_WORK_BYTES:
        raise ValueError(f"the matrix would have {entries} entries or more; use a smaller grid")


def channel_matrix(paths: Draw, grid: Grid, domain: str = "delay-doppler") -> sparse.csr_array:
    """The (M N, M N) matrix from a zero-padded frame to the received one.

    "delay-doppler" is H, with y = H x for the rows of X one after another (`X.ravel()`). "delay-time" is the
    same after each row's inverse DFT. "time" is the block-diagonal G, with r = G s.

    >>> import otfs_link as ol
    >>> channel_matrix(ol.Paths(gains=[1], delays=[1], dopplers=[2]), ol.Grid(8, 4, guard=1)).nnz
    28
    """
    if domain not in _DOMAINS:
        raise ValueError(f"domain must be one of {', '.join(_DOMAINS)}, not {domain!r}")
    rows, bins, entries, parts = grid.delay_bins, grid.doppler_bins, 0, []
    for delay, gains in otfs_taps(paths, grid):
        m, n, shift = np.arange(delay, rows)[:, None, None], np.arange(bins)[:, None], np.zeros(1, int)
        values = gains[delay:, :, None]
        if domain == "delay-doppler":
            spread = np.fft.fft(gains[delay:], norm="forward")
            shift = np.flatnonzero(np.abs(spread).max(axis=0) > _ROUNDING * np.abs(spread).max())
            values = spread[:, None, shift]
        _check_size(entries := entries + m.size * bins * shift.size)
        if domain == "time":
            places = m + n * rows, m - delay + n * rows
        else:
            places = m * bins + n, (m - delay) * bins + (n - shift) % bins
        parts.append([part.ravel() for part in np.broadcast_arrays(values, *places)])
    data, row, column = (np.concatenate(part) for part in zip(*parts, strict=True))
    return sparse.csr_array((data, (row, column)), shape=(grid.samples, grid.samples))
