"""What a study asks of a channel."""

from typing import NamedTuple

import numpy as np

from otfs_link.channel.impulse_response import ImpulseResponse
from otfs_link.channel.paths import Paths
from otfs_link.settings import Settings
from otfs_link.waveform.grid import Grid

Draw = Paths | ImpulseResponse


class Spread(NamedTuple):
    """All that a channel estimator knows beforehand. Sinc tails are cut beyond `last_tap`."""

    last_tap: int
    max_doppler_bins: float


class ChannelModel(Settings):
    """Subclass this for a channel of your own. Fields are its settings; only `draw` is required."""

    def draw(self, rng: np.random.Generator, grid: Grid, frame: int) -> Draw:
        """The channel of frame number `frame`. All randomness must come from `rng`."""
        raise NotImplementedError

    def spread(self, grid: Grid) -> Spread:
        return Spread(grid.guard, grid.doppler_bins / 2)

    def check(self, grid: Grid) -> None:
        """Raise `StudyError` if the channel does not fit the grid. It runs before any simulation."""

    @property
    def fades(self) -> bool:
        """Whether `draw_tilted` works, which importance sampling needs."""
        return False

    def draw_tilted(self, rng: np.random.Generator, grid: Grid, frame: int, tilt: float) -> tuple[Draw, float]:
        """A draw that favours deep fades more as `tilt` grows, and its likelihood ratio."""
        raise NotImplementedError
