"""The tilt of the received energy, against the dense channel matrix and closed forms."""

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.built_in import placed
from otfs_link.link.channel.draws import draw_channels
from otfs_link.phy.channel.models.modes import delay_factor, energy_modes, time_factor
from otfs_link.phy.channel.models.tilt import Tilt
from otfs_link.phy.channel.taps import tap_weights
from tests.helpers import SIGMAS, channel_streams, dense_channel, gaussian

GRID = ol.Grid(delay_bins=64, doppler_bins=8, guard=5)


def many(channel, count, tilt, **antennas):
    return draw_channels(channel, GRID, Antennas(**antennas), *channel_streams(range(count)), tilt)


def assert_mean_is(values, mean, precision=0.1):
    assert abs(values.mean() - mean) < SIGMAS * stats.sem(values) < precision * mean


@pytest.mark.parametrize("copies", [1, 40])
@pytest.mark.parametrize("interpolation", ["all-pass", "cut-sinc"])
def test_the_modes_hold_the_energy_of_the_dense_channel(interpolation, copies):
    grid, rng = ol.Grid(64, 8, 5, interpolation=interpolation), np.random.default_rng(1)
    delays, dopplers = np.repeat([2.0, 2.4, 3.1], copies), rng.uniform(-1.2, 1.2, 3 * copies)
    vectors, energies = energy_modes(delay_factor(tap_weights(delays, 5, grid)), time_factor(dopplers[None], 1.2))
    for gains in gaussian(rng, 3, delays.size):
        dense = np.sum(np.abs(dense_channel(ol.Paths(gains, delays, dopplers), grid)) ** 2) / grid.samples
        assert energies[0] @ np.abs(gains @ vectors[0].conj()) ** 2 == pytest.approx(dense, rel=0.03)


@pytest.mark.parametrize("receive", [1, 2])
def test_many_paths_of_one_tap_fade_as_one_rayleigh_path(receive):
    channel, level = ol.Channel(delays_ns=[0], powers_db=[0], paths_per_tap=64), 1e-3
    found = many(channel, 6000, Tilt(3 * receive / level), receive=receive)
    energies = np.sum(np.abs(found.stacked.gains.sum(axis=1)) ** 2, axis=(1, 2))
    assert_mean_is(found.weights * (energies < level), stats.gamma(receive).cdf(level))


@pytest.mark.parametrize("antennas", [{}, {"receive": 2, "correlation": 1}])
def test_a_line_of_sight_fades_as_rice_says(antennas):
    channel = ol.Channel(profile="tdl-d", delay_spread_ns=1, paths_per_tap=2)
    direct, level = placed(channel, GRID).source.profile.powers[0], 0.02
    found = many(channel, 8000, Tilt(150.0 / antennas.get("receive", 1)), **antennas)
    energies = np.abs(found.stacked.gains[:, :, 0, 0].sum(axis=1)) ** 2
    scattered = (1 - direct) / 2
    expected = stats.ncx2(2, direct / scattered).cdf(level / scattered)
    assert expected < 1e-3
    assert_mean_is(found.weights * (energies < level), expected, 0.15)


def test_a_retransmission_continues_the_mixture_and_keeps_the_weight_bounded():
    channel, level = ol.Channel(delays_ns=[0], powers_db=[0], paths_per_tap=1), 0.01
    count, tilt, weights, energies = 20_000, Tilt(3 / level), 1, 0
    for seed in range(3):
        found = draw_channels(channel, GRID, Antennas(), *channel_streams(range(count), seed), tilt)
        weights, energies = weights * found.weights, energies + np.abs(found.stacked.gains.ravel()) ** 2
        tilt = Tilt(tilt.strength, shares=found.stacked.shares)
    assert weights.max() <= 10 + 1e-9
    assert_mean_is(weights, 1)
    assert_mean_is(weights * (energies < level), stats.gamma(3).cdf(level))


def test_late_frames_are_mostly_plain_and_keep_every_mean():
    channel, count, level = ol.Channel(delays_ns=[0], powers_db=[0], paths_per_tap=1), 40_000, 1e-4
    found = many(channel, count, Tilt(1 / level).for_frames(10**6 + np.arange(count)))
    assert np.median(found.weights) > 1 and found.weights.max() < 2
    assert_mean_is(found.weights, 1)
    assert_mean_is(found.weights * (np.abs(found.stacked.gains.ravel()) ** 2 < level), -np.expm1(-level))


def test_a_channel_of_too_many_modes_is_drawn_plainly():
    channel = ol.Channel(delays_ns=[0, 2000], powers_db=[0, 0], paths_per_tap=400, max_doppler_bins=100)
    tilted, plain = many(channel, 1, Tilt(10.0)), many(channel, 1, Tilt())
    assert tilted.weights == 1 and np.array_equal(tilted.stacked.gains, plain.stacked.gains)


@pytest.mark.parametrize("antennas", [{}, {"transmit": 2, "receive": 2}])
def test_the_choice_among_candidates_leaves_a_selective_channels_outage_as_it_is(antennas):
    """Two taps that stand still: with 4 paths each they are selected among, and with one they are not."""

    def failing_weights(paths_per_tap, tilt, count):
        channel = ol.Channel(delays_ns=[0, 1000], powers_db=[0, 0], paths_per_tap=paths_per_tap, delays="rounded")
        found = many(channel, count, Tilt(tilt), **antennas)
        spectra = np.fft.fft(found.stacked.gains.reshape(count, 2, paths_per_tap, *shape).sum(axis=2), 8, axis=1)
        sizes = np.log(np.linalg.svd(spectra, compute_uv=False) ** 2).mean(axis=(1, 2))
        return found.weights * (sizes < np.log(level))

    shape, level, tilt = ((2, 2), 0.4, 1.0) if antennas else ((1, 1), 0.1, 8.0)
    selected, plain = failing_weights(4, tilt, 6000), failing_weights(1, 0.0, 60_000)
    tolerance = SIGMAS * np.hypot(stats.sem(selected), stats.sem(plain))
    assert abs(selected.mean() - plain.mean()) < tolerance < plain.mean() / 4


@pytest.mark.parametrize("antennas", [Antennas(), Antennas(transmit=2, receive=2, correlation=0.3)])
@pytest.mark.parametrize("keys", [{"profile": "etu"}, {"profile": "tdl-d", "paths_per_tap": 3}])
def test_no_digit_of_a_weight_depends_on_the_batch(keys, antennas):
    def weights(frames):
        channel = ol.Channel(**keys, max_doppler_bins=1.5)
        return draw_channels(channel, GRID, antennas, *channel_streams(frames), Tilt(3.0)).weights.tolist()

    assert weights(range(30)) == [weights([frame])[0] for frame in range(30)]
