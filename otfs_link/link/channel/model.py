"""What a study asks of a channel."""

import reprlib
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator

from otfs_link.base.settings import Settings
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.realisation import Realisation
from otfs_link.phy.channel.spread import Spread

Shift = float | Literal["auto"] | None


def _as_shift(given: object) -> object:
    if isinstance(given, str) and given.strip().lower() == "auto":
        return "auto"
    if given is not None and (isinstance(given, bool) or not isinstance(given, int | float) or not abs(given) < 1e15):
        raise ValueError(f'must be a number of samples or "auto", not {reprlib.repr(given)}')
    return given


class ChannelModel(Settings):
    """Subclass this for a channel of your own. Fields are its settings; only `draw` is required.

    Every channel takes `shift_samples`, which a study adds to all its delays. "auto" moves each draw by whole
    samples: it takes out the paths' common delay, and leaves room for the early taps of fractional ones.
    """

    shift_samples: Annotated[Shift, BeforeValidator(_as_shift)] = None

    def draw(self, rng: np.random.Generator, grid: Grid, frame: int) -> Realisation:
        """Return the channel of frame number `frame`. All randomness must come from `rng`."""
        raise NotImplementedError

    def spread(self, grid: Grid) -> Spread:
        """Return bounds on every draw. Fractional delays need a `last_tap` that leaves room for the taps after them."""
        return Spread(grid.guard, grid.doppler_bins / 2)

    def open_ended(self, grid: Grid) -> bool:
        """Tell whether the last tap of `spread` is the guard only because nothing else bounds it."""
        return type(self).spread is ChannelModel.spread

    def check(self, grid: Grid) -> None:
        """Raise `StudyError` if the channel does not fit the grid. It runs before any simulation."""

    @property
    def fades(self) -> bool:
        """Tell whether `draw_tilted` works, which importance sampling needs."""
        return False

    def draw_tilted(self, rng: np.random.Generator, grid: Grid, frame: int, tilt: float) -> tuple[Realisation, float]:
        """Return a draw that favours deep fades more as `tilt` grows, and its likelihood ratio."""
        raise NotImplementedError


def has_own_spread(model: ChannelModel) -> bool:
    return not type(model).spread.__module__.startswith("otfs_link.")
