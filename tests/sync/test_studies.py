"""`sync = "preamble"` in a study, and in a link's `receive`."""

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from tests.helpers import SIGMAS, WAVEFORMS, counts, frames, gaussian, quick_run, small_study

FRAME = {"delay_bins": 64, "doppler_bins": 8, "guard": 7, "qam": 16}
SYNC = {"sync": "preamble"}
OFFSETS = {"max_frequency_offset_hz": 60e3, "max_timing_offset_samples": 200}
FADING = {"delays_ns": [0, 1000, 3100], "powers_db": [-6, 0, -3], "max_doppler_hz": 200}


def study_of(receiver, **keys):
    usual = {"snr_db": [25], "frame": FRAME, "channel": FADING, "transport": {"rate": 0.5}, "stop": frames(40)}
    return ol.Study(receiver=receiver, **usual | keys)


def test_the_preamble_is_the_same_for_all_waveforms_and_counts_in_the_books():
    fronts = []
    for waveform in WAVEFORMS:
        plain, link = (ol.Link(FRAME, receiver={"kind": "lmmse", "waveform": waveform} | keys) for keys in ({}, SYNC))
        bits = np.random.default_rng(0).integers(2, size=(200, link.information_bits))
        sent = link.transmit(bits)
        fronts.append(sent[0, :263])
        assert link.samples == plain.samples + 256 + 7 == sent.shape[1]
        assert link.bits_per_sample == link.information_bits / link.samples
        assert np.mean(np.abs(sent) ** 2) * link.samples / link.information_bits == pytest.approx(
            link.energy_per_bit, rel=0.01
        )
    np.testing.assert_array_equal(fronts, fronts[:1] * len(fronts))
    np.testing.assert_allclose(np.abs(fronts[0]), np.arange(263) < 256, atol=1e-6)


def test_at_equal_spectral_efficiency_the_preamble_raises_the_code_rate():
    receivers = [{"kind": "lmmse", "name": "told"}, {"kind": "lmmse"} | SYNC]
    told, found = quick_run(study_of(receivers, transport={"bits_per_sample": 1.5}, stop=frames(2)))
    assert found["block_bits"] / (512 + 263) == found["bits_per_sample"] == pytest.approx(1.5, rel=0.04)
    assert told["bits_per_sample"] == pytest.approx(1.5, rel=0.04) and np.isnan(told["rms_frequency_error_hz"])


@pytest.mark.parametrize(("snr_db", "receive", "length"), [(-2, 1, 256), (20, 1, 256), (0, 2, 128)])
def test_on_awgn_the_offsets_error_meets_its_bound(snr_db, receive, length):
    count = 400
    study = study_of(
        {"kind": "outage", "preamble_samples": length} | SYNC, snr_db=[snr_db], channel={"profile": "awgn"},
        radio=OFFSETS, antennas={"receive": receive}, stop=frames(count),
    )  # fmt: skip
    (point,) = quick_run(study)
    bound = 6 * 960e3**2 / ((2 * np.pi) ** 2 * receive * 10 ** (snr_db / 10) * length * (length**2 - 1))
    assert point["missed_frames"] == 0 and point["rms_timing_error_samples"] < 0.1
    assert point["rms_frequency_error_hz"] ** 2 / bound == pytest.approx(1, abs=SIGMAS * (2 / count) ** 0.5)


@pytest.mark.parametrize("csi", ["perfect", "data-aided"])
@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm", "rzp-otfs", "dft-s-ofdm"])
def test_a_receiver_that_finds_its_frames_loses_those_that_it_loses_when_told(waveform, csi):
    """Both meet the same fades and noise, so few frames end differently."""
    keys = {"snr_db": [11], "stop": frames(100), "transport": None, "code": {"length": 600, "rate": 0.5}}
    receiver = {"kind": "soft-turbo", "waveform": waveform, "csi": csi}
    (told,) = quick_run(study_of(receiver, **keys))
    (found,) = quick_run(study_of(receiver | SYNC, radio=OFFSETS, **keys))
    assert told["frame_errors"] > 10 and abs(found["frame_errors"] - told["frame_errors"]) <= 6
    assert csi == "perfect" or found["channel_nmse_db"] < told["channel_nmse_db"] + 1.5


class Drawn(ol.ChannelModel):
    def draw(self, rng, grid, frame):
        return ol.Paths(gaussian(rng, 2) / 2 + 0.5, [2, 3.4], rng.uniform(-0.1, 0.1, 2))

    def spread(self, grid):
        return ol.Spread(6, 0.1)


@pytest.mark.filterwarnings("ignore:.*sinc tails")
@pytest.mark.parametrize("channel", [FADING | {"doppler_shift_hz": 48e3}, Drawn()])
@pytest.mark.parametrize(
    "radio", [{"max_frequency_offset_hz": 60e3, "timing_offset_samples": 90.4, "clock_offset_ppm": -100}]
)
def test_the_true_channel_of_a_found_frame_explains_what_was_received(channel, radio):
    """But for the band's edge: as much of it as the Dopplers span is aliased, and gets the wrong fractional delay."""
    study = study_of({"kind": "lmmse"} | SYNC, channel=channel, radio=radio)
    drawn = ol.draw_frames(study, range(6), snr_db=50)
    grid = study.frame.grid
    for symbols, received, true in zip(drawn.symbols, drawn.received, drawn.channels, strict=True):
        error = received - ol.propagate(ol.modulate(symbols, grid), true, grid)
        assert np.sum(np.abs(error) ** 2) < 4 * 400 / 960e3 * np.sum(np.abs(received) ** 2)
    assert quick_run(study.vary({"snr_db": [50], "transport": None}))[0]["ber"] < 1e-3


def test_a_flat_fade_within_the_preamble_leaves_no_floor():
    """There the two chirps differ, and the signal's frequency lies far outside the Dopplers."""
    channel = {"delays_ns": [0], "powers_db": [0], "paths_per_tap": 16, "max_doppler_hz": 400}
    receiver = {"kind": "soft-turbo", "csi": "data-aided"} | SYNC
    study = study_of(receiver, channel=channel, radio={"max_frequency_offset_hz": 48e3}, snr_db=[50], stop=frames(1000))
    assert quick_run(study)[0]["frame_errors"] <= 1


def test_a_channel_that_changes_is_not_taken_for_a_dc_offset():
    channel = {"profile": "etu", "max_doppler_hz": 1000, "paths_per_tap": 1, "delays": "rounded"}
    study = study_of(SYNC, channel=channel, frame=FRAME | {"qam": 256}, transport={"rate": 0.75})
    drawn = ol.draw_frames(study, range(40), snr_db=60)
    grid = study.frame.grid
    for symbols, received, true in zip(drawn.symbols, drawn.received, drawn.channels, strict=True):
        assert abs(np.mean(received - ol.propagate(ol.modulate(symbols, grid), true, grid))) < 1e-3


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_a_frame_between_two_samples_is_cut_on_its_path(waveform):
    keys = {"channel": {"profile": "awgn"}, "frame": FRAME | {"qam": 1024}, "transport": None, "snr_db": [60]}
    (point,) = quick_run(study_of({"kind": "lmmse", "waveform": waveform} | SYNC, radio=OFFSETS, **keys))
    assert point["frame_errors"] == 0 and point["rms_timing_error_samples"] < 1e-3


@pytest.mark.parametrize("pulse", [{}, {"pulse": "rrc", "rolloff": 0.5}])
@pytest.mark.parametrize(("delay", "offset"), [(3.5, 0), (3, 0.5), (3.2, 7.3)])
def test_a_delay_meets_the_closed_form_whichever_table_states_it(pulse, delay, offset):
    """A single tap would show any of the path's energy that is left on another."""
    channel = {"paths": [{"gain": [1, 0], "delay_samples": delay, "doppler_bins": 0}], "last_tap": 7}
    study = study_of(
        {"kind": "single-tap", "waveform": "ofdm"} | SYNC | pulse, channel=channel, frame=FRAME | {"qam": 4},
        radio={"timing_offset_samples": offset}, transport=None, snr_db=[7], stop=frames(30),
    )  # fmt: skip
    (point,) = quick_run(study)
    expected = stats.norm.sf(10**0.35) * point["bits"]
    assert point["bit_errors"] == pytest.approx(expected, abs=SIGMAS * expected**0.5)


def test_under_a_roll_off_two_adjacent_paths_are_sampled_on_their_taps():
    """Halfway between them lies a higher peak, which has less energy."""
    paths = [
        {"gain": gain, "delay_samples": delay, "doppler_bins": 0} for gain, delay in (([0.7, 0], 0), ([0, 0.7], 1))
    ]
    receiver = {"kind": "lmmse", "waveform": "oddm"} | SYNC
    study = study_of(receiver, channel={"paths": paths}, radio={"timing_offset_samples": 0.4})
    for channel in ol.draw_frames(study, range(4), snr_db=30).channels:
        assert np.sum(np.abs(channel.a[..., 100]) ** 2) == pytest.approx(0.98, abs=0.005)


def test_a_channel_of_many_equal_taps_is_found():
    """No single tap stands out of the others' side lobes."""
    channel = {
        "delays_ns": np.arange(50) * 1e9 / 7.68e6,
        "powers_db": [0] * 50,
        "delays": "rounded",
        "max_doppler_hz": 0,
    }
    frame = {"delay_bins": 512, "doppler_bins": 2, "guard": 60, "qam": 4}
    study = study_of({"kind": "outage"} | SYNC, frame=frame, channel=channel, snr_db=[1], stop=frames(60))
    assert quick_run(study)[0]["missed_frames"] == 0


def test_a_fast_selective_fade_does_not_pass_for_an_offset():
    """An embedded pilot would not notice an error of a whole subcarrier."""
    channel = {"delays_ns": [0, 1000], "powers_db": [0, -4], "paths_per_tap": 4, "max_doppler_hz": 900}
    radio = {"max_frequency_offset_hz": 48e3}
    study = study_of({"kind": "outage"} | SYNC, channel=channel, radio=radio, stop=frames(1500))
    assert quick_run(study)[0]["rms_frequency_error_hz"] < 900


def test_a_missed_frame_is_a_frame_error_and_harq_makes_up_for_it():
    """At this rate every frame that is found is decoded."""
    frame = FRAME | {"doppler_bins": 32, "qam": 4}
    receiver = {"kind": "lmmse", "preamble_samples": 64} | SYNC
    study = study_of(
        receiver, frame=frame, snr_db=[-1], channel={"profile": "awgn"}, transport={"rate": 0.2}, stop=frames(200)
    )
    (once,) = quick_run(study)
    assert 20 < once["missed_frames"] == once["frame_errors"] < 180
    (again,) = quick_run(study.vary({"transport.transmissions": 4, "transport.redundancy_versions": [0]}))
    assert again["missed_frames"] == again["transmissions"] - (200 - again["frame_errors"])
    assert again["frame_errors"] < once["frame_errors"] / 2
    (uncoded,) = quick_run(study.vary({"transport": None, "snr_db": [-30]}))
    assert uncoded["missed_frames"] == 200 and uncoded["ber"] == pytest.approx(0.5, abs=0.01)


def test_the_counts_do_not_depend_on_the_workers_and_resume(tmp_path):
    study = study_of({"kind": "soft-turbo", "csi": "data-aided"} | SYNC, radio=OFFSETS, snr_db=[3])
    quick_run(study.vary({"stop": frames(7)}), tmp_path)
    assert counts(quick_run(study, tmp_path)) == counts(quick_run(study))


@pytest.mark.parametrize("csi", ["perfect", "data-aided"])
def test_it_works_behind_real_radios_and_with_two_layers(csi):
    radio = OFFSETS | {"amplifier": "rapp", "backoff_db": 8, "linewidth_hz": 10, "adc_bits": 7}
    receiver = {"kind": "soft-turbo", "csi": csi} | SYNC
    (point,) = quick_run(study_of(receiver, radio=radio, antennas={"transmit": 2, "receive": 3}))
    assert point["frame_errors"] == 0


@pytest.mark.parametrize("csi", ["perfect", "data-aided"])
def test_a_link_receives_what_it_sends_through_its_own_offsets(csi):
    receiver = {"kind": "lmmse", "waveform": "ofdm", "csi": csi} | SYNC
    link = ol.Link(FRAME, receiver=receiver, radio=OFFSETS, spread=ol.Spread(4, 0.3))
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(8, link.information_bits))
    paths = ol.Paths([0.3, 0.9j], [1, 4], [0.2, -0.1])
    received = ol.propagate(link.transmit(bits), paths, link.grid)
    received[3] = gaussian(rng, link.samples)
    heard = link.receive(received, 1e-3, paths if csi == "perfect" else None)
    errors = (heard.bits != bits).mean(axis=1)
    assert np.delete(errors, 3).max() < 5e-3 and np.isinf(heard.variances[3]).all()
    with pytest.raises(ValueError, match="scan takes any length"):
        link.receive(received[:, 1:], 1e-3)


def test_a_users_receiver_may_take_the_preamble_as_its_default():
    class Told(ol.Receiver):
        def receive(self, observation, decoder):
            decoder.decode(*observation.lmmse())

    class Finding(Told):
        sync: str = "preamble"

    told, finding = quick_run(small_study(snr_db=[10], receiver=[Told(), Finding()]))
    assert finding["bits_per_sample"] < told["bits_per_sample"] / 2


class Sampled(ol.ChannelModel):
    def draw(self, rng, grid, frame):
        return ol.ImpulseResponse(np.ones((1, grid.longest_frame)), [0.0])


@pytest.mark.parametrize(
    ("receiver", "keys", "message"),
    [
        ({"preamble_samples": 256}, {}, r'preamble_samples: applies only to sync = "preamble"'),
        (SYNC | {"preamble_samples": 255}, {}, "preamble_samples: .*multiple of 2"),
        ({"sync": "chirp"}, {}, "sync: .*preamble"),
        (SYNC, {"channel": Sampled()}, "sync: needs a channel of paths"),
        (
            SYNC | {"csi": "estimated"},
            {"channel": FADING | {"delays": "rounded"}, "radio": {"clock_offset_ppm": 5000}},
            "clock_offset_ppm: .*channel.last_tap",
        ),
        ({}, {"radio": OFFSETS}, 'unless every receiver has sync = "preamble"'),
        (
            SYNC | {"preamble_samples": 64},
            {"frame": FRAME | {"guard": 30}, "channel": Drawn.__base__()},
            "at least 136",
        ),
    ],
)
def test_what_cannot_work_is_refused(receiver, keys, message):
    with pytest.raises(ol.StudyError, match=message):
        study_of({"kind": "lmmse"} | receiver, **keys)


@pytest.mark.parametrize("length", [128, 160, 200])
def test_a_channel_half_as_long_as_a_chirp_is_not_found_a_chirp_early(length):
    frame = {"delay_bins": 256, "doppler_bins": 2, "guard": 21, "qam": 4}
    receiver = {"kind": "single-tap", "preamble_samples": length} | SYNC
    (point,) = quick_run(study_of(receiver, frame=frame, channel={"profile": "etu"}, radio=OFFSETS, stop=frames(100)))
    assert point["missed_frames"] <= 2
