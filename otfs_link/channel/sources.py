"""A study's channel on one grid: where its draws come from, and whether they fit the guard."""

import math
from dataclasses import dataclass

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.paths import Paths
from otfs_link.channel.taps import cut_share


@dataclass(frozen=True, eq=False)
class Listed:
    """Given channels, used in turn and then over again."""

    gains: Array
    delays: Array
    dopplers: Array
    starts: Array

    def draw(self, frame: int) -> Paths:
        index = frame % (self.starts.size - 1)
        rows = slice(self.starts[index], self.starts[index + 1])
        if rows.start == rows.stop:
            return Paths([0], [0], [0])
        return Paths(self.gains[rows], self.delays[rows], self.dopplers[rows])


def best_lead(delays: Array, powers: Array, last_tap: int) -> int:
    """The whole samples to add to every delay so that the least of the sinc tails is cut."""
    room = last_tap - math.ceil(delays.max())
    leads = np.unique(np.linspace(0, max(room, 0), 64).astype(int))
    return int(min(leads, key=lambda lead: cut_share(delays + lead, powers, last_tap)))
