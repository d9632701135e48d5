"""The `[channel]` table of a study, which is also a channel model that users call."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from otfs_jit import running_on
from otfs_link.errors import StudyError, within
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.built_in import placed
from otfs_link.link.channel.checks.antennas import check_antennas
from otfs_link.link.channel.checks.keys import check_keys
from otfs_link.link.channel.draws import draw_random
from otfs_link.link.channel.keys import ChannelKeys
from otfs_link.link.channel.listed import Listed
from otfs_link.ops.grid import Grid, reaching
from otfs_link.ops.streams import keys_of
from otfs_link.phy.channel.models.motion import moved
from otfs_link.phy.channel.models.tilt import Tilt
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.channel.realisation import on_grid
from otfs_link.phy.channel.spread import Spread

_ONE_ANTENNA = Antennas()
AntennaKeys = Antennas | Mapping[str, Any] | None


def _as_antennas(given: Antennas | Mapping[str, Any]) -> Antennas:
    if not isinstance(given, Antennas | Mapping):
        raise StudyError(f'must be a table of keys, such as {{"receive": 2}}, not {reprlib.repr(given)}', "antennas")
    with within("antennas"):
        return given if isinstance(given, Antennas) else Antennas(**given)


class Channel(ChannelKeys):
    """A channel is a fading profile, a train, fixed paths or a file of paths. docs/study-file.md describes the keys."""

    def check(self, grid: Grid) -> None:
        check_keys(self, grid)

    def spread(self, grid: Grid) -> Spread:
        return placed(self, grid).spread

    def draw(self, rng: np.random.Generator, grid: Grid, frame: int, *, antennas: AntennaKeys = None) -> Paths:
        """Draw a channel from `rng`, as a study with this `[antennas]` table does. A file gives its channel `frame`.

        Without `antennas`, a profile has one at each end, and paths or a file have those that they name.

        >>> table = {"transmit": 2, "receive": 4, "correlation": 0.3}
        >>> Channel(profile="eva").draw(np.random.default_rng(0), Grid(64, 16, 7), 0, antennas=table).gains.shape
        (180, 4, 2)
        """
        keys = {} if antennas is None else {"antennas": antennas}  # A subclass's `draw_tilted` need not take them.
        return self.draw_tilted(rng, grid, frame, 0.0, **keys)[0]

    @running_on(None)
    def draw_tilted(
        self, rng: np.random.Generator, grid: Grid, frame: int, tilt: float, *, antennas: AntennaKeys = None
    ) -> tuple[Paths, float]:
        source, _, _, motion = placed(self, grid)
        arrays = _ONE_ANTENNA if antennas is None else _as_antennas(antennas)
        if not isinstance(source, Listed):
            paths = draw_random(source, motion, arrays, keys_of(rng), Tilt(tilt))
        else:
            if antennas is not None:
                check_antennas(self, arrays)
            shape = source.table.antenna_shape if antennas is None else arrays.shape
            paths = moved(source.channel(frame, shape), grid, motion, 0)
        return on_grid(paths.paths(0), reaching(grid, self.last_tap or 0)), float(paths.weights[0])
