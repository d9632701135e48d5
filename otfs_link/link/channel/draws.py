"""The channels of a batch of frames, for any model and any antennas."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from otfs_link.errors import StudyError
from otfs_link.link.channel.built_in import BuiltInChannel, motion_of, placed
from otfs_link.link.channel.custom import shifted
from otfs_link.phy.channel.antennas import Antennas
from otfs_link.phy.channel.models.base import ChannelModel
from otfs_link.phy.channel.models.fading import Fading
from otfs_link.phy.channel.models.motion import Motion, moved, moved_paths
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.phy.channel.models.trains import Train
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.realisation import Realisation, antenna_shape
from otfs_link.phy.waveform.grid import Grid


def is_built_in(model: ChannelModel) -> TypeGuard[BuiltInChannel]:
    return type(model).draw is BuiltInChannel.draw and type(model).draw_tilted is BuiltInChannel.draw_tilted


def check_shape(draw: Realisation, model: ChannelModel, antennas: Antennas) -> None:
    if (shape := antenna_shape(draw)) != antennas.shape:
        raise StudyError(
            f"{type(model).__name__}.draw gives a channel for {shape[0]} receive and {shape[1]} transmit antennas, "
            f"but [antennas] has receive = {antennas.receive} and transmit = {antennas.transmit}; "
            "a path's gains have the shape (receive, transmit)",
            "channel",
        )


def from_sample(channels: ChannelBatch, grid: Grid, sample: int) -> ChannelBatch:
    """The same built-in fades, with their time 0 at this sample."""
    if channels.stacked is None:
        return channels
    stacked = moved(channels.stacked, grid, Motion(), sample / grid.sample_rate_hz)
    return replace(channels, realisation=stacked.paths, stacked=stacked)


def draw_channels(
    model: ChannelModel, grid: Grid, antennas: Antennas, frames: Sequence[int],
    rngs: Iterable[np.random.Generator], tilt: Tilt = PLAIN, elapsed_s: float = 0.0,
) -> ChannelBatch:  # fmt: skip
    """`rngs` gives each frame's generator in turn. A frame's draw does not depend on the others.

    The channels are as they will be after `elapsed_s`.
    """
    if not is_built_in(model):
        draws = []
        weights = np.ones(len(frames))
        for index, (frame, rng) in enumerate(zip(map(int, frames), rngs, strict=False)):
            if tilt.strength:
                draw, weights[index] = model.draw_tilted(rng, grid, frame, tilt.strength)
            else:
                draw = model.draw(rng, grid, frame)
            check_shape(draw, model, antennas)
            draw = shifted(draw, model, grid)
            draws.append(moved_paths(draw, grid, Motion(), elapsed_s) if isinstance(draw, Paths) else draw)
        return ChannelBatch(draws.__getitem__, weights)
    survey, source, *_ = placed(model, grid)
    motion = motion_of(model)
    highest = survey.max_doppler_bins + motion.growth_bins(grid, elapsed_s)
    if isinstance(source, Train):
        stacked = source.draw(antennas, itertools.islice(rngs, len(frames)), elapsed_s)
        later_hz = motion.rate_hz_per_s * elapsed_s
        stacked = moved(stacked, grid, motion._replace(shift_hz=motion.shift_hz + later_hz), 0)
    elif isinstance(source, Fading):
        stacked = moved(source.draw(antennas, len(frames), rngs, tilt), grid, motion, elapsed_s)
    else:
        listed = source.stacked(frames, antennas.shape)
        return ChannelBatch(
            lambda index: moved_paths(source.paths(frames[index], antennas.shape), grid, motion, elapsed_s),
            np.ones(len(frames)), listed and moved(listed, grid, motion, elapsed_s), highest,
        )  # fmt: skip
    return ChannelBatch(stacked.paths, stacked.weights, stacked, highest)
