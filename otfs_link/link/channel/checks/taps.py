"""Checks that the taps of any channel hold its delays, and leave room for the filters of fractional ones."""

import numpy as np

from otfs_link.errors import StudyError, warn
from otfs_link.link.channel.built_in import is_drawn, last_tap_for
from otfs_link.link.channel.custom import spread_of
from otfs_link.link.channel.draws import is_built_in
from otfs_link.link.channel.keys import ChannelKeys
from otfs_link.link.channel.model import ChannelModel, has_own_spread
from otfs_link.ops.fractional_delay import LENGTH
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.statistics import PathStatistics
from otfs_link.phy.channel.taps import needed_last_tap, warn_of_cut

SHIFT_REMEDY = 'set channel.shift_samples = "auto"'
_SINC_REMEDY = 'frame.interpolation = "cut-sinc" keeps it, if the paths lie far from both ends of a long guard'
_NOTICEABLE_DIVERSITY_DB = 0.5


def _more_taps(model: ChannelModel, last_tap: int, grid: Grid) -> str:
    """Return advice on how to raise the last tap, which depends on what sets it."""
    spread = f"{type(model).__name__}.spread(), whose last_tap also ends the true channel"
    if last_tap == grid.guard:
        return f"lengthen the guard, and see to {spread}" if has_own_spread(model) else "lengthen the guard"
    if has_own_spread(model):
        return f"raise the last tap in {spread}"
    if getattr(model, "last_tap", None) == last_tap:
        return "raise channel.last_tap"
    return f"define {spread}; now the keys of [channel] set it"


def _shift_remedy(model: ChannelModel, statistics: PathStatistics, most_error_db: float, grid: Grid) -> str | None:
    """Advise the least further shift that keeps the diversity. It tries eighths of a sample, up to half a filter."""
    for lead in np.arange(1, 4 * LENGTH + 1) / 8:
        shift = float(lead) + float(model.shift_samples or 0)
        later = statistics._replace(delays=statistics.delays + lead)
        if isinstance(model, ChannelKeys) and not has_own_spread(model):  # This saves placing a long file again.
            last_tap = last_tap_for(model, later.delays, grid)
        else:
            last_tap = spread_of(model.model_copy(update={"shift_samples": shift}), grid).last_tap
        if later.delays.max() <= last_tap and later.diversity_error_db(last_tap) < most_error_db:
            return f"set channel.shift_samples = {shift:g}"
    return None


def _warn_of_tight_taps(model: ChannelModel, statistics: PathStatistics, last_tap: int, grid: Grid) -> None:
    """Fractional delays that lie too near the first or the last tap lose their tails, or change their diversity."""
    shift = model.shift_samples
    has_lead = shift == "auto" or (isinstance(model, ChannelKeys) and is_drawn(model) and shift is None)
    more = _more_taps(model, last_tap, grid)
    warn_of_cut(statistics.cut_share(last_tap, grid), last_tap, "round the delays" if has_lead else SHIFT_REMEDY, more)
    if grid.interpolation != "all-pass" or grid.pulse.tails or not statistics.is_fractional:
        return
    if (error := statistics.diversity_error_db(last_tap)) > _NOTICEABLE_DIVERSITY_DB:
        remedy = more if last_tap < needed_last_tap(statistics.delays.max(), grid) else _SINC_REMEDY
        if not has_lead:
            remedy = _shift_remedy(model, statistics, min(error / 2, _NOTICEABLE_DIVERSITY_DB), grid) or remedy
        warn(f"fractional delays on taps 0 to {last_tap} change the channel's diversity by {error:.1f} dB; {remedy}")


def check_taps(model: ChannelModel, statistics: PathStatistics, grid: Grid) -> None:
    """Refuse a delay beyond the last tap. For a user's class this is a warning, since only trial draws are known."""
    last_tap = spread_of(model, grid).last_tap
    if (longest := statistics.delays.max()) > last_tap:
        more = _more_taps(model, last_tap, grid)
        if is_built_in(model):
            raise StudyError(f"a delay of {longest:g} samples lies beyond the last tap, {last_tap}; {more}", "channel")
        problem = f"{type(model).__name__}.draw gives a delay of {longest:g} samples, beyond the last tap, {last_tap}"
        remedy = f"Paths takes samples and ImpulseResponse seconds; {SHIFT_REMEDY}, or {more}"
        warn(f"{problem}, and the run will stop at such a frame; {remedy}")
    elif last_tap < grid.delay_bins:
        _warn_of_tight_taps(model, statistics, last_tap, grid)
