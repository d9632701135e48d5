"""Turns delays into taps: the weights with which a path reaches them, and where a channel lies among them."""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.base.delays import snap_delays
from otfs_link.errors import warn
from otfs_link.ops.fractional_delay import LENGTH, all_pass_taps
from otfs_link.ops.grid import Grid
from otfs_link.ops.pulses import RootRaisedCosine

NOTICEABLE_CUT = 0.02
_EARLY_TAPS = LENGTH // 2 - 1  # An all-pass filter has this many taps before its delay's whole part.
_STRONGEST_PATHS = 32
_HALF_SAMPLE_DB = 0.35  # A root-raised cosine of roll-off 0.15 loses this of a path halfway between two samples.
_FADE_DEPTHS = np.array([[3.0], [30.0]])  # The fades that matter at usual FERs lie this far below the mean power.


def simulated_delays(delays: Array, is_rounded: bool) -> Array:
    """Round all delays to whole samples, or else only those that lie within rounding error of one."""
    return np.floor(delays + 0.5) if is_rounded else snap_delays(delays)


def tap_weights(delays: Array, last_tap: int, grid: Grid) -> Array:
    """Return the weights of `delays` (...) on the taps l from 0 to `last_tap`, as (..., taps).

    They are an all-pass filter, or else the pulse's autocorrelation at l - delay. A whole delay has one tap.
    """
    if grid.is_all_pass:
        return all_pass_taps(delays, last_tap)
    return grid.pulse.correlation(np.arange(last_tap + 1) - delays[..., None])


def drifting_weights(delays: Array, drift: float, times: Array, last_tap: int, grid: Grid) -> Array:
    """Return the weights (..., times, taps) of `delays` (...) that grow by `drift` with each sample.

    No all-pass filters lead smoothly from one whole delay to the next. So the filter of the frame's middle is moved
    by the sinc, and keeps its energy.
    """
    if not drift:
        return tap_weights(delays, last_tap, grid)[..., None, :]
    if not grid.is_all_pass:
        return tap_weights(delays[..., None] + drift * times, last_tap, grid)
    middle = grid.longest_frame / 2
    taps = np.arange(last_tap + 1)
    lags = np.arange(-last_tap, last_tap + 1)
    filters = np.pad(all_pass_taps(delays + drift * middle, last_tap), [(0, 0)] * delays.ndim + [(last_tap, last_tap)])
    moved = np.sinc(lags - drift * (times[:, None] - middle)) @ filters[..., last_tap + taps - lags[:, None]]
    return moved / np.maximum(np.linalg.norm(moved, axis=-1, keepdims=True), 1e-12)


def needed_last_tap(longest_delay: float, grid: Grid) -> int:
    """Return the last tap that a fractional delay reaches. A cut sinc takes all that there are."""
    if grid.interpolation == "cut-sinc":
        return grid.highest_tap
    return max(math.floor(longest_delay) - _EARLY_TAPS, 0) + LENGTH - 1


def _tails_outside(delays: Array, powers: Array, last_tap: int, grid: Grid) -> float:
    """Return the share of the paths' power that the pulse's tails carry outside the taps."""
    kept = np.square(grid.pulse.correlation(np.arange(last_tap + 1) - delays[:, None])).sum(axis=1)
    return float(powers @ (RootRaisedCosine(grid.rolloff).sampled_energy(delays) - kept) / powers.sum())


def cut_share(delays: Array, powers: Array, last_tap: int, grid: Grid) -> float:
    """Return the share of the paths' power that is lost with their tails outside taps 0 to `last_tap`."""
    if grid.is_all_pass or grid.pulse.tails or not powers.any():
        return 0.0
    return _tails_outside(delays, powers, last_tap, grid)


def warn_of_cut(
    share: float, last_tap: int, remedy: str = "add a few samples to every delay", more_taps: str = "lengthen the guard"
) -> None:
    if share > NOTICEABLE_CUT:
        cause = f"the sinc tails of fractional delays are cut outside taps 0 to {last_tap}"
        warn(f"{cause}, which loses {share:.0%} of the channel's energy; {remedy}, or {more_taps}")


def diversity_error_db(delays: Array, powers: Array, last_tap: int) -> float:
    """Estimate how far all-pass filters move the error rate's curve of fading paths, relative to exact delays.

    The energy in the band has the Laplace transform 1 / det(I + s R), where R holds the paths' correlations over the
    band: sinc(delay_i - delay_j) for exact delays, and the products of their filters here. The error is the change of
    s that makes up for the other R.
    """
    strongest = np.argsort(-powers, kind="stable")[:_STRONGEST_PATHS]
    if not (total := powers[strongest].sum()):
        return 0.0
    delays = delays[strongest]
    amplitudes = np.sqrt(powers[strongest] / total)
    filters = all_pass_taps(delays, last_tap)
    exact, simulated = (
        _FADE_DEPTHS * np.linalg.eigvalsh(each * np.outer(amplitudes, amplitudes))
        for each in (np.sinc(delays - delays[:, None]), filters @ filters.T)
    )
    nepers = (np.log1p(simulated) - np.log1p(exact)).sum(axis=1) / (exact / (1 + exact)).sum(axis=1)
    return 10 / math.log(10) * float(np.sqrt(np.mean(nepers**2)))


def whole_lead(delays: Array, powers: Array, last_tap: int, grid: Grid) -> int:
    """Return the whole samples to add to every delay so that the least of the pulse's tails lies outside the taps."""
    room = max(last_tap - math.ceil(delays.max()), 0)
    most = room if grid.interpolation == "cut-sinc" else min(room, _EARLY_TAPS)
    leads = np.unique(np.linspace(0, most, 64).astype(int))
    return int(min(leads, key=lambda lead: _tails_outside(delays + lead, powers, last_tap, grid)))


def best_lead(delays: Array, powers: Array, last_tap: int, grid: Grid) -> float:
    """Return the samples to add to every delay of a profile, which is only a choice of the receiver's timing.

    Near the `whole_lead`, it is a fraction at which all-pass filters keep the profile's diversity, and at which its
    strong paths lie near samples, as a pulse with a roll-off needs them to.
    """
    whole = whole_lead(delays, powers, last_tap, grid)
    if grid.interpolation == "cut-sinc":
        return whole
    leads = [lead for lead in whole + np.arange(-16, 9) / 16 if 0 <= lead <= last_tap - delays.max()]
    leads.sort(key=lambda lead: abs(lead - whole))  # The nearest wins a tie.

    def cost_db(lead: float) -> float:
        off_samples = np.average(np.sin(np.pi * (delays + lead)) ** 2, weights=powers)
        return round(diversity_error_db(delays + lead, powers, last_tap) + _HALF_SAMPLE_DB * off_samples, 3)

    return float(min(leads, key=cost_db, default=whole))


def centring_shifts(delays: Array, powers: Array, starts: Array, last_tap: int, grid: Grid) -> Array:
    """Return the whole samples that move each path's channel, rows `starts[i]` to `starts[i + 1]`, into the taps.

    The power in the tails moves towards the middle, as far as the filters need and all paths stay inside. Whole delays
    start at tap 0.
    """
    edges = np.unique(starts)
    first = edges[:-1]
    earliest = -np.floor(np.minimum.reduceat(delays, first))
    latest = last_tap - np.ceil(np.maximum.reduceat(delays, first))
    if grid.interpolation == "all-pass":
        latest = np.minimum(latest, earliest + _EARLY_TAPS)
    tails = powers * np.sin(np.pi * (delays % 1)) ** 2
    total = np.add.reduceat(tails, first)
    centred = np.rint(last_tap / 2 - np.add.reduceat(tails * delays, first) / np.where(total > 0, total, 1))
    shifts = np.where(total > 0, np.minimum(centred, latest), earliest)
    return np.repeat(np.maximum(shifts, earliest), np.diff(edges))
