import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import otfs_link as ol
from otfs_link.ops.arrays import pack, unpack
from otfs_link.ops.fft.columns import fft_columns
from otfs_link.ops.fft.rows import bin_places, fft_rows, row_plan
from tests.helpers import gaussian, random_symbols


@given(st.integers(1, 400))
@example(1)
@example(128)
@example(257)
@example(1280)
def test_row_fft_equals_numpy_and_ignores_the_spare_lanes(length):
    values = gaussian(np.random.default_rng(length), 3, length)
    planes = pack(values)
    planes[:, :, length:] = 7
    spectrum = fft_rows(planes, row_plan(length), inverse=False)
    np.testing.assert_allclose(
        unpack(spectrum, length)[:, bin_places(length)], np.fft.fft(values, norm="ortho"), atol=2e-5
    )
    assert not spectrum[:, :, length:].any()
    spectrum[:, :, length:] = 7
    back = fft_rows(spectrum, row_plan(length), inverse=True)
    np.testing.assert_allclose(unpack(back, length), values, atol=2e-5)
    assert not back[:, :, length:].any()


@given(st.integers(1, 600), st.booleans())
def test_column_fft_equals_numpy(length, inverse):
    values = gaussian(np.random.default_rng(length), length, 19)
    found = unpack(fft_columns(pack(values), length, inverse=inverse), 19)
    np.testing.assert_allclose(found, (np.fft.ifft if inverse else np.fft.fft)(values, axis=0, norm="ortho"), atol=2e-5)


def dft(size):
    return np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size) / np.sqrt(size)


@given(st.integers(3, 20), st.integers(1, 20))
def test_rectangular_windows_give_the_zak_form(rows, bins):
    grid, rng = ol.Grid(rows, bins, guard=2), np.random.default_rng(rows)
    symbols = random_symbols(rng, grid, 16)
    padded, sent = np.pad(symbols, ((0, 2), (0, 0))), ol.modulate(symbols, grid)
    np.testing.assert_allclose(sent, (padded @ dft(bins).conj().T).ravel(order="F"), atol=1e-12)
    np.testing.assert_allclose(ol.modulate_windowed(symbols, grid, pulse=np.ones(rows)), sent, atol=1e-12)
    np.testing.assert_allclose(ol.demodulate(sent, grid), padded, atol=1e-12)
    np.testing.assert_allclose(ol.demodulate_windowed(sent, grid), padded, atol=1e-12)


def test_windows_follow_the_matrix_equations():
    grid, rng = ol.Grid(7, 5, guard=2), np.random.default_rng(0)
    symbols, pulse, window = random_symbols(rng, grid, 4), np.hamming(7), gaussian(rng, 7, 5)
    f_m, f_n = dft(7), dft(5)
    time_frequency = window * (f_m @ np.pad(symbols, ((0, 2), (0, 0))) @ f_n.conj().T)
    blocks = np.diag(pulse) @ f_m.conj().T @ time_frequency
    sent = ol.modulate_windowed(symbols, grid, pulse=pulse, window=window)
    np.testing.assert_allclose(sent, blocks.ravel(order="F"), atol=1e-12)
    expected = f_m.conj().T @ (window * (f_m @ np.diag(pulse) @ blocks)) @ f_n
    np.testing.assert_allclose(ol.demodulate_windowed(sent, grid, pulse=pulse, window=window), expected, atol=1e-12)


GRID, PATHS = ol.Grid(8, 4, guard=2), ol.Paths([1], [0], [0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ol.Grid(8, 4, guard=8), "guard"),
        (lambda: ol.Grid(8.0, 4, guard=1), "delay_bins"),
        (lambda: ol.Grid(16384, 16384, guard=1), "at most"),
        (lambda: ol.modulate(np.ones((8, 4)), GRID), r"symbols must have shape \(6, 4\)"),
        (lambda: ol.modulate(np.full((6, 4), np.nan), GRID), r"symbols\[0, 0\] is nan"),
        (lambda: ol.modulate("text", GRID), "symbols must hold numbers"),
        (lambda: ol.modulate_windowed(np.ones((6, 4)), GRID, pulse=[1]), "pulse"),
        (lambda: ol.Paths([1, 1], [0], [0, 0]), "delays must have shape"),
        (lambda: ol.Paths([1], [-1], [0]), "delays must not be negative"),
        (lambda: ol.Paths([1], [1j], [0]), "delays must hold real"),
        (lambda: ol.Paths([np.inf], [0], [0]), "gains must be finite"),
        (lambda: ol.propagate(np.ones(32), ol.Paths([1], [3], [0]), GRID), "guard"),
        (lambda: ol.rake(np.ones(31), PATHS, GRID, qam=4, noise_variance=1), "received"),
        (lambda: ol.rake(np.ones(32), PATHS, GRID, qam=12, noise_variance=1), "qam"),
        (lambda: ol.rake(np.ones(32), PATHS, GRID, qam=4, noise_variance=-1), "noise_variance"),
        (lambda: ol.rake(np.ones(32), PATHS, GRID, qam=4, noise_variance=1, relaxation=2), "relaxation"),
        (lambda: ol.rake(np.ones(32), PATHS, GRID, qam=4, noise_variance=1, iteration=2), "did you mean 'iterations'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
