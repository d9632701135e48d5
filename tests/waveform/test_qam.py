import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import otfs_link as ol
from codes import LLR_LIMIT, LLR_STEPS
from otfs_jit.memory import aligned
from otfs_link.dsp.planes import from_planes, to_planes
from otfs_link.modulation.demapper import Soft
from otfs_link.modulation.qam import ORDERS
from tests.helpers import constellation_of, gaussian

pytestmark = pytest.mark.parametrize("order", ORDERS)


def labels(order):
    return np.arange(order)[:, None] >> np.arange(constellation_of(order).bits)[::-1] & 1


def observations(order):
    """Estimates, their planes, and each point's log-likelihood."""
    rng = np.random.default_rng(order)
    estimates, variances = gaussian(rng, 4, 32), rng.uniform(1, 8, (4, 32)) / order
    likelihoods = -(np.abs(estimates[..., None] - ol.qam_points(order)) ** 2) / variances[..., None]
    return rng, Soft(to_planes(estimates, 32), aligned(variances)), likelihoods


def bit_llrs(metrics, order, combine):
    llrs = [
        combine(metrics[..., bit == 0], axis=-1) - combine(metrics[..., bit == 1], axis=-1) for bit in labels(order).T
    ]
    return np.stack(llrs, axis=1) * LLR_STEPS


def test_labels_are_sionnas(order):
    from sionna.phy.mapping import qam

    expected = qam(constellation_of(order).bits) if order > 2 else np.array([1 + 1j, -1 - 1j]) / np.sqrt(2)
    np.testing.assert_allclose(ol.qam_points(order), expected, atol=1e-6)
    bits = aligned(np.repeat(-labels(order)[:, :, None], 16, axis=2), np.int8)
    np.testing.assert_allclose(from_planes(constellation_of(order).map(bits), 1)[:, 0], expected, atol=1e-6)


def test_slicer_finds_the_nearest_point(order):
    _, soft, likelihoods = observations(order)
    sliced = from_planes(constellation_of(order).decide(soft.values), 32)
    np.testing.assert_allclose(sliced, ol.qam_points(order)[likelihoods.argmax(axis=-1)], atol=1e-6)


def test_max_log_llrs_equal_a_search_over_all_points(order):
    _, soft, likelihoods = observations(order)
    expected = bit_llrs(likelihoods, order, np.max).clip(-LLR_LIMIT, LLR_LIMIT)
    np.testing.assert_allclose(constellation_of(order).demap(*soft), expected, atol=0.501)


def test_priors_give_the_exact_extrinsic_llrs_and_moments(order):
    rng, soft, likelihoods = observations(order)
    qam = constellation_of(order)
    priors = aligned(rng.integers(-LLR_LIMIT, LLR_LIMIT, (4, qam.bits, 32)), np.int8)
    metrics = likelihoods - np.einsum("mjn,pj->mnp", priors / LLR_STEPS, labels(order))
    expected = (bit_llrs(metrics, order, logsumexp) - priors).clip(-LLR_LIMIT, LLR_LIMIT)
    np.testing.assert_allclose(qam.demap(*soft, priors), expected, atol=0.51)
    posterior, chances, points = (Soft(*qam.posterior(*soft, priors)), softmax(metrics, axis=-1), ol.qam_points(order))
    np.testing.assert_allclose(from_planes(posterior.values, 32), chances @ points, atol=1e-4)
    np.testing.assert_allclose(
        posterior.variances, chances @ np.abs(points) ** 2 - np.abs(chances @ points) ** 2, atol=1e-4
    )
