"""A channel realisation is `Paths` or an `ImpulseResponse`. This is what both have."""

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from otfs_jit import Array
from otfs_link.base.limits import MAX_GUARD
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.impulse_response import ImpulseResponse, delays_in_samples
from otfs_link.phy.channel.paths import Paths

Realisation = Paths | ImpulseResponse
_Kind = TypeVar("_Kind", bound=Realisation)


def antenna_shape(draw: Realisation) -> tuple[int, ...]:
    """Return the numbers of receive and of transmit antennas."""
    if not isinstance(draw, Realisation):
        raise TypeError(f"a channel must be Paths or an ImpulseResponse, not {type(draw).__name__}")
    return (draw.gains.shape[1:] if isinstance(draw, Paths) else draw.a.shape[1:-1]) or (1, 1)


def path_delays(channel: Realisation, grid: Grid) -> Array:
    """Return the delays in samples."""
    if isinstance(channel, ImpulseResponse):
        return delays_in_samples(channel, grid.sample_rate_hz)
    if not isinstance(channel, Paths):
        raise TypeError(f"a channel must be Paths or an ImpulseResponse, not {type(channel).__name__}")
    return channel.delays


def checked_delays(channel: Realisation, grid: Grid, last_tap: int) -> Array:
    """Return the delays in samples, and refuse one beyond `last_tap`."""
    delays = path_delays(channel, grid)
    if delays.max() > last_tap:
        bound = "the guard" if last_tap == grid.guard else "the last tap of the channel's spread()"
        remedy = "; a Grid, a Spread or a channel with a longer last_tap allows that" if last_tap == grid.guard else ""
        raise ValueError(f"delays must not exceed {bound} ({last_tap}), but one is {delays.max():g} samples{remedy}")
    return delays


def _amended(channel: _Kind, **attributes: object) -> _Kind:
    clone = copy.copy(channel)
    vars(clone).update(attributes)
    return clone


def copied(channel: Realisation) -> Realisation:
    """Return a copy of the channel, with arrays of its own."""
    arrays = {name: each.copy() for name, each in vars(channel).items() if isinstance(each, np.ndarray)}
    return _amended(channel, **arrays)


def cut_at(channel: _Kind, last_tap: int) -> _Kind:
    """Return the channel as a study's frame passes it: its sinc tails end at `last_tap`, wherever it is used later."""
    return _amended(channel, _last_tap=min(last_tap, last_tap_of(channel)))


def on_grid(channel: _Kind, grid: Grid) -> _Kind:
    """Return a channel that keeps this grid's last tap, pulse and interpolation, even where a plain grid is given."""
    return channel if grid.is_plain and grid.is_all_pass else _amended(channel, _grid=grid)


def grid_for(channel: Realisation, grid: Grid) -> Grid:
    """Return the grid on which the channel acts. A plain one takes over what `on_grid` has kept."""
    own = getattr(channel, "_grid", None)
    if own is None or not grid.is_plain:
        return grid
    last_tap = own.last_tap and min(own.last_tap, grid.delay_bins - 1)
    kept = {name: getattr(own, name) for name in ("rolloff", "interpolation", "_pulse", "_origin")}
    return replace(grid, last_tap=last_tap, **kept)


def last_tap_of(channel: Realisation) -> int:
    """Return the tap at which `cut_at` has ended the channel, or else the highest that there is."""
    return int(vars(channel).get("_last_tap", MAX_GUARD))


def path_powers(channel: Realisation) -> Array:
    """Return each path's power, averaged over the antenna pairs and over time."""
    gains = channel.gains if isinstance(channel, Paths) else channel.a
    return np.mean(np.abs(gains.reshape(len(gains), -1)) ** 2, axis=1)


def with_antenna_axes(gains: Array, trailing: int) -> Array:
    """Return gains that have `trailing` axes of time as (paths, receive, transmit, ...)."""
    return gains[:, None, None] if gains.ndim == 1 + trailing else gains
