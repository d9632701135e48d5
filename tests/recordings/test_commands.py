"""`transmit` and `receive`, called as the command line calls them."""

import csv
import json
import tarfile
import warnings
import wave

import numpy as np
import pytest
import scipy.signal
import sigmf
from scipy.io import wavfile

import otfs_link as ol
from otfs_link.commands.recordings.contents import RandomFrames
from otfs_link.commands.recordings.receive import receive
from otfs_link.commands.recordings.transmit import transmit
from otfs_link.io.recording import open_recording
from tests.helpers import gaussian
from tests.test_cli import program

STUDY = """
snr_db = [10]
frame = { delay_bins = 64, doppler_bins = 16, guard = 13, qam = 16 }
channel = { delays_ns = [0, 3000], powers_db = [0, -3], max_doppler_hz = 300, delays = "rounded" }
code = { length = 1600, rate = 0.5 }
radio = { max_frequency_offset_hz = 50e3 }
receiver = [{ kind = "outage" }, { kind = "soft-turbo", csi = "data-aided", sync = "preamble" }]
"""
RATE = 960e3
PERIOD = 1024 + 256 + 2 * 13


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    (file := tmp_path_factory.mktemp("study") / "study.toml").write_text(STUDY)
    return ol.Study.load(file)


@pytest.fixture(scope="module")
def burst(study, tmp_path_factory):
    transmit(study, (out := tmp_path_factory.mktemp("sent") / "burst"), 5, None, None)
    return sigmf.fromfile(out.with_suffix(".sigmf-meta")).read_samples()


def on_air(signal, hertz=31e3, rate=RATE, snr_db=22):
    noise = 10 ** (-snr_db / 20) * np.abs(signal[:200]).mean() * gaussian(np.random.default_rng(0), signal.size)
    return signal * np.exp(2j * np.pi * hertz / rate * np.arange(signal.size)) + noise


def saved(folder, samples, keys=(), **metadata):
    keys = {"core:datatype": "cf32_le", "core:sample_rate": RATE, "core:version": "1.0.0"} | dict(keys)
    (folder / "c.sigmf-data").write_bytes(samples if isinstance(samples, bytes) else samples.astype("<c8").tobytes())
    (folder / "c.sigmf-meta").write_text(json.dumps({"global": keys} | metadata))
    return folder / "c.sigmf-meta"


def heard(study, path, rate=None, datatype=None):
    receive(study, path, path.parent / "heard", None, rate, datatype)
    with (path.parent / "heard/frames.csv").open() as file:
        return list(csv.DictReader(file))


def numbers(rows):
    assert all(row["solved"] == "True" and row["bit_errors"] == "0" for row in rows)
    return [int(row["frame"]) for row in rows]


def test_a_file_comes_back_through_the_command_line_from_a_looped_recording(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "letter").write_bytes(contents := bytes(500) + np.random.default_rng(0).bytes(333))
    done = program("transmit", "study.toml", "--out", "burst", "--file", "letter", cwd=tmp_path)
    assert done.returncode == 0 and "5 frames" in done.stderr
    sent = sigmf.fromfile(tmp_path / "burst.sigmf-meta")  # it checks the checksum
    sent.validate()
    assert sent.get_global_field("core:sample_rate") == RATE and np.abs(sent.read_samples()).max() < 1
    saved(tmp_path, on_air(np.tile(sent.read_samples(), 3))[3000:-4000], {"core:description": "\x1b[2J[bold]$x^$"})
    done = program("receive", "study.toml", "c.sigmf-meta", "--out", "heard", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "") and "8 found, 8 solved" in done.stdout
    assert r"\x1b[2J[bold]$x^$" in done.stdout
    assert (tmp_path / "heard/payload.bin").read_bytes() == contents
    assert (tmp_path / "heard/frames.png").read_bytes().startswith(b"\x89PNG")


def test_the_frames_are_a_links(study, burst):
    link = ol.Link(study.frame, study.code, study.receiver[1], spread=study.channel.spread(study.frame.grid))
    bits = RandomFrames(study.seed, link.information_bits).bits(np.arange(5))
    np.testing.assert_array_equal([found.bits for found in link.scan(burst)], bits)


def test_the_frames_bits_are_those_of_released_recordings():
    assert (
        np.packbits(RandomFrames(1, 72).bits(np.array([0, 10003]))).tobytes().hex()
        == "b01dc1bf961a622a55699128ae50f06ed89f"
    )


def test_it_knows_which_frame_it_heard_and_counts_its_errors(study, burst, tmp_path):
    rows = heard(study, saved(tmp_path, on_air(np.tile(burst, 2))[2 * PERIOD + 50 : -PERIOD - 99]))
    assert numbers(rows) == [3, 4, 0, 1, 2] and [int(row["start"]) for row in rows] == list(
        PERIOD * np.arange(1, 6) - 50
    )
    np.testing.assert_allclose([float(row["frequency_offset_hz"]) for row in rows], 31e3, atol=50)
    weak = heard(study, saved(tmp_path, on_air(burst, snr_db=3)))
    assert [(row["frame"], row["solved"]) for row in weak] == [(str(number), "False") for number in range(5)]
    assert all(100 < int(row["bit_errors"]) < 500 for row in weak)
    with pytest.warns(ol.StudyWarning, match="is its seed that of `transmit`"):
        assert heard(study.vary({"seed": 2}), saved(tmp_path, burst))[0]["frame"] == ""


@pytest.mark.parametrize("ratio", [2, 25 / 12, 1.3001, 1 + 2e-5, 8])
@pytest.mark.parametrize("is_stated", [True, False])
def test_a_higher_sample_rate_with_a_clock_that_is_off_and_a_neighbour(study, burst, tmp_path, ratio, is_stated):
    sent = np.pad(burst, (1000, 50_000 - 1000 - burst.size))
    fast = on_air(
        scipy.signal.resample(sent, round(50_000 * ratio * (1 + 2e-5)))[round(900 * ratio) :], -48e3, ratio * RATE, 300
    )
    fast += 0.01 * gaussian(np.random.default_rng(1), fast.size) + 0.5 + (ratio > 1.5) * (-1.0) ** np.arange(fast.size)
    path = saved(tmp_path, fast, {"core:sample_rate": ratio * RATE if is_stated else None})
    rows = heard(study, path, None if is_stated else ratio * RATE)
    assert numbers(rows) == list(range(5)) and min(float(row["snr_db"]) for row in rows) > 20
    np.testing.assert_allclose([int(row["start"]) for row in rows], (100 + PERIOD * np.arange(5)) * ratio, atol=2)


@pytest.mark.parametrize("ratio", [1, 1.31])
def test_a_root_raised_cosine_goes_on_the_air_at_twice_the_rate(study, tmp_path, ratio):
    shaped = study.vary({"receiver[1].waveform": "oddm", "receiver[1].rolloff": 0.3, "frame.qam": 64})
    transmit(shaped, tmp_path / "b", 4, None, None)
    recording = sigmf.fromfile(tmp_path / "b.sigmf-meta")
    assert recording.get_global_field("core:sample_rate") == 2 * RATE
    sent = np.pad(recording.read_samples(), (1001, 18_999 - recording.sample_count))
    frequencies, powers = scipy.signal.periodogram(recording.read_samples(), 2, return_onesided=False)
    assert powers[np.abs(frequencies) > 0.68].sum() < 1e-5 * powers.sum() < powers[np.abs(frequencies) > 0.55].sum()
    fast = on_air(scipy.signal.resample(sent, round(20_000 * ratio)), rate=2 * RATE * ratio, snr_db=300)
    rows = heard(shaped, saved(tmp_path, fast, {"core:sample_rate": 2 * RATE * ratio}))
    assert numbers(rows) == [0, 1, 2, 3]
    assert min(float(row["snr_db"]) for row in rows[1:]) > 35  # the first has no lead-in
    with pytest.raises(ol.StudyError, match="band needs 1248000 Hz"):
        heard(shaped, saved(tmp_path, fast))


def as_whole(samples, kind):
    limits = np.iinfo(kind)
    return np.rint(
        (samples.astype(complex).view(float) / 2 + 0.5) * (limits.max - float(limits.min)) + limits.min
    ).astype(kind)


@pytest.mark.parametrize(
    ("name", "kind", "datatype"),
    [("a.cf32", "", None), ("a.CI16", "<i2", None), ("a.cu8", "u1", None), ("a.bin", "i1", "ci8")],
)
def test_bare_files(study, burst, tmp_path, name, kind, datatype):
    (as_whole(on_air(burst), kind) if kind else on_air(burst).astype("<c8")).tofile(tmp_path / name)
    with pytest.warns(ol.StudyWarning, match="does not state its sample rate"):
        assert numbers(heard(study, tmp_path / name, None, datatype)) == list(range(5))


def test_sigmf_as_tools_write_it(study, burst, tmp_path):
    samples = on_air(burst)
    expected = heard(study, meta := saved(tmp_path, samples))
    assert heard(study, tmp_path / "c.sigmf-data") == heard(study, tmp_path / "c") == expected
    with tarfile.open(tmp_path / "c.sigmf", "w") as tar:
        for suffix in ".sigmf-data", ".sigmf-meta":
            tar.add(meta.with_suffix(suffix), f"c/c{suffix}")
    assert heard(study, tmp_path / "c.sigmf") == expected
    meta.write_text(meta.read_text().replace(", ", ",\r\n"), encoding="utf-16")
    assert heard(study, meta) == expected
    (tmp_path / "raw.dat").write_bytes(b"head" + samples.astype(">c16").tobytes() + b"end")
    keys = {
        "core:datatype": "cf64_be",
        "core:dataset": "raw.dat",
        "core:trailing_bytes": 3,
        "core:sample_rate": "960000",
    }
    assert (
        heard(study, saved(tmp_path, b"", keys | {"vendor:gain": [1]}, captures=[{"core:header_bytes": 4}], extra=1))
        == expected
    )
    assert numbers(
        heard(study, saved(tmp_path, as_whole(samples, ">u2").tobytes(), {"core:datatype": "cu16_be"}))
    ) == list(range(5))


def all_of(path, datatype=None):
    recording = open_recording(path, datatype)
    return recording.read(0, recording.count)


def test_signed_bytes_go_by_their_usual_names_and_the_wrong_sign_is_noticed(tmp_path):
    for name in "a.cs8", "a.ci8", "a.sc8", "a.C8", "a.complex16s", "a.iq":
        (tmp_path / name).write_bytes(bytes([1, 255, 16, 240, 128, 0]))
        found = all_of(tmp_path / name, "cs8" if name == "a.iq" else None)
        np.testing.assert_array_equal(128 * found, [[1 - 1j, 16 - 16j, -128]])
    with pytest.raises(ol.StudyError, match=r"give --format .*ci8 \(HackRF\)"):
        all_of(tmp_path / "a.iq")
    with pytest.warns(ol.StudyWarning, match="it needs --format ci8"):
        all_of(tmp_path / "a.iq", "cu8")


@pytest.mark.parametrize("datatype", ["ci8", "cu8", "ci16_be", "cu16_le", "ci32_le", "cu32_be"])
def test_integers_have_the_scale_that_sigmfs_own_reader_gives_them(tmp_path, datatype):
    meta = saved(
        tmp_path, np.random.default_rng(0).bytes(800), {"core:datatype": datatype}, captures=[], annotations=[]
    )
    np.testing.assert_allclose(all_of(meta)[0], sigmf.fromfile(meta).read_samples(), atol=1e-6)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("antennas", [1, 2])
def test_a_wav_file_of_integers_has_its_own_rate_and_two_channels_for_each_antenna(tmp_path, width, antennas):
    scale = 1 << (8 * width - 1)
    values = np.random.default_rng(width).integers(-scale, scale, (50, 2 * antennas))
    stored = (values + 128 * (width == 1)).ravel().tolist()
    with wave.open(str(path := tmp_path / "a.wav"), "wb") as file:
        file.setparams((2 * antennas, width, 2_048_000, 0, "NONE", ""))
        file.writeframes(b"".join(each.to_bytes(width, "little", signed=width > 1) for each in stored))
    recording = open_recording(path)
    assert (recording.sample_rate_hz, recording.count, recording.antennas) == (2_048_000, 50, antennas)
    np.testing.assert_allclose(recording.read(3, 47), (values / scale).view(complex)[3:47].T, atol=1e-6)


def test_frames_come_from_a_wav_file_of_floats_with_an_sdr_programs_chunk(study, burst, tmp_path):
    fast = scipy.signal.resample(np.pad(on_air(burst, hertz=0), 100), 2 * (burst.size + 200))
    wavfile.write(path := tmp_path / "a.iq", round(2 * RATE), fast.astype("<c8").view("<f4").reshape(-1, 2))
    body = b"WAVEauxi\4\0\0\0SDR#" + path.read_bytes()[12:]
    path.write_bytes(b"RIFF" + len(body).to_bytes(4, "little") + body)
    with warnings.catch_warnings(action="error"):
        assert numbers(heard(study, path)) == list(range(5))
    with pytest.raises(ol.StudyError, match="states its own"):
        heard(study, path, None, "cf32")


def test_a_bad_wav_file_gets_its_cause(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 48_000, np.arange(200, dtype="<i2").reshape(-1, 2))
    whole = path.read_bytes()
    path.write_bytes(whole[:-40])
    with pytest.warns(ol.StudyWarning, match="shorter than its WAV header says"):
        np.testing.assert_array_equal(all_of(path)[0] * 32768, np.arange(180.0).view(complex))
    for content in whole[:30], whole[:-1], whole[:4] + bytes(4) + whole[8:], whole[:40] + bytes(4) + whole[44:]:
        path.write_bytes(content)
        with pytest.raises(ol.StudyError, match="WAV header"):
            all_of(path)
    wavfile.write(path, 48_000, np.arange(200, dtype="<i2"))
    with pytest.raises(ol.StudyError, match="real-valued: it has one WAV channel"):
        all_of(path)


@pytest.mark.parametrize(("offset", "origin"), [(0, 0), (1000, 1000), (1000, 0)])
def test_sigmf_may_have_a_header_before_each_capture(tmp_path, offset, origin):
    samples = gaussian(np.random.default_rng(0), 30, 2).astype("<c8")
    parts = (0, 7, 5), (7, 8, 3), (8, 20, 0), (20, 30, 16)
    data = b"".join(b"\xff" * header + samples[first:stop].tobytes() for first, stop, header in parts) + b"end"
    captures = [{"core:sample_start": origin + first, "core:header_bytes": header} for first, _, header in parts]
    keys = {"core:num_channels": 2, "core:trailing_bytes": 3, "core:offset": offset}
    recording = open_recording(saved(tmp_path, data, keys, captures=captures))
    assert recording.count == 30
    for first, stop in (0, 30), (7, 8), (3, 20), (19, 21), (20, 29):
        np.testing.assert_array_equal(recording.read(first, stop), samples[first:stop].T)


def test_two_antennas_are_two_channels(study, tmp_path):
    two = study.vary({"antennas": {"transmit": 2, "receive": 2}})
    transmit(two, tmp_path / "b", 3, "soft-turbo", None)
    assert numbers(heard(two, tmp_path / "b.sigmf-meta")) == [0, 1, 2]
    with pytest.raises(ol.StudyError, match="has 2 channels, and the study 1 antennas"):
        heard(study, tmp_path / "b.sigmf-meta")


@pytest.mark.parametrize(
    ("change", "keys", "metadata", "message"),
    [
        (lambda x: x.tobytes()[:-3], {}, {}, "cut short: its .* no whole number"),
        (lambda x: b"", {}, {}, "has no samples"),
        (
            None,
            {},
            {"annotations": [{"core:sample_start": 6000, "core:sample_count": 999}]},
            "cut short.* speak of 6999",
        ),
        (None, {"core:sha512": "0" * 128}, {}, "fails its checksum"),
        (None, {"core:datatype": "rf32_le"}, {}, "real-valued"),
        (lambda x: x.real, {}, {}, "real-valued"),
        (lambda x: np.where(np.arange(x.size) == 4321, np.nan, x), {}, {}, "a NaN or an infinity at sample 4321"),
        (None, {"core:sample_rate": None}, {}, "lacks its sample rate"),
        (None, {"core:sample_rate": 9e5}, {}, "too low: the link's band needs 960000 Hz"),
        (None, {"core:sample_rate": "fast"}, {}, "core:sample_rate must be a number"),
        (None, {"core:datatype": "complex64"}, {}, "core:datatype must be one of"),
        (None, {"core:metadata_only": True}, {}, "has no samples"),
        (None, {}, {"global": 3}, 'no "global"'),
    ],
)
def test_a_bad_recording_is_refused_with_the_cause(study, burst, tmp_path, change, keys, metadata, message):
    with pytest.raises(ol.StudyError, match=message):
        heard(study, saved(tmp_path, change(burst) if change else burst, keys, **metadata))
    assert not (tmp_path / "heard/frames.csv").exists()


def test_metadata_name_no_file_outside_their_folder(study, burst, tmp_path):
    burst.tofile(outside := tmp_path / "outside.bin")
    (inner := tmp_path / "inner").mkdir()
    (inner / "link.bin").symlink_to(outside)
    for name in "../outside.bin", str(outside), "..\\outside.bin", "link.bin", "..", 7:
        with pytest.raises(ol.StudyError, match="core:dataset must name a file in the same folder"):
            heard(study, saved(inner, burst, {"core:dataset": name}))


def test_without_a_frame_it_says_what_to_check(study, burst, tmp_path):
    with pytest.warns(ol.StudyWarning, match="no frame was found, at any frequency.*sample rate"):
        assert heard(study, saved(tmp_path, on_air(burst[::2]))) == []
    assert (tmp_path / "heard/frames.csv").read_text().startswith("start,frequency_offset_hz,snr_db,solved,bit_errors")


@pytest.mark.parametrize("hertz", [5.3e4, -1.5e5, 4.7e5])
def test_frames_beyond_the_studys_offset_are_decoded_and_the_key_is_named(study, burst, tmp_path, hertz):
    with pytest.warns(ol.StudyWarning, match="beyond the 50000 Hz that radio.max_frequency_offset_hz"):
        rows = heard(study, saved(tmp_path, on_air(burst, hertz)))
    assert numbers(rows) == list(range(5)) and float(rows[0]["frequency_offset_hz"]) == pytest.approx(hertz, abs=100)


def test_swapped_i_and_q_are_named_and_decoded(study, burst, tmp_path):
    with pytest.warns(ol.StudyWarning, match="I and Q are swapped"):
        assert numbers(heard(study, saved(tmp_path, 1j * on_air(burst).conj()))) == list(range(5))


@pytest.mark.parametrize("words", [[], ["--centre", "-1.18e6"]])
def test_a_signal_off_the_centre_beside_a_strong_neighbour_keeps_its_snr(burst, tmp_path, words):
    """The neighbour is 50 dB stronger, and begins 5 % of the band beyond the signal's edge."""
    sent = scipy.signal.resample(np.pad(burst.astype(complex), (700, 8000 - 700 - burst.size)), 32_000)
    wide = on_air(sent, -1.2e6, 4 * RATE, 300)
    level = np.abs(burst[:200]).mean()
    neighbour = scipy.signal.resample(gaussian(np.random.default_rng(2), 8000), wide.size)
    wide += 300 * level * on_air(neighbour, -1.2e6 + 1.05 * RATE, 4 * RATE, 300) + 20 * level
    wide += 2 * level * 10 ** (-45 / 20) * gaussian(np.random.default_rng(1), wide.size)
    saved(tmp_path, wide, {"core:sample_rate": 4 * RATE})
    allowed = "50e3" if words else "1.3e6"
    (tmp_path / "study.toml").write_text(STUDY.replace("50e3", f"{allowed}, clock_offset_ppm = -55"))
    done = program("receive", "study.toml", "c.sigmf-meta", "--out", "heard", *words, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "") and "5 found, 5 solved" in done.stdout
    with (tmp_path / "heard/frames.csv").open() as file:
        assert [float(row["snr_db"]) for row in csv.DictReader(file)] == pytest.approx([45] * 5, abs=1.5)


def test_a_file_with_a_frame_missing_is_not_written(study, tmp_path):
    (tmp_path / "letter").write_bytes(bytes(1000))
    transmit(study, tmp_path / "b", None, None, tmp_path / "letter")
    with pytest.warns(ol.StudyWarning, match="only 5 of its 6"):
        heard(study, saved(tmp_path, np.fromfile(tmp_path / "b.sigmf-data", "<c8")[PERIOD:]))
    assert not (tmp_path / "heard/payload.bin").exists()


def test_a_files_frame_that_failed_does_not_pass_for_a_random_one(study, tmp_path):
    (tmp_path / "letter").write_bytes(bytes(300))
    transmit(study, tmp_path / "b", 3, None, tmp_path / "letter")
    sent = np.fromfile(tmp_path / "b.sigmf-data", "<c8")
    weak = on_air(sent, snr_db=3)
    rows = heard(study, saved(tmp_path, np.append(on_air(sent)[: 2 * PERIOD], weak[2 * PERIOD :])))
    assert [(row["frame"], row["bit_errors"]) for row in rows] == [("0", "0"), ("1", "0"), ("", "")]
    with (
        pytest.warns(ol.StudyWarning, match="no frame was decoded.*dB is low"),
        pytest.warns(match="an earlier recording"),
    ):
        heard(study, saved(tmp_path, weak))
    assert (tmp_path / "heard/payload.bin").read_bytes() == bytes(300)


def test_another_study_than_the_transmitters_gets_a_warning(study, burst, tmp_path):
    with pytest.warns(ol.StudyWarning, match="no frame was decoded.*dB is enough.*channel.last_tap"):
        heard(study.vary({"frame.qam": 64, "code.length": None}), saved(tmp_path, on_air(burst)))


def test_numpys_files_get_advice_that_works(study, burst, tmp_path):
    np.save(tmp_path / "a.npy", samples := on_air(burst))
    for datatype in None, "cf64":
        with pytest.raises(ol.StudyError, match="has a header; save bare samples"):
            heard(study, tmp_path / "a.npy", RATE, datatype)
    samples.tofile(tmp_path / "a.cf32")
    with pytest.raises(ol.StudyError, match="complex128 is --format cf64"):
        heard(study, tmp_path / "a.cf32", RATE)
    assert numbers(heard(study, tmp_path / "a.cf32", RATE, "cf64")) == list(range(5))


def test_transmit_leaves_a_capture_that_has_a_copy_of_its_metadata(study, tmp_path):
    transmit(study, tmp_path / "b", 2, None, None)
    capture = gaussian(np.random.default_rng(0), 2 * PERIOD).astype("<c8").tobytes()
    (tmp_path / "b.sigmf-data").write_bytes(capture)
    with pytest.raises(ol.StudyError, match="did not write it"):
        transmit(study, tmp_path / "b", 2, None, None)
    assert (tmp_path / "b.sigmf-data").read_bytes() == capture


def test_receive_replaces_its_own_files_and_writes_beside_the_users(study, tmp_path):
    (tmp_path / "letter").write_bytes(b"what was sent")
    transmit(study, tmp_path / "b", None, None, tmp_path / "letter")
    (out := tmp_path / "out").mkdir()
    names = "frames.csv", "frames.png", "payload.bin"
    for name in names:
        (out / name).write_bytes(b"mine")
    recording = saved(tmp_path, on_air(np.fromfile(tmp_path / "b.sigmf-data", "<c8")))
    for _ in range(2):
        with pytest.warns(ol.StudyWarning, match="is left as it is"):
            receive(study, recording, out, None, None, None)
    assert {(out / name).read_bytes() for name in names} == {b"mine"}
    assert (out / "payload-2.bin").read_bytes() == b"what was sent" and not list(out.glob("*-3.*"))


def test_transmit_replaces_only_its_own_recordings(study, burst, tmp_path):
    for _ in range(2):
        transmit(study, tmp_path / "own.v2", 1, None, None)
    assert (tmp_path / "own.v2.sigmf-data").stat().st_size == 8 * PERIOD
    with pytest.raises(ol.StudyError, match="did not write it"):
        transmit(study, saved(tmp_path, burst), 1, None, None)
    assert (tmp_path / "c.sigmf-data").stat().st_size == 8 * burst.size


@pytest.mark.parametrize(
    ("changes", "name", "message"),
    [
        ({}, "outage", r'receiver\[0\].sync: must be "preamble"'),
        ({}, "soft", "did you mean 'soft-turbo'"),
        ({"receiver": {"kind": "lmmse", "sync": "preamble"}}, None, r"receiver\[0\].csi: a recording does not tell"),
        ({"sweep": {"frame.qam": [16, 64]}}, None, "without \\[sweep\\]"),
    ],
)
def test_a_study_that_cannot_go_on_the_air_is_refused(study, tmp_path, changes, name, message):
    with pytest.raises(ol.StudyError, match=message), warnings.catch_warnings(action="ignore"):
        transmit(study.vary(changes), tmp_path / "b", 1, name, None)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_recording_without_noise_gives_no_numerical_warning(study, tmp_path):
    plain = study.vary({"frame.delay_bins": 128, "frame.guard": 25, "channel.last_tap": 10, "code.length": None})
    transmit(plain, tmp_path / "b", 3, None, None)
    assert numbers(heard(plain, tmp_path / "b.sigmf-meta")) == [0, 1, 2]
