"""The linear MMSE (LMMSE) filter with priors, for every waveform (Tuechler, Singer and Koetter, 2002).

With the channel G between time samples, the waveform's unitary map U, and prior means m of variance v:

    u = U^H (G^H G + (noise / v) I)^-1 G^H (r - G U m)
    mmse = (noise / v) diag of U^H (G^H G + (noise / v) I)^-1 U
    estimate = m + u / (1 - mmse),   variance = v mmse / (1 - mmse)

The estimate is unbiased, and extrinsic: a symbol's own prior has no part in it.
"""

import numpy as np

from otfs_jit import Array, to_host
from otfs_link.ops.arrays import ONE, combine, mean_over_blocks, mean_over_rows, per_frame
from otfs_link.ops.channel.response import Response
from otfs_link.ops.fft.columns import fft_columns
from otfs_link.ops.lmmse.band.solver import Filtered
from otfs_link.ops.lmmse.filters import filter_in_frequency, filter_in_time
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols

LEAST_GAIN = 1e-6
_LEAST_VARIANCE = 1e-3  # Below this share of the noise, the filter's gain drowns in rounding.
# The filter of the ICI, and the model of the exact filter's error, span so many subcarriers beyond a Doppler shift.
_FILTER_REACH = 2
_MODEL_REACH = 8
_NEWTON_STEPS = 6


def unbiased(layout: Layout, filtered: Array, mmse: Array, prior: Symbols | None = None) -> Symbols:
    """Remove the filter's bias, by the last line of the module's equations. This overwrites `filtered`."""
    mmse = mmse.clip(0, 1)
    scale = 1 / np.maximum(1 - mmse, LEAST_GAIN)
    if prior is None:
        return Symbols(layout, combine(filtered, scale, reuse=True), mmse * scale)
    return Symbols(layout, combine(filtered, scale, prior.packed, reuse=True), prior.packed_variances * mmse * scale)


def mmse_by_symbol(mmse: Array, layout: Layout) -> Array:
    """Average each subcarrier's MMSE over the subcarriers and blocks that each symbol occupies."""
    if layout.footprint.subcarrier is False:
        return layout.symbol_average(mean_over_rows(mmse))
    if (carriers := mmse.shape[2]) != layout.rows:
        mmse = mmse[:, :, np.rint(np.arange(layout.rows) * carriers / layout.rows).astype(int) % carriers]
    return layout.symbol_average(mmse)


def without_means(received: ReceivedFrames, prior: Symbols | None) -> tuple[Array, Symbols | None]:
    """Cancel the prior means and the pilots. Return r - G U m, and the prior with the pilots in it."""
    layout = received.layout
    response = received.response
    if prior is None and layout.on_grid is None:
        return received.blocks, None
    if prior is None:
        prior = Symbols(layout, layout.no_symbols(len(received)), ONE)
    prior = prior.with_pilots()
    least = np.minimum(_LEAST_VARIANCE * received.noise / np.maximum(response.energy, 1e-30), 1)
    variances = np.maximum(layout.shared_variance(prior.packed_variances), per_frame(least.astype(np.float32)))
    return response.residual(received.blocks, layout.to_blocks(prior.packed)), Symbols(layout, prior.packed, variances)


def _reach(layout: Layout, beyond_doppler: int) -> int:
    """Return how many subcarriers on each side a filter spans: the largest Doppler shift, and so many beyond it."""
    return min(beyond_doppler + round(layout.max_doppler_bins / layout.blocks), (layout.grid.delay_bins - 1) // 2)


def with_block_before(variances: Array, response: Response) -> Array:
    """Raise the interferers' variances for a short prefix, half of whose interference is the previous block's.

    Nothing is known of the block before the first, so its variance is 1.
    """
    if not response.isi_rows or variances.shape[-1] == 1:
        return variances
    before = np.roll(mean_over_rows(variances), 1, axis=-1)
    before[..., 0] = 1
    return np.maximum(variances, (variances + before) / 2)


def filter_subcarriers(
    blocks: Array, response: Response, noise: Array, variances: Array, reach: int, ici_share: float = 1.0
) -> Filtered:
    """Filter by LMMSE over each subcarrier and `reach` on either side. `ici_share` of the farther ICI is noise."""
    noise = per_frame(noise.astype(np.float32))
    interferer_variance = mean_over_rows(variances).mean(axis=1, keepdims=True) * np.float32(ici_share)
    if ici_share:
        interferer_variance = with_block_before(interferer_variance, response)
    weights = np.sqrt(noise / (noise + response.far_ici(reach) * interferer_variance))
    carriers = fft_columns(blocks, response.rows)
    return filter_in_frequency(carriers, response.band(reach), response, weights, noise / variances)


def subcarrier_lmmse(received: ReceivedFrames, prior: Symbols | None, reach: int) -> Symbols:
    """Filter symbols that are subcarriers, each of which has a prior variance of its own."""
    residual, prior = without_means(received, prior)
    variances = ONE if prior is None else prior.packed_variances
    filtered = filter_subcarriers(residual, received.response, received.noise, variances, reach)
    return unbiased(received.layout, *filtered, prior)


def far_interference(received: ReceivedFrames) -> Array:
    """Return each frame's power of the inter-carrier interference (ICI) that OFDM's banded filter leaves out."""
    ici = received.response.far_ici(_reach(received.layout, _FILTER_REACH))
    return to_host(mean_over_blocks(mean_over_rows(ici), received.layout.blocks).mean(axis=(1, 2, 3)))


def _matched_to_mean(mmse: Array, means: Array) -> Array:
    """Return the subcarriers' MMSE at the noise level that gives each block these `means`, by Newton's method."""
    shares = np.clip(mmse, 1e-30, 1 - 1e-6).astype(float)
    odds = shares / (1 - shares)
    for _ in range(_NEWTON_STEPS):
        shares = odds / (1 + odds)
        mean = shares.mean(axis=2, keepdims=True)
        slope = 1 - np.square(shares).mean(axis=2, keepdims=True) / mean
        odds *= np.clip(np.maximum(means, 1e-30) / mean, 1e-3, 1e3) ** (1 / np.maximum(slope, 0.5))
    return (odds / (1 + odds)).astype(np.float32)


def lmmse(received: ReceivedFrames, prior: Symbols | None = None, *, exact: bool = False) -> Symbols:
    """Return the extrinsic LMMSE estimates of the symbols, with their variances.

    Unless `exact`, OFDM is filtered over a band of subcarriers, and filters that span blocks are shorter.
    """
    layout = received.layout
    response = received.response
    if layout.on_subcarriers and not exact:
        return subcarrier_lmmse(received, prior, _reach(layout, _FILTER_REACH))
    residual, prior = without_means(received, prior)
    if prior is not None and layout.on_subcarriers:
        prior = Symbols(layout, prior.packed, mean_over_rows(prior.packed_variances))
    loading = per_frame(received.noise) / (ONE if prior is None else prior.packed_variances)
    averaged = layout.footprint.block is False
    samples, mmse = filter_in_time(residual, response, layout.rows, loading, received.noise, exact, averaged)
    mmse = layout.symbol_average(mmse)
    if layout.footprint.subcarrier is False:
        return unbiased(layout, layout.from_blocks(samples), mmse, prior)
    band = response.band(_reach(layout, _MODEL_REACH))
    by_carrier = filter_in_frequency(fft_columns(residual, response.rows), band, response, ONE, loading).mmse
    if response.isi_rows:
        by_carrier = _matched_to_mean(by_carrier, mean_over_rows(mmse))
    return unbiased(layout, layout.from_blocks(samples), mmse_by_symbol(by_carrier, layout), prior)
