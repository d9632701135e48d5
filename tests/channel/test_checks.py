"""Warnings of doubtful channels, shifts, and what `check` prints."""

from dataclasses import replace

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.checks.summary import describe_channel
from otfs_link.link.channel.custom import spread_of
from otfs_link.link.channel.draws import draw_channels
from otfs_link.phy.channel.impulse_response import delays_in_samples
from tests.helpers import channel_streams, counts, frames, quick_run, small_study

GRID = ol.Grid(100, 10, guard=30, subcarrier_spacing_hz=1e4)
ETU, ROUNDED, CUT = {"profile": "etu"}, {"delays": "rounded"}, {"interpolation": "cut-sinc"}
FAST = {"speed_kmh": 500, "carrier_hz": 4e9}


class Traced(ol.ChannelModel):
    delays: tuple[float, ...] = (0.5,)
    gain: float = 1
    sampled: bool = True

    def draw(self, rng, grid, frame):
        gains, delays = np.full(len(self.delays), self.gain), np.array(self.delays)
        if self.sampled:
            return ol.ImpulseResponse(gains[:, None], delays / grid.sample_rate_hz)
        return ol.Paths(gains, delays, 0 * delays)


@pytest.mark.parametrize(
    ("channel", "frame", "message"),
    [
        *((ETU | FAST | {"carrier_hz": slip}, {}, "channel.carrier_hz is") for slip in (4, 28e3, 3.5e6)),
        (ETU | FAST | {"speed_kmh": 120e3}, {}, "channel.speed_kmh is"),
        (ETU | {"carrier_hz": 4e9}, {}, "carrier_hz has no effect"),
        (ETU | {"max_doppler_hz": 1.85}, {}, "channel.max_doppler_hz gives"),
        (ETU | {"max_doppler_bins": 300}, {}, "channel.max_doppler_bins gives"),
        *(({"profile": "tdl-a", "delay_spread_ns": slip}, {}, "channel.delay_spread_ns gives") for slip in (3e-7, 0.3)),
        ({"delays_ns": [0, 2.5], "powers_db": [0, -3]}, {}, "channel.delays_ns gives"),
        ({"delays_ns": [0, 2000], "powers_db": [1, 0.5]}, {}, "channel.powers_db is in dB"),
        ({"paths": [{"gain": 1, "delay_samples": 1e-6}]}, {}, "channel.paths: delay_samples gives"),
        ({"paths": [{"gain": 1, "doppler_bins": 200}]}, {}, "channel.paths: doppler_bins gives"),
        (ETU | {"shift_samples": 1e-6}, {}, "channel.shift_samples is"),
        *((each, {"subcarrier_spacing_hz": 15}, "frame.subcarrier_spacing_hz is 15 Hz") for each in (ETU, Traced())),
        ({"profile": "epa"} | ROUNDED, {}, "from 43.13 to 0 ns, so the channel is flat; leave out channel.delays"),
        ({"profile": "tdl-a", "delay_spread_ns": 60} | ROUNDED, {}, "leave out channel.delays"),
        ({"paths": [{"gain": 1e-5}]}, {}, "mean gain is -100.0 dB"),
        ({"paths": [{"gain": 0}]}, {}, "no signal"),
        ({"paths": [{"gain": 1, "delay_samples": 0.5}]}, CUT, "loses 10% of the channel's energy; set channel.shift_"),
        (Traced(), CUT, "loses 10% of the channel's energy; set channel.shift_samples"),
        (Traced(delays=[0], gain=1e-4), {}, "mean gain is -80.0 dB"),
        (Traced(delays=[40]), {}, "a delay of 40 samples, beyond the last tap"),
        (Traced(delays=[0, 1e-6], sampled=False), {}, "the delays of Paths are in samples"),
    ],
)
def test_doubtful_channels_give_a_warning_when_the_study_is_built(doubts, channel, frame, message):
    assert message in doubts(channel, **frame)


def test_a_refusal_names_the_slip_or_the_shift_that_explains_it(doubts):
    with pytest.raises(ol.StudyError, match=r"half the sample rate.*frame.subcarrier_spacing_hz is 15 Hz"):
        doubts(ETU | FAST, subcarrier_spacing_hz=15)
    with pytest.raises(ol.StudyError, match=r'common delay, set channel.shift_samples = "auto"'):
        doubts({"paths": [{"gain": 1, "delay_samples": 400}]})
    for channel in ETU | {"shift_samples": -1}, Traced(shift_samples=-1):
        with pytest.raises(ol.StudyError, match=r"^channel.shift_samples: moves a delay of .* below 0"):
            doubts(channel)


@pytest.mark.parametrize(
    ("channel", "size"),
    [
        *(
            ({"profile": profile, "max_doppler_hz": doppler}, size)
            for profile, doppler in (("tdla30", 5), ("tdlb100", 400), ("tdlc300", 100))
            for size in ((300, 14, 21, 15e3), (1272, 14, 89, 15e3), (288, 14, 32, 30e3))
        ),
        ({"profile": "eva"} | FAST, (64, 64, 4, 15e3)),
        ({"profile": "eva", "speed_kmh": 0, "carrier_hz": 7e8}, (64, 16, 4, 15e3)),
        (ETU | {"max_doppler_bins": 2}, (64, 16, 8, 15e3)),
        ({"profile": "eva", "last_tap": 27} | FAST, (512, 32, 55, 15e3)),
        ({"delays_ns": [0, 2e6], "powers_db": [0, -3], "max_doppler_hz": 1}, (512, 16, 31, 10)),
        ({"profile": "awgn"}, (64, 16, 0, 15e3)),
    ],
)
def test_sound_channels_give_none(doubts, channel, size):
    assert not doubts(
        channel, **dict(zip(("delay_bins", "doppler_bins", "guard", "subcarrier_spacing_hz"), size, strict=True))
    )


@pytest.mark.parametrize(
    ("given", "shift", "frame", "expected"),
    [
        ([0.5], 15, {}, [15.5]),
        ([100, 103], -99, {}, [1, 4]),
        ([100, 103], "auto", {}, [0, 3]),
        ([100.25, 103.5], "auto", {}, [3.25, 6.5]),
        ([100.25, 103.5], "auto", CUT, [13.25, 16.5]),
    ],
)
def test_a_shift_moves_any_channel_as_a_whole(doubts, given, shift, frame, expected):
    fixed = ol.Channel(paths=[{"gain": 1, "delay_samples": delay} for delay in given], shift_samples=shift)
    for channel in fixed, *(Traced(delays=given, sampled=sampled, shift_samples=shift) for sampled in (True, False)):
        draw = draw_channels(channel, replace(GRID, **frame), Antennas(), *channel_streams([0]))[0]
        delays = draw.delays if isinstance(draw, ol.Paths) else delays_in_samples(draw, GRID.sample_rate_hz)
        np.testing.assert_allclose(delays, expected)
        assert not doubts(channel, **frame)


def test_each_of_a_files_channels_loses_its_own_common_delay(tmp_path):
    np.savez(tmp_path / "h.npz", gain=np.full((3, 2), 1j), delay_us=[[50, 52], [-1, -1], [901, 900]])
    channel = ol.Channel(file=tmp_path / "h.npz", shift_samples="auto")
    assert [channel.draw(None, GRID, frame).delays.tolist() for frame in range(3)] == [[0, 2], [0], [1, 0]]


def test_a_study_simulates_the_shift_and_widens_the_spread_for_it():
    class Bounded(Traced):
        def spread(self, grid):
            return ol.Spread(1, 0)

    moved, there = Bounded(delays=[0, 1], shift_samples=2), Traced(delays=[2, 3])
    assert spread_of(moved, GRID) == (3, 0) and there.open_ended(GRID) and not moved.open_ended(GRID)
    first, second = (quick_run(small_study(channel=each, stop=frames(3))) for each in (moved, there))
    assert counts(first) == counts(second)


def with_spread(base, *stated):
    class Stated(base):
        def spread(self, grid):
            return ol.Spread(*stated)

    return Stated


class Delayed(ol.Channel):
    def draw(self, rng, grid, frame):
        return ol.Paths([0.8, 0.6], [0, 9], [0, 0])


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (with_spread(Traced, 3, 0)(delays=[0, 2.5], shift_samples="auto"), "raise the last tap in Stated.spread()"),
        (with_spread(Traced, 3, 0)(delays=[0, 7]), "raise the last tap in Stated.spread()"),
        (
            with_spread(ol.Channel, 5, 0)(paths=[{"gain": 1, "delay_samples": 4.5}]),
            "raise the last tap in Stated.spread()",
        ),
        (
            with_spread(ol.Channel, 5, 1)(**ETU | ROUNDED, max_doppler_bins=2),
            "Stated.spread() states Dopplers up to 1 bins",
        ),
        (Delayed(**ETU | ROUNDED), "define Delayed.spread()"),
        ({"paths": [{"gain": 1, "delay_samples": 0.5}], "last_tap": 2}, "or raise channel.last_tap"),
    ],
)
def test_a_cut_is_blamed_on_what_ends_the_taps_and_not_on_the_guard(doubts, channel, message):
    found = doubts(channel, **CUT)
    assert message in found and "guard" not in found


def test_a_draw_beyond_its_spread_stops_the_run_and_names_it():
    with pytest.warns(ol.StudyWarning), pytest.raises(ol.RunError, match=r"spread\(\) \(1\), but one is 3"):
        quick_run(small_study(channel=with_spread(Traced, 1, 0)(delays=[0, 3])))


def test_a_spread_that_ends_before_a_profiles_longest_delay_is_refused(doubts):
    with pytest.raises(ol.StudyError, match=r"5 samples lies beyond the last tap, 2; raise the last tap in Stated"):
        doubts(with_spread(ol.Channel, 2, 0)(**ETU | ROUNDED))


def test_a_field_that_is_named_like_a_key_is_that_key():
    class Shifting(Traced):
        shift_samples: float = 2

    assert draw_channels(Shifting(sampled=False), GRID, Antennas(), *channel_streams([0]))[0].delays == 2.5


def test_a_profile_bounds_its_own_delays():
    assert not any(ol.Channel(**ETU | keys).open_ended(GRID) for keys in ({}, ROUNDED, {"last_tap": 30}))


def test_the_description_gives_what_is_simulated(tmp_path):
    np.savez(tmp_path / "h.npz", gain=np.full((4, 2), 0.1j), delay_ns=[0, 2400], doppler_hz=[100, -250])
    channel = ol.Channel(file=tmp_path / "h.npz", delays="rounded")
    assert dict(describe_channel(channel, GRID, Antennas(receive=2))) == {
        "channel": "h.npz: 4 channels and 8 paths read, 2 paths in each",
        "antennas": "1 transmit, 2 receive",
        "taps in use": "0, 2",
        "delay spread": "1200 ns as given, 1000 ns as simulated",
        "highest Doppler": "250 Hz, 0.25 bins",
        "mean gain": "-17.0 dB",
    }
    for grid, text in (GRID, "by all-pass filters"), (replace(GRID, **CUT), "9.8% of the energy is cut"):
        assert text in dict(describe_channel(Traced(), grid, Antennas()))["taps in use"]


def test_the_doppler_of_sampled_gains_is_read_from_their_steps():
    class Turning(ol.ChannelModel):
        def draw(self, rng, grid, frame):
            a = np.exp(2j * np.pi * np.outer([100, -400], np.arange(20)) / 1e4)
            return ol.ImpulseResponse(a, [0, 1e-6], sampling_frequency_hz=1e4)

    assert dict(describe_channel(Turning(), GRID, Antennas()))["highest Doppler"] == "at least 400 Hz, 0.4 bins"
    assert dict(describe_channel(Traced(), GRID, Antennas()))["highest Doppler"] == "0 Hz, 0 bins (a static channel)"
