"""Draws the channels of a batch of frames, for any model and any antennas."""

import functools
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from otfs_jit import Array
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.built_in import placed
from otfs_link.link.channel.custom import check_shape, shifted
from otfs_link.link.channel.keys import ChannelKeys
from otfs_link.link.channel.listed import Listed
from otfs_link.link.channel.model import ChannelModel
from otfs_link.ops.grid import Grid
from otfs_link.ops.streams import generators
from otfs_link.phy.channel.models.correlation import AntennaModes, antenna_modes
from otfs_link.phy.channel.models.fading import Fading
from otfs_link.phy.channel.models.motion import Motion, moved
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.phy.channel.models.trains import Train
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.realisation import Realisation


def is_built_in(model: ChannelModel) -> TypeGuard[ChannelKeys]:
    """Tell whether the model draws as its keys say, which a user's subclass of `Channel` need not do."""
    author = next(each for each in type(model).__mro__ if {"draw", "draw_tilted"} & vars(each).keys())
    return isinstance(model, ChannelKeys) and author.__module__.startswith("otfs_link.")


@functools.lru_cache(maxsize=64)
def _modes(antennas: Antennas) -> AntennaModes:
    return antenna_modes(antennas.shape, antennas.correlations)


def in_frame_order(channel: ChannelModel, frames: Array, seed: int) -> Array:
    """Return the numbers by which these frames draw. A file's channels are shuffled, so any stop samples them all."""
    if not isinstance(channel, ChannelKeys) or not channel.file or channel.order == "file":
        return frames
    places = frames % channel.listed_channels
    return frames - places + _shuffled(channel.listed_channels, seed)[places]


@functools.lru_cache(maxsize=4)
def _shuffled(count: int, seed: int) -> Array:
    return np.random.default_rng(seed).permutation(count)


def draw_random(
    source: Fading | Train, motion: Motion, antennas: Antennas, keys: Array, tilt: Tilt, elapsed_s: float = 0.0
) -> Stacked:
    """Draw a profile or a train from each stream. A train lets the time pass itself, as it moves on."""
    if isinstance(source, Train):
        paths = source.draw(antennas.shape, keys, elapsed_s)
        return moved(paths, source.grid, motion.after(elapsed_s), 0)
    paths = source.draw(_modes(antennas), keys, tilt)
    return moved(paths, source.grid, motion, elapsed_s) if any(motion) or elapsed_s else paths


def _later(draw: Realisation, grid: Grid, elapsed_s: float) -> Realisation:
    """Return a user's draw as it is after `elapsed_s`. Sampled gains run on only if they are static."""
    if elapsed_s and isinstance(draw, Paths):
        return moved(Stacked.of(draw), grid, Motion(), elapsed_s).paths(0)
    return draw


def draw_channels(
    model: ChannelModel, grid: Grid, antennas: Antennas, frames: Array, keys: Array, tilt: Tilt = PLAIN,
    elapsed_s: float = 0.0,
) -> ChannelBatch:  # fmt: skip
    """Return the channels of these frames as they are after `elapsed_s`.

    `keys` are those of the frames' streams. A frame's draw does not depend on the other frames.
    """
    if not is_built_in(model):
        own, weights = [], np.ones(len(frames))
        for index, (frame, rng) in enumerate(zip(map(int, frames), generators(keys), strict=True)):
            if tilt.strength:
                draw, weights[index] = model.draw_tilted(rng, grid, frame, tilt.strength)
            else:
                draw = model.draw(rng, grid, frame)
            check_shape(draw, model, antennas)
            own.append(_later(shifted(draw, model, grid), grid, elapsed_s))
        return ChannelBatch(own.__getitem__, weights)
    source, statistics, _, motion = placed(model, grid)
    highest = statistics.max_doppler_bins + (motion.growth_bins(grid, elapsed_s) if elapsed_s else 0)
    if not isinstance(source, Listed):
        paths = draw_random(source, motion, antennas, keys, tilt, elapsed_s)
    elif listed := source.stacked(frames, antennas.shape):
        paths = moved(listed, grid, motion, elapsed_s)
    else:
        draws = [moved(source.channel(frame, antennas.shape), grid, motion, elapsed_s).paths(0) for frame in frames]
        return ChannelBatch(draws.__getitem__, np.ones(len(frames)), None, highest)
    return ChannelBatch(paths.paths, paths.weights, paths, highest)


def from_sample(channels: ChannelBatch, grid: Grid, sample: int) -> ChannelBatch:
    """Return the same built-in channels, with their time 0 at this sample."""
    if channels.stacked is None:
        return channels
    stacked = moved(channels.stacked, grid, Motion(), sample / grid.sample_rate_hz)
    return replace(channels, realisation=stacked.paths, stacked=stacked)
