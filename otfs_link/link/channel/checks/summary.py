"""Describes in words the channel that a study is about to simulate."""

import numpy as np

from otfs_link.link.channel.built_in import motion_of, placed
from otfs_link.link.channel.checks.study import survey_of
from otfs_link.link.channel.custom import spread_of
from otfs_link.link.channel.draws import is_built_in
from otfs_link.link.channel.listed import Listed
from otfs_link.phy.channel.antennas import Antennas
from otfs_link.phy.channel.models.base import ChannelModel
from otfs_link.phy.channel.models.survey import Survey
from otfs_link.phy.channel.models.trains import TRACKS
from otfs_link.phy.waveform.grid import Grid

_MOST_LISTED_TAPS = 12


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'' if count == 1 else 's'}"


def _source(model: ChannelModel, survey: Survey) -> str:
    paths = _counted(survey.delays.size, "path")
    counts = np.diff(survey.starts)
    each = f"{counts.min()} to {counts.max()} paths" if np.ptp(counts) else _counted(counts[0], "path")
    if not is_built_in(model):
        return f"{type(model).__name__}: {each} in each of {_counted(survey.channels, 'trial draw')}"
    if model.profile in TRACKS:
        return f"{model.profile}: {each} at {model.speed_kmh:g} km/h, from a position drawn for each frame"
    if model.fades:
        return f"{model.profile or 'delays_ns'}: {paths}, drawn anew for each frame"
    if model.file is None:
        return f"{model.profile or 'fixed'}: 1 channel of {paths}"
    read = f"{model.file.name}: {_counted(survey.channels, 'channel')} and {paths} read"
    return f"{read}, {each} in each" if survey.channels > 1 else read


def _taps(survey: Survey, last_tap: int, grid: Grid) -> str:
    if (survey.delays % 1).any():
        span = f"fractional delays from {survey.delays.min():.3g} to {survey.delays.max():.3g} samples"
        if grid.is_all_pass:
            return f"0 to {last_tap}, for {span}, by all-pass filters"
        return f"0 to {last_tap}, for {span}; {survey.cut_share(last_tap, grid):.1%} of the energy is cut"
    taps = np.unique(survey.delays).astype(int).tolist()
    if len(taps) > _MOST_LISTED_TAPS:
        return f"{len(taps)} of those from {taps[0]} to {taps[-1]}"
    return ", ".join(map(str, taps)) + (" (a flat channel)" if len(taps) == 1 else "")


def _antennas(antennas: Antennas) -> str:
    sides = zip(("receive", "transmit"), antennas.shape, antennas.correlations, strict=True)
    texts = [f"{count} {side}" + (f" (correlation {c:g})" if c and count > 1 else "") for side, count, c in sides]
    return ", ".join(reversed(texts))


def _doppler(model: ChannelModel, survey: Survey, grid: Grid) -> str:
    bins = survey.max_doppler_bins
    bound = "at least " if survey.is_sampled and survey.max_doppler_bins else ""
    if not is_built_in(model) and type(model).spread is not ChannelModel.spread:
        stated = spread_of(model, grid).max_doppler_bins
        bins, bound = (stated, "") if stated >= bins else (bins, bound)
    text = f"{bound}{bins * grid.doppler_bin_hz:.5g} Hz, {bins:.3g} bins" + ("" if bins else " (a static channel)")
    if is_built_in(model) and any(motion := motion_of(model)):
        text += f", with a common shift of {motion.shift_hz:g} Hz that changes by {motion.rate_hz_per_s:g} Hz/s"
    return text


def _gain(model: ChannelModel, survey: Survey, grid: Grid) -> str:
    text = f"{round(survey.mean_gain_db, 1) + 0.0:.1f} dB"
    if is_built_in(model) and model.normalise and isinstance(source := placed(model, grid).source, Listed):
        read = survey._replace(powers=source.table.powers).mean_gain_db
        return f'{text}, from {read:.1f} dB by normalise = "{model.normalise}"'
    return text


def describe_channel(model: ChannelModel, grid: Grid, antennas: Antennas) -> list[tuple[str, str]]:
    """Return lines of a label and a text. A user's class is described by a few trial draws."""
    lines = [] if antennas.shape == (1, 1) else [("antennas", _antennas(antennas))]
    if (survey := survey_of(model, grid)) is None:
        return [("channel", f"{type(model).__name__}: a trial draw failed"), *lines]
    given, simulated = (survey.delay_spread(delays) for delays in (survey.given_delays, survey.delays))
    nanoseconds = 1e9 / grid.sample_rate_hz
    last_tap = spread_of(model, grid).last_tap
    beyond = f"; up to {last_tap - grid.guard} beyond the guard" * (last_tap > grid.guard)
    return [
        ("channel", _source(model, survey)),
        *lines,
        ("taps in use", _taps(survey, last_tap, grid) + beyond),
        ("delay spread", f"{given * nanoseconds:.4g} ns as given, {simulated * nanoseconds:.4g} ns as simulated"),
        ("highest Doppler", _doppler(model, survey, grid)),
        ("mean gain", _gain(model, survey, grid)),
    ]
