import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import otfs_link as ol
from otfs_link.ops.arrays import pack, unpack
from otfs_link.ops.channel.convolution import _prefers_ffts
from otfs_link.ops.channel.distance import error_energies
from otfs_link.ops.streams import unit_noise
from otfs_link.phy.channel.propagation.responses import response_of
from otfs_link.phy.waveform.modem import layout_of
from tests.helpers import (
    SIGMAS,
    channel_streams,
    dense_channel,
    frames_of,
    gaussian,
    planes_of,
    random_paths,
    random_symbols,
)

pytestmark = pytest.mark.filterwarnings("ignore:the sinc tails")
channels = given(
    st.integers(8, 24), st.integers(1, 20), st.sampled_from([1, 4, 60]), st.sampled_from([None, "all-pass", "cut-sinc"])
)


@channels
def test_propagate_and_its_kernel_equal_the_dense_matrix(rows, bins, count, fractional):
    grid, rng = ol.Grid(rows, bins, 5, interpolation=fractional or "all-pass"), np.random.default_rng(rows * bins)
    paths = random_paths(rng, grid, count, fractional_delay=fractional)
    matrix, anything = dense_channel(paths, grid), gaussian(rng, grid.samples)
    np.testing.assert_allclose(ol.propagate(anything, paths, grid), matrix @ anything, atol=2e-6)
    frame, symbols = frames_of(np.zeros((rows, bins)), paths, grid, 0), random_symbols(rng, grid, 16)
    received = unpack(frame.response.apply(frame.layout.to_blocks(planes_of(frame.layout, symbols[None, None]))), bins)[
        0, 0
    ]
    np.testing.assert_allclose(received.ravel(order="F"), matrix @ ol.modulate(symbols, grid), atol=2e-5)


@channels
def test_ofdm_gain_and_interference_equal_those_of_the_dense_matrix(rows, bins, count, fractional):
    grid, rng = ol.Grid(rows, bins, 5, interpolation=fractional or "all-pass"), np.random.default_rng(rows * bins)
    paths, period = random_paths(rng, grid, count, fractional_delay=fractional), rows + 5
    frame = frames_of(np.zeros((rows, bins)), paths, grid, 0, waveform="ofdm")
    layout, response, near = frame.layout, frame.response, np.arange(rows)
    matrix, inverse = dense_channel(paths, grid, period * bins), np.fft.ifft(np.eye(rows), norm="ortho")
    symbols = gaussian(rng, rows, bins)
    received = unpack(frame.response.apply(layout.to_blocks(pack(symbols[None, None]))), bins)[0, 0]
    for n in range(bins):
        block = matrix[n * period + 5 : (n + 1) * period, n * period : (n + 1) * period] @ np.vstack(
            [inverse[-5:], inverse]
        )
        np.testing.assert_allclose(received[:, n], block @ symbols[:, n], atol=2e-5)
        carriers = inverse.conj() @ block
        leaks = np.sum(np.abs(carriers) ** 2, axis=1) - np.abs(carriers.diagonal()) ** 2
        band = np.array([carriers[near, (near - shift) % rows] for shift in (-1, 0, 1)])
        np.testing.assert_allclose(unpack(response.band(0), bins)[0, 0, 0, 0, :, n], band[1], atol=1e-5)
        np.testing.assert_allclose(unpack(response.band(1), bins)[0, 0, 0, ..., n], band, atol=1e-5)
        np.testing.assert_allclose(response.far_ici(0)[0, 0, :, n], leaks, atol=1e-5)
        np.testing.assert_allclose(response.block_ici[0, 0, 0, n], leaks.mean(), atol=1e-5)
        farther = leaks - np.sum(np.abs(band[::2]) ** 2, axis=0)
        np.testing.assert_allclose(response.far_ici(1)[0, 0, :, n], farther, atol=1e-5)


@pytest.mark.parametrize("waveform", ["otfs", "cp-otfs", "rzp-otfs", "afdm"])
@pytest.mark.parametrize(("rows", "antennas"), [(128, (1, 1)), (157, (2, 3))])
def test_a_long_channel_by_ffts_equals_propagate(waveform, rows, antennas):
    grid, rng = ol.Grid(rows, 19, guard=40), np.random.default_rng(rows)
    paths = ol.Paths(gaussian(rng, 30, *antennas) / 5, rng.uniform(8, 32, 30), rng.uniform(-2, 2, 30))
    layout = layout_of(waveform, grid)
    sent = ol.modulate(gaussian(rng, antennas[1], *layout.data_shape), grid, waveform)
    response = response_of(paths, layout.geometry, grid.guard, np.ones(1))
    assert _prefers_ffts(response)
    blocks = pack(layout.geometry.gather(sent)[None, :, : layout.rows] * antennas[1] ** 0.5)
    arrived = ol.propagate(sent if antennas[1] > 1 else sent[0], paths, grid)
    expected = pack(layout.geometry.gather(arrived).reshape(1, antennas[0], -1, 19))
    np.testing.assert_allclose(response.apply(blocks), expected, atol=1e-4)
    np.testing.assert_allclose(response.residual(3 * expected, blocks), 2 * expected, atol=1e-4)


@pytest.mark.parametrize("doppler", [2, -2])
def test_a_whole_doppler_moves_an_impulse_by_that_many_bins(doppler):
    grid, impulse = ol.Grid(16, 12, guard=4), np.zeros((12, 12))
    impulse[3, 1] = 1
    moved = np.abs(ol.demodulate(ol.propagate(ol.modulate(impulse, grid), ol.Paths([1], [2], [doppler]), grid), grid))
    assert np.argwhere(moved > 1e-9).tolist() == [[5, (1 + doppler) % 12]]
    assert moved.max() == pytest.approx(1)


def test_a_delay_within_rounding_error_is_whole():
    assert ol.Paths([1, 1], [0.1 * 3 * 10, -1e-12], [0, 0]).delays.tolist() == [3, 0]


def test_cut_tails_are_warned_of():
    with pytest.warns(ol.StudyWarning, match="loses 19%"):  # 1 - 2 sinc(1/2)^2
        ol.propagate(np.ones(8), ol.Paths([1], [0.5], [0]), ol.Grid(8, 1, guard=1, interpolation="cut-sinc"))


def test_noise_is_white_circular_and_gaussian_with_unit_power():
    planes = unit_noise(channel_streams([0])[1], (20_000, 100))[0]
    noise = unpack(planes, 100).ravel()
    tolerance = SIGMAS / np.sqrt(noise.size)
    assert not planes[:, :, 100:].any()
    assert abs(np.mean(np.abs(noise) ** 2) - 1) < tolerance
    assert abs(np.mean(noise**2)) < tolerance * np.sqrt(2)
    assert all(abs(np.mean(noise * np.roll(noise, lag).conj())) < tolerance for lag in (1, 16, 100))
    assert stats.kstest(noise.real * np.sqrt(2), "norm").pvalue > 1e-5
    expected = 2 * stats.norm.sf(4) * noise.size
    assert abs(np.count_nonzero(np.abs(noise.imag) * np.sqrt(2) > 4) - expected) < SIGMAS * np.sqrt(expected)


@pytest.mark.parametrize("model", "AD")
def test_an_impulse_response_equals_sionnas_time_domain_channel(model):
    from sionna.phy import channel, config

    from codes import sionna_blocks

    config.seed = 1
    grid, lead = ol.Grid(64, 8, guard=15, interpolation="cut-sinc"), 6
    rate = grid.sample_rate_hz
    tdl = channel.tr38901.TDL(model, 300e-9, 4e9, min_speed=140.0, max_speed=140.0)
    a, tau = tdl(1, grid.samples + grid.guard, rate)
    taps = channel.cir_to_time_channel(rate, a, tau, -lead, grid.guard - lead)
    sent = gaussian(np.random.default_rng(0), grid.samples)
    expected = channel.ApplyTimeChannel(grid.samples, grid.guard + 1)(
        sionna_blocks.tensor(sent[None, None, None], np.complex64), taps
    )
    expected = expected.numpy().ravel()[: grid.samples]
    np.testing.assert_allclose(
        ol.propagate(sent, ol.ImpulseResponse(a, tau, lead_samples=lead), grid), expected, atol=2e-4
    )
    coarse = ol.ImpulseResponse(a[..., ::8], tau, sampling_frequency_hz=rate / 8, lead_samples=lead)
    np.testing.assert_allclose(ol.propagate(sent, coarse, grid), expected, atol=2e-4)


def test_a_short_impulse_response_is_refused():
    with pytest.raises(ValueError, match="10 time steps, but the frame needs 32"):
        ol.propagate(np.ones(32), ol.ImpulseResponse(np.ones((1, 10)), [0]), ol.Grid(8, 4, guard=1))


@pytest.mark.parametrize("rows", [20, 300])
def test_an_estimates_error_is_summed_over_all_taps_and_samples(rows):
    grid, rng = ol.Grid(rows, 5, guard=5), np.random.default_rng(rows)
    channels = [random_paths(rng, grid, count) for count in (3, 40)]
    estimate, truth = (frames_of(np.zeros((rows, 5)), paths, grid, 0).response for paths in channels)
    gains = np.zeros((2, 6, grid.samples), complex)
    for own, paths in zip(gains, channels, strict=True):
        for h, l, k in zip(paths.gains, paths.delays.astype(int), paths.dopplers, strict=True):
            own[l] += h * np.exp(2j * np.pi * k * (np.arange(grid.samples) - l) / grid.samples)
    expected = [np.sum(np.abs(each) ** 2) / grid.samples for each in (gains[0] - gains[1], gains[1])]
    np.testing.assert_allclose(error_energies(estimate, truth)[0], expected, rtol=1e-4)
