"""The channel in double precision: on any time signal, and as a sparse matrix.

r(q) = sum over l of g(l, q) s(q - l) is Thaj and Viterbo's (18), with the gains of their (14).
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, running_on
from otfs_link.base.checks import finite_array
from otfs_link.base.limits import MAX_WORK_BYTES
from otfs_link.ops.grid import Grid
from otfs_link.ops.resampling import window
from otfs_link.phy.channel.impulse_response import ImpulseResponse, gains_at
from otfs_link.phy.channel.paths import Paths, Stacked, series_phasors
from otfs_link.phy.channel.propagation.windowed import tap_gains
from otfs_link.phy.channel.realisation import (
    Realisation,
    antenna_shape,
    checked_delays,
    grid_for,
    last_tap_of,
    path_powers,
    with_antenna_axes,
)
from otfs_link.phy.channel.taps import cut_share, drifting_weights, tap_weights, warn_of_cut
from otfs_link.phy.waveform.layout import Layout

if TYPE_CHECKING:
    from scipy import sparse

_BYTES_PER_ENTRY = 64  # An entry takes so much while the matrix is assembled.


def check_delays(channel: Realisation, grid: Grid) -> None:
    """Refuse a user's channel whose delays pass the guard, and warn if its sinc tails do."""
    grid = grid_for(channel, grid)
    delays = checked_delays(channel, grid, grid.reach)
    if (delays % 1).any():
        warn_of_cut(cut_share(delays, path_powers(channel), grid.reach, grid), grid.reach)
    if grid.pulse.tails and not isinstance(channel, Paths):
        raise ValueError("a waveform with a window needs Paths; sampled gains do not cover the times before 0")


def check_one_antenna(channel: Realisation, grid: Grid) -> None:
    check_delays(channel, grid)
    if antenna_shape(channel) != (1, 1):
        raise ValueError(f"paths must be of one antenna pair here, not of {antenna_shape(channel)}")


def exact_taps(channel: Realisation, grid: Grid, samples: int) -> Iterator[tuple[int, Array]]:
    """Each tap's delay l and g(l, q) for the first `samples` q, (receive, transmit, samples), in double precision."""
    grid = grid_for(channel, grid)
    last_tap = min(grid.reach, last_tap_of(channel))
    weights = tap_weights(checked_delays(channel, grid, grid.reach), last_tap, grid)
    if grid.pulse.tails and isinstance(channel, Paths):
        reached, gains = tap_gains(Stacked.of(channel), grid, last_tap, np.zeros(1), np.arange(samples) - grid._origin)
        by_tap = gains.reshape(*antenna_shape(channel), -1, samples).transpose(2, 0, 1, 3)
        yield from zip(reached.tolist(), by_tap, strict=True)
        return
    taps = np.flatnonzero(weights.any(axis=0)).tolist()
    if isinstance(channel, ImpulseResponse):
        gains = with_antenna_axes(gains_at(channel, np.arange(samples), grid.sample_rate_hz), 1)
        yield from ((l, np.tensordot(weights[:, l], gains, 1)) for l in taps)
        return
    # With q = fine + coarse, the phasors are an outer product.
    dopplers = 2 * np.pi / grid.samples * channel.dopplers
    step = math.isqrt(samples) + 1
    fine, coarse = (np.exp(1j * np.outer(dopplers, q)) for q in (np.arange(step), np.arange(0, samples, step)))
    gains = np.moveaxis(with_antenna_axes(channel.gains, 0), 0, -1)

    def summed(used: Array, shares: Array | float, l: int) -> Array:
        own = gains[:, :, None, used] * shares * np.exp(-1j * dopplers[used] * l)
        return ((own * coarse[used].T) @ fine[used]).reshape(*gains.shape[:2], -1)[..., :samples]

    if channel.is_steady:
        for l in taps:
            used = np.flatnonzero(weights[:, l])
            yield l, summed(used, weights[used, l], l)
        return
    series = np.zeros((len(channel), 1)) + (0 if channel.phase_series is None else channel.phase_series)
    kinds, groups = np.unique(np.column_stack([channel.delays, series]), axis=0, return_inverse=True)
    times = np.arange(-grid.reach, samples)
    accelerations = series_phasors(kinds[:, 1:], times, grid.longest_frame)
    moving = drifting_weights(kinds[:, 0], channel.drift, times, last_tap, grid)
    moving = np.broadcast_to(moving, (*accelerations.shape, last_tap + 1))
    for l in range(last_tap + 1) if channel.drift else taps:
        own = slice(grid.reach - l, grid.reach - l + samples)
        factors = accelerations[:, own] * moving[:, own, l]
        yield l, functools.reduce(np.add, (summed(groups.ravel() == i, 1, l) * each for i, each in enumerate(factors)))


def otfs_taps(paths: Realisation, grid: Grid) -> Iterator[tuple[int, Array]]:
    """Each tap's delay and its gains (M, N) over a zero-padded frame."""
    check_one_antenna(paths, grid)
    return ((l, gains.reshape(grid.doppler_bins, -1).T) for l, gains in exact_taps(paths, grid, grid.samples))


def checked_channels(name: str, given: Any, grid: Grid) -> list[Realisation]:
    """One channel, or a list or an array of them, as a list. All have the same antennas."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = list(given.ravel())
    channels = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    for channel in channels:
        check_delays(channel, grid)
    if len(shapes := set(map(antenna_shape, channels))) > 1:
        raise ValueError(f"{name} must all have the same antennas, not {sorted(shapes)}")
    return channels


def check_count(name: str, channels: list[Realisation], count: int, what: str) -> None:
    if len(channels) != count:
        raise ValueError(f"{name} must be one channel, or one for each of the {count} {what}, not {len(channels)}")


def through(signals: Array, channel: Realisation, grid: Grid) -> Array:
    """Send `signals` (count, transmit, samples) through the channel, to (count, receive, samples), unchecked."""
    samples = signals.shape[-1]
    received = np.zeros((len(signals), antenna_shape(channel)[0], samples), complex)
    for delay, gains in exact_taps(channel, grid, samples) if samples else ():
        for antenna in range(signals.shape[1]):
            received += gains[:, antenna] * window(signals[:, None, antenna], -delay, samples)
    return received


@running_on(None)
def propagate(sent: ArrayLike, paths: Realisation | Sequence[Realisation], grid: Grid) -> Array:
    """r(q) = sum over l of g(l, q) s(q - l), without noise: (..., samples) to the same, complex128.

    `paths` is `Paths` or an `ImpulseResponse`, or a list with one for each signal. Nothing is sent before sample 0.
    With several antennas at either end, that end's signal is (..., antennas, samples).

    >>> from otfs_link import Paths
    >>> propagate([1, 2, 3, 0], Paths(gains=[2], delays=[1], dopplers=[0]), Grid(4, 1, guard=1)).real
    array([0., 2., 4., 6.])
    """
    signal = finite_array("sent", sent, np.complex128)
    channels = checked_channels("paths", paths, grid)
    receive, transmit = antenna_shape(channels[0]) if channels else (1, 1)
    own = 1 + (transmit > 1)
    if signal.ndim < own or (transmit > 1 and signal.shape[-2] != transmit):
        raise ValueError(f"sent must have shape (..., {f'{transmit}, ' * (transmit > 1)}samples), not {signal.shape}")
    batch = signal.shape[:-own]
    samples = signal.shape[-1]
    signals = signal.reshape(int(np.prod(batch)), transmit, samples)
    if isinstance(paths, Realisation):
        received = through(signals, paths, grid)
    else:
        check_count("paths", channels, len(signals), "signals")
        received = np.array([through(one[None], each, grid) for one, each in zip(signals, channels, strict=True)])
    return received.reshape(*batch, *(receive,) * (receive > 1), samples).astype(complex, copy=False)


def check_entries(entries: int) -> None:
    if entries * _BYTES_PER_ENTRY > MAX_WORK_BYTES:
        raise ValueError(f"the matrix would have {entries} entries or more; use a smaller grid")


def time_matrix(channel: Realisation, layout: Layout, last_tap: int) -> "sparse.csr_array":
    """G with r = G s, both without prefixes, and antenna after antenna.

    What arrives from a prefix counts as coming from the sample that the prefix repeats.
    """
    from scipy import sparse  # slow to import

    guard = layout.guard
    size = layout.guard.received_samples
    times = layout.guard.without_prefixes(np.arange(guard.samples))
    phases = guard.with_prefixes(np.ones(guard.grid.samples + guard.tail))
    sources = np.rint(np.abs(guard.with_prefixes(np.arange(guard.grid.samples + guard.tail)))).astype(int)
    # Nothing precedes the frame, nor a block that follows zero rows.
    reach = times % guard.grid.delay_bins if guard.kind == "zero-rows" and not guard.grid.last_tap else times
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
