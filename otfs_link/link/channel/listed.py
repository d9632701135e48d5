"""Given channels, used in turn and then over again."""

import functools
from collections.abc import Sequence

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError, warn
from otfs_link.io.paths.table import EVERY_ANTENNA, PathTable
from otfs_link.phy.channel.antennas import Antennas
from otfs_link.phy.channel.paths import Paths, Stacked

IDLE_CORRELATION = (
    "antennas.correlation has no effect: it applies to fading profiles, and this channel is used as given"
)


class Listed:
    """The rows of a `table`, with their gains, delays and Dopplers as they are simulated."""

    def __init__(self, gains: Array, delays: Array, dopplers: Array, table: PathTable) -> None:
        self._gains = gains
        self._delays = delays
        self._dopplers = dopplers
        self.table = table
        self._names_antennas = bool((table.antennas > 0).any())
        counts = np.diff(table.starts)
        self._shares_delays = bool(
            not self._names_antennas
            and (counts == counts[0]).all()
            and (delays.reshape(counts.size, -1) == delays[: counts[0]]).all()
        )

    @functools.cached_property
    def most_paths(self) -> int:
        counts = np.diff(self.table.starts)
        if self._names_antennas:
            channel = np.repeat(np.arange(counts.size), counts)
            order = np.lexsort((self._dopplers, self._delays, channel))
            is_new = np.diff([channel, self._delays[order], self._dopplers[order]], prepend=-1).any(axis=0)
            counts = np.bincount(channel[is_new])
        return int(counts.max())

    def paths(self, frame: int, shape: tuple[int, int]) -> Paths:
        index = int(frame) % (self.table.starts.size - 1)
        rows = slice(self.table.starts[index], self.table.starts[index + 1])
        if rows.start == rows.stop:
            return Paths(np.zeros((1, *shape)), [0], [0])
        receive, transmit = (
            (named[:, None] == np.arange(count)) | (named[:, None] == EVERY_ANTENNA)
            for named, count in zip(self.table.antennas[:, rows], shape, strict=True)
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
        channels = self.table.starts.size - 1
        if channels == 1:
            only = self.paths(0, shape)
            gains = np.repeat(only.gains.reshape(1, -1, *shape), len(frames), axis=0)
            return Stacked(gains, only.delays, np.tile(only.dopplers, (len(frames), 1)))
        if not self._shares_delays:
            return None
        chosen = np.asarray(frames, np.int64) % channels
        gains = np.tile(self._gains.reshape(channels, -1, 1, 1)[chosen], shape)
        return Stacked(gains, self._delays[: self.table.starts[1]], self._dopplers.reshape(channels, -1)[chosen])

    def check_antennas(self, antennas: Antennas, source_key: str) -> None:
        """Errors have whole keys."""
        named = self.table.antennas
        for side, column, count, rows in zip(("receive", "transmit"), ("rx", "tx"), antennas.shape, named, strict=True):
            if (listed := rows.max() + 1) and listed != count:
                raise StudyError(
                    f"is {count}, but {column}_antenna in channel.{source_key} counts {listed}; make them agree "
                    "(an antenna that no path reaches needs a path of gain 0)",
                    f"antennas.{side}",
                )
        unnamed = (named == EVERY_ANTENNA).all(axis=1) & (np.array(antennas.shape) > 1)
        if antennas.transmit > 1 and unnamed.any():
            warn(
                f"this channel is the same for every {'transmit' if unnamed[1] else 'receive'} antenna, so the "
                f"antennas cannot tell the {antennas.transmit} layers apart; use a fading profile, or paths with "
                "rx_antenna and tx_antenna"
            )
        if any(antennas.correlations):
            warn(IDLE_CORRELATION)
