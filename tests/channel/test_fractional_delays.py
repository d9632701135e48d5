"""All-pass fractional delays, against true delays in frequency."""

import re

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.ops.fractional_delay import all_pass_taps
from otfs_link.phy.channel.models.profiles import named_profile
from otfs_link.phy.channel.taps import drifting_weights
from tests.helpers import SIGMAS, WAVEFORMS, gaussian, small_study

FRAME = {"delay_bins": 64, "doppler_bins": 8, "guard": 8, "qam": 4}


def responses(filters, frequencies):
    """At these frequencies, in cycles a sample."""
    return filters @ np.exp(-2j * np.pi * np.outer(np.arange(filters.shape[-1]), frequencies))


@pytest.mark.parametrize("last_tap", [1, 2, 3, 4, 5, 6, 7, 8, 13, 40])
def test_every_delay_has_unit_energy_and_a_gain_within_0_55_db(last_tap):
    delays = np.r_[np.random.default_rng(0).uniform(0, last_tap, 500), np.arange(2 * last_tap + 1) / 2]
    filters = all_pass_taps(delays, last_tap)
    np.testing.assert_allclose(np.square(filters).sum(axis=1), 1)
    assert np.abs(20 * np.log10(np.abs(responses(filters, np.linspace(0, 0.5, 129))))).max() < 0.55


def test_in_the_middle_of_the_band_it_has_the_phase_and_the_group_delay_of_a_true_delay():
    delays = np.random.default_rng(0).uniform(3, 17, 500)
    frequencies = np.linspace(-0.25, 0.25, 65)
    found = responses(all_pass_taps(delays, 20), frequencies)
    errors = np.angle(found * np.exp(2j * np.pi * np.outer(delays, frequencies)))
    assert np.abs(errors).max() < 0.15  # Rounding half a sample errs by 0.79.
    assert np.abs(np.polyfit(2 * np.pi * frequencies, errors.T, 1)[0]).max() < 1 / 16


def test_a_whole_delay_has_one_tap_beside_fractional_ones_too():
    np.testing.assert_array_equal(all_pass_taps(np.arange(12.0), 11), np.eye(12))
    np.testing.assert_array_equal(all_pass_taps(np.r_[0:12, 4.5], 11)[:12], np.eye(12))


def test_a_drifting_delay_keeps_its_energy_and_moves_by_its_drift():
    grid = ol.Grid(64, 8, guard=30)
    times = np.linspace(0, grid.longest_frame, 9)
    (filters,) = drifting_weights(np.array([14.8]), 5e-4, times, 30, grid)
    np.testing.assert_allclose(np.square(filters).sum(axis=1), 1)
    frequencies = np.linspace(-0.25, 0.25, 65)
    slopes = np.polyfit(2 * np.pi * frequencies, np.unwrap(np.angle(responses(filters, frequencies))).T, 1)[0]
    np.testing.assert_allclose(-slopes, 14.8 + 5e-4 * times, atol=0.05)


class Scattered(ol.ChannelModel):
    """Each frame has delays of its own, anywhere up to a last tap of its own."""

    sampled: bool = False

    def draw(self, rng, grid, frame):
        delays = rng.uniform(0, 1 + frame % grid.guard, 3)
        gains, dopplers = gaussian(rng, 3) / 2, rng.uniform(-1, 1, 3)
        if not self.sampled:
            return ol.Paths(gains, delays, dopplers)
        turns = np.exp(2j * np.pi * np.outer(dopplers, np.arange(grid.longest_frame)) / grid.samples)
        return ol.ImpulseResponse(gains[:, None] * turns, delays / grid.sample_rate_hz)


ETU = {"profile": "etu", "max_doppler_bins": 1}
TINY = {"delay_bins": 6, "doppler_bins": 2, "guard": 3, "qam": 4}
SOURCES = {
    "a profile": {"channel": ETU},
    "a short filter": {"channel": {"paths": [{"gain": 1, "delay_samples": 0.6, "doppler_bins": 1}], "last_tap": 2}},
    "a last tap within the guard": {"channel": ETU, "frame": FRAME | {"guard": 20}},
    "a train's own delays": {"channel": {"profile": "hst-sfn", "speed_kmh": 500, "max_doppler_hz": 870}},
    "a timing offset": {"channel": ETU | {"profile": "epa"}, "radio": {"max_timing_offset_samples": 2}},
    "a clock offset": {"channel": ETU | {"profile": "epa"}, "radio": {"clock_offset_ppm": 300}},
    "a user's paths": {"channel": Scattered()},
    "sampled gains": {"channel": Scattered(sampled=True)},
    "a tiny frame": {"channel": Scattered(), "frame": TINY},
}


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize("interpolation", ["all-pass", "cut-sinc"])
@pytest.mark.parametrize("source", SOURCES)
def test_the_compiled_channel_equals_propagate_and_drawn_channels_keep_their_interpolation(source, interpolation):
    """The grid that `propagate` gets has the default one."""
    study = small_study(**{"frame": FRAME} | SOURCES[source]).vary({"frame.interpolation": interpolation})
    grid = ol.Grid(study.frame.delay_bins, study.frame.doppler_bins, study.frame.guard)
    for receiver, waveform in ("rake", "otfs"), ("ofdm", "ofdm"):
        drawn = ol.draw_frames(study, range(8), snr_db=200, receiver=receiver)
        arrived = ol.propagate(ol.modulate(drawn.symbols, grid, waveform), drawn.channels, grid)
        expected = arrived.reshape(8, grid.doppler_bins, -1)[..., -grid.delay_bins :].reshape(8, -1)
        np.testing.assert_allclose(drawn.received, expected, atol=2e-4)


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_channels_of_studies_with_different_last_taps_share_a_links_batch():
    frame = TINY | {"delay_bins": 12, "guard": 7}
    channels = [{"paths": [{"gain": 1, "delay_samples": 0.6}], "last_tap": last_tap} for last_tap in (1, 7, 3, 1)]
    drawn = [ol.draw_frames(small_study(frame=frame, channel=each), [0], snr_db=200) for each in channels]
    link = ol.Link(frame, receiver={"kind": "lmmse"})
    found = link.receive([each.received[0] for each in drawn], 1e-8, [each.channels[0] for each in drawn])
    np.testing.assert_allclose(found.estimates, [each.symbols[0] for each in drawn], atol=1e-3)


def losses_db(waveform, delays, interpolation="all-pass"):
    """The LMMSE filter's mean error variance at 17 dB for one path at each delay, over that without a delay."""
    link = ol.Link(FRAME | {"interpolation": interpolation}, receiver={"kind": "lmmse", "waveform": waveform})
    channels = [ol.Paths([1], [delay], [0]) for delay in (0, *delays)]
    variances = link.receive(np.zeros((len(channels), link.samples)), 0.02, channels).variances.mean(axis=(1, 2))
    return 10 * np.log10(variances[1:] / variances[0])


@pytest.mark.filterwarnings("ignore:the sinc tails")
@pytest.mark.parametrize("waveform", WAVEFORMS[:9])
def test_one_path_at_any_fraction_of_a_sample_costs_at_most_0_15_db(waveform):
    assert np.abs(losses_db(waveform, np.r_[0.01, 0.125:8:0.125, 7.99])).max() < 0.15
    assert losses_db(waveform, [3.5], "cut-sinc") > 0.5


@pytest.mark.parametrize("delay", [0.5, 7.5])
def test_the_errors_of_a_study_bear_that_out(delay):
    receivers = [{"kind": "lmmse", "waveform": each, "name": each} for each in ("otfs", "ofdm")]
    study = small_study(frame=FRAME, channel={"paths": [{"gain": 1, "delay_samples": delay}]}, receiver=receivers)
    for name in "otfs", "ofdm":
        seen = [ol.replay(study.vary({"frame.doppler_bins": 512}), n, snr_db=17, receiver=name) for n in range(3)]
        errors = np.abs([each.iterations[0].estimates - each.symbols for each in seen]) ** 2
        assert errors.mean() * 10**1.7 < 10**0.015 + SIGMAS / errors.size**0.5


@pytest.mark.parametrize(
    ("delay", "guard", "keys", "last_tap"),
    [(10, 30, {}, 10), (10.5, 30, {}, 14), (0.5, 30, {}, 7), (10.5, 12, {}, 12), (10.5, 30, {"last_tap": 20}, 20)],
)
def test_the_last_tap_is_what_the_channel_needs_within_the_guard(delay, guard, keys, last_tap):
    grid = ol.Grid(64, 1, guard)
    channel = ol.Channel(paths=[{"gain": 1, "delay_samples": delay}], **keys)
    assert channel.spread(grid).last_tap == last_tap
    if not keys:  # The filter reaches no further with the whole guard.
        assert np.flatnonzero(ol.propagate(np.eye(64)[0], channel.draw(None, grid, 0), grid))[-1] == last_tap


def test_a_cut_sinc_takes_the_whole_guard():
    grid = ol.Grid(64, 1, 30, interpolation="cut-sinc")
    assert ol.Channel(paths=[{"gain": 1, "delay_samples": 10.5}]).spread(grid).last_tap == 30


@pytest.mark.parametrize("guard", [12, 21, 60])
def test_a_profile_keeps_the_differences_of_its_delays(guard):
    grid = ol.Grid(300, 14, guard)
    delays = np.unique(ol.Channel(profile="eva").draw(np.random.default_rng(0), grid, 0).delays)
    nanoseconds = np.array([0, 30, 150, 310, 370, 710, 1090, 1730, 2510])
    np.testing.assert_allclose(delays - delays[0], nanoseconds * 4.5e-3, atol=1e-4)
    assert 0 <= delays[0] <= 3.5 and delays[-1] <= guard


def needed_db(spectra, outages):
    """The SNRs at which these shares of the channels carry less than 2 bits a subcarrier."""
    powers, snrs_db = np.abs(spectra) ** 2, np.zeros(len(spectra))
    for _ in range(8):
        snrs_db += 3 * (2 - np.log2(1 + 10 ** (snrs_db[:, None] / 10) * powers).mean(axis=1)) / 0.7
    return np.quantile(snrs_db, 1 - np.array(outages))


@pytest.mark.parametrize(("subcarriers", "guard"), [(72, 5), (300, 21), (1272, 89)])
@pytest.mark.parametrize("profile", ["tdlc300", "tdl-a"])
def test_a_profiles_outage_is_within_0_2_db_of_that_with_exact_delays(profile, subcarriers, guard):
    """Both have the same gains, which takes most of the chance out of the difference."""
    grid = ol.Grid(subcarriers, 1, guard)
    frame = FRAME | {"delay_bins": subcarriers, "doppler_bins": 1, "guard": guard}
    (drawn,) = ol.draw_frames(small_study(frame=frame, channel={"profile": profile}), [0], snr_db=0).channels
    delays, powers, _ = named_profile(profile, grid.sample_rate_hz, 100)
    impulse = np.eye(1, subcarriers)[0]
    taps = [ol.Paths([1], [delay], [0]) for delay in drawn.delays[::20]]
    last_tap = ol.Channel(profile=profile).spread(grid).last_tap
    filters = ol.propagate([impulse] * len(taps), taps, ol.Grid(subcarriers, 1, last_tap))
    frequencies = (np.arange(72) + 0.5) / 72 - 0.5
    gains = gaussian(np.random.default_rng(0), 10_000, delays.size) * np.sqrt(powers)
    exact = gains @ np.exp(-2j * np.pi * np.outer(delays, frequencies))
    simulated = gains @ responses(filters, frequencies)
    np.testing.assert_allclose(needed_db(simulated, [0.1, 0.01]), needed_db(exact, [0.1, 0.01]), atol=0.2)


@pytest.mark.parametrize("delays", [(0.3, 0.7), (4.5, 4.88), (10.45, 10.55)])
def test_close_paths_whose_filters_differ_give_a_warning_whose_remedy_works(doubts, delays):
    """Near half a sample the filters change from one whole delay's phase at the band's edge to the next one's."""
    channel = {"paths": [{"gain": 0.7, "delay_samples": delay} for delay in delays]}
    (shift,) = re.findall(
        r"change the channel's diversity by .* dB; set channel.shift_samples = (\S+)", doubts(channel)
    )
    assert not doubts(channel | {"shift_samples": float(shift)})

    def error(lead):
        """Of the two paths' correlation over the band."""
        last_tap = ol.Channel(**channel, shift_samples=lead).spread(ol.Grid(100, 10, 30)).last_tap
        first, second = all_pass_taps(np.add(delays, lead), last_tap)
        return abs(first @ second - np.sinc(delays[1] - delays[0]))

    assert error(float(shift)) < error(0) / 2


def test_a_guard_that_leaves_a_profile_no_room_gives_a_warning_whose_remedy_works(doubts):
    assert re.search("diversity by .* dB; lengthen the guard", doubts({"profile": "tdl-a"}, guard=1))
    assert not doubts({"profile": "tdl-a"}, guard=8)


def test_no_shift_is_advised_that_would_pass_a_given_last_tap(doubts):
    paths = [{"gain": 0.5, "delay_samples": delay} for delay in (5.23, 5.38, 5.71, 5.81)]
    assert doubts({"paths": paths, "last_tap": 6}).endswith("raise channel.last_tap")


def test_where_neither_a_shift_nor_more_taps_would_help_the_warning_names_the_sinc(doubts):
    paths = [{"gain": 0.7, "delay_samples": delay} for delay in (10.45, 10.55)]
    channel = {"paths": paths, "shift_samples": "auto"}
    assert 'frame.interpolation = "cut-sinc"' in doubts(channel)
    assert not doubts(channel, interpolation="cut-sinc")
