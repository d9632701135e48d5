"""Checks a study's channel against its grid, antennas and SNRs."""

import math
from collections.abc import Sequence

from otfs_link.errors import warn, within
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.built_in import placed
from otfs_link.link.channel.checks.antennas import check_antennas, warn_of_idle_correlation
from otfs_link.link.channel.checks.taps import check_taps
from otfs_link.link.channel.checks.units import doppler_slips, spacing_slips
from otfs_link.link.channel.custom import check_shape, trial_draws, trial_statistics
from otfs_link.link.channel.draws import is_built_in
from otfs_link.link.channel.model import ChannelModel
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.statistics import PathStatistics

_NOTICEABLE_GAIN_DB = 10
_LEAST_USUAL_SNR_DB = -10
_MOST_USUAL_SNR_DB = 45


def statistics_of(model: ChannelModel, grid: Grid) -> PathStatistics | None:
    """Return the channel's statistics, or None for a user's class that cannot draw here."""
    return placed(model, grid).statistics if is_built_in(model) else trial_statistics(model, grid)


def _warn_of_gain(gain_db: float, snrs_db: Sequence[float], remedy: str) -> None:
    """Warn of a path loss, unless the SNRs evidently make up for it: they are usual only with the gain added."""
    middle = (min(snrs_db, default=0) + max(snrs_db, default=0)) / 2
    is_usual, becomes_usual = (_LEAST_USUAL_SNR_DB <= snr <= _MOST_USUAL_SNR_DB for snr in (middle, middle + gain_db))
    if gain_db == -math.inf:
        warn("every gain of the channel is 0, so no signal arrives")
    elif abs(gain_db) > _NOTICEABLE_GAIN_DB and (is_usual or not becomes_usual):
        found = f"the channel's mean gain is {gain_db:.1f} dB, so the SNR at the receiver is that far from the study's"
        warn(f"{found}; to take out a path loss, {remedy}")


def _check_trial_draws(model: ChannelModel, grid: Grid, antennas: Antennas, snrs_db: Sequence[float]) -> None:
    if statistics := trial_statistics(model, grid):
        doppler = 0.0 if statistics.is_sampled else statistics.max_doppler_bins
        for slip in *spacing_slips(grid), *doppler_slips(f"{type(model).__name__}.draw", doppler, grid, in_bins=True):
            warn(slip)
        check_taps(model, statistics, grid)
        if statistics.powers.any():  # The trial draws may all have been blocked links.
            _warn_of_gain(statistics.mean_gain_db, snrs_db, "scale the gains in `draw`")
    for draw in trial_draws(model, grid, 1):
        check_shape(draw, model, antennas)
    warn_of_idle_correlation(antennas)


def check_channel(model: ChannelModel, grid: Grid, antennas: Antennas, snrs_db: Sequence[float] = ()) -> None:
    """Refuse a channel that does not fit the grid or the antennas, and warn of an odd one. Errors have whole keys."""
    with within("channel"):
        model.check(grid)
    if is_built_in(model):
        statistics = placed(model, grid).statistics
        check_taps(model, statistics, grid)
        _warn_of_gain(statistics.mean_gain_db, snrs_db, 'set channel.normalise = "mean" or "each"')
        check_antennas(model, antennas)
    else:
        _check_trial_draws(model, grid, antennas, snrs_db)
