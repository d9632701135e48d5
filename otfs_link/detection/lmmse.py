"""One filter for all waveforms: cancel the prior means, filter by LMMSE, undo the waveform's map, remove the bias."""

import numpy as np

from otfs_jit.memory import Array, zeros
from otfs_link.detection.band.solver import Filtered, in_frequency, in_time
from otfs_link.detection.frames import Seen
from otfs_link.dsp.column_fft import fft_columns
from otfs_link.dsp.planes import combine, mean_over_rows, per_frame
from otfs_link.modulation.demapper import Soft
from otfs_link.waveform.layout import Layout

LEAST_GAIN = 1e-6
_LEAST_VARIANCE = 1e-3  # of the noise: below it, the filter's gain drowns in rounding
# Subcarriers on each side of a Doppler shift, in a filter of the ICI, and in a model of the exact filter's error.
_FILTER_REACH, _MODEL_REACH = 2, 8
_ONE = np.ones((1, 1, 1, 1), np.float32)


def unbiased(values: Array, missed: Array, prior: Soft | None = None) -> Soft:
    """Extrinsic estimates of unit gain and their error variances, from symbols that lack the share `missed`."""
    missed = np.clip(missed, 0, 1)
    scale = 1 / np.maximum(1 - missed, LEAST_GAIN)
    if prior is None:
        return Soft(combine(values, scale), missed * scale)
    return Soft(combine(values, scale, prior.values), prior.variances * missed * scale)


def missed_by_symbol(missed: Array, layout: Layout) -> Array:
    """From the share that each subcarrier misses."""
    if layout.footprint.subcarrier is False:
        return layout.symbol_average(mean_over_rows(missed))
    if (carriers := missed.shape[2]) != layout.rows:
        missed = missed[:, :, np.rint(np.arange(layout.rows) * carriers / layout.rows).astype(int) % carriers]
    return layout.symbol_average(missed)


def without_means(seen: Seen, prior: Soft | None) -> tuple[Array, Soft | None]:
    """What the prior's means leave of the received signal, and the prior as the filter takes it: with the pilots."""
    layout, response = seen.layout, seen.response
    if prior is None and layout.on_grid is None:
        return seen.received, None
    if prior is None:
        prior = Soft(zeros((response.frames, layout.transmit, layout.rows, 2, layout.width)), _ONE)
    means, variances = layout.knowing_pilots(prior)
    least = np.minimum(_LEAST_VARIANCE * seen.noise / np.maximum(response.energy, 1e-30), 1)
    variances = np.maximum(layout.shared_variance(variances), per_frame(least.astype(np.float32)))
    return response.residual(seen.received, layout.to_blocks(means)), Soft(means, variances)


def _reach(layout: Layout, beyond_doppler: int) -> int:
    return min(beyond_doppler + round(layout.max_doppler_bins / layout.blocks), (layout.grid.delay_bins - 1) // 2)


def filter_subcarriers(seen: Seen, carriers: Array, variances: Array, reach: int, leak_share: float = 1.0) -> Filtered:
    """LMMSE over each subcarrier and `reach` on either side. That share of the leak from farther ones is noise."""
    noise = per_frame(seen.noise.astype(np.float32))
    spread = mean_over_rows(variances).mean(axis=1, keepdims=True) * np.float32(leak_share)
    weights = np.sqrt(noise / (noise + seen.spectra.leak_beyond(reach) * spread))
    return in_frequency(carriers, seen.spectra.band(reach), seen.response, weights, noise / variances)


def subcarrier_lmmse(seen: Seen, prior: Soft | None, reach: int) -> Soft:
    """For symbols that are subcarriers, each with a prior variance of its own."""
    left, prior = without_means(seen, prior)
    carriers = fft_columns(left, seen.response.rows)
    return unbiased(*filter_subcarriers(seen, carriers, _ONE if prior is None else prior.variances, reach), prior)


def far_interference(seen: Seen) -> Array:
    """(frames,): the ICI power on a subcarrier that OFDM's filter over a band leaves out, without priors."""
    leak = seen.spectra.leak_beyond(_reach(seen.layout, _FILTER_REACH))
    return mean_over_rows(leak)[..., : seen.layout.blocks].mean(axis=(1, 2, 3))


def lmmse(seen: Seen, prior: Soft | None = None, *, exact: bool = False) -> Soft:
    """Unless `exact`, OFDM is filtered over a band of subcarriers, and filters that span blocks are shorter."""
    layout, response = seen.layout, seen.response
    if layout.on_subcarriers and not exact:
        return subcarrier_lmmse(seen, prior, _reach(layout, _FILTER_REACH))
    left, prior = without_means(seen, prior)
    if prior is not None and layout.on_subcarriers:
        prior = Soft(prior.values, mean_over_rows(prior.variances))
    loading = per_frame(seen.noise) / (_ONE if prior is None else prior.variances)
    samples, missed = in_time(
        left, response, layout.rows, loading, exact=exact, averaged=layout.footprint.block is False
    )
    if layout.footprint.subcarrier is False:
        return unbiased(layout.from_blocks(samples), layout.symbol_average(missed), prior)
    carriers, band = fft_columns(left[:, :, : response.rows].copy(), response.rows), _reach(layout, _MODEL_REACH)
    missed = in_frequency(carriers, seen.spectra.band(band), response, None, loading).missed
    return unbiased(layout.from_blocks(samples), missed_by_symbol(missed, layout), prior)
