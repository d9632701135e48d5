"""Expectation propagation: the message from the decoder's posterior symbols back to a filter."""

import numpy as np

from otfs_link.dsp.planes import combine
from otfs_link.modulation.demapper import LEAST_VARIANCE, Soft
from otfs_link.waveform.layout import Layout

_LEAST_SHARE, _MOST_SHARE = 1e-5, 0.9  # of the filter's variance that the posterior keeps
_DAMPING = 0.25


def next_prior(layout: Layout, posterior: Soft, observed: Soft | None, last: Soft | None) -> Soft:
    """Divide the filter's own message out of the posterior, lest the filter hear its own noise again.

    One layer's subcarriers share next to none of their noise, so there the posterior serves as it is.
    """
    assert observed is not None
    if layout.on_subcarriers and layout.transmit == 1:
        return posterior
    heard = np.maximum(layout.shared_variance(observed.variances, of_data=True), LEAST_VARIANCE)
    least = _LEAST_SHARE * np.minimum(heard, 1)
    variance = np.maximum(layout.shared_variance(posterior.variances, of_data=True), least)
    share = np.minimum(variance / heard, _MOST_SHARE)
    scale = 1 / (1 - share)
    if last is None:
        return Soft(combine(posterior.values, scale, observed.values, -share * scale), variance * scale)
    scale *= 1 - _DAMPING
    means = combine(posterior.values, scale, observed.values, -share * scale)
    return Soft(combine(means, 1.0, last.values, _DAMPING), variance * scale + _DAMPING * last.variances)
