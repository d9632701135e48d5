"""The channels of a batch of frames, for any model and any antennas."""

from collections.abc import Iterable, Sequence
from typing import TypeGuard

import numpy as np

from otfs_link.channel.antennas import Antennas
from otfs_link.channel.models.base import ChannelModel
from otfs_link.channel.models.built_in import BuiltInChannel, placed
from otfs_link.channel.models.custom import shifted
from otfs_link.channel.models.fading import Fading
from otfs_link.channel.models.tilt import PLAIN, Tilt
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.channel.realisation import Realisation, antenna_shape
from otfs_link.errors import StudyError
from otfs_link.waveform.grid import Grid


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


def draw_channels(
    model: ChannelModel, grid: Grid, antennas: Antennas, frames: Sequence[int],
    rngs: Iterable[np.random.Generator], tilt: Tilt = PLAIN,
) -> ChannelBatch:  # fmt: skip
    """`rngs` gives each frame's generator in turn. A frame's draw does not depend on the others."""
    if not is_built_in(model):
        draws = []
        weights = np.ones(len(frames))
        for index, (frame, rng) in enumerate(zip(map(int, frames), rngs, strict=False)):
            if tilt.strength:
                draw, weights[index] = model.draw_tilted(rng, grid, frame, tilt.strength)
            else:
                draw = model.draw(rng, grid, frame)
            check_shape(draw, model, antennas)
            draws.append(shifted(draw, model, grid))
        return ChannelBatch(draws.__getitem__, weights)
    survey, source, _ = placed(model, grid)
    if isinstance(source, Fading):
        stacked = source.draw(antennas, len(frames), rngs, tilt)
        return ChannelBatch(stacked.paths, stacked.weights, stacked, source.max_doppler_bins)
    shape = antennas.shape
    return ChannelBatch(
        lambda index: source.paths(frames[index], shape),
        np.ones(len(frames)),
        source.stacked(frames, shape),
        survey.max_doppler_bins,
    )
