"""Any time signal through a channel, in double precision."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array
from otfs_link.channel.models.base import Draw, antenna_shape
from otfs_link.channel.realisation import checked_delays, exact_taps, path_powers
from otfs_link.channel.taps import cut_share, warn_of_cut
from otfs_link.checks import finite_array
from otfs_link.waveform.grid import Grid


def check_delays(channel: Draw, grid: Grid) -> None:
    """Refuse a user's channel whose delays pass the guard, and warn if its sinc tails do."""
    delays = checked_delays(channel, grid, grid.guard)
    if (delays % 1).any():
        warn_of_cut(cut_share(delays, path_powers(channel), grid.guard), grid.guard)


def check_one_antenna(channel: Draw, grid: Grid) -> None:
    check_delays(channel, grid)
    if antenna_shape(channel) != (1, 1):
        raise ValueError(f"paths must be of one antenna pair here, not of {antenna_shape(channel)}")


def otfs_taps(paths: Draw, grid: Grid) -> Iterator[tuple[int, Array]]:
    """Each tap's delay and its gains (M, N) over a zero-padded frame."""
    check_one_antenna(paths, grid)
    return ((l, gains.reshape(grid.doppler_bins, -1).T) for l, gains in exact_taps(paths, grid, grid.samples))


def channels_for(name: str, given: Draw | Sequence[Draw], frames: int, grid: Grid) -> list[Draw]:
    """One channel for each frame, from one for all or a list. All have the same antennas."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = list(given.ravel())
    channels = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    for channel in channels:
        check_delays(channel, grid)  # type: ignore[arg-type]
    if not isinstance(given, Sequence):
        return [given] * frames
    if len(channels) != frames:
        raise ValueError(f"{name} must be one channel, or one for each of the {frames} frames, not {len(channels)}")
    if len(shapes := set(map(antenna_shape, given))) > 1:
        raise ValueError(f"{name} must all have the same antennas, not {sorted(shapes)}")
    return list(given)


def _through(signals: Array, channel: Draw, grid: Grid) -> Array:
    samples = signals.shape[-1]
    received = np.zeros((len(signals), antenna_shape(channel)[0], samples), complex)
    for delay, gains in exact_taps(channel, grid, samples) if samples else ():
        for antenna in range(signals.shape[1] if delay < samples else 0):
            received[..., delay:] += gains[:, antenna, delay:] * signals[:, None, antenna, : samples - delay]
    return received


def propagate(sent: ArrayLike, paths: Draw | Sequence[Draw], grid: Grid) -> Array:
    """r(q) = sum over l of g(l, q) s(q - l), without noise: (..., samples) to the same, complex128.

    `paths` is `Paths` or an `ImpulseResponse`, or a list with one for each signal. Nothing is sent before sample 0.
    With several antennas at either end, that end's signal is (..., antennas, samples).

    >>> from otfs_link import Paths
    >>> propagate([1, 2, 3, 0], Paths(gains=[2], delays=[1], dopplers=[0]), Grid(4, 1, guard=1)).real
    array([0., 2., 4., 6.])
    """
    signal = finite_array("sent", sent, np.complex128)
    sample = channels_for("paths", paths, len(paths) if isinstance(paths, Sequence) else 1, grid)
    receive, transmit = antenna_shape(sample[0]) if sample else (1, 1)
    own = 1 + (transmit > 1)
    if signal.ndim < own or (transmit > 1 and signal.shape[-2] != transmit):
        raise ValueError(f"sent must have shape (..., {f'{transmit}, ' * (transmit > 1)}samples), not {signal.shape}")
    batch, samples = signal.shape[:-own], signal.shape[-1]
    signals = signal.reshape(int(np.prod(batch)), transmit, samples)
    if not isinstance(paths, Sequence):
        received = _through(signals, paths, grid)
    elif len(paths) == len(signals):
        received = np.array([_through(one[None], channel, grid) for one, channel in zip(signals, paths, strict=True)])
    else:
        raise ValueError(f"paths must be one channel, or one for each of the {len(signals)} signals, not {len(paths)}")
    return received.reshape(*batch, *(receive,) * (receive > 1), samples).astype(complex, copy=False)
