"""The single-tap MMSE equaliser: each block's channel is taken as static and cyclic, and so diagonal in frequency."""

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import ONE, per_frame
from otfs_link.ops.channel.response import Response
from otfs_link.ops.fft.columns import fft_columns
from otfs_link.ops.lmmse.filters import filter_in_frequency
from otfs_link.ops.single_tap import StaticChannel, equalise_blocks
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.lmmse import LEAST_GAIN, filter_subcarriers, mmse_by_symbol, unbiased, without_means
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols


def _ibi_power(response: Response) -> Array:
    """Return each frame's inter-block interference per sample, from a guard that is no true cyclic prefix."""
    if (factors := response.geometry.factors) is None:
        return np.zeros(response.frames)
    is_prefix = response.geometry.preceded_by == "itself"
    wrong = np.abs(factors[::-1, 0] - 1) ** 2 if is_prefix else np.full(len(factors), 2.0)
    if response.geometry.is_guarded:  # zero rows are as good as a prefix, and the spectra count what lies beyond
        wrong *= is_prefix & (np.arange(wrong.size) < response.geometry.grid.guard)
    return (response.tap_energies * np.append(0, np.cumsum(wrong))[response.delays]).sum(axis=1) / response.rows


def _symbols(carriers: Array, layout: Layout) -> Array:
    if layout.on_subcarriers:
        return carriers
    return layout.from_blocks(fft_columns(carriers, layout.grid.delay_bins, inverse=True)[:, :, : layout.rows].copy())


def single_tap(received: ReceivedFrames, *, calibrated: bool = True) -> Symbols:
    """Equalise by W = H* / (|H|^2 + noise + ICI) with each block's mean channel H, or by its MIMO matrix form.

    Unless `calibrated`, the variances take the inter-carrier interference (ICI) as white.
    """
    layout = received.layout
    response = received.response
    noise = (received.noise + _ibi_power(response)).astype(np.float32)
    blocks, prior = without_means(received, None)
    filled = layout.rows / response.rows
    ici_share = 4 * ((filled - 0.5) ** 3 + 0.125) / filled  # ICI grows with the square of the time from the middle.
    if response.receive * layout.layers > 1 or layout.footprint.subcarrier is not False:
        variances = ONE if prior is None else prior.packed_variances
        filtered, mmse = filter_subcarriers(blocks, response, noise, variances, 0, ici_share)
        return unbiased(layout, _symbols(filtered, layout), mmse_by_symbol(mmse, layout), prior)
    lags = response.lags[:, :, : None if calibrated else 0]
    channel = StaticChannel(response.mean_taps[:, 0, 0], lags, response.block_ici + per_frame(noise), noise, ici_share)
    samples, mmse, errors = equalise_blocks(blocks, channel, response.rows, layout.rows)
    mmse = layout.symbol_average(mmse)
    estimates = unbiased(layout, layout.from_blocks(samples), mmse)
    if not calibrated:
        return estimates
    gain = np.maximum(1 - mmse, LEAST_GAIN)
    variances = (layout.symbol_average(errors) - mmse**2) / gain**2
    # Where next to nothing arrives, that difference is rounding.
    return Symbols(layout, estimates.packed, np.where(gain < 1e-3, estimates.packed_variances, variances))


def papers_single_tap(received: ReceivedFrames) -> Array:
    """Equalise by X_tf = conj(H_tf) Y_tf / (|H_tf|^2 + noise): Thaj and Viterbo, section IV-B, (62) to (65).

    H_tf is the channel at the start of each block. Its change within the block is ignored, and the bias stays.
    """
    layout = received.layout
    response = received.response
    taps = response.first_taps
    noise = per_frame(received.noise.astype(np.float32))
    if response.receive * response.transmit > 1:
        spectrum = fft_columns(taps, response.rows, unitary=False)
        filtered = filter_in_frequency(fft_columns(received.blocks, response.rows), spectrum, response, ONE, noise)
        return _symbols(filtered.values, layout)
    channel = StaticChannel(taps[:, 0, 0], taps[:, 0, 0, :, :0], noise, noise.ravel(), 0.0)
    return layout.from_blocks(equalise_blocks(received.blocks, channel, response.rows, layout.rows)[0])
