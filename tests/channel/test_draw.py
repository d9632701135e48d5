"""`Channel.draw` outside a study."""

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.ops import streams
from tests.helpers import channel_streams, small_study

GRID = ol.Grid(32, 8, guard=5)
ETU = {"profile": "etu", "max_doppler_bins": 1.5}
NAMED = {"paths": [{"gain": 1, "rx_antenna": 0}, {"gain": 0.5j, "delay_samples": 2, "rx_antenna": 1}]}
TWO_BY_THREE = {"transmit": 2, "receive": 3, "correlation": {"transmit": 0.3, "receive": 0.9}}


def assert_same(found, expected):
    for name in "gains", "delays", "dopplers":
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)


@pytest.mark.parametrize(
    ("channel", "antennas"),
    [
        (ETU, {}),
        (ETU, TWO_BY_THREE),
        ({"profile": "tdl-d", "max_doppler_bins": 1, "paths_per_tap": 3, "delay_spread_ns": 700}, TWO_BY_THREE),
        ({"profile": "awgn"}, {"receive": 3}),
        (NAMED, {"receive": 2}),
    ],
)
def test_with_a_studys_generator_it_gives_the_studys_channel(channel, antennas):
    study = small_study(channel=channel, antennas=antennas, receiver={"kind": "lmmse"}, seed=5)
    for frame, expected in enumerate(ol.draw_frames(study, range(5), snr_db=10).channels):
        for table in antennas, study.antennas:
            (rng,) = streams.generators(channel_streams([frame], 5)[1])
            assert_same(ol.Channel(**channel).draw(rng, GRID, frame, antennas=table), expected)


@pytest.mark.parametrize(
    ("antennas", "message"),
    [
        ({"receive": 3}, r"^antennas.receive: is 3, but rx_antenna in channel.paths counts 2"),
        ({"recieve": 2}, r"^antennas.recieve: unknown key; did you mean 'receive'"),
        ((2, 1), r"^antennas: must be a table of keys"),
    ],
)
def test_other_antennas_are_refused(antennas, message):
    with pytest.raises(ol.StudyError, match=message):
        ol.Channel(**NAMED).draw(None, GRID, 0, antennas=antennas)


def test_the_pairs_have_unit_power_and_the_standards_correlation():
    channel, rng = ol.Channel(**ETU), np.random.default_rng(0)
    gains = np.concatenate([channel.draw(rng, GRID, 0, antennas=TWO_BY_THREE).gains for _ in range(2000)])
    pairs = gains.reshape(-1, 6)
    near = 0.9**0.25
    expected = np.kron([[1, near, 0.9], [near, 1, near], [0.9, near, 1]], [[1, 0.3], [0.3, 1]])
    np.testing.assert_allclose(pairs.T @ pairs.conj() / 2000, expected, atol=0.04)


@pytest.mark.parametrize("antennas", [{"receive": 2}, TWO_BY_THREE])
def test_a_link_takes_the_draws(antennas):
    frame = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 4}
    link, rng = ol.Link(frame, receiver={"kind": "lmmse"}, antennas=antennas), np.random.default_rng(0)
    channels = [ol.Channel(**ETU).draw(rng, GRID, number, antennas=link.antennas) for number in range(3)]
    bits = rng.integers(2, size=(3, link.information_bits))
    received = ol.propagate(link.transmit(bits), channels, GRID)
    np.testing.assert_array_equal(link.receive(received, 1e-4, channels).bits, bits)


@pytest.mark.parametrize("keys", [ETU, NAMED, {"profile": "hst-open", "speed_kmh": 500, "carrier_hz": 2e9}])
def test_a_shift_to_a_negative_delay_is_refused(keys):
    with pytest.raises(ol.StudyError, match=r"^shift_samples: moves a delay of 0 samples below 0"):
        ol.Channel(**keys, shift_samples=-1).draw(np.random.default_rng(0), GRID, 0)


def test_a_file_may_name_more_antennas_than_a_study_takes(tmp_path):
    (file := tmp_path / "h.csv").write_text("rx_antenna,delay_samples,gain\n0,1,1j\n15,1,0.5\n")
    assert ol.Channel(file=file).draw(None, GRID, 0).gains[0, :, 0].tolist() == [1j, *[0] * 14, 0.5]


def test_fixed_paths_have_no_correlation():
    with pytest.warns(ol.StudyWarning, match="correlation has no effect"):
        ol.Channel(**NAMED).draw(None, GRID, 0, antennas={"receive": 2, "correlation": 0.5})


def test_a_subclass_that_knows_nothing_of_antennas_draws_one_pair_at_a_time():
    class Pairs(ol.Channel):
        def draw(self, rng, grid, frame):
            first = super().draw(rng, grid, frame)
            second = super().draw(rng, grid, frame)
            return ol.Paths(np.stack([first.gains, second.gains], 1)[..., None], first.delays, first.dopplers)

    class Doubled(ol.Channel):
        def draw_tilted(self, rng, grid, frame, tilt):
            paths, weight = super().draw_tilted(rng, grid, frame, tilt)
            return ol.Paths(2 * paths.gains, paths.delays, paths.dopplers), weight

    def gains(channel, **antennas):
        study = small_study(channel=channel, antennas=antennas, receiver={"kind": "lmmse"})
        return ol.draw_frames(study, [3], snr_db=10).channels[0].gains

    np.testing.assert_array_equal(gains(Pairs(**ETU), receive=2)[:, 0, 0], gains(ETU))
    np.testing.assert_array_equal(gains(Doubled(**ETU)), 2 * gains(ETU))
