import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_link as ol
from tests.helpers import DATA, dense_blocks, noisy_frame, random_paths

DOMAINS = "delay-time", "delay-doppler", "time"
SHARED = {
    "linear_1": {"decision": "linear", "iterations": 1},
    "linear_2": {"decision": "linear", "iterations": 2},
    "hard_1": {"iterations": 1},
    "hard_2": {"iterations": 2},
    "blend_2": {"iterations": 2, "blend": 0.25},
}


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("name", "abc")
def test_the_authors_vectors_are_met(name, domain):
    frame = np.load(DATA / f"rake_{name}.npz")
    grid = ol.Grid(*(int(frame[key]) for key in ("delay_bins", "doppler_bins", "guard")))
    paths = ol.Paths(frame["gains"], frame["delays"], frame["dopplers"])
    np.testing.assert_allclose(ol.modulate(frame["symbols"], grid), frame["transmitted"], atol=1e-12)
    np.testing.assert_allclose(ol.propagate(frame["transmitted"], paths, grid), frame["noiseless"], atol=1e-12)
    known = {
        "qam": int(frame["qam"]),
        "noise_variance": float(frame["noise_variance"]),
        "start": "zero",
        "domain": domain,
    }
    for key, options in SHARED.items():
        found = ol.rake(frame["received"], paths, grid, **known, **options)
        np.testing.assert_allclose(found.estimates, frame[key], atol=1e-5)
        assert found.iterations == options["iterations"]


@given(
    st.integers(0, 1000), st.sampled_from([2, 4, 64]), st.sampled_from(["hard", "linear"]),
    st.sampled_from(["sequential", "parallel"]), st.sampled_from(["zero", "block-mean", "block-start"]),
    st.sampled_from([0.8, 1.0, 1.25]),
)  # fmt: skip
def test_the_three_algorithms_agree_iterate_by_iterate(seed, qam, decision, update, start, relaxation):
    rng = np.random.default_rng(seed)
    grid = ol.Grid(int(rng.integers(6, 20)), int(rng.integers(1, 20)), guard=4)
    paths = random_paths(rng, grid)
    _, received = noisy_frame(rng, grid, paths, qam, 0.01)
    options = {"qam": qam, "decision": decision, "update": update, "start": start, "relaxation": relaxation}
    for iterations in 1, 2:
        found = [
            ol.rake(received, paths, grid, noise_variance=0.01, iterations=iterations, domain=d, **options)
            for d in DOMAINS
        ]
        for other in found[1:]:
            np.testing.assert_allclose(other.estimates, found[0].estimates, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize(("update", "relaxation"), [("sequential", 1.0), ("sequential", 1.3), ("parallel", 0.5)])
def test_linear_sweeps_are_the_textbook_iterations(update, relaxation):
    grid, rng = ol.Grid(14, 6, guard=3), np.random.default_rng(1)
    paths = random_paths(rng, grid)
    _, received = noisy_frame(rng, grid, paths, 16, 0.01)
    columns = []
    for block, r in zip(dense_blocks(paths, grid), received.reshape(6, 14), strict=True):
        gram, s = block.conj().T @ block, np.zeros(11)
        split = np.diag(gram.diagonal()) + (update == "sequential") * relaxation * np.tril(gram, -1)
        for _ in range(3):
            s = s + relaxation * np.linalg.solve(split, block.conj().T @ r - gram @ s)
        columns.append(s)
    options = {"start": "zero", "decision": "linear", "update": update, "relaxation": relaxation, "iterations": 3}
    found = ol.rake(received, paths, grid, qam=16, noise_variance=0.01, **options)
    np.testing.assert_allclose(found.estimates, np.fft.fft(np.transpose(columns), norm="ortho"), atol=1e-4)


@pytest.mark.parametrize("gain", [1, 1e-25, 1e25])
def test_it_stops_when_the_residual_stops_falling_at_any_scale(gain):
    grid, rng = ol.Grid(32, 12, guard=3), np.random.default_rng(2)
    paths = ol.Paths(np.array([1, 0.5j, 0.3]) * gain, [0, 1, 3], [0.4, -1.2, 2])
    symbols, received = noisy_frame(rng, grid, paths, 16, 1e-3 * gain**2)
    found = ol.rake(received, paths, grid, qam=16, noise_variance=1e-3 * gain**2, iterations=50)
    assert found.iterations < 8
    np.testing.assert_allclose(found.estimates, symbols, atol=1e-5)


def test_a_channel_without_energy_gives_finite_estimates():
    grid = ol.Grid(8, 4, guard=2)
    assert np.isfinite(ol.rake(np.ones(32), ol.Paths([0], [1], [0]), grid, qam=4, noise_variance=0).estimates).all()
