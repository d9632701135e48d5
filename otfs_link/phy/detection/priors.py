"""Expectation propagation (Minka, 2001): the message from the decoder's posterior symbols back to a filter."""

import numpy as np

from otfs_link.ops.arrays import combine
from otfs_link.ops.demapper import LEAST_VARIANCE
from otfs_link.phy.waveform.symbols import Symbols

_LEAST_SHARE = 1e-5  # of the filter's variance that the posterior keeps
_MOST_SHARE = 0.9
_DAMPING = 0.25


def extrinsic_prior(posterior: Symbols, estimates: Symbols, last: Symbols | None) -> Symbols:
    """Divide the filter's Gaussian message, `estimates`, out of the `posterior`, so that no noise is fed back.

        share = v_posterior / v_estimates
        mean = (m_posterior - share m_estimates) / (1 - share),   variance = v_posterior / (1 - share)

    The result is damped by the `last` one, as in Sahin et al.'s turbo receiver (2018). One layer's subcarriers share
    next to none of their noise, so there the posterior serves as it is.
    """
    layout = posterior.layout
    if layout.on_subcarriers and layout.layers == 1:
        return posterior
    estimated = np.maximum(layout.shared_variance(estimates.packed_variances, of_data=True), LEAST_VARIANCE)
    least = _LEAST_SHARE * np.minimum(estimated, 1)
    variance = np.maximum(layout.shared_variance(posterior.packed_variances, of_data=True), least)
    share = np.minimum(variance / estimated, _MOST_SHARE)
    scale = 1 / (1 - share)
    if last is None:
        return Symbols(layout, combine(posterior.packed, scale, estimates.packed, -share * scale), variance * scale)
    scale *= 1 - _DAMPING
    means = combine(combine(posterior.packed, scale, estimates.packed, -share * scale), 1.0, last.packed, _DAMPING)
    return Symbols(layout, means, variance * scale + _DAMPING * last.packed_variances)
