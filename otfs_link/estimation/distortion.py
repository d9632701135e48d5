"""What real radios add to a receiver's model: r = G (x + d) + noise.

The distortion d of an amplifier passes the channel with the symbols x, so it does not fall behind them in a fade as
white noise does. Nor does phase noise, as far as it stays the same over the channel's delay spread.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from otfs_jit import Array
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.channel.propagation.response import Response
from otfs_link.dsp.planes import rotate, to_planes
from otfs_link.estimation.csi import Modelled, perfect_csi
from otfs_link.radio.batch import RadioBatch
from otfs_link.radio.pair import Radios
from otfs_link.radio.phase_noise import covariances
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.signal import Signal


def scattered_phase_noise(radios: Radios, response: Response) -> Array:
    """(frames,): the variance of one end's phase between the taps, sum of p_l p_k (R(0) - R(l - k)). It is white."""
    if not radios.oscillators:
        return np.zeros(response.frames)
    grid = response.geometry.grid
    covariance = covariances(radios.oscillators[-1], grid.delay_bins, grid.sample_rate_hz)
    changes = covariance[0] - covariance[np.abs(response.delays[:, None] - response.delays)]
    shares = response.tap_energies / np.maximum(response.energy, 1e-30)[:, None]
    return (shares[:, None] @ changes @ shares[..., None]).ravel()


def block_gains(radios: Radios, draws: RadioBatch, layout: Layout) -> Array:
    """(frames, N): the amplifier's mean gain times each block's mean e^(j phi)."""
    return draws.block_means(layout.geometry) * radios.amplifier.gain


def perfect_csi_with(
    radios: Radios, draws: RadioBatch, received: Signal, noise: Array, channels: ChannelBatch, shifts: Array
) -> Iterator[tuple[slice, Modelled]]:
    """It knows what is linear, and takes that out of the signal. The rest it counts as noise."""
    layout = received.layout
    gains = block_gains(radios, draws, layout)
    sizes = np.abs(gains).mean(axis=1)
    undoing = to_planes((np.exp(-1j * np.angle(gains)) / sizes[:, None])[:, None], layout.width)
    of_phase = np.maximum(np.abs(draws.block_means(layout.geometry)).mean(axis=1) ** -2 - 1, 0)
    distortion = of_phase + (1 + of_phase) * radios.amplifier.distortion
    signal = Signal(layout, rotate(received.blocks, undoing), received.scale)
    for frames, (planes, csi) in perfect_csi(signal, noise / sizes**2, channels, shifts):
        response = csi.spectra.response
        white = np.minimum(scattered_phase_noise(radios, response), of_phase[frames])
        yield (
            frames,
            (planes, replace(csi, noise=csi.noise + white * response.energy, distortion=distortion[frames] - white)),
        )
