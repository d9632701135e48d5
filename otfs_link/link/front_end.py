"""What a receiver is given: the received blocks, and the channel as it knows it."""

from dataclasses import dataclass

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.model import Draw
from otfs_link.channel.paths import Paths
from otfs_link.channel.response import Response
from otfs_link.channel.terms import Terms, channel_terms
from otfs_link.detect.estimation import estimate_channel
from otfs_link.waveform.layout import Layout, OtfsLayout
from otfs_link.waveform.qam import Qam


@dataclass(frozen=True, eq=False)
class Seen:
    """`received` and `noise` are in units of `scale`, and `channel` is not."""

    received: Array
    response: Response
    noise: float
    layout: Layout
    qam: Qam
    channel: Draw
    scale: float


def with_estimated_channel(
    received: Array, noise: float, layout: Layout, qam: Qam, max_doppler_bins: float, scale: float
) -> Seen:
    paths, error = estimate_channel(received, layout, noise, max_doppler_bins)
    response = Response(channel_terms(paths, layout.grid, layout.timing, layout.pilot_taps - 1), scale=1.0)
    if isinstance(layout, OtfsLayout):
        received = received.copy()
        received[layout.pilot_row :] = 0  # these rows hold the pilot's echoes and no data
    in_true_units = Paths(paths.gains * scale, paths.delays, paths.dopplers)
    return Seen(received, response, response.usable_noise(noise + error), layout, qam, in_true_units, scale)


def _inner_product(x: Terms, y: Terms) -> float:
    same_tap = x.delays[:, None] == y.delays
    return float(np.sum((x.a @ y.a.conj().T) * (x.b @ y.b.conj().T), where=same_tap).real)


def estimate_energies(estimate: Response, truth: Response) -> tuple[float, float]:
    """The energies per sample of the estimate's error and of the channel, in units of the channel's scale."""
    x, y, samples = estimate.terms, truth.terms, truth.rows * truth.blocks
    energy = _inner_product(y, y)
    return max(_inner_product(x, x) - 2 * _inner_product(x, y) + energy, 0.0) / samples, energy / samples
