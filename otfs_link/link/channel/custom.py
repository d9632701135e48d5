"""A channel class of the user's: its draws as a study takes them, and a probe of them."""

import contextlib
import math

import numpy as np

from otfs_link.base.checks import plain
from otfs_link.base.delays import snap_delays
from otfs_link.errors import StudyError
from otfs_link.link.channel.built_in import BuiltInChannel
from otfs_link.phy.channel.impulse_response import ImpulseResponse
from otfs_link.phy.channel.models.base import ChannelModel, Shift, Spread
from otfs_link.phy.channel.models.survey import Survey
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.realisation import Realisation, antenna_shape, path_delays, path_powers
from otfs_link.phy.channel.taps import centring_shifts
from otfs_link.phy.waveform.grid import Grid

# The mean gain of this many flat Rayleigh draws is 10 dB low twice in a million.
_PROBES = 8


def pending_shift(model: ChannelModel) -> Shift:
    """The shift that the model's own `draw` and `spread` leave out."""
    return None if isinstance(model, BuiltInChannel) else model.shift_samples


def spread_of(model: ChannelModel, grid: Grid) -> Spread:
    """The spread of the draws that a study simulates, which are shifted."""
    spread = Spread(*map(plain, model.spread(grid)))
    shift = pending_shift(model)
    if shift is None or model.open_ended(grid):
        return spread
    last_tap = spread.last_tap + (0 if shift == "auto" else math.ceil(shift))
    return Spread(last_tap if spread.last_tap > grid.guard else min(last_tap, grid.guard), spread.max_doppler_bins)


def _doppler_bins(draw: Realisation, grid: Grid) -> float:
    """The highest. Of sampled gains, the highest of the paths' RMS Dopplers, which their steps show."""
    if isinstance(draw, Paths):
        return float(np.abs(draw.dopplers).max())
    before, after = (each.reshape(len(each), -1) for each in (draw.a[..., :-1], draw.a[..., 1:]))
    steps, sizes = (np.linalg.norm(each, axis=1) for each in (after - before, after + before))
    turn = 2 * np.arctan2(steps, sizes).max()
    return float(turn / (2 * np.pi) * (draw.sampling_frequency_hz or grid.sample_rate_hz) / grid.doppler_bin_hz)


def shifted(draw: Realisation, model: ChannelModel, grid: Grid) -> Realisation:
    if (shift := pending_shift(model)) is None:
        return draw
    given = path_delays(draw, grid)
    powers = path_powers(draw)
    if shift == "auto":
        last_tap = spread_of(model, grid).last_tap
        delays = given + centring_shifts(given, powers, np.array([0, given.size]), last_tap, grid)
    else:
        delays = np.where(powers > 0, snap_delays(given + shift), 0)
    if delays.min() < 0:
        raise StudyError(f"moves a delay of {given.min():g} samples below 0", "channel.shift_samples")
    if isinstance(draw, Paths):
        return Stacked.of(draw)._replace(delays=snap_delays(delays)).paths(0)
    return ImpulseResponse(draw.a, delays / grid.sample_rate_hz, sampling_frequency_hz=draw.sampling_frequency_hz)


def probe(model: ChannelModel, grid: Grid, count: int = _PROBES) -> list[Realisation]:
    """The first frames' draws, from a generator of their own. A failure ends them: it is for the run to report."""
    draws: list[Realisation] = []
    # On a copy, so that what a class caches when it draws does not travel to the workers.
    copy = model.model_copy()
    rng = np.random.Generator(np.random.SFC64(0))
    with contextlib.suppress(Exception):
        for frame in range(count):
            antenna_shape(draw := copy.draw(rng, grid, frame))
            draws.append(draw)
    return draws


def probed_survey(model: ChannelModel, grid: Grid) -> Survey | None:
    if not (draws := probe(model, grid)):
        return None
    given = [path_delays(draw, grid) for draw in draws]
    return Survey(
        given_delays=np.concatenate(given),
        delays=np.concatenate([path_delays(shifted(draw, model, grid), grid) for draw in draws]),
        powers=np.concatenate([path_powers(draw) for draw in draws]),
        starts=np.cumsum([0, *map(len, given)]),
        max_doppler_bins=max(_doppler_bins(draw, grid) for draw in draws),
        is_sampled=isinstance(draws[0], ImpulseResponse),
    )
