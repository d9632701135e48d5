"""Given channels, used in turn and then over again."""

import functools
from collections.abc import Sequence

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.files.table import EVERY_ANTENNA
from otfs_link.channel.paths import Paths, Stacked


class Listed:
    """Channel i is rows `starts[i]` to `starts[i + 1]`. `antennas` (2, rows) has each row's receive and transmit."""

    def __init__(self, gains: Array, delays: Array, dopplers: Array, starts: Array, antennas: Array) -> None:
        self._gains, self._delays, self._dopplers = gains, delays, dopplers
        self._starts, self._antennas = starts, antennas
        self._names_antennas = bool((antennas > 0).any())
        counts = np.diff(starts)
        self._shares_delays = bool(
            not self._names_antennas
            and (counts == counts[0]).all()
            and (delays.reshape(counts.size, -1) == delays[: counts[0]]).all()
        )

    @functools.cached_property
    def most_paths(self) -> int:
        counts = np.diff(self._starts)
        if self._names_antennas:
            channel = np.repeat(np.arange(counts.size), counts)
            order = np.lexsort((self._dopplers, self._delays, channel))
            is_new = np.diff([channel, self._delays[order], self._dopplers[order]], prepend=-1).any(axis=0)
            counts = np.bincount(channel[is_new])
        return int(counts.max())

    def paths(self, frame: int, shape: tuple[int, int]) -> Paths:
        index = int(frame) % (self._starts.size - 1)
        rows = slice(self._starts[index], self._starts[index + 1])
        if rows.start == rows.stop:
            return Paths(np.zeros((1, *shape)), [0], [0])
        receive, transmit = (
            (named[:, None] == np.arange(count)) | (named[:, None] == EVERY_ANTENNA)
            for named, count in zip(self._antennas[:, rows], shape, strict=True)
        )
        gains = np.where(receive[:, :, None] & transmit[:, None, :], self._gains[rows, None, None], 0)
        if not self._names_antennas:
            return Paths(gains, self._delays[rows], self._dopplers[rows])
        # Rows with one delay and one Doppler are the same path, as several antennas see it.
        places, path = np.unique(self._delays[rows] + 1j * self._dopplers[rows], return_inverse=True)
        merged = np.zeros((places.size, *shape), np.complex128)
        np.add.at(merged, path, gains)
        return Paths(merged, places.real, places.imag)

    def stacked(self, frames: Sequence[int], shape: tuple[int, int]) -> Stacked | None:
        """None unless all listed channels have the same delays."""
        channels = self._starts.size - 1
        if channels == 1:
            only = self.paths(0, shape)
            gains = np.repeat(only.gains.reshape(1, -1, *shape), len(frames), axis=0)
            return Stacked(gains, only.delays, np.tile(only.dopplers, (len(frames), 1)))
        if not self._shares_delays:
            return None
        chosen = np.asarray(frames, np.int64) % channels
        gains = np.tile(self._gains.reshape(channels, -1, 1, 1)[chosen], shape)
        return Stacked(gains, self._delays[: self._starts[1]], self._dopplers.reshape(channels, -1)[chosen])
