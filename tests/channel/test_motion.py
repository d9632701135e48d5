"""Trains, satellites, and channels that run on between transmissions."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import otfs_link as ol
from otfs_link.ops.streams import FrameStreams, keys_of, uniforms
from otfs_link.phy.channel.models.profiles import named_profile
from otfs_link.phy.channel.models.tilt import PLAIN
from tests.helpers import SIGMAS, counts, frames, gaussian, quick_run, scenario_of, small_study

GRID = ol.Grid(300, 14, 21)
TRAIN = {"speed_kmh": 500, "max_doppler_hz": 1740}
SPEED = 500 / 3.6


def gain_over_time(paths, grid=GRID):
    """Of paths without a delay."""
    return ol.propagate(np.ones(grid.longest_frame), paths, grid)


def hertz_of(gains, grid=GRID):
    return np.diff(np.unwrap(np.angle(gains))) * grid.sample_rate_hz / (2 * np.pi)


def specified_doppler(x, spacing, nearest):
    """TS 38.104 G.3, over the highest."""
    ahead = spacing / 2 - x % spacing
    return np.where(x % (2 * spacing) < spacing, 1, -1) * ahead / np.hypot(nearest, ahead)


def transmissions(study, count=2, frames=1):
    scenario = scenario_of(study)
    return [scenario.draw_channels(FrameStreams(study.seed, np.arange(frames), k), PLAIN) for k in range(count)]


def first_variate(seed):
    """That of the stream which a channel takes from a generator of this seed."""
    return uniforms(keys_of(np.random.default_rng(seed)), 1).item()


@pytest.mark.parametrize(("profile", "spacing", "nearest"), [("hst-open", 700, 150), ("hst-tunnel", 300, 2)])
def test_a_trains_phase_is_the_integral_of_the_specified_doppler(profile, spacing, nearest):
    channel = ol.Channel(profile=profile, **TRAIN)
    grid = ol.Grid(64, 512, 4)  # 5 m of track
    times = np.arange(grid.longest_frame) / grid.sample_rate_hz
    changes = []
    for seed in range(150):
        position = 2 * spacing * first_variate(seed)
        gains = gain_over_time(channel.draw(np.random.default_rng(seed), grid, 0), grid)
        hertz = 1740 * specified_doppler(position + SPEED * times, spacing, nearest)
        phases = 2 * np.pi * integrate.cumulative_trapezoid(hertz, times, initial=0)
        np.testing.assert_allclose(gains / gains[0], np.exp(1j * phases), atol=3e-3)
        changes.append(np.abs(np.diff(hertz_of(gains[::64], grid) / 64)).max() * grid.sample_rate_hz / 64)
    assert max(changes) == pytest.approx(1740 * SPEED / nearest, rel=0.05)


def test_a_train_is_anywhere_on_its_track_and_the_same_on_every_antenna():
    study = small_study(
        frame={"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 4}, antennas={"receive": 2},
        channel={"profile": "hst-open", "speed_kmh": 500, "carrier_hz": 2e9}, receiver={"kind": "lmmse"},
    )  # fmt: skip
    channels = ol.draw_frames(study, range(2000), snr_db=10).channels
    assert all(abs(each.gains[0, 0, 0]) == pytest.approx(1) and np.ptp(each.gains) == 0 for each in channels)
    cosines = (
        np.array([each.dopplers[0] for each in channels]) * study.frame.grid.doppler_bin_hz / (SPEED / 0.149896229)
    )
    places = 150 * cosines / np.sqrt(1 - cosines**2)
    assert stats.kstest(places, stats.uniform(-350, 700).cdf).pvalue > 2 * stats.norm.sf(SIGMAS)


def test_the_single_frequency_network_has_the_four_nearest_masts():
    channel = ol.Channel(profile="hst-sfn", speed_kmh=500, max_doppler_hz=870, shift_samples=0)
    for seed in range(20):
        paths = channel.draw(np.random.default_rng(seed), GRID, 0)
        ahead = 700 * np.arange(-1, 3) - 1400 * first_variate(seed) % 700
        distances = np.hypot(150, ahead)
        np.testing.assert_allclose(np.abs(paths.gains) ** 2, distances**-2 / np.sum(distances**-2))
        np.testing.assert_allclose(paths.delays, (distances - distances.min()) / 299_792_458 * 4.5e6, atol=1e-4)
        np.testing.assert_allclose(paths.dopplers * GRID.doppler_bin_hz, 870 * ahead / distances)


@pytest.mark.parametrize("name", ["ntn-tdl-a", "ntn-tdl-b", "ntn-tdl-c", "ntn-tdl-d"])
def test_a_satellites_profile_has_the_delay_spread_that_is_asked_for(name):
    profile = named_profile(name, 1e9, 250)
    delays, powers = profile[:2]
    assert np.sqrt(np.cov(delays, aweights=powers, ddof=0)) == pytest.approx(250, rel=2e-4)
    assert profile.line_of_sight == (name[-1] in "cd")


@pytest.mark.parametrize(
    "source", [{"profile": "awgn"}, {"profile": "ntn-tdlc5", "delays": "rounded"}, {"profile": "hst-open"} | TRAIN]
)
def test_a_common_shift_and_its_rate_turn_every_path_alike(source):
    still, moving = (
        gain_over_time(ol.Channel(**source, **motion).draw(np.random.default_rng(1), GRID, 0))
        for motion in ({}, {"doppler_shift_hz": 48e3, "doppler_rate_hz_per_s": -2e5})
    )
    times = np.arange(GRID.longest_frame) / GRID.sample_rate_hz
    np.testing.assert_allclose(moving, still * np.exp(2j * np.pi * (48e3 * times - 1e5 * times**2)), atol=1e-8)


@pytest.mark.parametrize(
    "channel",
    [
        {"profile": "hst-tunnel"} | TRAIN, {"profile": "hst-sfn"} | TRAIN,
        {"profile": "etu", "max_doppler_hz": 300, "doppler_shift_hz": 9e3, "doppler_rate_hz_per_s": 3e6},
    ],
)  # fmt: skip
def test_a_study_sends_its_frames_through_the_channels_that_it_gives(channel):
    study = small_study(channel=channel, receiver={"kind": "ofdm"})
    drawn = ol.draw_frames(study, range(4), snr_db=200)
    grid = study.frame.grid
    for symbols, received, paths in zip(drawn.symbols, drawn.received, drawn.channels, strict=True):
        expected = ol.propagate(ol.modulate(symbols, grid, "ofdm"), paths, grid).reshape(8, -1)[:, 5:].ravel()
        np.testing.assert_allclose(received, expected, atol=2e-4)


def test_inline_paths_take_nanoseconds_and_hertz():
    in_units = [{"gain": 0.8}, {"gain": 0.6, "delay_ns": 6250, "doppler_hz": -937.5}]
    in_samples = [{"gain": 0.8}, {"gain": 0.6, "delay_samples": 3, "doppler_bins": -0.5}]
    assert counts(quick_run(small_study(channel={"paths": in_units}))) == counts(
        quick_run(small_study(channel={"paths": in_samples}))
    )


@pytest.mark.parametrize(
    "channel",
    [
        {"profile": "hst-tunnel", "doppler_shift_hz": 100, "doppler_rate_hz_per_s": 1e4} | TRAIN,
        {"delays_ns": [0], "powers_db": [0], "paths_per_tap": 4, "max_doppler_hz": 300, "doppler_rate_hz_per_s": 1e5},
        {"paths": [{"gain": 0.8, "doppler_hz": 200}, {"gain": 0.6, "doppler_hz": -70}], "doppler_shift_hz": 50},
    ],
)
def test_a_retransmission_meets_the_same_channel_a_round_trip_later(channel):
    """The first transmission of a frame that is 64 times as long passes that time too."""
    transport = {"rate": 0.5, "transmissions": 3, "round_trip_ms": 8}
    study = small_study(channel=channel, transport=transport, receiver={"kind": "lmmse"})
    long = study.vary({"frame.doppler_bins": 512, "transport.round_trip_ms": None})
    whole = gain_over_time(transmissions(long, 1)[0][0], long.frame.grid)
    for k, batch in enumerate(transmissions(study, 3)):
        gains = gain_over_time(batch[0], study.frame.grid)
        turn = gains[0] / whole[k * 3840] if "profile" in channel else 1  # a train's shift restarts its phase
        np.testing.assert_allclose(gains, turn * whole[k * 3840 :][: gains.size], atol=2e-3)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, special.j0(2 * np.pi * 30 * 8e-3)),
        ({"round_trip_ms": 20}, special.j0(2 * np.pi * 30 * 20e-3)),
        ({"round_trip_ms": np.inf}, 0),
    ],
)
def test_over_a_round_trip_of_8_ms_by_default_a_fade_decorrelates_as_jakes_says(keys, expected):
    channel = {"delays_ns": [0], "powers_db": [0], "paths_per_tap": 8, "max_doppler_hz": 30}
    study = small_study(channel=channel, transport={"rate": 0.5, "transmissions": 2} | keys)
    first, second = (batch.stacked.gains.sum(axis=1).ravel() for batch in transmissions(study, frames=5000))
    assert np.mean(second * first.conj()) == pytest.approx(expected, abs=SIGMAS / 5000**0.5)


def test_on_a_still_channel_retransmissions_gain_no_diversity_and_importance_sampling_knows_it():
    """With `outage`, two transmissions fail if each carries under half of the bits."""
    study = small_study(
        snr_db=[10], channel={"delays_ns": [0], "powers_db": [0]}, receiver={"kind": "outage"}, stop=frames(4000),
        transport={"rate": 0.5, "transmissions": 2}, sampling={"method": "importance"},
    )  # fmt: skip
    (point,) = quick_run(study)
    expected = 1 - np.exp(-(2 ** (point["block_bits"] / (2 * 27 * 8)) - 1) / 10)
    assert point["fer"] == pytest.approx(expected, abs=SIGMAS / 4 * (point["fer_high"] - point["fer_low"]))
    assert point["fer_high"] < 1.2 * expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel": {"profile": "hst-open", "max_doppler_hz": 1740}}, "channel.speed_kmh: a train needs its speed"),
        ({"channel": {"profile": "hst-open", "speed_kmh": 500}}, "channel.carrier_hz: .*or max_doppler_hz"),
        ({"channel": {"profile": "ntn-tdla100", "delay_spread_ns": 30}}, "channel.delay_spread_ns: applies only"),
        ({"channel": {"profile": "awgn", "doppler_shift_hz": 1e6}}, "channel.doppler_shift_hz: .*half the sample rate"),
        ({"channel": {"paths": [{"gain": 1, "delay_ns": 9}, {"gain": 1, "delay_samples": 2}]}}, "either delay_samples"),
        ({"channel": {"profile": "hst-open"} | TRAIN, "sampling": {"method": "importance"}}, "sampling.method"),
        *(
            ({"transport": {"rate": 0.5, "transmissions": 2, "round_trip_ms": each}}, "transport.round_trip_ms")
            for each in (-1, -np.inf, np.nan, 1e300)
        ),
    ],
)
def test_bad_keys_are_refused(changes, message):
    with pytest.raises(ol.StudyError, match=message):
        small_study(**changes)


@pytest.mark.parametrize(
    ("transport", "message"),
    [({"transmissions": 2, "round_trip_ms": 0.008}, "shorter than a frame"), ({"round_trip_ms": 8}, "has no effect")],
)
def test_a_round_trip_that_was_not_meant_warns(transport, message):
    with pytest.warns(ol.StudyWarning, match=message):
        small_study(transport={"rate": 0.5} | transport)


class Sampled(ol.ChannelModel):
    turn: float

    def draw(self, rng, grid, frame):
        return ol.ImpulseResponse(gaussian(rng, 1, 1) * np.exp(1j * self.turn * np.arange(grid.longest_frame)), [0])


def test_sampled_gains_run_on_only_if_they_stand_still():
    harq = {"rate": 0.5, "transmissions": 2}
    with pytest.raises(ol.StudyError, match=r"^transport.round_trip_ms: .*With inf"):
        small_study(channel=Sampled(turn=1e-3), transport=harq)
    first, second = transmissions(small_study(channel=Sampled(turn=1e-3), transport=harq | {"round_trip_ms": np.inf}))
    assert first[0].a[0, 0] != second[0].a[0, 0]
    first, second = transmissions(small_study(channel=Sampled(turn=0), transport=harq))
    np.testing.assert_array_equal(first[0].a, second[0].a)


def test_the_default_round_trip_gives_no_warning_without_harq_or_in_a_longer_frame(recwarn):
    small_study(transport={"rate": 0.5})
    small_study(transport={"rate": 0.5, "transmissions": 2}).vary({"frame.doppler_bins": 128})
    assert not recwarn
