import math

import numpy as np
import pytest

import otfs_link as ol
from tests.helpers import SIGMAS, WAVEFORMS, gaussian, random_paths, small_study

FRAME = {"delay_bins": 64, "doppler_bins": 8, "guard": 15, "qam": 4}
OFFSETS = [
    {"frequency_offset_hz": -2500.0},
    {"timing_offset_samples": 2.0},
    {"timing_offset_samples": 1.5, "max_frequency_offset_hz": 900},
    {"max_timing_offset_samples": 3},
    {"clock_offset_ppm": 2000},
    {"clock_offset_ppm": -2000, "frequency_offset_hz": 700},
]
pytestmark = pytest.mark.filterwarnings("ignore:.*sinc tails")


@pytest.mark.parametrize("share", [0.05, 0.2])
def test_ofdm_keeps_a_sinc_squared_and_the_rest_is_ici(share):
    study = small_study(
        frame=FRAME | {"delay_bins": 256}, channel={"profile": "awgn"}, radio={"frequency_offset_hz": share * 15e3},
        receiver={"kind": "ofdm", "correct_cfo": False},
    )  # fmt: skip
    replays = [ol.replay(study, frame, snr_db=80) for frame in range(10)]
    errors = np.abs([each.iterations[0].estimates - each.symbols for each in replays]) ** 2
    ici = 1 / np.sinc(share) ** 2 - 1
    assert errors.mean() == pytest.approx(ici, rel=SIGMAS / math.sqrt(errors.size / 2))
    assert replays[0].iterations[0].variances.mean() == pytest.approx(ici, rel=1e-3)


def direct(sent, paths, grid, delay, hertz, drift):
    """The sum that defines the offsets, sample by sample."""
    received = np.zeros(sent.size, complex)
    for q, l in np.ndindex(sent.size, grid.guard + 1):
        turns = (paths.dopplers / grid.samples + hertz / grid.sample_rate_hz) * (q - l)
        gains = paths.gains * np.exp(2j * np.pi * turns) * np.sinc(l - paths.delays - delay - drift * (q - l))
        received[q] += gains.sum() * sent[q - l] * (q >= l)
    return received


class Sampled(ol.ChannelModel):
    """The paths of `TwoPaths`, as sampled gains."""

    def draw(self, rng, grid, frame):
        times = np.arange(grid.longest_frame)
        return ol.ImpulseResponse([0.8 + 0 * times, 0.6j + 0 * times], np.array([4, 6]) / grid.sample_rate_hz)


class TwoPaths(ol.ChannelModel):
    def draw(self, rng, grid, frame):
        return ol.Paths([0.8, 0.6j], [4, 6], [0.7, -0.2])


LISTED = {"paths": [{"gain": 0.8, "delay_samples": 4, "doppler_bins": 0.7}, {"gain": 0.6j, "delay_samples": 6.3}]}


@pytest.mark.parametrize("channel", [LISTED, TwoPaths(), Sampled()], ids=["listed", "class", "sampled"])
@pytest.mark.parametrize("ppm", [0, 1500, -1500])
def test_a_study_sends_its_frames_through_the_offsets_sum(channel, ppm):
    frame = FRAME | {"doppler_bins": 4, "interpolation": "cut-sinc"}
    keys = {"frame": frame, "channel": channel, "receiver": {"kind": "lmmse", "waveform": "ofdm"}}
    radio = {"timing_offset_samples": 1.25, "frequency_offset_hz": 2000, "clock_offset_ppm": ppm}
    ideal, real = (ol.replay(small_study(**keys, radio=each), 0, snr_db=200) for each in ({}, radio))
    grid = ol.Grid(64, 4, 15, interpolation="cut-sinc")
    paths = ol.Paths([0.8, 0.6j], [4, 6], [0, 0]) if isinstance(channel, Sampled) else ideal.channel
    sent = ol.modulate(real.symbols, grid, "ofdm")
    expected = direct(sent, paths, grid, 1.25 + (ppm < 0) * 1500e-6 * sent.size, 2000, ppm * 1e-6)
    np.testing.assert_allclose(real.received, expected.reshape(4, -1)[:, 15:].ravel(), atol=2e-4)
    np.testing.assert_allclose(ol.propagate(sent, real.channel, grid), expected, atol=1e-9)
    assert real.bit_errors == 0


def test_the_stage_is_that_sum_on_one_path():
    grid, sent = ol.Grid(16, 4, 7, interpolation="cut-sinc"), gaussian(np.random.default_rng(0), 64)
    found = ol.Offsets(timing_offset_samples=2.5, frequency_offset_hz=-900, clock_offset_ppm=5000).apply(sent, grid)
    np.testing.assert_allclose(found, direct(sent, ol.Paths([1], [0], [0]), grid, 2.5, -900, 5e-3), atol=1e-12)


def test_drawn_offsets_are_uniform_and_leave_the_other_draws_alone():
    radio = {"max_frequency_offset_hz": 500, "max_timing_offset_samples": 2}
    real, ideal = (ol.draw_frames(small_study(frame=FRAME, radio=each), range(600), snr_db=9) for each in (radio, {}))
    pairs = list(zip(real.channels, ideal.channels, strict=True))
    hertz, delays = (
        np.array([getattr(a, name) - getattr(b, name) for a, b in pairs]) for name in ("dopplers", "delays")
    )
    for shares in (hertz * 15e3 / 8 / 1000 + 0.5, delays / 2):
        assert np.ptp(shares, axis=1).max() < 1e-9
        assert np.abs(np.sort(shares[:, 0]) - np.linspace(0, 1, 600)).max() < 2.5 / math.sqrt(600)  # Kolmogorov
    assert all((a.gains == b.gains).all() for a, b in pairs) and (real.bits == ideal.bits).all()


@pytest.mark.parametrize("radio", OFFSETS, ids=str)
@pytest.mark.parametrize("waveform", WAVEFORMS[:9:2], ids=str)
def test_a_link_sends_with_its_offsets_and_perfect_csi_knows_them(radio, waveform):
    rng, spread = np.random.default_rng(1), ol.Spread(3, 2.0)
    real, ideal = (
        ol.Link(FRAME, receiver={"kind": "lmmse", "waveform": waveform}, radio=each, spread=spread)
        for each in (radio, {})
    )
    bits = rng.integers(2, size=(2, real.information_bits))
    paths = random_paths(rng, ol.Grid(64, 8, 3))
    paths = ol.Paths([3, *paths.gains], [0, *paths.delays], [0, *paths.dopplers])
    sent = real.transmit(bits, first_frame=7)
    assert np.abs(sent - ideal.transmit(bits)).mean() > 0.2
    found = real.receive(
        ol.propagate(sent, paths, real.grid) + 0.01 * gaussian(rng, *sent.shape), 1e-4, paths, first_frame=7
    )
    symbols = ol.map_qam(bits, 4).reshape(found.estimates.shape)
    assert (found.bits == bits).all() and np.mean(np.abs(found.estimates - symbols) ** 2 / found.variances) < 2


@pytest.mark.parametrize(
    ("radio", "receiver", "key", "words"),
    [
        ({"frequency_offset_hz": 6e5}, {}, "frequency_offset_hz", "beyond half the sample rate"),
        ({"frequency_offset_hz": -7000}, {"csi": "data-aided"}, "frequency_offset_hz", "resolve Dopplers up to"),
        ({"max_frequency_offset_hz": 7000}, {"csi": "estimated"}, "max_frequency_offset_hz", "resolve Dopplers up to"),
        ({"timing_offset_samples": 10.5}, {}, "timing_offset_samples", "must be at least 16"),
        ({"max_timing_offset_samples": 12}, {}, "max_timing_offset_samples", "beyond frame.guard"),
        ({"timing_offset_samples": -1}, {}, "timing_offset_samples", "must not be negative"),
        ({"timing_offset_samples": 8, "clock_offset_ppm": 9000}, {}, "clock_offset_ppm", "beyond frame.guard"),
        ({"frequency_offset_hz": 1, "max_frequency_offset_hz": 2}, {}, "max_frequency_offset_hz", "not both"),
        ({"adc_bits": 0}, {}, "adc_bits", "greater than or equal to 1"),
    ],
)
def test_an_offset_that_cannot_be_resolved_is_refused(radio, receiver, key, words):
    with pytest.raises(ol.StudyError, match=words) as caught:
        channel = {"profile": "etu", "max_doppler_bins": 1.5, "delays": "rounded"}
        small_study(frame=FRAME, channel=channel, radio=radio, receiver={"kind": "lmmse"} | receiver)
    assert caught.value.key == f"radio.{key}"


def test_a_profiles_lead_gives_way_to_a_timing_offset():
    """ETU's last path is at 4.8 samples here, so this offset only just fits."""
    study = small_study(frame=FRAME, radio={"timing_offset_samples": 10}, receiver={"kind": "lmmse"})
    frame = ol.replay(study, 0, snr_db=40)
    assert np.ptp(frame.channel.delays) == pytest.approx(4.8) and frame.channel.delays.max() <= 15
    assert frame.bit_errors == 0


@pytest.mark.parametrize("radio", OFFSETS[2:], ids=str)
def test_offsets_of_timing_and_clock_keep_a_frames_energy(radio):
    keys = {"frame": FRAME, "channel": {"profile": "awgn"}, "receiver": {"kind": "lmmse"}}
    drawn = ol.draw_frames(small_study(**keys, radio=radio), range(100), snr_db=200)
    gain = np.sum(np.abs(drawn.received) ** 2) / drawn.symbols.size
    assert gain == pytest.approx(1, abs=0.01)


def test_tails_that_an_offset_moves_out_of_the_taps_get_a_warning():
    keys = {"frame": FRAME | {"guard": 31, "interpolation": "cut-sinc"}, "radio": {"timing_offset_samples": 0.5}}
    with pytest.warns(ol.StudyWarning, match="loses 11% of the channel's energy"):
        small_study(**keys, channel={"profile": "awgn"})
    assert not small_study(**keys, channel={"profile": "awgn", "shift_samples": 12, "last_tap": 24})._warnings


@pytest.mark.parametrize(("bits", "error"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (4, 0.01154)])
@pytest.mark.parametrize("scale", [1e-20, 1e25])
def test_the_converter_has_maxs_error_at_any_scale(bits, error, scale):
    signal = gaussian(np.random.default_rng(bits), 2, 100_001) * [[1], [7]]
    found = ol.Converter(adc_bits=bits).apply(signal * scale) / scale
    np.testing.assert_allclose(np.mean(np.abs(found - signal) ** 2, axis=1), [error, 49 * error], rtol=0.03)
    assert np.unique(found[0].real).size == np.unique(found[1].imag).size == 2**bits


def test_a_fine_converter_clips_no_peak():
    signal = np.append(gaussian(np.random.default_rng(0), 999), 12)
    assert np.abs(ol.Converter(adc_bits=12).apply(signal) - signal).max() < 24 / 4096
