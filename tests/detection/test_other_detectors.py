import numpy as np
import pytest
from scipy.special import softmax

import otfs_link as ol
from otfs_link.phy.detection.mpa import message_passing
from otfs_link.phy.detection.rake.variance import npi_variances
from otfs_link.phy.detection.single_tap import papers_single_tap, single_tap
from tests.helpers import dense_channel, frames_of, noisy_frame, random_paths, values_of


def setting(seed, grid, noise, qam=16, **options):
    rng = np.random.default_rng(seed)
    paths = random_paths(rng, grid, **options)
    received = noisy_frame(rng, grid, paths, qam, noise)[1].reshape(grid.doppler_bins, -1).T
    return paths, received, frames_of(received, paths, grid, noise, qam)


def tap_gains(paths, grid):
    """g[l, m, n], with what a block's first rows would take from the block before."""
    l, m, n = np.ogrid[: grid.guard + 1, : grid.delay_bins, : grid.doppler_bins]
    turns = (m + n * grid.delay_bins - l) / grid.samples
    return sum(
        h * (l == d) * np.exp(2j * np.pi * k * turns)
        for h, d, k in zip(paths.gains, paths.delays, paths.dopplers, strict=True)
    )


def test_the_single_tap_equalisers_follow_their_formulas():
    grid = ol.Grid(30, 9, guard=4)
    paths, received, frame = setting(0, grid, 0.05)
    g = tap_gains(paths, grid)
    cases = (
        (papers_single_tap(frame), g[range(5), range(5)], 0),
        (single_tap(frame).packed, g.mean(axis=1), g.var(axis=1).sum(axis=0)),
    )
    for unbiased, (found, taps, interference) in enumerate(cases):
        h = np.fft.fft(taps, 30, axis=0)
        weights = h.conj() / (np.abs(h) ** 2 + 0.05 + interference)
        samples = np.fft.ifft(weights * np.fft.fft(received, axis=0), axis=0)[:26] / np.mean(weights * h) ** unbiased
        np.testing.assert_allclose(values_of(frame.layout, found), np.fft.fft(samples, norm="ortho"), atol=1e-4)


def test_the_printed_variance_follows_the_paper():
    grid = ol.Grid(20, 9, guard=4)
    paths, residual, frame = setting(1, grid, 0.1)
    nu = np.stack([gains[l : l + 16] for l, gains in enumerate(tap_gains(paths, grid))])
    eta = np.mean(np.abs(nu / np.sum(np.abs(nu) ** 2, axis=0)) ** 2, axis=2)
    expected = sum(eta[l] * residual.var(axis=1)[l : l + 16] for l in range(5))
    np.testing.assert_allclose(npi_variances(frame.blocks, frame.response, 16).ravel(), expected, rtol=1e-4)


@pytest.mark.parametrize("qam", [2, 4, 16])
def test_message_passing_equals_the_published_updates_on_the_dense_matrix(qam):
    grid, noise, points = ol.Grid(8, 6, guard=2), 0.15, ol.qam_points(qam)
    paths, received, frame = setting(3, grid, noise, qam)
    units = np.eye(36).reshape(36, 6, 6)
    h = np.transpose([ol.demodulate(dense_channel(paths, grid) @ ol.modulate(u, grid), grid).ravel() for u in units])
    y, chances = np.fft.fft(received, norm="ortho").ravel(), np.full((48, 36, qam), 1 / qam)
    found = message_passing(frame, iterations=3, damping=0.7, neighbours=6)
    best = -1
    for soft in found:
        means, spreads = (
            h * (chances @ points),
            np.abs(h) ** 2 * (chances @ np.abs(points) ** 2 - np.abs(chances @ points) ** 2),
        )
        left = y[:, None] - means.sum(axis=1, keepdims=True) + means
        variances = spreads.sum(axis=1, keepdims=True) - spreads + noise
        likelihoods = -(np.abs(left[..., None] - h[..., None] * points) ** 2) / variances[..., None]
        chances = 0.7 * softmax(likelihoods.sum(axis=0) - likelihoods, axis=-1) + 0.3 * chances
        if (sure := np.sum(softmax(likelihoods.sum(axis=0), axis=-1).max(axis=-1) > 0.99)) >= best:
            best, expected = (
                sure,
                np.sum(h.conj() * left / variances, axis=0) / np.sum(np.abs(h) ** 2 / variances, axis=0),
            )
        np.testing.assert_allclose(soft.values.ravel(), expected, atol=1e-3)
