import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_link as ol
from tests.helpers import dense_blocks, noisy_frame, random_paths, random_symbols

pytestmark = pytest.mark.filterwarnings("ignore:the sinc tails")
GRID = ol.Grid(16, 6, guard=5)


@pytest.mark.parametrize(("delay", "doppler"), [(True, True), (False, True), (False, False)])
def test_the_three_matrices_give_the_frame_of_propagate(delay, doppler):
    rng = np.random.default_rng(0)
    paths, symbols = (
        random_paths(rng, GRID, fractional_delay=delay, fractional_doppler=doppler),
        random_symbols(rng, GRID, 16),
    )
    sent = ol.modulate(symbols, GRID)
    received = ol.propagate(sent, paths, GRID)
    views = {
        "time": lambda signal: signal,
        "delay-time": lambda signal: signal.reshape(6, 16).T.ravel(),
        "delay-doppler": lambda signal: ol.demodulate(signal, GRID).ravel(),
    }
    for domain, view in views.items():
        np.testing.assert_allclose(ol.channel_matrix(paths, GRID, domain) @ view(sent), view(received), atol=1e-10)
    if not doppler:
        assert ol.channel_matrix(paths, GRID).nnz <= len(paths) * GRID.samples


@given(st.integers(0, 10_000), st.floats(0.05, 1.95))
def test_both_lemmas_hold_on_random_channels(seed, relaxation):
    paths = random_paths(np.random.default_rng(seed), GRID)
    assert ol.spectral_radius(paths, GRID).max() < 1
    radii = ol.spectral_radius(paths, GRID, "sor", relaxation)
    assert abs(relaxation - 1) - 1e-9 <= radii.min() and radii.max() < 1  # the lower bound is Kahan's


def test_a_singular_block_has_radius_one():
    gains = np.ones((2, GRID.samples))
    gains[0, 3] = gains[1, 4] = 0
    channel = ol.ImpulseResponse(gains, [0, 1 / GRID.sample_rate_hz])
    radii = ol.spectral_radius(ol.Paths([1, -1], [0, 0], [0, 0]), GRID)
    assert radii == pytest.approx(1)
    assert ol.spectral_radius(channel, GRID)[1:].max() < 1


def test_radii_equal_those_of_the_papers_matrices():
    paths = random_paths(np.random.default_rng(1), GRID)
    block = dense_blocks(paths, GRID)[2]
    gram = block.conj().T @ block
    d, low = np.diag(gram.diagonal()), np.tril(gram, -1)
    printed = {
        ("jacobi", 1.0): np.linalg.solve(d, low + low.conj().T),
        ("gauss-seidel", 1.0): np.linalg.solve(d + low, low.conj().T),
        ("sor", 1.25): np.linalg.solve(d + 1.25 * low, 0.25 * d + 1.25 * low.conj().T),
    }
    for options, matrix in printed.items():
        assert ol.spectral_radius(paths, GRID, *options)[2] == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max())


def test_the_radius_is_the_linear_rakes_rate_of_convergence():
    grid, paths = ol.Grid(16, 1, guard=5), ol.Paths([1, 0.8, 0.3j], [0, 1, 4], [0, 0, 0])
    symbols, received = noisy_frame(np.random.default_rng(2), grid, paths, 4, 0)
    options = {"qam": 4, "noise_variance": 0, "start": "zero", "decision": "linear", "domain": "delay-doppler"}
    early, late = (
        np.linalg.norm(ol.rake(received, paths, grid, iterations=i, **options).estimates - symbols) for i in (15, 30)
    )
    assert (late / early) ** (1 / 15) == pytest.approx(ol.spectral_radius(paths, grid)[0], abs=0.03)


def test_complexity_follows_the_paper():
    sizes = {"taps": 9, "paths": 45, "qam": 16, "iterations": 10, "max_delay_samples": 19, "max_doppler_bins": 16}
    found = ol.complexity(ol.Grid(512, 128, guard=31), **sizes)
    assert found["rake"] == 481 * 128 * (63 + 330) + 65536 * 30
    assert (found["mpa"], found["lmmse"], found["rake_storage"]) == (65536 * 7200, 65536 * 32761, 65536 * 11)


def test_the_picture_shows_a_path_at_its_delay_and_doppler(tmp_path):
    image = ol.plot_channel(ol.Paths([0.5], [4], [-2]), GRID, tmp_path / "channel.svg").axes[0].images[0]
    row, column = np.unravel_index(image.get_array().argmax(), (6, 6))
    assert (row, image.get_extent()[0] + 0.5 + column) == (4, -2)
    assert (tmp_path / "channel.svg").read_text().startswith("<?xml")
