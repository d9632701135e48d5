"""OFDM's single-tap equaliser, with an error variance for each subcarrier. Symbols are (frames, layers, M, N)."""

import numpy as np

from otfs_link.ops.arrays import ONE, combine
from otfs_link.ops.demapper import Soft
from otfs_link.ops.single_tap import LEAST_POWER, equalise_subcarriers
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.lmmse import filter_subcarriers, subcarrier_lmmse, unbiased, with_block_before
from otfs_link.phy.waveform.symbols import Symbols


def equalise(received: ReceivedFrames, *, counts_interference: bool = True) -> Symbols:
    """Equalise each subcarrier by one tap, or separate several layers by LMMSE on each subcarrier."""
    given = received.blocks, received.response, received.noise.astype(np.float32)
    if received.layout.layers == 1:
        return Symbols(received.layout, *equalise_subcarriers(*given, float(counts_interference)))
    return unbiased(received.layout, *filter_subcarriers(*given, ONE, 0, float(counts_interference)))


def cancel_interference(received: ReceivedFrames, prior: Symbols) -> Symbols:
    """Equalise again, after cancelling the ICI and the inter-layer interference of the `prior` means."""
    layout = received.layout
    response = received.response
    if layout.layers > 1:
        return subcarrier_lmmse(received, prior, 0)
    prior = prior.with_pilots()
    residual = response.residual(received.blocks, layout.to_blocks(prior.packed))
    known = Soft(prior.packed, with_block_before(prior.packed_variances, response))
    return Symbols(layout, *equalise_subcarriers(residual, response, received.noise.astype(np.float32), 1.0, known))


def flatten(estimates: Symbols) -> Symbols:
    """Return the MMSE-equalised frame with one gain and one variance for all the symbols of a layer."""
    layout = estimates.layout
    variances = estimates.packed_variances
    gains = 1 / (1 + variances)
    gain = np.maximum(layout.data_mean(gains), LEAST_POWER)
    return Symbols(layout, combine(estimates.packed, gains / gain), layout.data_mean(variances * gains) / gain)
