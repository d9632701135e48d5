"""Thaj and Viterbo's channel matrices (30), (32) and (39), and the same for any waveform."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from otfs_jit import Array, running_on
from otfs_link.base.checks import one_of
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.propagation.exact import check_entries, check_one_antenna, otfs_taps, through, time_matrix
from otfs_link.phy.channel.realisation import Realisation, grid_for
from otfs_link.phy.waveform.kinds.otfs import Otfs
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.modem import layout_of

_DOMAINS = ("symbols", "delay-doppler", "delay-time", "time")
_ROUNDING = 1e-12
_TAILS = 1e-7
_MOST_PROBED = 1 << 26  # This bounds the samples of all probes together.


def _assembled(parts: Sequence[Sequence[Array]], grid: Grid) -> sparse.csr_array:
    """Join parts of a matrix, each of which is its values, their rows and their columns."""
    values, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(grid.samples, grid.samples))


def _between_symbols(in_time: sparse.csr_array, layout: Layout) -> sparse.csr_array:
    """Find H column by column, as the response to one symbol. Blocks that never mix are probed at once."""
    grid = layout.grid
    shape = grid.delay_bins, grid.doppler_bins
    at_once = layout.footprint.block is True and layout.guard.is_per_block and not grid.last_tap
    middle = window.middle if (window := layout.geometry.window) else 0
    probes = [(row, slice(None)) for row in range(layout.rows)] if at_once else list(np.ndindex(layout.data_shape))
    if len(probes) * grid.samples > _MOST_PROBED:
        raise ValueError('the grid is too large for this waveform\'s matrix of "symbols"; use domain="time"')
    index = np.arange(grid.samples).reshape(shape)
    mapped_rows = grid.delay_bins if layout.waveform.kind else layout.rows  # `demodulate` maps the same rows.
    entries = 0
    parts = []
    for probe in probes:
        symbols = np.zeros(layout.data_shape, complex)
        symbols[probe] = 1
        blocks = layout.waveform.to_blocks(symbols)
        if layout.is_periodic:
            sent = np.roll(blocks.ravel("F"), -middle)
        else:
            sent = layout.guard.without_prefixes(layout.guard.add(blocks))
        response = np.roll((in_time @ sent)[: grid.samples], middle).reshape(shape, order="F")
        response[:mapped_rows] = layout.waveform.from_blocks(response[:mapped_rows])
        reached = np.abs(response) > _ROUNDING * np.abs(response).max()
        entries += int(reached.sum())
        check_entries(entries)
        parts.append((response[reached], index[reached], np.broadcast_to(index[probe], shape)[reached]))
    return _assembled(parts, grid)


def _folded_matrix(paths: Realisation, layout: Layout) -> sparse.csr_array:
    """Find G under a periodic guard column by column, as the response to one sample."""
    grid = layout.grid
    if grid.samples * layout.guard.samples > _MOST_PROBED // 4:
        raise ValueError("the grid is too large for this waveform's matrix")
    assert layout.geometry.window is not None
    impulses = np.roll(np.eye(grid.samples, dtype=complex), layout.geometry.window.middle, axis=1)
    sent = layout.guard.add(impulses.reshape(-1, grid.doppler_bins, grid.delay_bins).swapaxes(1, 2))
    columns = layout.guard.without_prefixes(through(sent[:, None], paths, grid)[:, 0]).T
    return sparse.csr_array(np.where(np.abs(columns) > _TAILS * np.abs(columns).max(), columns, 0))


def _zero_padded_otfs(paths: Realisation, grid: Grid) -> sparse.csr_array:
    """Build H by the paper's (30): a tap joins two rows by the circular convolution with its Doppler spectrum."""
    bins = grid.doppler_bins
    entries = 0
    parts = []
    for delay, gains in otfs_taps(paths, grid):
        m, n, _ = np.ogrid[delay : grid.delay_bins, :bins, :1]
        spread = np.fft.fft(gains[delay:], norm="forward")
        shift = np.flatnonzero(np.abs(spread).max(axis=0) > _ROUNDING * np.abs(spread).max())
        entries += m.size * bins * shift.size
        check_entries(entries)
        places = m * bins + n, (m - delay) * bins + (n - shift) % bins
        parts.append([part.ravel() for part in np.broadcast_arrays(spread[:, None, shift], *places)])
    return _assembled(parts, grid)


@running_on(None)
def channel_matrix(paths: Realisation, grid: Grid, domain: str = "symbols", waveform: Any = "otfs") -> sparse.csr_array:
    """The (M N, M N) matrix from a frame to the received one, for one pair of antennas.

    "symbols", or "delay-doppler", is H, with y = H x for the rows of X one after another (`X.ravel()`), zero rows
    included, and Y as `demodulate` gives it. "time" is G, with r = G s for samples without prefixes; zeros after the
    frame add their rows and columns. "delay-time" is G for the blocks' samples, row after row.
    For Zak-OTFS both signals are one period, from time 0 on.

    >>> import otfs_link as ol
    >>> channel_matrix(ol.Paths(gains=[1], delays=[1], dopplers=[2]), ol.Grid(8, 4, guard=1)).nnz
    28
    """
    one_of("domain", domain, _DOMAINS)
    layout = layout_of(waveform, grid_for(paths, grid))
    grid = layout.grid
    if domain in _DOMAINS[:2] and type(layout.waveform) is Otfs and not grid.last_tap:
        return _zero_padded_otfs(paths, grid)
    check_one_antenna(paths, grid)
    in_time = _folded_matrix(paths, layout) if layout.is_periodic else time_matrix(paths, layout, grid.reach)
    if domain == "time":
        return in_time
    if domain == "delay-time":
        order = np.arange(layout.guard.received_samples)
        order[: grid.samples] = order[: grid.samples].reshape(grid.doppler_bins, -1).ravel(order="F")
        return in_time[order][:, order]
    return _between_symbols(in_time, layout)
