"""Any time signal through a channel, in double precision."""

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array
from otfs_link.channel.model import Draw
from otfs_link.channel.taps import cut_share, warn_of_cut
from otfs_link.channel.terms import Terms, channel_terms, path_delays, path_powers
from otfs_link.checks import finite_array
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.layout import OtfsLayout


def otfs_terms(paths: Draw, grid: Grid) -> Terms:
    """The terms of a user's channel over an OTFS frame, with sinc tails cut at the guard."""
    terms = channel_terms(paths, grid, OtfsLayout(grid).timing, grid.guard)
    warn_of_cut(cut_share(path_delays(paths, grid), path_powers(paths), grid.guard), grid.guard)
    return terms


def propagate(sent: ArrayLike, paths: Draw, grid: Grid) -> Array:
    """r(q) = sum over l of g(l, q) s(q - l), without noise: (M N,) to (M N,) complex128.

    `paths` is `Paths` or an `ImpulseResponse`. Nothing is sent before sample 0.

    >>> from otfs_link import Paths
    >>> propagate([1, 2, 3, 0], Paths(gains=[2], delays=[1], dopplers=[0]), Grid(4, 1, guard=1)).real
    array([0., 2., 4., 6.])
    """
    signal = finite_array("sent", sent, np.complex128, (grid.samples,))
    received = np.zeros_like(signal)
    for delay, gains in otfs_terms(paths, grid).taps():
        received[delay:] += gains.ravel(order="F")[delay:] * signal[: grid.samples - delay]
    return received
