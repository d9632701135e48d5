"""Describes in words the channel that a study is about to simulate."""

import numpy as np

from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.built_in import motion_of
from otfs_link.link.channel.checks.study import statistics_of
from otfs_link.link.channel.custom import spread_of
from otfs_link.link.channel.draws import is_built_in
from otfs_link.link.channel.model import ChannelModel
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.models.trains import TRACKS
from otfs_link.phy.channel.statistics import PathStatistics

_MOST_LISTED_TAPS = 12


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'' if count == 1 else 's'}"


def _source(model: ChannelModel, statistics: PathStatistics) -> str:
    counts = np.diff(statistics.starts)
    each = f"{counts.min()} to {counts.max()} paths" if np.ptp(counts) else _counted(counts[0], "path")
    if not is_built_in(model):
        return f"{type(model).__name__}: {each} in each of {_counted(counts.size, 'trial draw')}"
    if model.profile in TRACKS:
        return f"{model.profile}: {each} at {model.speed_kmh:g} km/h, from a position drawn for each frame"
    if model.fades:
        return f"{model.profile or 'delays_ns'}: {each}, drawn anew for each frame"
    if model.file is None:
        return f"{model.profile or 'fixed'}: 1 channel of {each}"
    read = f"{model.file.name}: {_counted(counts.size, 'channel')} and {_counted(counts.sum(), 'path')} read"
    return f"{read}, {each} in each" if counts.size > 1 else read


def _taps(statistics: PathStatistics, last_tap: int, grid: Grid) -> str:
    if statistics.is_fractional:
        span = f"fractional delays from {statistics.delays.min():.3g} to {statistics.delays.max():.3g} samples"
        if grid.is_all_pass:
            return f"0 to {last_tap}, for {span}, by all-pass filters"
        return f"0 to {last_tap}, for {span}; {statistics.cut_share(last_tap, grid):.1%} of the energy is cut"
    taps = np.unique(statistics.delays).astype(int).tolist()
    if len(taps) > _MOST_LISTED_TAPS:
        return f"{len(taps)} of those from {taps[0]} to {taps[-1]}"
    return ", ".join(map(str, taps)) + (" (a flat channel)" if len(taps) == 1 else "")


def _antennas(antennas: Antennas) -> str:
    sides = zip(("receive", "transmit"), antennas.shape, antennas.correlations, strict=True)
    texts = [f"{count} {side}" + (f" (correlation {c:g})" if c and count > 1 else "") for side, count, c in sides]
    return ", ".join(reversed(texts))


def _doppler(model: ChannelModel, statistics: PathStatistics, grid: Grid) -> str:
    """A user's class may state a higher Doppler than its trial draws show, and sampled gains show a lower bound."""
    stated = 0 if is_built_in(model) or model.open_ended(grid) else spread_of(model, grid).max_doppler_bins
    bins = max(stated, statistics.max_doppler_bins)
    bound = "at least " if statistics.is_sampled and bins > stated else ""
    text = f"{bound}{bins * grid.doppler_bin_hz:.5g} Hz, {bins:.3g} bins" + ("" if bins else " (a static channel)")
    if is_built_in(model) and any(motion := motion_of(model)):
        text += f", with a common shift of {motion.shift_hz:g} Hz that changes by {motion.rate_hz_per_s:g} Hz/s"
    return text


def _gain(model: ChannelModel, statistics: PathStatistics) -> str:
    text = f"{statistics.mean_gain_db:z.1f} dB"
    if is_built_in(model) and model.normalise and model._table:
        read = statistics._replace(powers=model._table.powers).mean_gain_db
        text += f', from {read:.1f} dB by normalise = "{model.normalise}"'
    return text


def describe_channel(model: ChannelModel, grid: Grid, antennas: Antennas) -> list[tuple[str, str]]:
    """Return lines of a label and a text. A user's class is described by a few trial draws."""
    lines = [] if antennas.shape == (1, 1) else [("antennas", _antennas(antennas))]
    if (statistics := statistics_of(model, grid)) is None:
        return [("channel", f"{type(model).__name__}: a trial draw failed"), *lines]
    given, simulated = statistics.delay_spreads_ns(grid)
    last_tap = spread_of(model, grid).last_tap
    beyond = f"; up to {last_tap - grid.guard} beyond the guard" if last_tap > grid.guard else ""
    return [
        ("channel", _source(model, statistics)),
        *lines,
        ("taps in use", _taps(statistics, last_tap, grid) + beyond),
        ("delay spread", f"{given:.4g} ns as given, {simulated:.4g} ns as simulated"),
        ("highest Doppler", _doppler(model, statistics, grid)),
        ("mean gain", _gain(model, statistics)),
    ]
