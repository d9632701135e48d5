"""What real radios add to a receiver's model, r = G (x + d) + noise, and perfect CSI behind them.

The distortion d of an amplifier passes the channel with the symbols x, so it does not fall behind them in a fade as
white noise does. Nor does phase noise, as far as it stays the same over the channel's delay spread.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import multiply, pack
from otfs_link.ops.channel.response import Response
from otfs_link.ops.phasors import rotate
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.true_shift import Shifts
from otfs_link.phy.estimation.csi import Csi, Modelled, perfect_csi
from otfs_link.phy.estimation.data_aided import extrinsic_means
from otfs_link.phy.estimation.phase_tracker import symbols_score, tracker_for
from otfs_link.phy.radio.draws import RadioDraws
from otfs_link.phy.radio.pair import Radios
from otfs_link.phy.radio.phase_noise import covariances
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.signal import Signal
from otfs_link.phy.waveform.symbols import Symbols


def scattered_phase_noise(radios: Radios, response: Response) -> Array:
    """Each frame's variance of one end's phase between the taps, sum of p_l p_k (R(0) - R(l - k)). It is white."""
    if not radios.oscillators:
        return np.zeros(response.frames)
    grid = response.geometry.grid
    covariance = covariances(radios.oscillators[-1], grid.delay_bins, grid.sample_rate_hz)
    changes = covariance[0] - covariance[np.abs(response.delays[:, None] - response.delays)]
    shares = response.tap_energies / np.maximum(response.energy, 1e-30)[:, None]
    return (shares[:, None] @ changes @ shares[..., None]).ravel()


def block_gains(radios: Radios, draws: RadioDraws, layout: Layout) -> Array:
    """The amplifier's mean gain times each block's mean e^(j phi), (F, N)."""
    return draws.block_means(layout.geometry) * radios.amplifier.gain


class _PhaseWithinBlocks(NamedTuple):
    """Perfect CSI knows each block's mean phase. It tracks the rest from soft symbols, as an estimator does."""

    radios: Radios
    blocks: Array
    """The received blocks, without their mean phases."""
    csi: Csi
    phases: Array
    """The last estimate, (F, M or 1, N). Its mean in each block is the true one."""

    def refined(self, frames: Array, posterior: Symbols, observed: Symbols) -> Modelled:
        kept = np.searchsorted(self.csi.indices, frames)
        blocks, csi, last = self.blocks[kept], self.csi[kept], self.phases[kept]
        assert csi.distortion is not None
        score = symbols_score(extrinsic_means(posterior, observed), observed, csi.response)
        track = tracker_for(self.radios.oscillators, observed.layout, True).step(score, last)
        within = track.phases - track.phases.mean(axis=1, keepdims=True)
        distortion = np.minimum(csi.distortion, self.radios.amplifier.distortion + track.variances)
        later = _PhaseWithinBlocks(self.radios, blocks, csi, within + last.mean(axis=1, keepdims=True))
        return rotate(blocks, -within), replace(csi, distortion=distortion, refinable=later)


def perfect_csi_with(
    radios: Radios, draws: RadioDraws, received: Signal, noise: Array, channels: ChannelBatch, shifts: Shifts,
    tracks_phase: bool,
) -> Iterator[tuple[slice, Modelled]]:  # fmt: skip
    """Perfect CSI takes what the radios do linearly out of the signal, and counts the rest as noise."""
    layout = received.layout
    gains = block_gains(radios, draws, layout)
    sizes = np.abs(gains).mean(axis=1)
    undoing = pack((np.exp(-1j * np.angle(gains)) / sizes[:, None])[:, None])
    of_phase = np.maximum(np.abs(draws.block_means(layout.geometry)).mean(axis=1) ** -2 - 1, 0)
    distortion = of_phase + (1 + of_phase) * radios.amplifier.distortion
    signal = Signal(layout, multiply(received.blocks, undoing), received.scale)
    for frames, (blocks, csi) in perfect_csi(signal, noise / sizes**2, channels, shifts):
        response = csi.response
        white = np.minimum(scattered_phase_noise(radios, response), of_phase[frames])
        added_noise = (white + radios.interference) * response.energy
        csi = replace(csi, noise=csi.noise + added_noise, distortion=distortion[frames] - white)
        if tracks_phase and radios.oscillators:
            phases = np.unwrap(np.angle(gains[frames]))[:, None]
            phases -= phases.mean(axis=2, keepdims=True)
            csi = replace(csi, refinable=_PhaseWithinBlocks(radios, blocks, csi, phases))
        yield frames, (blocks, csi)
