import math
import re

import numpy as np
import pytest
from typer.testing import CliRunner

import otfs_link as ol
from otfs_link.cli import app
from tests.helpers import counts, frames, quick_run, small_study

FRAME = {"delay_bins": 128, "doppler_bins": 16, "guard": 23, "qam": 16, "subcarrier_spacing_hz": 240e3}
CHANNEL = {"profile": "tdla30", "speed_kmh": 60, "carrier_hz": 60e9, "paths_per_tap": 4, "delays": "rounded"}
IMPAIRMENTS = [
    {"amplifier": "rapp", "backoff_db": 5},
    {"amplifier": "gan-28ghz", "backoff_db": 6},
    {"phase_noise": "set-b"},
    {"phase_noise": "tr38803-2"},
    {"linewidth_hz": 2000},
    {"max_frequency_offset_hz": 20e3},
    {"max_timing_offset_samples": 2},
    {"clock_offset_ppm": -300},
    {"adc_bits": 4},
]
EVERYTHING = {
    "amplifier": "cmos-28ghz", "phase_noise": "set-a", "max_frequency_offset_hz": 2000, "timing_offset_samples": 1,
    "clock_offset_ppm": 20, "adc_bits": 6,
}  # fmt: skip
pytestmark = pytest.mark.filterwarnings("ignore:.*sinc tails")


@pytest.mark.parametrize("radio", IMPAIRMENTS, ids=str)
def test_the_stated_variances_are_the_squared_errors(radio):
    """At 25 dB, where each impairment is a large part of the error."""
    kinds = [
        ("soft-turbo", "otfs"),
        ("turbo-rake", "otfs"),
        ("ofdm", "ofdm"),
        ("lmmse", "afdm"),
        ("single-tap", "dft-s-ofdm"),
    ]
    receivers = [{"kind": kind, "waveform": waveform} for kind, waveform in kinds]
    receivers += [
        {"name": each, "kind": "lmmse", "waveform": each, "csi": "data-aided"} for each in ("otfs", "cp-otfs")
    ]
    receivers += [{"name": "comb", "kind": "ofdm", "csi": "estimated"}]
    study = small_study(frame=FRAME, channel=CHANNEL, radio=radio, transport={"rate": 0.5}, receiver=receivers)
    for receiver in study.receiver:
        replays = [ol.replay(study, frame, snr_db=25, receiver=receiver.name) for frame in range(16)]
        ratios = [
            np.abs(each.iterations[0].estimates - each.symbols) ** 2 / each.iterations[0].variances for each in replays
        ]
        assert np.mean(ratios) == pytest.approx(1, abs=0.15), receiver.name


def test_a_users_receiver_is_told_the_distortion():
    told = []

    class Own(ol.Receiver):
        def receive(self, observation, decoder):
            told.append(observation.noise_variance)
            decoder.decode(*observation.lmmse())

    keys = {"frame": FRAME, "channel": {"profile": "awgn"}, "snr_db": 40, "stop": frames(1)}
    (record,) = quick_run(small_study(**keys, radio=IMPAIRMENTS[0], receiver=Own(waveform="ofdm")))
    assert told == [pytest.approx(1e-4 + (record["evm_percent"] / 100) ** 2, rel=0.02)]


@pytest.mark.parametrize("csi", ["basis-expansion", "data-aided"])
@pytest.mark.parametrize("radio", [{"amplifier": "rapp", "backoff_db": 6}, {"adc_bits": 4}], ids=str)
def test_a_squeezed_pilot_does_not_shrink_the_estimate(csi, radio):
    """It leaves at about half of its amplitude, which would be an NMSE of -6 dB."""
    receiver = {"kind": "soft-turbo", "csi": csi}
    keys = {"frame": FRAME, "channel": {"profile": "awgn"}, "snr_db": 13, "transport": {"rate": 0.6}}
    (record,) = quick_run(small_study(**keys, radio=radio, receiver=receiver, stop=frames(20)))
    assert record["frame_errors"] == 0 and record["channel_nmse_db"] < -17


def test_the_outage_limit_counts_the_distortion_as_noise():
    keys = {
        "frame": FRAME | {"qam": 256},
        "channel": {"profile": "awgn"},
        "stop": frames(1),
        "transport": {"rate": 0.75},
    }
    study = small_study(**keys, radio=IMPAIRMENTS[0], receiver={"kind": "outage", "waveform": "ofdm"})
    record = quick_run(study)[0]
    distortion = (record["evm_percent"] / 100) ** 2
    sinr = 2 ** (record["block_bits"] / 2048) - 1
    needed_db = -10 * math.log10((1 / sinr - distortion) / (1 + distortion))
    assert needed_db > 10 * math.log10(sinr) + 2
    assert [each["fer"] for each in quick_run(study.vary({"snr_db": [needed_db - 0.15, needed_db + 0.15]}))] == [1, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*a few weights")
def test_everything_together_with_antennas_harq_and_importance_sampling():
    study = small_study(
        snr_db=[2, 6], frame=FRAME | {"delay_bins": 64, "doppler_bins": 8}, channel=CHANNEL | {"profile": "epa"},
        transport={"rate": 0.6, "transmissions": 2, "round_trip_ms": math.inf},
        radio=EVERYTHING, antennas={"receive": 2},
        sampling={"method": "importance"}, stop=frames(100),
        receiver=[{"kind": "soft-turbo", "csi": "data-aided"}, {"kind": "ofdm"}],
    )  # fmt: skip
    results = quick_run(study)
    assert counts(results) == counts(quick_run(study, workers=2))
    assert all(low["first_fer"] > high["first_fer"] > high["fer"] > 0 for low, high in (results[:2], results[2:]))


@pytest.mark.parametrize(
    "radio",
    [
        {"frequency_offset_hz": 0.1},
        {"clock_offset_ppm": 2e-5},
        {"linewidth_hz": 1e5},
        {"amplifier": "rapp", "evm_limit_percent": 0.08},
    ],
    ids=str,
)
def test_a_slip_of_the_unit_gets_a_warning(radio):
    with pytest.warns(ol.StudyWarning, match="in another unit"):
        small_study(radio=radio)


def test_an_empty_table_is_the_ideal_radio(tmp_path):
    ideal = quick_run(small_study(), tmp_path)
    assert counts(quick_run(small_study(radio={}), tmp_path)) == counts(ideal) and "backoff_db" not in ideal[0]
    with pytest.raises(ol.StudyError, match=r"radio\.adc_bits: is 3, but unset"):
        quick_run(small_study(radio={"adc_bits": 3}), tmp_path)
    with pytest.raises(ol.StudyError, match="saturation needs a study with an amplifier"):
        ideal.compare(ber=0.05, axis="saturation")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("radios")
    (folder / "study.toml").write_text("""
snr_db = "4:2:12"
frame = { delay_bins = 64, doppler_bins = 8, guard = 8, qam = 4 }
channel.profile = "awgn"
stop = { min_frames = 60, max_frames = 60 }
sweep.radio = [{}, { amplifier = "rapp" }]
receiver = [{ kind = "ofdm" }, { kind = "lmmse", waveform = "dft-s-ofdm" }, { kind = "rake" }]
""")
    quick_run(ol.Study.load(folder / "study.toml"), folder)
    return folder


def test_the_results_have_the_amplifiers_figures_and_its_axis(folder):
    results = ol.Results.load(folder)
    assert len({tuple(record) for record in results}) == 1
    for record in results:
        duty_db = 10 * math.log10(56 / 64) if record["waveform"] == "otfs" else 0
        expected = record["snr_db"] + record["backoff_db"] + duty_db
        assert record["saturation_snr_db"] == pytest.approx(expected, nan_ok=True)
        assert (record["aclr_db"] >= 30) == (record["evm_percent"] <= 17.5) == ("rapp" in record["radio"])
    link, net = (results.compare(ber=0.01, axis=axis) for axis in ("esn0", "saturation"))
    backoffs = {record["receiver"]: record["backoff_db"] for record in results if "rapp" in record["radio"]}
    assert [each["note"] for each in net.required[:3]] == ["has no amplifier"] * 3
    assert net.gains[0]["gain_db"] == pytest.approx(link.gains[3]["gain_db"] + backoffs["lmmse"] - backoffs["ofdm"])
    lines = results.plot(axis="saturation").axes[0].lines
    assert lines[0].get_xdata()[0] == pytest.approx(4 + backoffs["ofdm"])
    frequencies, levels = results.plot(metric="spectrum").axes[0].lines[0].get_data()
    adjacent = np.abs(np.abs(frequencies) - 10 / 9) < 0.5
    assert 10 * math.log10(np.mean(10 ** (levels[adjacent] / 10))) == pytest.approx(-30, abs=0.5)


def test_the_commands_show_them(folder):
    def output(*words):
        result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code == 0
        return result.stdout

    assert re.search(r"back-off \d\.\d\d dB, ACLR 30\.0 dB, EVM \d\.\d %", output("check", folder / "study.toml"))
    assert "Saturation SNR for BER 0.01" in output("compare", folder, "--ber", 0.01, "--axis", "saturation")
    output("plot", folder, "--metric", "spectrum")
    output("plot", folder, "--axis", "saturation", "--against", "radio", "--ber", 0.01)
    output("report", folder, "--axis", "saturation")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Saturation SNR for", "The spectrum behind", "The radios had the rapp"))
    assert (folder / "spectrum.png").exists() and (folder / "sweep.png").exists()
