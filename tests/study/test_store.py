import contextlib
import csv
import errno
import html
import math
import re
import shutil
import sqlite3
import tomllib

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.link.trial import Trial
from otfs_link.report.method import method
from otfs_link.study.storage.formats import FORMAT, TABLES
from otfs_link.study.storage.store import Store
from tests.helpers import DATA, counts, frames, quick_run, small_study

pytestmark = pytest.mark.usefixtures("quick_plots")


@pytest.fixture
def simulated(monkeypatch):
    """The receiver and SNR of every frame that is simulated in this process, but for the probes, which are traced."""
    frame, decode = [], Trial.decode

    def counted(trial, chain, received, observations, snr_db, *trace):
        records = decode(trial, chain, received, observations, snr_db, *trace)
        frame.extend([(chain.receiver.name, snr_db)] * records.size * (not trace))
        return records

    monkeypatch.setattr(Trial, "decode", counted)
    return frame


def test_only_what_is_missing_is_simulated(tmp_path, simulated):
    first = small_study(stop={"min_frames": 30, "max_frames": 30})
    quick_run(first, tmp_path)
    steps = [
        ({}, {}),
        ({"receiver[0].name": "renamed", "receiver[0].relaxation": 1.0, "channel.delays": "fractional"}, {}),
        ({"snr_db": [6, 8, 10]}, {("rake", 8): 30, ("ofdm", 8): 30}),
        ({"receiver": [*first.receiver, {"kind": "lmmse"}]}, {("lmmse", 6): 30, ("lmmse", 10): 30}),
        ({"snr_db": 6, "stop": {"min_frames": 45, "max_frames": 45}}, {("rake", 6): 15, ("ofdm", 6): 15}),
        ({"stop": {"frame_errors": 3}}, {}),
        ({"snr_db": 6, "sweep": {"receiver.relaxation": [1.0, 1.2]}}, {("rake", 6): 30}),
    ]
    for changes, expected in steps:
        simulated.clear()
        resumed = quick_run(first.vary(changes), tmp_path)
        assert {point: simulated.count(point) for point in simulated} == expected
        assert counts(resumed) == counts(quick_run(first.vary(changes))) == counts(ol.Results.load(tmp_path))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("seed", 2),
        ("frame.qam", 16),
        ("channel.max_doppler_bins", 1),
        ("receiver.relaxation", 1.1),
        ("sampling.method", "importance"),
    ],
)
def test_a_changed_meaning_is_refused_and_nothing_is_overwritten(tmp_path, key, value):
    quick_run(small_study(), tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(ol.StudyError, match=f"^{key}: is {value!r}"):
        quick_run(small_study().vary({key: value}), tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(("key", "values"), [("transport.mcs", [16, 4]), ("channel.profile", ["eva-9tap", "etu"])])
def test_a_key_that_follows_a_swept_one_is_no_conflict(tmp_path, key, values):
    frame = {"delay_bins": 64, "doppler_bins": 4, "guard": 19}
    study = small_study(transport={"mcs": 4}, frame=frame, snr_db=6, stop=frames(3), receiver={"kind": "ofdm"})
    (first,) = quick_run(study, tmp_path)
    assert quick_run(study.vary({"sweep": {key: values}}), tmp_path)[1] == first | {key: values[1]}


def test_the_store_keeps_the_defaults_too(tmp_path):
    quick_run(small_study(stop=frames(1), code={"rate": 0.5}), tmp_path)
    with Store(tmp_path, writing=False) as store:
        curve = store.curves()[0]
    defaults = {"channel.paths_per_tap": 20, "channel.delays": "fractional", "code.interleaver": "symbol"}
    assert defaults.items() <= curve.meaning.items() and not defaults.keys() & set(curve.given)


def test_a_second_run_on_the_folder_is_refused(tmp_path):
    with Store(tmp_path, writing=True), pytest.raises(ol.StudyError, match="another run is using"):
        quick_run(small_study(), tmp_path)


@pytest.fixture(params=["ENOSYS", "ENOLCK"])
def without_locks(monkeypatch, request):
    def refuse(*_):
        raise OSError(getattr(errno, request.param), "no locks")

    for name in "lockf", "flock":
        monkeypatch.setattr(pytest.importorskip("fcntl"), name, refuse)


def test_a_file_system_without_locks_takes_one_run_at_a_time(tmp_path, without_locks):
    folder = tmp_path / "100% #1?"
    quick_run(small_study(stop=frames(2)), folder)
    with contextlib.closing(sqlite3.connect(folder / "store.sqlite")) as database:
        database.execute("BEGIN EXCLUSIVE")  # Any lock that SQLite asks for now fails.
        resumed = quick_run(small_study(stop=frames(4)), folder)
        assert counts(resumed) == counts(ol.Results.load(folder)) == counts(quick_run(small_study(stop=frames(4))))
    with Store(folder, writing=True), pytest.raises(ol.StudyError, match=r"another run is using.*store\.pid"):
        quick_run(small_study(), folder)


def test_without_locks_a_reader_leaves_a_commit_in_progress_alone(tmp_path, without_locks, monkeypatch):
    monkeypatch.setattr("otfs_link.study.storage.locks._SNAPSHOT_PAUSE_SECONDS", 0)
    before = quick_run(small_study(stop=frames(2)), tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / "store.sqlite")) as database:
        database.execute("PRAGMA cache_size = 1")  # The change then reaches the file before its commit.
        database.execute("UPDATE chunks SET packed = zeroblob(100000)")
        with pytest.raises(ol.RunError, match="has no locks, and a run is writing"):
            ol.Results.load(tmp_path)
        assert (tmp_path / "store.sqlite-journal").exists()
    assert counts(ol.Results.load(tmp_path)) == counts(before)


def test_a_newer_or_damaged_store_is_left_alone(tmp_path):
    quick_run(small_study(), tmp_path)
    file = tmp_path / "store.sqlite"
    database = sqlite3.connect(file)
    database.execute("PRAGMA user_version = 99")
    database.close()
    for content, message in (file.read_bytes(), "has format 99"), (b"not a database" * 100, "is damaged"):
        file.write_bytes(content)
        with pytest.raises(ol.StudyError, match=message):
            quick_run(small_study(), tmp_path)
        assert file.read_bytes() == content


@pytest.mark.parametrize(
    "damage", ["chunks SET packed = x'00'", "chunks SET first = first + 1000", "studies SET curves = '['"]
)
def test_damaged_rows_are_named_as_the_cause(tmp_path, damage):
    quick_run(small_study(stop=frames(2)), tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / "store.sqlite")) as database, database:
        database.execute(f"UPDATE {damage}")
    with pytest.raises(ol.StudyError, match="is damaged"):
        ol.Results.load(tmp_path)
    with pytest.raises(ol.StudyError, match="is damaged"):
        quick_run(small_study(stop=frames(2)), tmp_path)


def test_a_table_without_its_store_is_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("a week of work")
    with pytest.raises(ol.StudyError, match=r"no store\.sqlite"):
        quick_run(small_study(), tmp_path)
    assert (tmp_path / "results.csv").read_text() == "a week of work"


def assert_holds_its_table(results, folder):
    """The BER's interval was too narrow in format 1's time."""
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row, record in zip(rows, results, strict=True):
        for key, text in row.items():
            if record[key] is None or isinstance(record[key], str):
                assert (record[key] or "") == text
            elif key not in ("ber_low", "ber_high") or not folder.name.startswith("format-1"):
                assert record[key] == pytest.approx(float(text), nan_ok=True)


def stored_format(folder):
    with contextlib.closing(sqlite3.connect(folder / "store.sqlite")) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def reported_study(results, page):
    results.report(page)
    text = re.search("<pre>(.*)</pre>", page.read_text(encoding="utf-8"), re.DOTALL)[1]
    return ol.Study(**tomllib.loads(html.unescape(text)))


ROUNDED = "delays rounded to samples"


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize(
    ("name", "stated", "unstated"),
    [
        ("format-1", [f"{ROUNDED} and 1 path for", "a channel estimate from pilots"], ["layers", "38.212", "aided"]),
        ("format-1-own-classes", ["the class Turning.", "OFDM with the Subcarriers receiver"], ["with code"]),
        ("format-2", [f"{ROUNDED} and 1 path for", "a new channel draw", "2 receive"], ["layers", "38.212"]),
        ("format-3", [f"{ROUNDED} and 4 paths", "a new channel draw"], ["layers", "38.212"]),
        ("format-4", [ROUNDED, "the same channel 8 ms later", "data-aided"], ["layers", "38.212"]),
        ("format-5", ["all-pass filters and 20 paths", "8 ms later or a new", "least-punctured", "38.212"], [ROUNDED]),
        ("format-6", ["importance-sampled"], [ROUNDED]),
    ],
)
def test_a_store_of_each_format_opens_whole_and_states_its_own_defaults(tmp_path, name, stated, unstated):
    folder = shutil.copytree(DATA / name, tmp_path / "copy")
    for path in folder / "store.sqlite", folder:
        path.chmod(0o555)
    results = ol.Results.load(folder)
    folder.chmod(0o755)
    assert_holds_its_table(results, DATA / name)
    assert len(results.compare(fer=0.5).required) == len(results) / 2
    text = method(results._stored.curves, "")
    assert [fact for fact in stated if fact not in text] == [] == [fact for fact in unstated if fact in text]
    assert (folder / "store.sqlite").read_bytes() == (DATA / name / "store.sqlite").read_bytes()


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_a_store_of_format_1_shows_what_it_did_not_keep(tmp_path):
    results = ol.Results.load(shutil.copytree(DATA / "format-1", tmp_path / "copy"))
    study = reported_study(results, tmp_path / "report.html")
    assert study.ebn0_db == (4, 9) and "Eb/N0" in str(results.compare(fer=0.5))
    assert (study.channel.delays, study.channel.paths_per_tap, study.code.interleaver) == ("rounded", 1, "random")
    assert [record["waveform"] for record in results[:6:2]] == ["otfs", "ofdm", "otfs"]
    assert results[0]["bits_per_sample"] == 200 / 256
    assert results[2]["channel_nmse_db"] == pytest.approx(10 * np.log10(results[2]["nmse"]))


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3", "format-4", "format-5"])
def test_a_run_in_an_earlier_format_sets_its_results_aside(tmp_path, name):
    folder = shutil.copytree(DATA / name, tmp_path / "copy")
    study = small_study(stop=frames(3))
    with pytest.warns(ol.StudyWarning, match=f"the earlier results are in {re.escape(str(folder / 'earlier-1'))}$"):
        results = quick_run(study, folder)
    assert counts(results) == counts(quick_run(study)) and stored_format(folder) == FORMAT
    assert_holds_its_table(results, folder)
    for file in "store.sqlite", "results.csv":
        assert (folder / "earlier-1" / file).read_bytes() == (DATA / name / file).read_bytes()
    assert (folder / "study.toml").read_bytes() == (DATA / name / "study.toml").read_bytes()


def test_a_new_store_that_fails_midway_leaves_the_old_one(tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / "format-1", tmp_path / "copy")
    monkeypatch.setitem(TABLES, "broken", "")
    with pytest.raises(ol.RunError):
        quick_run(small_study(), folder)
    for file in "store.sqlite", "results.csv":
        assert (folder / file).read_bytes() == (DATA / "format-1" / file).read_bytes()


def test_an_endless_round_trip_survives_the_store_the_table_the_plot_and_the_report(tmp_path):
    key = "transport.round_trip_ms"
    study = small_study(
        snr_db=0, stop=frames(8), receiver={"kind": "ofdm"}, sweep={key: [8, math.inf]},
        transport={"rate": 0.5, "transmissions": 2, "round_trip_ms": math.inf},
    )  # fmt: skip
    (first,) = quick_run(study.vary({"sweep": None}), tmp_path)
    quick_run(study, tmp_path)
    results = ol.Results.load(tmp_path)
    assert results[1] == first | {key: math.inf}
    assert_holds_its_table(results, tmp_path)
    (line,) = (axes := results.plot(against=key, metric="throughput").axes[0]).lines
    assert np.isfinite(line.get_xydata()).all() and axes.get_xticklabels()[1].get_text() == "inf"
    assert reported_study(results, tmp_path / "report.html") == study


def test_a_stored_rate_whose_weights_degenerate_opens_and_says_so(tmp_path):
    folder = shutil.copytree(DATA / "format-2-tilted", tmp_path / "copy")
    with pytest.warns(ol.StudyWarning, match="at 18 dB: this rate is not to be trusted") as caught:
        stored = ol.Results.load(folder)
    assert_holds_its_table(stored, DATA / "format-2-tilted")
    assert str(caught[0].message) in stored.warnings
    assert "no rate to be trusted" in stored.compare(fer=0.01).required[0]["note"]
    changes = {"sampling.method": "plain", "stop": frames(20_000), "channel.delays": "rounded"}
    (plain,) = quick_run(ol.Study.load(folder / "study.toml").vary(changes))
    assert stored[0]["fer_high"] < plain["fer_low"]


def test_warnings_are_kept_with_the_results(tmp_path):
    with pytest.warns(ol.StudyWarning, match="does not fade") as caught:
        study = small_study(channel={"profile": "awgn", "max_doppler_bins": 1}, sweep={"seed": [1, 2]})
        quick_run(study, tmp_path)
    assert ol.Results.load(tmp_path).warnings == [str(each.message) for each in caught] and len(caught) == 1
    assert (tmp_path / "warnings.txt").read_text() == f"{caught[0].message}\n"
