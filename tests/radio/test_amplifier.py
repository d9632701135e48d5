import math
import re

import numpy as np
import pytest
from scipy import io, special

import otfs_link as ol
from otfs_link.io.data_sheet import read_data_sheet
from otfs_link.ops.amplifier import distort, gain_table, period_of
from otfs_link.ops.pulses import SINC
from tests.helpers import WAVEFORMS, gaussian

FRAME = {"delay_bins": 256, "doppler_bins": 16, "guard": 18, "qam": 16}


def link_of(waveform, frame=FRAME, **radio):
    return ol.Link(frame, receiver={"kind": "lmmse", "waveform": waveform}, radio={"amplifier": "rapp"} | radio)


def rapp(x):
    return x / (1 + np.abs(x) ** 4) ** 0.25


@pytest.mark.parametrize("samples", [1, 15, 48, 274, 1001])
def test_the_kernel_interpolates_distorts_and_filters(samples):
    def curve(amplitudes):
        return rapp(amplitudes) * np.exp(0.3j * np.tanh(amplitudes))

    signals, period = gaussian(np.random.default_rng(samples), 3, samples), period_of(samples)
    frequencies = np.fft.fftfreq(period)
    between = np.exp(2j * np.pi * np.outer(np.arange(4 * period) / 4, frequencies)) / period
    fine = 0.8 * np.fft.fft(signals, period) @ between.T
    expected = np.fft.ifft((curve(np.abs(fine)) * np.exp(1j * np.angle(fine))) @ between.conj()) * period / 4
    found = distort(signals.astype(np.complex64), 0.8, gain_table(curve), SINC)
    np.testing.assert_allclose(found, expected[:, :samples], atol=2e-4)


@pytest.mark.parametrize("level", [0.7, 1.0, 1.5])
def test_the_limiter_meets_its_closed_forms(level):
    """The output is scaled to the input's power, so its gain shows beside its power in the band and beyond."""
    signal = gaussian(np.random.default_rng(1), 64, 4096)
    power = 1 - math.exp(-(level**2))
    gain = power + math.sqrt(math.pi) / 2 * level * special.erfc(level)
    amplifier = ol.Amplifier(amplifier="limiter", backoff_db=10 * math.log10(level**2 / power))
    point, output = amplifier.measure(signal), amplifier.apply(signal)
    in_band = (
        np.mean(10 ** (np.array(point.spectrum_db[30:50]) / 10)) / np.sum(10 ** (np.array(point.spectrum_db) / 10)) * 20
    )
    tolerance = 4.5 / math.sqrt(signal.size)
    assert np.abs(signal).max() / point.input_gain / signal.std() == pytest.approx(level, rel=tolerance)
    assert np.vdot(signal, output) / np.vdot(signal, signal) == pytest.approx(
        gain / math.sqrt(power * in_band), rel=tolerance
    )
    assert output.var() == pytest.approx(signal.var(), rel=1e-3)


@pytest.mark.parametrize(
    ("waveform", "aclr_db", "evm_percent", "auto_db"),
    [("ofdm", 31.0, 6.7, 5.65), ("dft-s-ofdm", 35.3, 3.1, 4.4), ("otfs", 30.3, 7.3, 5.9)],
)
def test_the_figures_are_those_of_a_separate_model(waveform, aclr_db, evm_percent, auto_db):
    fixed, auto = (link_of(waveform, backoff_db=backoff).amplifier for backoff in (6, "auto"))
    assert fixed.backoff_db == 6
    assert fixed.aclr_db == pytest.approx(aclr_db, abs=0.2) and fixed.evm_percent == pytest.approx(
        evm_percent, rel=0.03
    )
    assert auto.backoff_db == pytest.approx(auto_db, abs=0.2) and auto.aclr_db == pytest.approx(30, abs=0.02)


@pytest.mark.parametrize("name", ["rapp", "limiter", "gaas-2ghz", "gan-2ghz", "cmos-28ghz", "gan-28ghz"])
@pytest.mark.parametrize(("qam", "limit"), [(4, 17.5), (256, 3.5)])
def test_auto_is_the_least_back_off_within_both_limits(name, qam, limit):
    frame = FRAME | {"qam": qam}
    point = link_of("ofdm", frame, amplifier=name).amplifier
    less = link_of("ofdm", frame, amplifier=name, backoff_db=point.backoff_db - 0.05).amplifier
    assert point.aclr_db >= 30 and point.evm_percent <= limit
    assert less.aclr_db < 30 or less.evm_percent > limit


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=str)
def test_a_linear_amplifier_changes_nothing_and_a_real_one_keeps_the_power(waveform):
    frame = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 16}
    tables = {"receiver": {"kind": "lmmse", "waveform": waveform}, "antennas": {"transmit": 2, "receive": 2}}
    ideal, linear, real = (
        ol.Link(frame, **tables, radio=radio)
        for radio in ({}, {"amplifier": "limiter", "backoff_db": 30}, {"amplifier": "gan-28ghz", "backoff_db": 5})
    )
    bits = np.random.default_rng(2).integers(2, size=(200, ideal.information_bits))
    sent, amplified = ideal.transmit(bits), real.transmit(bits)
    np.testing.assert_allclose(linear.transmit(bits), sent, atol=1e-5)
    gain = np.vdot(sent, amplified) / np.vdot(sent, sent)
    assert np.linalg.norm(amplified) == pytest.approx(np.linalg.norm(sent), rel=0.01)
    assert 100 * np.linalg.norm(amplified / gain - sent) / np.linalg.norm(sent) == pytest.approx(
        real.amplifier.evm_percent, rel=0.05
    )


def test_one_drive_serves_all_frames_and_follows_a_users_stage():
    class Clipper(ol.Stage):
        end = "transmitter"

        def apply(self, signal, grid, rng):
            return 3 * signal / np.maximum(np.abs(signal), 1.2)

    link = link_of("otfs")
    bits = np.random.default_rng(3).integers(2, size=(3, link.information_bits))
    np.testing.assert_array_equal(link.transmit(bits)[2], link.transmit(bits[2]))
    clipped = ol.Link(FRAME, radio={"amplifier": "rapp"}, stages=[Clipper()])
    assert clipped.amplifier.backoff_db < link.amplifier.backoff_db - 0.5


@pytest.mark.parametrize(
    ("radio", "key", "words"),
    [
        ({"aclr_limit_db": 150}, "aclr_limit_db", "no back-off meets"),
        ({"amplifier": "gaas-2ghz", "evm_limit_percent": 1e-4}, "evm_limit_percent", "no back-off meets"),
        ({"backoff_db": 0}, "backoff_db", "cannot reach 0 dB"),
        ({"backoff_db": -3}, "backoff_db", "cannot reach -3 dB"),
        ({"backoff_db": 0.01}, "backoff_db", "cannot reach 0.01 dB"),
        ({"backoff_db": "least"}, "backoff_db", 'number of decibels or "auto"'),
        ({"amplifier": None, "backoff_db": 6}, "backoff_db", "needs an amplifier"),
        ({"amplifier_file": "sheet.csv"}, "amplifier_file", "not both"),
    ],
)
def test_what_cannot_be_is_refused(radio, key, words):
    with pytest.raises(ol.StudyError, match=words) as caught:
        link_of("otfs", **radio)
    assert caught.value.key == f"radio.{key}"


@pytest.mark.parametrize("radio", [{"amplifier": "limiter", "smoothness": 3}, {"backoff_db": 6, "aclr_limit_db": 45}])
def test_keys_without_effect_get_a_warning(radio):
    with pytest.warns(ol.StudyWarning, match="no effect"):
        link_of("otfs", **radio)


INPUTS = np.arange(-30.0, 21)
OUTPUTS = np.round(20 * np.log10(rapp(10 ** (INPUTS / 20))) + 27, 4)
PHASES = np.round(8 * np.tanh(10 ** (INPUTS / 10)), 4)


def table(header="input_dbm,output_dbm,phase_deg", columns=(INPUTS, OUTPUTS, PHASES), delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def point_of(file, content=None):
    if content is not None:
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ol.Amplifier(amplifier_file=file, backoff_db=6).measure(gaussian(np.random.default_rng(4), 4096))


def test_a_table_of_rapps_curve_is_rapps_amplifier(tmp_path):
    found = point_of(tmp_path / "a.csv", table("input_dbm,output_dbm", (INPUTS, OUTPUTS)))
    named = ol.Amplifier(amplifier="rapp", backoff_db=6).measure(gaussian(np.random.default_rng(4), 4096))
    assert (found.aclr_db, found.evm_percent) == pytest.approx((named.aclr_db, named.evm_percent), abs=0.02)
    assert point_of(tmp_path / "b.csv", table()).evm_percent > found.evm_percent + 0.1


@pytest.mark.parametrize(
    "content",
    [
        table().replace("\n", "\r\n").encode("utf-8-sig"),
        table().replace(",", "\t").encode("utf-16"),
        "My amplifier, 25 C\n\n"
        + table(delimiter=";", header="Pin (dBm);Pout [dBm];AM/PM (\u00b0)").replace(".", ",")
        + ";;\n",
        table(columns=(INPUTS[::-1], OUTPUTS[::-1], PHASES[::-1])).replace("-", "\u2212"),
        table("phase_rad,Output power (dBm),input_dbm", (np.radians(PHASES), OUTPUTS, INPUTS)),
        "Output power vs input power and phase\n"
        + table("PA Input Power (dBm),PA Output Power (dBm),Output Phase (deg)"),
        table("RF In [dBm],Measured output power in dBm at 28 V,AM-PM conversion in degrees"),
        table("Source Power(dBm),DeliveredPower_dBm,S21(DEG)"),
        table("PinDbm,PoutdBm,PhaseShift\u00b0"),
        table() + table(),
    ],
    ids=range(10),
)
@pytest.mark.filterwarnings("error")
def test_a_table_is_read_however_it_was_saved(content, tmp_path):
    assert point_of(tmp_path / "a.csv", content) == point_of(tmp_path / "clean.csv", table())


def test_a_table_may_be_arrays_and_lies_beside_its_study(tmp_path):
    arrays = {"input_dbm": INPUTS, "output_dbm": OUTPUTS, "phase_deg": PHASES}
    np.savez(tmp_path / "a.npz", **arrays)
    io.savemat(tmp_path / "a.mat", {"sheet": arrays})
    assert point_of(tmp_path / "a.npz") == point_of(tmp_path / "a.mat") == point_of(tmp_path / "a.csv", table())
    (tmp_path / "study.toml").write_text(
        'snr_db = 9\nframe = { delay_bins = 8, doppler_bins = 4, guard = 1, qam = 4 }\nchannel.profile = "awgn"\n'
        'radio.amplifier_file = "a.csv"\nreceiver = [{ kind = "lmmse" }]'
    )
    study = ol.Study.load(tmp_path / "study.toml")
    assert study.radio._meaning() == study.vary({"radio.amplifier_file": tmp_path / "a.mat"}).radio._meaning()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (table(columns=(INPUTS, OUTPUTS - 0.2 * INPUTS.clip(0), PHASES)), "folds back: the output falls"),
        (table(columns=(INPUTS, OUTPUTS - INPUTS, PHASES)), "if this column is the gain"),
        (table() + "0,20,0\n", "the input of 0 dBm has two outputs"),
        (table(columns=(10 ** (INPUTS / 10), 10 ** (OUTPUTS / 10), PHASES)), "another unit than dBm"),
        (table(columns=(INPUTS, 10 ** (OUTPUTS / 10 - 3), PHASES)), "another unit than dBm"),
        (
            table(columns=(np.linspace(0.04, 2, 50), rapp(np.linspace(0.04, 2, 50)), PHASES[1:])),
            "another unit than dBm",
        ),
        (table("input_mw,output_dbm,phase_deg"), "'input_mw' has another unit"),
        (table("input,output,phase"), "'input' has another unit, or none"),
        (table("input_dbm,gain_db,phase_deg"), "no column gives the output"),
        (table().replace(f",{OUTPUTS[3]},", ",,"), "line 5: output_dbm must be a finite number"),
        (table().replace("-29.0,", "#DIV/0!,"), "line 3: input_dbm is '#DIV/0!'"),
        (table("Pin set (dBm),Pout (dBm),Pin read (dBm)"), r"more than once, as 'Pin set \(dBm\)', 'Pin read"),
        (table("input_dbm,output_dbm,AM/PM (deg/dB)"), "'AM/PM .deg/dB.' has another unit"),
        (
            table("PA Input Power (dBm),Reading of the second power meter,x"),
            "holds .*'Reading of the second power meter'",
        ),
        (table() + table(columns=(INPUTS + 0.01, OUTPUTS - 0.4, PHASES)), "holds 2 sweeps"),
        (table(columns=(INPUTS, OUTPUTS - 1.5 * (INPUTS == -12), PHASES)), "-12 dBm; that is below saturation"),
        (table(columns=(INPUTS, OUTPUTS.clip(24), PHASES)), "no linear range.*noise floor"),
        (table(columns=(INPUTS, 10 ** (OUTPUTS / 10 - 1), PHASES)), "another unit than dBm"),
        ("input_dbm,output_dbm\n", "at least 3 rows"),
        ("1,2\n3,4\n", "no header line"),
    ],
    ids=range(20),
)
def test_a_wrong_table_is_refused_with_its_cause(content, words, tmp_path):
    with pytest.raises(ol.StudyError, match=words) as caught:
        point_of(tmp_path / "a.csv", content)
    assert caught.value.key == "amplifier_file" and "a.csv" in str(caught.value)


@pytest.mark.parametrize(
    "other",
    ["gain_db", "Twist", "Input Phase (deg)", "Phase noise (dBc/Hz)", "Output 2nd harmonic (dBm)", "Generator (dBm)"],
)
def test_a_column_that_is_left_out_is_named(other, tmp_path):
    with pytest.warns(ol.StudyWarning, match=f"leaving out '{re.escape(other)}'.*no AM/PM"):
        found = point_of(tmp_path / "a.csv", table(f"PA input (dBm),Pout (dBm),{other}"))
    assert found == point_of(tmp_path / "b.csv", table("input_dbm,output_dbm", (INPUTS, OUTPUTS)))


def test_an_empty_column_of_phases_is_named(tmp_path):
    with pytest.warns(ol.StudyWarning, match="leaving out 'phase_deg'"):
        point_of(tmp_path / "a.csv", table(columns=(INPUTS, OUTPUTS)))


@pytest.mark.parametrize("step", [0.25, 1, 3])
@pytest.mark.parametrize(("floor", "scatter"), [(1, 0), (0, 1), (1, 1)])
def test_a_sweep_that_begins_in_the_noise_gives_the_amplifier_without_it(step, floor, scatter, tmp_path):
    inputs = np.arange(-60, 21, step)
    noise = scatter * gaussian(np.random.default_rng(5), inputs.size)
    readings = np.abs(rapp(10 ** (inputs / 20)) + 10 ** (-55 / 20) * noise) ** 2 + floor * 10 ** (-42 / 10)
    with pytest.warns(ol.StudyWarning, match="noise floor; leaving out"):
        found = point_of(tmp_path / "a.csv", table("input_dbm,output_dbm", (inputs, 10 * np.log10(readings))))
    named = ol.Amplifier(amplifier="rapp", backoff_db=6).measure(gaussian(np.random.default_rng(4), 4096))
    assert (found.aclr_db, found.evm_percent) == pytest.approx((named.aclr_db, named.evm_percent), abs=0.15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "change",
    [-0.03 * (INPUTS - 5).clip(0), 0.1 * INPUTS.clip(max=-10), -np.exp(-(((INPUTS + 14) / 4) ** 2))],
    ids=["droop", "expansion", "dip"],
)
def test_an_amplifiers_own_shape_is_kept(change, tmp_path):
    (file := tmp_path / "a.csv").write_text(table("input_dbm,output_dbm", (INPUTS, outputs := OUTPUTS + change)))
    drive = 10 ** ((INPUTS - INPUTS[0] + outputs[0] - outputs.max()) / 20)
    np.testing.assert_allclose(
        20 * np.log10(read_data_sheet(file).curve(drive).real), outputs - outputs.max(), atol=1e-9
    )
    signal = gaussian(np.random.default_rng(4), 4096)
    assert ol.Amplifier(amplifier_file=file).measure(signal).aclr_db == pytest.approx(30, abs=0.02)


@pytest.mark.filterwarnings("error")
def test_a_fine_sweep_may_jitter(tmp_path):
    inputs = np.arange(-240, 81) / 8
    outputs = 20 * np.log10(rapp(10 ** (inputs / 20))) + 0.15 * np.isin(inputs, [-5, 10])
    found = point_of(tmp_path / "a.csv", table("input_dbm,output_dbm", (inputs, outputs)))
    assert found.aclr_db == pytest.approx(31, abs=1)


def test_a_table_that_ends_early_gets_a_warning(tmp_path):
    with pytest.warns(ol.StudyWarning, match="ends before saturation"):
        point_of(tmp_path / "a.csv", table(columns=(INPUTS[:25], OUTPUTS[:25], PHASES[:25])))
