"""The Dopplers that a receiver's pilots resolve, and the part of them that it takes out as a common shift."""

from collections.abc import Iterable

import numpy as np

from otfs_link.errors import StudyError, warn
from otfs_link.link.offsets import offset_doppler_bins
from otfs_link.ops.grid import Grid
from otfs_link.phy.chain import Chain
from otfs_link.phy.channel.spread import Dopplers
from otfs_link.phy.estimation.common_shift import CommonShift
from otfs_link.phy.estimation.estimators import PilotEstimator
from otfs_link.phy.radio.phase_noise import PhaseNoise
from otfs_link.phy.sync.likelihood import MOST_CYCLES
from otfs_link.phy.sync.synchroniser import ERROR_CYCLES
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.preamble import Preamble

_SHIFT_ERROR_BINS = 0.1
_NULL_BINS = 0.7  # When the channel fades through a null, the estimated shift can be off by this much.
_MOST_SHIFT_SUBCARRIERS = 8
_TRACKED_VARIANCE = 0.1  # Within so many rad^2, a tracker's steps are about linear.


def resolved_doppler_bins(layout: Layout) -> float:
    assert layout.pilots is not None
    return layout.grid.samples / (2 * layout.geometry.period * layout.pilots.spacing)


def _has_dmrs(layout: Layout) -> bool:
    return layout.pilots is not None and layout.pilots.pattern == "dmrs"


def _most_shift_bins(layout: Layout, width: float) -> float:
    """Only OFDM's pilots show a turn within a block, and so tell a shift from its aliases."""
    if layout.pilots and layout.pilots.pattern in ("comb", "dmrs"):
        return _MOST_SHIFT_SUBCARRIERS * layout.blocks
    return resolved_doppler_bins(layout) - width


def common_shift(dopplers: Dopplers, highest: float, layout: Layout) -> CommonShift | None:
    """The search for it, where that narrows the band from the `highest` Doppler. A path may be taken for the middle."""
    resolved = resolved_doppler_bins(layout)
    shift, width, origin = dopplers
    if width > resolved:
        may_be_one_path = origin == "unknown" and _has_dmrs(layout) and highest <= _most_shift_bins(layout, 0)
        return CommonShift(layout, highest, 0, resolved, resolved) if may_be_one_path else None
    band = min(2 * width + _SHIFT_ERROR_BINS, resolved)
    if band >= highest or shift > _most_shift_bins(layout, width) or (origin == "paths" and highest <= resolved):
        return None
    return CommonShift(layout, shift, width, band, min(max(band, width and width + _NULL_BINS), resolved))


def preamble_error_bins(preamble: Preamble, grid: Grid) -> float:
    return ERROR_CYCLES * grid.samples / preamble.length


def pilots_bins_with(preamble: Preamble, width: float, grid: Grid) -> float:
    """The Dopplers that pilots allow for behind a preamble. The offset has no part in it, so a scan may choose any."""
    return max(width, min(2 * width + preamble_error_bins(preamble, grid), grid.doppler_bins / 2))


def left_by(preamble: Preamble, dopplers: Dopplers, layout: Layout) -> Dopplers:
    """The preamble's estimate of the CFO has an error, and may be that of a single path."""
    shift, width, _ = dopplers
    left = width + preamble_error_bins(preamble, layout.grid)
    if layout.pilots:
        left = min(left, max(_most_shift_bins(layout, width), 0))
    return Dopplers(min(left, 2 * shift), width, "stated")


def warn_of_long_preamble(preamble: Preamble, width: float, grid: Grid) -> None:
    if (cycles := width * preamble.length / grid.samples) > MOST_CYCLES:
        warn(
            f"the Doppler spread turns the paths by {cycles:.2g} cycles within the preamble's {preamble.length} "
            "samples, so some frames may be missed or mistimed at any SNR; lower receiver.preamble_samples"
        )


def check_doppler(chains: Iterable[Chain]) -> None:
    """Name the tightest limit that the channel passes. DMRS may be tried beyond its limit, which it then shows."""
    passed = [
        (_has_dmrs(chain.layout), limit, chain)
        for chain in chains
        if isinstance(chain.estimator, PilotEstimator)
        and chain.spread.max_doppler_bins > (limit := resolved_doppler_bins(chain.layout)) + 1e-9
        and (chain.estimator.shift is None or chain.dopplers.width > limit)
    ]
    for is_dmrs, limit, chain in sorted(passed, key=lambda each: each[:2]):
        grid = chain.layout.grid
        hertz = grid.doppler_bin_hz
        doppler = chain.spread.max_doppler_bins
        problem = (
            f"the pilots of {chain.receiver.name!r} resolve Dopplers up to {limit:.4g} bins ({limit * hertz:.4g} Hz), "
            f"not {doppler:.4g} ({doppler * hertz:.4g} Hz)"
        )
        radio = chain.radios.offsets
        remedy = 'lower it, or use sync = "preamble" or csi = "perfect"'
        if chain.dopplers.width <= limit and radio.highest_offset_hz:
            raise StudyError(f"{problem}, with this offset; {remedy}", radio.given_key("frequency_offset_hz"))
        if chain.dopplers.width <= limit and chain.dopplers.origin == "stated":
            raise StudyError(f"{problem}, with its common shift; {remedy}", "channel")
        if radio.clock_offset_ppm and doppler - offset_doppler_bins(radio, grid) <= limit:
            raise StudyError(f'{problem}, with this offset; lower it, or use csi = "perfect"', "radio.clock_offset_ppm")
        if not is_dmrs:
            raise StudyError(problem, "channel")
        warn(f"{problem}; add dmrs_symbols")


def wander_bins(oscillators: tuple[PhaseNoise, ...], grid: Grid) -> float:
    """The Doppler up to which the channel's estimator follows the phase, so that the tracker gets only small turns."""
    offsets = np.geomspace(grid.sample_rate_hz / 2, grid.doppler_bin_hz / 100, 200)
    spectrum = sum(10 ** (each.level_dbc(offsets) / 10) for each in oscillators)
    beyond = 2 * np.cumsum(spectrum * -np.gradient(offsets))
    return float(offsets[beyond > _TRACKED_VARIANCE].max(initial=0)) / grid.doppler_bin_hz
