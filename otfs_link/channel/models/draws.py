"""The channels of a batch of frames, for any model and any antennas."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.antennas import Antennas
from otfs_link.channel.checks.keys import IDLE_CORRELATION, check_listed_antennas
from otfs_link.channel.checks.units import doubt
from otfs_link.channel.models.base import ChannelModel, Draw, antenna_shape
from otfs_link.channel.models.custom import probe, shifted
from otfs_link.channel.models.fading import Fading
from otfs_link.channel.models.tilt import PLAIN, Tilt
from otfs_link.channel.paths import Stacked
from otfs_link.channel.realisation import cut_at
from otfs_link.channel.settings import Channel
from otfs_link.errors import StudyError
from otfs_link.waveform.grid import Grid


@dataclass(frozen=True, eq=False)
class Draws:
    """`draws[i]` is the channel of the batch's frame i. `stacked` has them all, where they share their delays."""

    _draw: Callable[[int], Draw]
    weights: Array  # (F,): the likelihood ratios of importance sampling
    stacked: Stacked | None = None
    shares: Array | None = None  # the `Tilt.shares` of these frames' next transmission
    max_doppler_bins: float = 0.0  # of any frame that `stacked` could hold, whatever the model's `spread` says
    last_tap: int | None = None  # where the study cuts their sinc tails, if that is before the guard

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: int) -> Draw:
        draw = self._draw(index)
        return draw if self.last_tap is None else cut_at(draw, self.last_tap)


def is_built_in(model: ChannelModel) -> TypeGuard[Channel]:
    return type(model).draw is Channel.draw and type(model).draw_tilted is Channel.draw_tilted


def _check_shape(draw: Draw, model: ChannelModel, antennas: Antennas) -> None:
    if (shape := antenna_shape(draw)) != antennas.shape:
        raise StudyError(
            f"{type(model).__name__}.draw gives a channel for {shape[0]} receive and {shape[1]} transmit antennas, "
            f"but [antennas] has receive = {antennas.receive} and transmit = {antennas.transmit}; "
            "a path's gains have the shape (receive, transmit)",
            "channel",
        )


def draw_channels(
    model: ChannelModel, grid: Grid, antennas: Antennas, frames: Sequence[int],
    rngs: Iterable[np.random.Generator], tilt: Tilt = PLAIN,
) -> Draws:  # fmt: skip
    """`rngs` gives each frame's generator in turn. A frame's draw does not depend on the others."""
    if not is_built_in(model):
        draws, weights = [], np.ones(len(frames))
        for index, (frame, rng) in enumerate(zip(map(int, frames), rngs, strict=False)):
            if tilt.strength:
                draw, weights[index] = model.draw_tilted(rng, grid, frame, tilt.strength)
            else:
                draw = model.draw(rng, grid, frame)
            _check_shape(draw, model, antennas)
            draws.append(shifted(draw, model, grid))
        return Draws(draws.__getitem__, weights)
    source = model._source(grid)
    if isinstance(source, Fading):
        stacked, weights, shares = source.draw(antennas, len(frames), rngs, tilt)
        return Draws(stacked.paths, weights, stacked, shares, source.max_doppler_bins)
    shape = antennas.shape
    return Draws(
        lambda index: source.paths(frames[index], shape),
        np.ones(len(frames)),
        source.stacked(frames, shape),
        max_doppler_bins=model._survey(grid).max_doppler_bins,
    )


def check_antennas(model: ChannelModel, grid: Grid, antennas: Antennas) -> None:
    """Refuse a channel for other antennas, and warn of keys that cannot mean what they say. Errors have whole keys."""
    correlated = [c for c, count in zip(antennas.correlations, antennas.shape, strict=True) if c and count > 1]
    if not is_built_in(model):
        for draw in probe(model, grid, 1):
            _check_shape(draw, model, antennas)
    elif not model.fades:
        check_listed_antennas(model, antennas)
        return
    elif antennas.transmit > 1 and 1 in correlated:
        doubt(f"with antennas.correlation = 1 the antennas cannot tell the {antennas.transmit} layers apart")
    if any(antennas.correlations) and not is_built_in(model):
        doubt(IDLE_CORRELATION)
    elif any(antennas.correlations) and not correlated:
        doubt("antennas.correlation has no effect on an array of one antenna")
