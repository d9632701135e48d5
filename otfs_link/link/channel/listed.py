"""Channels that are given path by path. Frames take them in turn, and then over again."""

import functools
from dataclasses import dataclass

import numpy as np

from otfs_jit import Array
from otfs_link.io.paths.table import EVERY_ANTENNA, PathTable
from otfs_link.phy.channel.paths import Stacked


@dataclass(frozen=True, eq=False)
class Listed:
    """These are the gains, delays and Dopplers of the rows of a `table`, as they are simulated.

    Where rows name antennas, those with one delay and one Doppler are the same path, as several antennas see it.
    """

    gains: Array
    delays: Array
    dopplers: Array
    table: PathTable

    @functools.cached_property
    def _names_antennas(self) -> bool:
        return bool((self.table.antennas > 0).any())

    @functools.cached_property
    def _shares_delays(self) -> bool:
        counts = np.diff(self.table.starts)
        return not np.ptp(counts) and not np.ptp(self.delays.reshape(counts.size, -1), axis=0).any()

    @functools.cached_property
    def most_paths(self) -> int:
        """This is the number of paths in the channel that has the most."""
        counts = np.diff(self.table.starts)
        if self._names_antennas:
            channel = np.repeat(np.arange(counts.size), counts)
            order = np.lexsort((self.dopplers, self.delays, channel))
            is_new = np.diff([channel, self.delays[order], self.dopplers[order]], prepend=-1).any(axis=0)
            counts = np.bincount(channel[is_new])
        return int(counts.max())

    def channel(self, frame: int, shape: tuple[int, int]) -> Stacked:
        """Return the channel of one frame, between arrays of this `shape`. One without rows has a path of gain 0."""
        index = frame % (self.table.starts.size - 1)
        rows = slice(*self.table.starts[index : index + 2])
        if rows.start == rows.stop:
            return Stacked(np.zeros((1, 1, *shape), complex), np.zeros(1), np.zeros((1, 1)), np.ones(1))
        receive, transmit = (
            (named[:, None] == np.arange(count)) | (named[:, None] == EVERY_ANTENNA)
            for named, count in zip(self.table.antennas[:, rows], shape, strict=True)
        )
        gains = np.where(receive[:, :, None] & transmit[:, None, :], self.gains[rows, None, None], 0)
        if not self._names_antennas:
            return Stacked(gains[None], self.delays[rows], self.dopplers[None, rows], np.ones(1))
        places, path = np.unique(self.delays[rows] + 1j * self.dopplers[rows], return_inverse=True)
        merged = np.zeros((places.size, *shape), complex)
        np.add.at(merged, path, gains)
        return Stacked(merged[None], places.real.copy(), places.imag[None], np.ones(1))

    def stacked(self, frames: Array, shape: tuple[int, int]) -> Stacked | None:
        """Return the channels of these frames together, or None unless all listed channels have the same paths."""
        count = self.table.starts.size - 1
        if count == 1:
            gains, delays, dopplers = self.channel(0, shape)[:3]
        elif self._shares_delays and not self._names_antennas:
            gains, dopplers = self.gains.reshape(count, -1, 1, 1), self.dopplers.reshape(count, -1)
            delays = self.delays[: self.table.starts[1]]
        else:
            return None
        chosen = np.asarray(frames, np.int64) % count
        return Stacked(gains[chosen] * np.ones(shape), delays, dopplers[chosen], np.ones(chosen.size))
