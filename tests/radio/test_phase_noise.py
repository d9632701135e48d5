import math

import numpy as np
import pytest
from scipy import signal as scipy_signal

import otfs_link as ol
from otfs_link.phy.estimation.phase_tracker import Score, tracker_for
from otfs_link.phy.radio.phase_noise import covariances, drawn_phasors
from otfs_link.phy.waveform.modem import layout_of
from tests.helpers import SIGMAS, channel_streams, frames, quick_run, small_study

# L in dBc/Hz at 10 kHz, 100 kHz, 1 MHz and 10 MHz.
TABLE = [
    ("set-a", "receiver", 30e9, (-79.5, -83.4, -111.7, -128.8)),
    ("set-b", "receiver", 60e9, (-76.0, -82.3, -96.3, -125.7)),
    ("tr38803-1", "receiver", 29.55e9, (-87.4, -96.9, -99.4, -109.0)),
    ("tr38803-2", "transmitter", 30e9, (-80.3, -83.1, -98.3, -118.3)),
    ("tr38803-2", "receiver", 30e9, (-85.5, -88.1, -112.6, -130.3)),
]
OFFSETS_HZ = np.array([1e4, 1e5, 1e6, 1e7])
RATE_HZ = 30.72e6


def phases_of(oscillator, samples, count):
    keys = channel_streams(range(count), samples)[1]
    return np.unwrap(np.angle(drawn_phasors(oscillator, samples, RATE_HZ, keys)))


@pytest.mark.parametrize(("name", "end", "carrier_hz", "levels"), TABLE)
@pytest.mark.parametrize(("samples", "count"), [(1 << 17, 40), (4384, 1200), (300, 1200)])
def test_the_measured_spectrum_is_the_tables(name, end, carrier_hz, levels, samples, count):
    """At the offsets that a frame resolves. The mean of 1200 periodograms has a deviation of 0.13 dB."""
    oscillator = ol.PhaseNoise(phase_noise=name, carrier_hz=carrier_hz, end=end)
    np.testing.assert_allclose(oscillator.level_dbc(OFFSETS_HZ), levels, atol=0.06)
    length = min(samples, 1 << 14)
    window = scipy_signal.get_window("hann", length)
    pieces = np.lib.stride_tricks.sliding_window_view(phases_of(oscillator, samples, count), length, 1)[
        :, :: length // 2
    ]
    resolved = OFFSETS_HZ * length / RATE_HZ > 5
    pieces = scipy_signal.detrend(pieces)  # The slow wander would leak through the window.
    tones = window * np.exp(-2j * np.pi * np.outer(OFFSETS_HZ[resolved] / RATE_HZ, np.arange(length)))
    measured = np.mean(np.abs(pieces @ tones.T) ** 2, axis=(0, 1)) / (window @ window * RATE_HZ)
    np.testing.assert_allclose(10 * np.log10(measured), np.array(levels)[resolved], atol=1)


@pytest.mark.parametrize(("name", "end", "carrier_hz", "_"), TABLE)
@pytest.mark.parametrize("samples", [20, 300, 4384])
def test_a_frame_is_a_piece_of_a_longer_process(name, end, carrier_hz, _, samples):
    """It has the slow noise that it cannot resolve, and does not end where it began."""
    oscillator, count = ol.PhaseNoise(phase_noise=name, carrier_hz=carrier_hz, end=end), 3000
    edges = np.append(np.geomspace(1e-3, 1e3, 1000, endpoint=False), np.linspace(1e3, RATE_HZ / 2, 200_000))
    phases, offsets = phases_of(oscillator, samples, count), (edges[1:] + edges[:-1]) / 2
    powers = 2 * 10 ** (oscillator.level_dbc(offsets) / 10) * np.diff(edges)
    tolerance = SIGMAS * math.sqrt(2 / count)
    if powers.sum() < 0.1:  # A larger phase wraps around.
        assert np.mean(phases[:, 0] ** 2) == pytest.approx(powers.sum(), rel=tolerance)
    for lag in 1, samples // 2, samples - 1:
        change = 2 * powers @ (1 - np.cos(2 * np.pi * offsets * lag / RATE_HZ))
        assert np.mean((phases[:, lag] - phases[:, 0]) ** 2) == pytest.approx(change, rel=tolerance)
        told = covariances(oscillator, samples, RATE_HZ)
        assert 2 * (told[0] - told[lag]) == pytest.approx(change, rel=0.02)


def test_the_spectrum_holds_far_below_ten_kilohertz():
    """TR 38.803's first model falls by 33 dB a decade from 32 dBc/Hz at 1 Hz, up to its zero at 3 kHz."""
    levels = ol.PhaseNoise(phase_noise="tr38803-1", carrier_hz=29.55e9).level_dbc([10, 100])
    np.testing.assert_allclose(levels, [32 - 33, 32 - 66], atol=0.01)


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_the_true_channel_tracks_the_phase_as_an_estimate_does(waveform):
    """Without tracking, this oscillator costs 1.6 dB, and most of these frames are lost."""
    study = small_study(
        snr_db=15.8, stop=frames(12), code={"rate": 0.75}, radio={"phase_noise": "set-b"},
        frame={"delay_bins": 256, "doppler_bins": 16, "guard": 27, "qam": 64, "subcarrier_spacing_hz": 120e3},
        channel={"profile": "awgn", "carrier_hz": 60e9},
        receiver=[{"waveform": waveform}, {"kind": "lmmse", "waveform": waveform}],
    )  # fmt: skip
    tracking, once = quick_run(study)
    assert tracking["frame_errors"] == 0 and tracking["nmse"] == 0 and once["frame_errors"] >= 6


def test_a_free_running_oscillator_walks():
    steps = np.diff(phases_of(ol.PhaseNoise(linewidth_hz=2000), 1000, 100))
    assert steps.var() == pytest.approx(2 * math.pi * 2000 / RATE_HZ, rel=SIGMAS * math.sqrt(2 / steps.size))
    assert abs(np.mean(steps[:, 1:] * steps[:, :-1])) < SIGMAS * steps.var() / math.sqrt(steps.size)


def test_each_end_has_its_own_oscillator_which_its_antennas_share():
    frame = {"delay_bins": 64, "doppler_bins": 8, "guard": 4, "qam": 4, "subcarrier_spacing_hz": 480e3}
    tables = {
        "frame": frame,
        "antennas": {"transmit": 2, "receive": 2},
        "receiver": {"kind": "lmmse", "waveform": "dft-s-ofdm"},
    }
    radio = {"phase_noise": "set-b", "carrier_hz": 60e9}
    bits = np.ones((400, 2 * 2 * 512))
    turns = np.angle(ol.Link(**tables, radio=radio).transmit(bits) / ol.Link(**tables).transmit(bits))
    np.testing.assert_allclose(turns[:, 0], turns[:, 1], atol=1e-6)
    keys = {"snr_db": 200, "channel": {"profile": "awgn"}, "frame": frame, "receiver": tables["receiver"]}
    real, ideal = (ol.draw_frames(ol.Study(**keys, radio=each), range(400), snr_db=200) for each in (radio, {}))
    assert np.angle(real.received / ideal.received).var() == pytest.approx(2 * turns.var(), rel=0.1)


def test_the_tracker_is_the_dense_wiener_smoother():
    """Blocks' means of a Wiener process are nearly autoregressive, so the two agree within a few percent."""
    grid, oscillator = ol.Grid(32, 12, 4), ol.PhaseNoise(linewidth_hz=50)
    layout, rng = layout_of("ofdm", grid), np.random.default_rng(5)
    times = layout.geometry.times().T
    walk = 100 + np.minimum.outer(times.ravel(), times.ravel()) * 2 * math.pi * 50 / grid.sample_rate_hz
    prior = walk.reshape(12, 32, 12, 32).mean(axis=(1, 3))
    weights, seen = rng.uniform(0, 300, 12) * (np.arange(12) % 4 > 0), rng.standard_normal(12) / 5
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.diag(weights))
    turns, powers = np.zeros((2, 1, 32, 12))
    turns[0, 0, :12], powers[0, 0, :12] = weights * seen, weights
    track = tracker_for((oscillator,), layout, False).step(Score(turns, powers), None)
    np.testing.assert_allclose(track.phases[0, 7, :12], posterior @ (weights * seen), atol=0.01)
    within = 2 * math.pi * 50 / grid.sample_rate_hz * (32 - 1 / 32) / 6
    assert track.variances[0] == pytest.approx(np.diag(posterior).mean() + within, rel=0.03)
    assert track.freedom[0] == pytest.approx(np.diag(posterior) @ weights, rel=0.03)


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm"])
def test_tracking_wins_back_half_of_what_phase_noise_costs(waveform):
    """It costs an estimate from the pilots alone over 1 dB, and the data-aided loop less than 0.6."""

    def lost(snr_db, csi, **radio):
        frame = {"delay_bins": 256, "doppler_bins": 16, "guard": 23, "qam": 64, "subcarrier_spacing_hz": 120e3}
        study = small_study(
            snr_db=snr_db, frame=frame, channel={"profile": "awgn"}, radio=radio, stop=frames(100),
            transport={"rate": 0.75, "interleaver": "symbol"},
            receiver={"kind": "soft-turbo", "waveform": waveform, "csi": csi},
        )  # fmt: skip
        return quick_run(study)[0]["frame_errors"]

    set_b = {"phase_noise": "set-b", "carrier_hz": 60e9}
    assert lost(15.1, "data-aided") > 50 and lost(15.35, "basis-expansion") < 50
    assert lost(16.35, "basis-expansion", **set_b) > 50
    assert lost(15.7, "data-aided", **set_b) < 50


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm", "dft-s-ofdm"])
def test_a_phase_that_wanders_by_radians_is_followed(waveform):
    study = small_study(
        snr_db=16, frame={"delay_bins": 64, "doppler_bins": 32, "guard": 11, "qam": 4}, channel={"profile": "awgn"},
        radio={"linewidth_hz": 300}, transport={"rate": 0.5}, stop=frames(40),
        receiver={"kind": "soft-turbo", "waveform": waveform, "csi": "data-aided"},
    )  # fmt: skip
    assert quick_run(study)[0]["frame_errors"] == 0


def test_phase_noise_needs_a_carrier_and_one_model():
    with pytest.raises(ol.StudyError, match=r"radio\.phase_noise: needs the carrier .* channel\.carrier_hz"):
        small_study(radio={"phase_noise": "set-a"})
    with pytest.raises(ol.StudyError, match="not both"):
        small_study(radio={"phase_noise": "set-a", "linewidth_hz": 10})
    with pytest.raises(ol.StudyError, match=r"differs from channel\.carrier_hz"):
        small_study(radio={"phase_noise": "set-a", "carrier_hz": 3e10}, channel={"profile": "awgn", "carrier_hz": 4e9})
    with pytest.warns(ol.StudyWarning, match="write 60 GHz as 60e9"):
        small_study(radio={"phase_noise": "set-a"}, channel={"profile": "awgn", "carrier_hz": 60})


@pytest.mark.filterwarnings("error")
def test_a_static_channels_carrier_is_not_idle_with_phase_noise():
    study = small_study(radio={"phase_noise": "set-a"}, channel={"profile": "etu", "carrier_hz": 3e10})
    with pytest.warns(ol.StudyWarning, match="carrier_hz has no effect"):
        study.vary({"radio": None})
