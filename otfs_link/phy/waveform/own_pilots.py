"""A user's pilots: their checks, and where the channel brings them apart from the data."""

import itertools

import numpy as np

from otfs_jit import Array
from otfs_link.base.checks import bit_array, finite_array
from otfs_link.errors import StudyError
from otfs_link.ops.grid import Grid
from otfs_link.ops.resampling import window
from otfs_link.ops.transforms import each_frame
from otfs_link.phy.waveform.base import Waveform
from otfs_link.phy.waveform.guards import Guard
from otfs_link.phy.waveform.pilots import PilotGrid, PilotNeeds, Pilots

_LEAK = 0.25  # A place counts as free of data if no path brings more than this share of their power there.
_DRAWS = 8


def _placed(pilots: Pilots, grid: Grid, shape: tuple[int, int, int]) -> tuple[Array, Array]:
    given = pilots.place(grid)
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise ValueError("it must return (values, is_data)")
    values = finite_array("values", given[0], complex)
    if values.shape not in (shape, shape[shape[0] == 1 :]):
        raise ValueError(
            f"values must have the shape of this waveform's symbols, {shape[shape[0] == 1 :]}, not {values.shape}"
        )
    if (is_data := bit_array("is_data", given[1]) > 0).shape != shape[1:]:
        raise ValueError(f"is_data must have shape {shape[1:]}, not {is_data.shape}")
    if not is_data.any():
        raise ValueError("is_data leaves no symbol for data")
    if not values.reshape(shape).any(axis=(1, 2)).all():
        raise ValueError("every transmit antenna needs a pilot that is not 0")
    return values.reshape(shape), is_data


def own_pilots(pilots: Pilots, waveform: Waveform, guard: Guard, needs: PilotNeeds) -> PilotGrid:
    """The estimator listens where no data arrive. If most of the pilots arrive among data, it listens everywhere."""
    grid, shape = guard.grid, (needs.layers, guard.rows, guard.grid.doppler_bins)
    try:
        values, is_data = _placed(pilots, grid, shape)
    except (ValueError, NotImplementedError) as error:
        raise StudyError(f"{type(pilots).__name__}.place: {error}", "receiver.pilots") from None
    data = np.exp(2j * np.pi * np.random.default_rng(0).random((_DRAWS, *is_data.shape))) * is_data
    signals = guard.add(each_frame(waveform.to_blocks, np.concatenate([data, values])))
    tones = np.exp(2j * np.pi * needs.max_doppler_bins / grid.samples * np.outer([-1, 0, 1], np.arange(guard.samples)))
    of_data = of_pilots = np.zeros(is_data.shape)
    for tap, tone in itertools.product(range(needs.taps), tones):
        blocks = guard.geometry.gather(window(signals, -tap, guard.samples) * tone)[:, : guard.rows]
        powers = np.square(np.abs(each_frame(waveform.from_blocks, blocks)))
        of_data, of_pilots = np.maximum(of_data, powers[:_DRAWS].mean(axis=0)), of_pilots + powers[_DRAWS:].sum(axis=0)
    mask = of_data < _LEAK
    return PilotGrid("own", needs.taps, values, is_data, mask | (of_pilots[mask].sum() < of_pilots.sum() / 2))
