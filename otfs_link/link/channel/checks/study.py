"""Checks a study's channel against its grid, antennas and SNRs."""

import math
from collections.abc import Sequence

from otfs_link.errors import StudyError, warn
from otfs_link.link.channel.built_in import SOURCES, given_key, placed
from otfs_link.link.channel.checks.keys import SHIFT_REMEDY, doppler_slip, more_taps, spacing_slip, warn_of_tight_taps
from otfs_link.link.channel.custom import probe, probed_survey, spread_of
from otfs_link.link.channel.draws import check_shape, is_built_in
from otfs_link.link.channel.listed import IDLE_CORRELATION, Listed
from otfs_link.phy.channel.antennas import Antennas
from otfs_link.phy.channel.models.base import ChannelModel
from otfs_link.phy.channel.models.survey import Survey
from otfs_link.phy.channel.models.trains import Train
from otfs_link.phy.waveform.grid import Grid

_NOTICEABLE_GAIN_DB = 10
_LEAST_USUAL_SNR_DB = -10
_MOST_USUAL_SNR_DB = 45


def survey_of(model: ChannelModel, grid: Grid) -> Survey | None:
    """Return the channel's statistics, or None for a user's class that cannot draw here."""
    return placed(model, grid).survey if is_built_in(model) else probed_survey(model, grid)


def _warn_of_gain(gain_db: float, snrs_db: Sequence[float], remedy: str) -> None:
    if gain_db == -math.inf:
        warn("every gain of the channel is 0, so no signal arrives")
    elif abs(gain_db) > _NOTICEABLE_GAIN_DB:
        middle = (min(snrs_db, default=0) + max(snrs_db, default=0)) / 2
        given, received = (_LEAST_USUAL_SNR_DB <= snr <= _MOST_USUAL_SNR_DB for snr in (middle, middle + gain_db))
        if given or not received:  # Otherwise the SNRs evidently make up for the gain.
            warn(
                f"the channel's mean gain is {gain_db:.1f} dB, so the SNR at the receiver is that far from the "
                f"study's; {remedy}"
            )


def _warn_of_own(model: ChannelModel, survey: Survey, grid: Grid) -> None:
    name = f"{type(model).__name__}.draw"
    last_tap = spread_of(model, grid).last_tap
    doppler = 0.0 if survey.is_sampled else survey.max_doppler_bins
    for slip in spacing_slip(grid), doppler_slip(name, doppler, grid, in_bins=True):
        if slip:
            warn(slip)
    if (longest := survey.delays.max()) > last_tap:
        longer = more_taps(model, last_tap, grid)
        warn(
            f"{name} gives a delay of {longest:g} samples, beyond the last tap, {last_tap}, and the run will stop at "
            f"such a frame; Paths takes samples and ImpulseResponse seconds; {SHIFT_REMEDY}, or {longer}"
        )
    elif last_tap < grid.delay_bins:
        warn_of_tight_taps(model, survey, last_tap, grid)


def _check_antennas(model: ChannelModel, grid: Grid, antennas: Antennas) -> None:
    correlated = [c for c, count in zip(antennas.correlations, antennas.shape, strict=True) if c and count > 1]
    if not is_built_in(model):
        for draw in probe(model, grid, 1):
            check_shape(draw, model, antennas)
        if any(antennas.correlations):
            warn(IDLE_CORRELATION)
    elif isinstance(source := placed(model, grid).source, Listed):
        source.check_antennas(antennas, given_key(model, SOURCES))
    elif isinstance(source, Train):
        if antennas.transmit > 1:
            warn(
                f"a train's paths are the same on every antenna, which cannot tell the {antennas.transmit} layers apart"
            )
        if any(antennas.correlations):
            warn(IDLE_CORRELATION)
    elif antennas.transmit > 1 and 1 in correlated:
        warn(f"with antennas.correlation = 1 the antennas cannot tell the {antennas.transmit} layers apart")
    elif any(antennas.correlations) and not correlated:
        warn("antennas.correlation has no effect on an array of one antenna")


def check_channel(model: ChannelModel, grid: Grid, antennas: Antennas, snrs_db: Sequence[float] = ()) -> None:
    """Refuse a channel that does not fit the grid or the antennas, and warn of an odd one. Errors have whole keys."""
    try:
        model.check(grid)
    except StudyError as error:
        raise error.within("channel") from None
    survey = survey_of(model, grid)
    if survey and is_built_in(model):
        _warn_of_gain(survey.mean_gain_db, snrs_db, 'to take out a path loss, set channel.normalise = "mean" or "each"')
    elif survey:
        _warn_of_own(model, survey, grid)
        if survey.powers.any():  # The trial draws may all have been blocked links.
            _warn_of_gain(survey.mean_gain_db, snrs_db, "to take out a path loss, scale the gains in `draw`")
    _check_antennas(model, grid, antennas)
