"""Expectation propagation: the message from the decoder's posterior symbols back to a filter."""

import numpy as np

from otfs_link.waveform.demapper import Soft
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.planes import combine

_LEAST_VARIANCE = 1e-6
_MOST_SHARE = 0.9
_DAMPING = 0.25


def next_prior(layout: Layout, posterior: Soft, observed: Soft | None, last: Soft | None) -> Soft:
    """Divide the filter's own message out of the posterior, lest the filter hear its own noise again.

    One layer's subcarriers share next to none of their noise, so there the posterior serves as it is.
    """
    assert observed is not None
    if layout.on_subcarriers and layout.transmit == 1:
        return posterior
    variance = np.maximum(layout.shared_variance(posterior.variances, of_data=True), _LEAST_VARIANCE)
    heard = np.maximum(layout.shared_variance(observed.variances, of_data=True), _LEAST_VARIANCE)
    share = np.minimum(variance / heard, _MOST_SHARE)
    scale = 1 / (1 - share)
    if last is None:
        return Soft(combine(posterior.values, scale, observed.values, -share * scale), variance * scale)
    scale *= 1 - _DAMPING
    means = combine(posterior.values, scale, observed.values, -share * scale)
    return Soft(combine(means, 1.0, last.values, _DAMPING), variance * scale + _DAMPING * last.variances)
