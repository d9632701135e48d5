import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import otfs_link as ol
from codes import LLR_LIMIT, LLR_STEPS
from otfs_jit import aligned
from otfs_link.ops.arrays import pack, unpack
from otfs_link.ops.demapper import Soft, demap, posterior_moments
from otfs_link.ops.mapper import decide, map_bits
from otfs_link.phy.modulation.constellation import constellation_of
from otfs_link.phy.modulation.points import ORDERS
from tests.helpers import gaussian

LISTED = ((1, 0), (0, 2), (-3, 1), (2, -3))
KINDS = [(order, "qam") for order in ORDERS] + [(2, "psk"), (8, "psk"), (64, "psk"), (4, LISTED)]
KINDS += [(16, "nu-qam", 0.2), (64, "nu-qam", 0.5), (1024, "nu-qam", 0.3)]


@pytest.fixture(params=KINDS, ids=str)
def kind(request):
    """The arguments of `qam_points`."""
    return request.param


def labels(kind):
    return np.arange(kind[0])[:, None] >> np.arange(constellation_of(*kind).bits)[::-1] & 1


def observations(kind):
    """Estimates, their planes, and each point's log-likelihood."""
    rng = np.random.default_rng(kind[0])
    estimates, variances = gaussian(rng, 4, 32), rng.uniform(1, 8, (4, 32)) / kind[0]
    likelihoods = -(np.abs(estimates[..., None] - ol.qam_points(*kind)) ** 2) / variances[..., None]
    return rng, Soft(pack(estimates), aligned(variances)), likelihoods


def bit_llrs(metrics, kind, combine):
    llrs = [
        combine(metrics[..., bit == 0], axis=-1) - combine(metrics[..., bit == 1], axis=-1) for bit in labels(kind).T
    ]
    return np.stack(llrs, axis=1) * LLR_STEPS


@pytest.mark.parametrize("order", [2, 4, 16, 64, 256, 1024, 4096])
def test_labels_are_sionnas(order):
    from sionna.phy.mapping import qam

    expected = qam(constellation_of(order).bits) if order > 2 else np.array([1 + 1j, -1 - 1j]) / np.sqrt(2)
    np.testing.assert_allclose(ol.qam_points(order), expected, atol=1e-6)


def test_the_mapper_gives_point_i_for_the_bits_of_i(kind):
    points = ol.qam_points(*kind)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    assert np.unique(points.round(6)).size == kind[0]
    bits = aligned(np.repeat(-labels(kind)[:, :, None], 16, axis=2), np.int8)
    np.testing.assert_allclose(unpack(map_bits(bits, constellation_of(*kind)), 1)[:, 0], points, atol=1e-6)
    assert (ol.map_qam(labels(kind).ravel(), *kind) == points).all()


@pytest.mark.parametrize(("method", "combine"), [("exact", logsumexp), ("max-log", np.max)])
def test_demap_qam_equals_a_search_over_all_points(kind, method, combine):
    _, soft, likelihoods = observations(kind)
    found = ol.demap_qam(unpack(soft.values, 32), soft.variances, kind[0], method, *kind[1:])
    expected = bit_llrs(likelihoods, kind, combine).swapaxes(1, 2).reshape(4, -1) / LLR_STEPS
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)


def test_slicer_finds_the_nearest_point(kind):
    _, soft, likelihoods = observations(kind)
    sliced = unpack(decide(soft.values, constellation_of(*kind)), 32)
    np.testing.assert_allclose(sliced, ol.qam_points(*kind)[likelihoods.argmax(axis=-1)], atol=1e-6)


def test_max_log_llrs_equal_a_search_over_all_points(kind):
    _, soft, likelihoods = observations(kind)
    expected = bit_llrs(likelihoods, kind, np.max).clip(-LLR_LIMIT, LLR_LIMIT)
    np.testing.assert_allclose(demap(*soft, constellation_of(*kind)), expected, atol=0.501)


def test_priors_give_the_exact_extrinsic_llrs_and_moments(kind):
    rng, soft, likelihoods = observations(kind)
    qam = constellation_of(*kind)
    priors = aligned(rng.integers(-LLR_LIMIT, LLR_LIMIT, (4, qam.bits, 32)), np.int8)
    metrics = likelihoods - np.einsum("mjn,pj->mnp", priors / LLR_STEPS, labels(kind))
    expected = (bit_llrs(metrics, kind, logsumexp) - priors).clip(-LLR_LIMIT, LLR_LIMIT)
    np.testing.assert_allclose(demap(*soft, qam, priors), expected, atol=0.51)
    posterior, chances, points = posterior_moments(*soft, qam, priors), softmax(metrics, axis=-1), ol.qam_points(*kind)
    np.testing.assert_allclose(unpack(posterior.values, 32), chances @ points, atol=1e-4)
    np.testing.assert_allclose(
        posterior.variances, chances @ np.abs(points) ** 2 - np.abs(chances @ points) ** 2, atol=1e-4
    )
