import contextlib
import importlib.resources
import re
import tomllib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_link as ol
from otfs_link.study.storage.curves import curves_of
from tests.helpers import counts, quick_run, small_study

EXAMPLE = """# A study with every common table.
seed = 1
snr_db = "8:2:16"

[frame]
delay_bins = 128
doppler_bins = 32
guard = 11
subcarrier_spacing_hz = 15e3
qam = 16

[channel]
profile = "eva"  # or awgn
speed_kmh = 300
carrier_hz = 4e9
doppler_spectrum = "jakes"
# delays = "fractional"
# paths = [{ gain = [0.8, 0.1], delay_samples = 0, doppler_bins = 1.5 }]
# file = "paths.csv"

[code]
length = 1480
rate = 0.5
iterations = 20
backend = "compiled"

[stop]
frame_errors = 50
max_frames = 500

# [sampling]
# method = "importance"

# [sweep]
# channel.speed_kmh = [30, 120, 500]

[[receiver]]
name = "Turbo Rake"
kind = "turbo-rake"
iterations = 3

[[receiver]]
name = "BICM-OFDM"
kind = "ofdm"
# csi = "estimated"
"""


class TooLong(ol.ChannelModel):
    def spread(self, grid):
        return ol.Spread(grid.delay_bins, 0)


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "study.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return ol.Study.load(tmp_path / "study.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end_give_the_same_study(load, encoding, end):
    assert load(("# für Zoë\n" + EXAMPLE).replace("\n", end).encode(encoding)) == load(EXAMPLE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["Zoë", "性能", "é" * 50, "→←↑↓" * 10, "~{ab~}", "coding: latin-1 é"])
def test_a_name_in_utf_8_is_never_taken_for_a_code_page(load, name):
    assert load(EXAMPLE.replace("Turbo Rake", name)).receiver[0].name == name


def test_a_name_in_a_legacy_code_page_is_read_with_a_warning(load):
    with pytest.warns(ol.StudyWarning, match="Windows-1252"):
        assert load(EXAMPLE.replace("Turbo Rake", "Zoë").encode("cp1252")).receiver[0].name == "Zoë"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"eva"', '"EVA"'), ('"turbo-rake"', '" Turbo-Rake"'), ("[frame]", "[Frame]"), ("snr_db", "SNR_dB"),
        ("rate = 0.5", 'rate = "1/2"'), ("rate = 0.5", "rate = 512/1024"), ("max_frames = 500", "max_frames = 5e2"),
        ("guard = 11", "\u3000guard\xa0=\u202f11\u200b"), ('"eva"', "\u201ceva\u201d"), ('"eva"', "\u2018eva\u2019"),
        ('"turbo-rake"', '"turbo\u2011rake"'), ('"eva"', '"\uff45\uff56\uff41"'),
    ],
)  # fmt: skip
def test_a_study_as_people_type_it_is_the_clean_one(load, old, new):
    assert old in EXAMPLE
    typed, clean = load(EXAMPLE.replace(old, new, 1)), load(EXAMPLE)
    assert typed == clean and [r.curve for r in curves_of(typed)] == [r.curve for r in curves_of(clean)]


def test_swept_values_as_people_type_them_are_the_clean_ones():
    def swept(rates, rule):
        return small_study(code={"length": 200, "rate": 0.5}, sweep={"code.rate": rates, "code.decoder": [rule]})

    assert swept(["1/2", "3/4"], "Normalized-Min-Sum") == swept([0.5, 0.75], "normalised-min-sum")
    with pytest.raises(ol.StudyError, match="each once"):
        swept(["1/2", 0.5], "min-star")


def test_a_name_keeps_what_is_mended_elsewhere(load):
    name = "Rake\xa0\u2013 \u201c1/2\u201d # Normalized"
    assert load(EXAMPLE.replace("Turbo Rake", name)).receiver[0].name == name


@pytest.mark.parametrize(("old", "new"), [("Turbo Rake", "性能"), ("Turbo Rake", "ュ"), ("guard =", "guard\u3000=")])
def test_a_japanese_code_page_is_named_as_the_cause(load, old, new):
    assert load(("# 性能の比較\n" + EXAMPLE).encode("cp932")) == load(EXAMPLE)
    with warnings.catch_warnings(action="error"), pytest.raises((ol.StudyError, ol.StudyWarning), match="as UTF-8"):
        load(EXAMPLE.replace(old, new, 1).encode("cp932"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("guard = 11", "gaurd = 11", "frame.gaurd: unknown key; did you mean 'guard'?"),
        ("[stop]", "[stopp]", "stopp: unknown key; did you mean 'stop'?"),
        ("iterations = 3", "iteration = 3", "receiver[0].iteration: unknown key; did you mean 'iterations'?"),
        ('"turbo-rake"', '"turbo_rake"', "receiver[0].kind: unknown kind 'turbo_rake'; did you mean 'turbo-rake'?"),
        ("rate = 0.5", "", "code.rate: this key is required"),
        ("guard = 11", "guard = 4", "channel.profile: a delay of 4.8192 samples is beyond frame.guard = 4"),
        ("guard = 11", "guard = 128", "frame.guard: must be less"),
        ("guard = 11", "guard = true", "frame.guard: must be a valid integer"),
        ("guard = 11", "guard = ", "line 8"),
        ("guard = 11", "guard = 11\nGuard = 12", "Guard: is given twice"),
        ("guard = 11", "guard = 11.5", "frame.guard: must be a valid integer"),
        ("rate = 0.5", "rate = 0,5", "write a decimal point"),
        ("rate = 0.5", "rate = 1/0", "code.rate: must be a valid number"),
        ('"eva"', "eva", "put text between quotes"),
        ('profile = "eva"', r'file = "C:\data\paths.csv"', "write a path with /"),
        ("qam = 16", "qam = 12", "frame.qam: must be 2, 4"),
        ("length = 1480", "length = 16000", "code.length: a codeword of 16000 bits is longer than the frame's 14976"),
        ("length = 1480", "length = 20", "code.length: Sionna"),
        ("rate = 0.5", "rate = 0.97", "code.rate: Sionna"),
        ("rate = 0.5", "rate = 0.001", "code.length: Sionna"),
        ("iterations = 3", "relaxation = 2.0", "receiver[0].relaxation: must be less than 2"),
        ("iterations = 3", "relaxation = 0", "receiver[0].relaxation: must be greater than 0"),
        ("iterations = 3", "relaxation = nan", "receiver[0].relaxation"),
        ("iterations = 3", "iterations = 1001", "receiver[0].iterations"),
        ("BICM-OFDM", "Turbo Rake", "receiver[1].name: two receivers"),
        ("BICM-OFDM", "a\\u001b[2J", "receiver[1].name: must be one line of printable text"),
        ("delay_bins = 128", "delay_bins = 1000000000", "frame.delay_bins"),
        ('"8:2:16"', '"8:16"', "snr_db: must be a list or"),
        ('"8:2:16"', '"16:2:8"', "snr_db: the step"),
        ('"8:2:16"', '"0:1e-12:16"', "snr_db: must have 1 to 1000 points"),
        ('"8:2:16"', "[1, 1e9]", "snr_db: must hold numbers"),
        ("seed = 1", "ebn0_db = 3", "either snr_db or ebn0_db"),
        ("carrier_hz = 4e9", "", "channel.carrier_hz"),
        ("carrier_hz = 4e9", "max_doppler_bins = 2", "channel.speed_kmh: give either"),
        ("# paths = [{ gain", "paths = [{ gian", "channel.paths[0].gian: unknown key; did you mean 'gain'?"),
        ('profile = "eva"', "paths = [{ gain = 1, delay_samples = 12 }]", "channel.paths: a delay_samples of 12"),
        ('profile = "eva"', 'file = "absent.csv"', "channel.file: cannot read"),
        ('# delays = "fractional"', "paths_per_tap = 5000", "channel.paths_per_tap"),
        ("# [sweep]\n#", "[sweep]\ncode.rate = [0.5, 0.99]\n#", "code.rate: Sionna"),
        ("# [sweep]\n#", "[sweep]\nreceiver.relax = [1.1]\n#", "did you mean 'relaxation'"),
    ],
)
def test_a_mistake_names_its_key_or_line(load, old, new, message):
    assert old in EXAMPLE
    with pytest.raises(ol.StudyError, match=re.escape(message)):
        load(EXAMPLE.replace(old, new, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"receiver": {"kind": "turbo-rake"}}, r"receiver\[0\].kind: .*needs a \[code\]"),
        ({"receiver": {"csi": "tone-finder"}}, r"receiver\[0\].csi: must be"),
        ({"channel": {"profile": "awgn"}, "sampling": {"method": "importance"}}, "sampling.method"),
        ({"receiver": []}, "receiver"),
        ({"channel": TooLong()}, "channel: its last tap, .*, must lie between 0 and .*, below frame.delay_bins"),
    ],
)
def test_a_study_that_cannot_run_is_refused(changes, message):
    with pytest.raises(ol.StudyError, match=message):
        small_study(frame={"delay_bins": 32, "doppler_bins": 8, "guard": 4, "qam": 4}, **changes)


@pytest.mark.parametrize(
    ("given_snrs", "points"),
    [
        ("0:0.1:0.3", (0, 0.1, 0.2, 0.3)),
        ("4:-2:0", (0, 2, 4)),
        (7, (7,)),
        (np.arange(2), (0, 1)),
        (range(2), (0, 1)),
        ([3, 1, 3], (1, 3)),
    ],
)
def test_snrs_include_both_ends(given_snrs, points):
    assert small_study(snr_db=given_snrs).snr_db == points


def test_a_response_too_large_for_memory_is_refused():
    frame = {"delay_bins": 16384, "doppler_bins": 16, "guard": 1024, "qam": 4}
    channel = {"profile": "tdl-c", "max_doppler_bins": 4, "paths_per_tap": 1, "last_tap": 1024}
    with pytest.raises(ol.StudyError, match=r"channel\.profile: 24 paths on 1025 taps need more than 2 GB"):
        small_study(frame=frame, channel=channel)


def test_a_path_file_is_found_beside_the_study(load, tmp_path):
    (tmp_path / "paths.csv").write_text("delay_samples,doppler_bins,gain_re,gain_im\n2,0,1,0\n")
    study = load(re.sub(r"\[channel\].*?\[code\]", '[channel]\nfile = "paths.csv"\n[code]', EXAMPLE, flags=re.DOTALL))
    assert study.channel.draw(None, study.frame.grid, 0).delays == [2]


def test_vary_changes_only_what_it_is_given():
    study = small_study()
    varied = study.vary(
        {"frame.qam": np.int64(16), "receiver.relaxation": 1.2, "receiver[1].iterations": 2, "ebn0_db": [1]}
    )
    assert (varied.frame.qam, varied.frame.guard, varied.snr_db, study.frame.qam) == (16, 5, None, 4)
    assert [(getattr(r, "relaxation", None), r.iterations) for r in varied.receiver] == [(1.2, 15), (None, 2)]
    assert study.vary({"code.length": 100, "code.rate": 0.5}).vary({"code": None}) == study
    with pytest.raises(ol.StudyError, match=r"frame\.qm: unknown key; did you mean 'qam'"):
        study.vary({"frame.qm": 16})


@pytest.mark.slow
def test_a_sweep_equals_the_studies_that_it_stands_for():
    study = small_study(snr_db=8)
    swept = quick_run(
        study.vary(
            {"sweep": {"channel.max_doppler_bins": np.array([0.0, 2.0]), "receiver": {"relaxation": [1.0, 1.3]}}}
        )
    )
    assert [record["receiver"] for record in swept] == ["rake", "ofdm", "rake"] * 2
    for record in swept:
        changes = {key: record.pop(key) for key in ("channel.max_doppler_bins", "receiver.relaxation")}
        assert counts([record])[0] in counts(quick_run(study.vary(changes)))


SCALARS = st.sampled_from(
    [
        0,
        1,
        -1,
        2,
        16,
        10**30,
        0.5,
        1e300,
        1e-300,
        float("nan"),
        True,
        "",
        "eva",
        "tdl-d",
        "mpa",
        "1:1:3",
        "estimated",
        "\0",
    ]
)
WORDS = st.sampled_from(
    sorted(
        {
            *re.findall(r"(\w+) =", EXAMPLE),
            "receiver[0].csi",
            "frame.qam",
            "seed.x",
            "last_tap",
            "delays_ns",
            "sweep",
            "self",
        }
    )
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3), max_leaves=5
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@settings(max_examples=1000)
@given(
    st.lists(
        st.tuples(st.sampled_from(["", "frame", "channel", "code", "stop", "receiver", "sweep"]), WORDS, VALUES),
        min_size=1,
        max_size=2,
    )
)
def test_generated_keys_give_a_study_or_a_message(edits):
    keys = tomllib.loads(EXAMPLE)
    tables = keys | {"": keys, "receiver": keys["receiver"][0], "sweep": keys.setdefault("sweep", {})}
    for table, key, value in edits:
        tables[table][key] = value
    with contextlib.suppress(ol.StudyError):
        assert curves_of(ol.Study(**keys))


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@settings(max_examples=300)
@given(st.integers(0, len(EXAMPLE)), st.integers(0, 20), st.binary(max_size=8))
def test_generated_files_give_a_study_or_a_message(load, at, length, new):
    with contextlib.suppress(ol.StudyError):
        assert curves_of(load(EXAMPLE.encode()[:at] + new + EXAMPLE.encode()[at + length :]))


@pytest.mark.filterwarnings("error")
def test_the_best_example_sends_three_bits_on_each_otfs_symbol():
    with importlib.resources.as_file(importlib.resources.files("otfs_link.study") / "examples/best.toml") as path:
        study = ol.Study.load(path)
    link = ol.Link(study.frame, study.code, transport=study.transport)
    assert link.information_bits / (link.capacity / 6) == pytest.approx(3, abs=0.01)
