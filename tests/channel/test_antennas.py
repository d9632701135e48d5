import warnings

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.checks.study import check_channel
from otfs_link.link.channel.draws import draw_channels
from otfs_link.ops.streams import serial_noise, uniforms
from otfs_link.phy.channel.impulse_response import gains_at
from otfs_link.phy.channel.models.tilt import Tilt
from tests.helpers import SIGMAS, agrees_with_rate, channel_streams, frames, gaussian, quick_run, small_study

GRID = ol.Grid(100, 10, guard=30, subcarrier_spacing_hz=1e4)
FLAT = ol.Channel(delays_ns=[0], powers_db=[0], paths_per_tap=1)


def draws(channel, numbers, tilt=0.0, **antennas):
    return draw_channels(channel, GRID, Antennas(**antennas), *channel_streams(numbers), Tilt(tilt))


def many(channel, count, tilt=0.0, **antennas):
    return draws(channel, range(count), tilt, **antennas)


def test_the_arrays_correlations_multiply():
    count = 20_000
    gains = many(FLAT, count, transmit=2, receive=4, correlation={"transmit": 0.3, "receive": 0.9}).stacked.gains[:, 0]
    r, t, other_r, other_t = np.ogrid[:4, :2, :4, :2]
    expected = 0.9 ** (((r - other_r) / 3) ** 2) * 0.3 ** ((t - other_t) ** 2)
    found = np.einsum("fab,fcd->abcd", gains, gains.conj()) / count
    np.testing.assert_allclose(found, expected, atol=SIGMAS / np.sqrt(count))


@pytest.mark.parametrize("tilt", [0, 20.0])
@pytest.mark.parametrize("antennas", [{}, {"receive": 3}, {"transmit": 2, "receive": 3, "correlation": 0.6}])
def test_a_frame_is_the_same_in_any_batch(antennas, tilt):
    channel = ol.Channel(profile="tdl-d", max_doppler_bins=2, paths_per_tap=3)
    together = draws(channel, range(9), tilt, **antennas)
    for frame in range(9):
        alone = draws(channel, [frame], tilt, **antennas)
        assert np.array_equal(alone[0].gains, together[frame].gains) and alone.weights[0] == together.weights[frame]
        assert np.array_equal(alone[0].dopplers, together.stacked.dopplers[frame])
    assert together[0].gains.ndim == (3 if antennas else 1)


def test_one_antenna_draws_gains_then_dopplers_and_more_leave_them_as_they_are():
    channel = ol.Channel(delays_ns=[0, 1000], powers_db=[0, 0], paths_per_tap=1, max_doppler_bins=2)
    keys = channel_streams([5])[1]
    gains, dopplers = serial_noise(keys, (2,))[0] * np.sqrt([0.5, 0.5]), 2 * np.cos(np.pi * uniforms(keys, 2)[0])
    for found in draws(channel, [5]).stacked, draws(channel, [5], transmit=2, receive=2).stacked:
        assert np.array_equal(found.gains[0, :, 0, 0], gains) and np.array_equal(found.dopplers[0], dopplers)


@pytest.mark.parametrize("tilt", [0, 20.0])
def test_a_line_of_sight_has_one_amplitude_everywhere(tilt):
    channel = ol.Channel(profile="tdl-d")
    direct = many(channel, 20, tilt, transmit=2, receive=3, correlation=0.5).stacked.gains[:, 0]
    np.testing.assert_allclose(np.abs(direct), abs(draws(channel, [0])[0].gains[0]))


@pytest.mark.parametrize("correlation", [0, 0.8, 1])
def test_tilted_draws_give_the_outage_of_two_correlated_branches(correlation):
    found, level = many(FLAT, 20_000, 400.0, receive=2, correlation=correlation), 0.01
    faded = np.sum(np.abs(found.stacked.gains) ** 2, axis=(1, 2, 3)) < level
    strong, weak = 1 + correlation, max(1 - correlation, 1e-12)
    if correlation:
        expected = 1 - (strong * np.exp(-level / strong) - weak * np.exp(-level / weak)) / (strong - weak)
    else:
        expected = stats.gamma(2).cdf(level)
    for values, mean in (found.weights, 1), (found.weights * faded, expected):
        assert abs(values.mean() - mean) < SIGMAS * stats.sem(values) < 0.1 * mean


def doubts_of(channel, **antennas):
    with warnings.catch_warnings(record=True, action="always") as seen:
        check_channel(channel, GRID, Antennas(**antennas))
    return "\n".join(str(each.message) for each in seen)


def test_fixed_paths_reach_every_antenna_alike():
    channel = ol.Channel(paths=[{"gain": 1j}, {"gain": 0.5, "delay_samples": 2}])
    found = draws(channel, [0, 7], transmit=2, receive=3)
    assert np.array_equal(found.stacked.gains[1], np.array([1j, 0.5])[:, None, None] * np.ones((3, 2)))
    assert np.array_equal(found[1].gains, found.stacked.gains[1])
    assert not doubts_of(channel, receive=3) + doubts_of(FLAT, transmit=4, receive=2, correlation=0.9)
    assert "cannot tell the 2 layers apart" in doubts_of(channel, transmit=2, receive=2)
    assert "cannot tell the 2 layers apart" in doubts_of(FLAT, transmit=2, receive=2, correlation=1)
    assert "correlation has no effect" in doubts_of(channel, receive=2, correlation=0.3)
    assert "correlation has no effect" in doubts_of(FLAT, receive=2, correlation={"transmit": 0.3})


def test_fixed_paths_may_name_antennas():
    named = [{"gain": 1, "rx_antenna": 0, "tx_antenna": 0}, {"gain": 2, "rx_antenna": 1, "tx_antenna": 1}]
    channel = ol.Channel(paths=[*named, {"gain": 3, "delay_samples": 1, "tx_antenna": 1}])
    assert draws(channel, [0], transmit=2, receive=2)[0].gains.tolist() == [[[1, 0], [0, 2]], [[0, 3], [0, 3]]]
    assert not doubts_of(channel, transmit=2, receive=2)


@pytest.mark.parametrize(("first_rx", "first_tx"), [(0, 0), (1, 1), (0, 1)])
def test_files_count_antennas_from_0_or_from_1(tmp_path, first_rx, first_tx):
    rng = np.random.default_rng(0)
    gains = gaussian(rng, 2, 4, 3, 2)
    rows = [
        f"{frame},{r + first_rx},{t + first_tx},{path},{path - frame},{gains[frame, path, r, t]}"
        for frame, path, r, t in rng.permutation(list(np.ndindex(gains.shape)))
    ]
    (file := tmp_path / "h.csv").write_text(
        "\n".join(["frame,RX antenna,tx_antenna,delay_us,doppler_bins,gain", *rows])
    )
    channel = ol.Channel(file=file, normalise="each")
    for frame, paths in enumerate(draws(channel, range(2), transmit=2, receive=3)):
        np.testing.assert_allclose(paths.gains, gains[frame] / np.linalg.norm(gains[frame]) * np.sqrt(6))
        assert paths.dopplers.tolist() == [path - frame for path in range(4)]
    assert not doubts_of(channel, transmit=2, receive=3)
    for receive in 1, 2, 4:
        with pytest.raises(ol.StudyError, match=f"^antennas.receive: is {receive}, but rx_antenna .* counts 3"):
            doubts_of(channel, transmit=2, receive=receive)


def test_antennas_change_a_files_stored_key_only_if_there_are_several(tmp_path):
    def meaning(heading, first, second):
        (tmp_path / "h.csv").write_text(f"delay_us,gain,{heading}\n0,1j,{first}\n1,0.5,{second}")
        return ol.Channel(file=tmp_path / "h.csv")._meaning()

    assert (
        meaning("rx_antenna", 3, 3) == meaning("x", 0, 0) != meaning("rx_antenna", 0, 1) == meaning("rx_antenna", 1, 2)
    )


class Own(ol.ChannelModel):
    shape: tuple[int, ...]

    def draw(self, rng, grid, frame):
        return ol.Paths(gaussian(rng, 1, *self.shape), [0], [0])


@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_a_class_for_other_antennas_is_refused(shape):
    assert draws(Own(shape=(3, 2)), [0], transmit=2, receive=3)[0].gains.shape == (1, 3, 2)
    for attempt in doubts_of, lambda channel, **antennas: draws(channel, [0], **antennas):
        with pytest.raises(ol.StudyError, match=r"^channel: Own.draw gives .* receive = 3 and transmit = 2"):
            attempt(Own(shape=shape), transmit=2, receive=3)


@pytest.mark.parametrize("keys", [{"transmit": 5}, {"receive": 0}, {"correlation": 1.5}, {"correlation": {"rx": 0.3}}])
def test_bad_antennas_name_their_key(keys):
    with pytest.raises(ol.StudyError, match=f"^{next(iter(keys))}"):
        Antennas(**keys)


@pytest.mark.parametrize(("receive", "transmit"), [(1, 1), (1, 3), (2, 3)])
def test_sionnas_axes_and_padding(receive, transmit):
    a, tau = gaussian(np.random.default_rng(0), receive, transmit, 3, 5), np.array([0, -1, 2e-6])
    a[:, :, 1] = 0
    expected, link = np.moveaxis(a[:, :, ::2], 2, 0), a[None, :, None]
    for given in link, link[None], np.moveaxis(a, 2, 0):
        found = ol.ImpulseResponse(given, tau.reshape(1, 1, 3))
        assert np.array_equal(found.a, expected[:, 0, 0] if a.size == 15 else expected)
        assert found.tau.tolist() == [0, 2e-6]
    assert np.array_equal(gains_at(found, np.array([[4, 1]]), 1e6), found.a[..., [[4, 1]]])
    for no_path in ol.ImpulseResponse(0 * link, [-1] * 3), ol.ImpulseResponse(link[..., :0, :], []):
        assert no_path.a.shape[1:] == found.a.shape[1:] and not no_path.a.any() and no_path.tau.tolist() == [0]
    with pytest.raises(ValueError, match="one link's gains"):
        ol.ImpulseResponse(np.stack([link, link]), tau)
    with pytest.raises(ValueError, match="must not be negative"):
        ol.ImpulseResponse(link, [-1, 0, 0])


def test_each_antenna_may_have_its_own_delays():
    a, tau = np.array([[1, 2], [3, 0]]), np.array([[0, 1e-6], [1e-6, -1]])
    found = ol.ImpulseResponse(a.reshape(1, 2, 1, 1, 2, 1), tau.reshape(1, 2, 1, 1, 2))
    assert found.tau.tolist() == [0, 1e-6] and found.a.squeeze().tolist() == [[1, 0], [2, 3]]
    assert len(ol.Paths([1, 0], [0, -1], [0, 0])) == 1


def test_a_study_sends_each_layer_along_its_named_paths(tmp_path):
    (file := tmp_path / "h.csv").write_text("rx_antenna,tx_antenna,delay_samples,gain\n1,2,0,1j\n2,1,2,-1\n")
    keys = {"antennas": {"transmit": 2, "receive": 2}, "snr_db": 9, "stop": frames(40), "receiver": {"kind": "lmmse"}}
    (result,) = quick_run(small_study(channel={"file": file}, **keys))
    # Two links without fading or crosstalk, each with half of the power.
    assert agrees_with_rate(result["bit_errors"], result["bits"], stats.norm.sf(np.sqrt(10**0.9 / 2)))
