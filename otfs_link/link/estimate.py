"""The channel estimator on a frame of the user's."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import running_on
from otfs_link.base.checks import as_array
from otfs_link.link.assembly import check_estimator
from otfs_link.link.link import Link
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.estimation.estimator import estimator_for
from otfs_link.phy.estimation.estimators import PilotEstimator
from otfs_link.phy.waveform.signal import Signal


class ChannelEstimate(NamedTuple):
    """`error_variance` is the power that the error of `channel` is expected to add to each received sample."""

    channel: Paths
    noise_variance: float
    error_variance: float


@running_on(None)
def estimate_channel(received: ArrayLike, link: Link) -> ChannelEstimate:
    """The channel and the noise level from one frame's pilots: the estimate of `csi = "basis-expansion"`.

    `received` is (`link.samples`,), or (M N,) without prefixes as in a replay; several antennas add an axis in front.

    >>> from otfs_link import Spread, propagate
    >>> frame = {"delay_bins": 64, "doppler_bins": 8, "guard": 7, "qam": 4}
    >>> link = Link(frame, receiver={"kind": "lmmse", "csi": "data-aided"}, spread=Spread(3, 1.0))
    >>> sent = link.transmit(np.zeros(link.information_bits))
    >>> received = propagate(sent, Paths([0.5], [2], [0.3]), link.grid)
    >>> channel = estimate_channel(received, link).channel
    >>> np.allclose(propagate(sent, channel, link.grid), received, atol=0.01)
    True
    """
    if not isinstance(link, Link):
        raise TypeError(f"link must be the Link that made the frame, not {type(link).__name__}")
    chain = link._chain
    if (layout := chain.layout).pilots is None:
        raise ValueError('link sends no pilots; give its receiver csi = "data-aided" or "estimated"')
    spread = chain.estimator.modelled_spread if isinstance(chain.estimator, PilotEstimator) else chain.spread
    check_estimator(layout, spread)
    shape = (link.antennas.receive,) * (link.antennas.receive > 1) + (layout.guard.samples,)
    given = as_array("received", received).shape
    if given not in (shape, (*shape[:-1], link.grid.samples)):
        frame = "one frame without its preamble" if chain.sync else "one frame"
        raise ValueError(f"received must be {frame}, of shape {shape}, not {given}")
    samples = layout.guard.given_signal("received", received, link.antennas.receive, link.grid.samples)
    signal = Signal.of_samples(layout, samples.reshape(1, -1, shape[-1]))
    cfos = shift.cfos(signal.blocks) if (shift := chain.estimator.shift) else np.zeros(1)
    estimator = estimator_for(layout, spread.max_doppler_bins)
    found = estimator.from_pilots(signal.shifted(-cfos).blocks, signal.scale)
    noise, error = (float(each[0] * signal.scale[0] ** 2) for each in (found.noise, found.error))
    paths = estimator.paths(found, 0)
    gains = (paths.gains.T * np.exp(1j * cfos * paths.delays)).T
    shifted = Paths(gains, paths.delays, paths.dopplers + cfos * link.grid.samples / (2 * np.pi))
    return ChannelEstimate(shifted, noise, error)
