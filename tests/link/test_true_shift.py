"""Perfect CSI takes out a Doppler shift that the paths share."""

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.link.trial import Trial
from tests.helpers import SIGMAS, counts, frames, quick_run, scenario_of, small_study

FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 8, "qam": 16}
GRID = ol.Grid(32, 8, guard=8)
SHIFT_HZ = 4500  # 0.3 subcarriers, or 2.4 bins
TWO_PATHS = [{"gain": 0.9, "delay_samples": 3.3}, {"gain": 0.3j, "delay_samples": 4.8}]


class Shifted(ol.ChannelModel):
    """Its paths share a shift in every frame that is a multiple of `every`. In the others they move both ways."""

    sampled: bool = False
    every: int = 1

    def draw(self, rng, grid, frame):
        gains, delays = np.array([0.9, 0.3]) * np.exp(2j * np.pi * rng.random(2)), np.array([3.3, 4.8])
        dopplers = np.array([2.4, 2.41] if frame % self.every == 0 else [0.3, -0.3])
        if not self.sampled:
            return ol.Paths(gains, delays, dopplers)
        turns = np.exp(2j * np.pi * np.outer(dopplers, np.arange(grid.longest_frame)) / grid.samples)
        return ol.ImpulseResponse(gains[:, None] * turns, delays / grid.sample_rate_hz)


SOURCES = {
    "a train": {"channel": {"profile": "hst-open", "speed_kmh": 500, "max_doppler_hz": SHIFT_HZ}},
    "a satellite": {"channel": {"profile": "ntn-tdlc5", "doppler_shift_hz": 40e3, "doppler_rate_hz_per_s": -600}},
    "a radio's offset": {"channel": {"paths": TWO_PATHS}, "radio": {"frequency_offset_hz": SHIFT_HZ}},
    "a fixed path": {"channel": {"paths": [{"gain": 1, "doppler_hz": -SHIFT_HZ}]}},
    "a user's paths": {"channel": Shifted()},
    "sampled gains": {"channel": Shifted(sampled=True)},
}
MORE = {
    "antennas": {
        "channel": {"profile": "etu", "max_doppler_hz": 300, "doppler_shift_hz": SHIFT_HZ},
        "antennas": {"transmit": 2, "receive": 3},
    },
    "a clock offset": {
        "channel": {"paths": TWO_PATHS}, "radio": {"max_frequency_offset_hz": SHIFT_HZ, "clock_offset_ppm": 200}
    },
    "a shift in some frames": {"channel": Shifted(every=3)},
}  # fmt: skip


@pytest.mark.parametrize("source", SOURCES)
def test_one_pass_ofdm_loses_no_frame_to_a_common_shift_unless_it_is_left_in(source):
    receivers = [{"kind": "ofdm"}, {"kind": "ofdm", "name": "left in", "correct_cfo": False}]
    study = small_study(frame=FRAME, snr_db=40, stop=frames(20), receiver=receivers, **SOURCES[source])
    corrected, left_in = quick_run(study)
    assert corrected["frame_errors"] == 0 and left_in["frame_errors"] >= 15


@pytest.mark.parametrize("sampled", [False, True])
def test_so_does_a_link(sampled):
    rng = np.random.default_rng(0)
    channel = Shifted(sampled=sampled).draw(rng, GRID, 0)
    for correct_cfo in True, False:
        link = ol.Link(FRAME, receiver={"kind": "ofdm", "correct_cfo": correct_cfo})
        bits = rng.integers(2, size=link.information_bits)
        found = link.receive(ol.propagate(link.transmit(bits), channel, GRID), 1e-4, channel)
        assert (found.bits == bits).all() == correct_cfo


def test_left_in_it_gives_the_ici_of_theory():
    receivers = [{"kind": "ofdm"}, {"kind": "ofdm", "name": "left in", "correct_cfo": False}]
    study = small_study(frame=FRAME | {"doppler_bins": 256}, receiver=receivers, **SOURCES["a fixed path"])
    kept = (np.sinc(0.3) / np.sinc(0.3 / 32)) ** 2
    for name, expected in ("ofdm", 1e-3), ("left in", (1 - kept + 1e-3) / kept):
        seen = ol.replay(study, 0, snr_db=30, receiver=name)
        errors = np.abs(seen.iterations[0].estimates - seen.symbols) ** 2
        assert errors.mean() == pytest.approx(expected, rel=SIGMAS / errors.size**0.5)
        np.testing.assert_allclose(seen.iterations[0].variances, expected, rtol=0.01)


def observed(study, count=6):
    """The samples and the channels that a user's receiver gets."""
    scenario = scenario_of(study)
    runs = Trial(scenario, np.arange(count)).observed(scenario.chain(study.receiver[0]), 200)[1]
    return np.concatenate([each.received for _, each in runs]), [one for _, each in runs for one in each.channels]


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
@pytest.mark.parametrize("source", SOURCES | MORE)
def test_a_receivers_samples_are_its_channels_applied_to_what_was_sent(source, waveform):
    study = small_study(frame=FRAME, receiver={"kind": "lmmse", "waveform": waveform}, **(SOURCES | MORE)[source])
    received, channels = observed(study)
    drawn = ol.draw_frames(study, range(6), snr_db=200)
    sent = ol.modulate(drawn.symbols, GRID, waveform) / study.antennas.transmit**0.5
    arrived = ol.propagate(sent, channels, GRID)
    expected = arrived.reshape(*arrived.shape[:-1], 8, -1)[..., -32:].reshape(received.shape)
    np.testing.assert_allclose(received, expected, atol=5e-4)
    np.testing.assert_allclose(np.abs(received), np.abs(drawn.received), atol=1e-5)
    assert np.abs(received - drawn.received).max() > 1


def test_what_is_left_has_no_mean_doppler():
    paths = [{"gain": 0.8, "doppler_bins": 3}, {"gain": 0.6, "delay_samples": 2, "doppler_bins": 2}]
    _, (left,) = observed(small_study(channel={"paths": paths}), 1)
    np.testing.assert_allclose(left.dopplers, [0.36, -0.64])


@pytest.mark.parametrize("source", ["a train", "a clock offset", "a shift in some frames"])
def test_a_frames_outcome_does_not_depend_on_its_batch(source):
    study = small_study(frame=FRAME, receiver={"kind": "soft-turbo", "waveform": "ofdm"}, **(SOURCES | MORE)[source])
    scenario, numbers = scenario_of(study), np.arange(12)
    whole = Trial(scenario, numbers).run(study.receiver[0], 12)
    parts = [Trial(scenario, part).run(study.receiver[0], 12) for part in np.split(numbers, [1, 2, 3, 7])]
    assert whole["bit_errors"].all() and whole.tolist() == np.concatenate(parts).tolist()


def test_a_profile_keeps_its_dopplers_even_if_all_are_positive():
    channel = {"profile": "eva-9tap", "max_doppler_bins": 2, "doppler_spectrum": "uniform-positive"}
    study = small_study(frame=FRAME | {"guard": 19}, channel=channel, receiver={"kind": "ofdm"})
    drawn = ol.draw_frames(study, range(6), snr_db=200)
    for seen, true in zip(observed(study)[1], drawn.channels, strict=True):
        np.testing.assert_array_equal(seen.dopplers, true.dopplers)
    assert counts(quick_run(study)) == counts(quick_run(study.vary({"receiver.correct_cfo": False})))
