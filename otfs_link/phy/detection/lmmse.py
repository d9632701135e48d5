"""The linear MMSE (LMMSE) filter with priors, for every waveform (Tuechler, Singer and Koetter, 2002).

With the channel G between time samples, the waveform's unitary map U, and prior means m of variance v:

    u = U^H (G^H G + (noise / v) I)^-1 G^H (r - G U m)
    mmse = (noise / v) diag of U^H (G^H G + (noise / v) I)^-1 U
    estimate = m + u / (1 - mmse),   variance = v mmse / (1 - mmse)

The estimate is unbiased, and extrinsic: a symbol's own prior has no part in it.
"""

import numpy as np

from otfs_jit import Array, zeros
from otfs_link.ops.column_fft import fft_columns
from otfs_link.ops.planes import ONE, combine, mean_over_rows, per_frame
from otfs_link.phy.channel.propagation.response import Response
from otfs_link.phy.detection.band import solver as banded
from otfs_link.phy.detection.band.solver import Filtered, in_frequency
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.iterative import solver as iterative
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols

LEAST_GAIN = 1e-6
_LEAST_VARIANCE = 1e-3  # of the noise: below it, the filter's gain drowns in rounding
# Subcarriers on each side of a Doppler shift, in a filter of the ICI, and in a model of the exact filter's error.
_FILTER_REACH = 2
_MODEL_REACH = 8
_NEWTON_STEPS = 6


def unbiased(layout: Layout, filtered: Array, mmse: Array, prior: Symbols | None = None) -> Symbols:
    """Remove the filter's bias, by the last line of the module's equations. This overwrites `filtered`."""
    mmse = np.clip(mmse, 0, 1)
    scale = 1 / np.maximum(1 - mmse, LEAST_GAIN)
    if prior is None:
        return Symbols(layout, combine(filtered, scale, reuse=True), mmse * scale)
    return Symbols(layout, combine(filtered, scale, prior.planes, reuse=True), prior.variance_planes * mmse * scale)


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
        return received.planes, None
    if prior is None:
        prior = Symbols(layout, zeros((len(received), layout.transmit, layout.rows, 2, layout.width)), ONE)
    prior = prior.with_pilots()
    least = np.minimum(_LEAST_VARIANCE * received.noise / np.maximum(response.energy, 1e-30), 1)
    variances = np.maximum(layout.shared_variance(prior.variance_planes), per_frame(least.astype(np.float32)))
    return response.residual(received.planes, layout.to_blocks(prior.planes)), Symbols(layout, prior.planes, variances)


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
    received: ReceivedFrames, carriers: Array, variances: Array, reach: int, ici_share: float = 1.0
) -> Filtered:
    """Filter by LMMSE over each subcarrier and `reach` on either side. `ici_share` of the farther ICI is noise."""
    noise = per_frame(received.noise.astype(np.float32))
    interferer_variance = mean_over_rows(variances).mean(axis=1, keepdims=True) * np.float32(ici_share)
    if ici_share:
        interferer_variance = with_block_before(interferer_variance, received.response)
    weights = np.sqrt(noise / (noise + received.spectra.leak_beyond(reach) * interferer_variance))
    return in_frequency(carriers, received.spectra.band(reach), received.response, weights, noise / variances)


def subcarrier_lmmse(received: ReceivedFrames, prior: Symbols | None, reach: int) -> Symbols:
    """Filter symbols that are subcarriers, each of which has a prior variance of its own."""
    residual, prior = without_means(received, prior)
    carriers = fft_columns(residual, received.response.rows)
    variances = ONE if prior is None else prior.variance_planes
    return unbiased(received.layout, *filter_subcarriers(received, carriers, variances, reach), prior)


def far_interference(received: ReceivedFrames) -> Array:
    """Return each frame's power of the inter-carrier interference (ICI) that OFDM's banded filter leaves out."""
    ici = received.spectra.leak_beyond(_reach(received.layout, _FILTER_REACH))
    return mean_over_rows(ici)[..., : received.layout.blocks].mean(axis=(1, 2, 3))


def _in_time(received: ReceivedFrames, residual: Array, loading: Array, exact: bool) -> Filtered:
    """Filter by conjugate gradients where they apply, and else by the banded solver. The MMSE is each symbol's."""
    layout = received.layout
    options = {"exact": exact, "averaged": layout.footprint.block is False}

    def by_band(frames: Array | slice) -> Filtered:
        response = received.response[frames] if isinstance(frames, np.ndarray) else received.response
        samples, mmse = banded.in_time(
            residual[frames], response, layout.rows, loading[frames], received.noise[frames], **options
        )
        return Filtered(samples, layout.symbol_average(mmse))

    if (found := iterative.in_time(residual, received.spectra, layout.rows, loading, **options)) is None:
        return by_band(slice(None))
    is_solved, (samples, mmse) = found
    mmse = layout.symbol_average(mmse)
    if not is_solved.all():
        samples[~is_solved], mmse[~is_solved] = by_band(~is_solved)
    return Filtered(samples, mmse)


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
        prior = Symbols(layout, prior.planes, mean_over_rows(prior.variance_planes))
    loading = per_frame(received.noise) / (ONE if prior is None else prior.variance_planes)
    samples, mmse = _in_time(received, residual, loading, exact)
    if layout.footprint.subcarrier is False:
        return unbiased(layout, layout.from_blocks(samples), mmse, prior)
    carriers = fft_columns(residual[:, :, : response.rows].copy(), response.rows)
    band = _reach(layout, _MODEL_REACH)
    by_carrier = in_frequency(carriers, received.spectra.band(band), response, None, loading).mmse
    if response.isi_rows:
        by_carrier = _matched_to_mean(by_carrier, mean_over_rows(mmse))
    return unbiased(layout, layout.from_blocks(samples), mmse_by_symbol(by_carrier, layout), prior)
