import csv
import shutil
import sqlite3

import pytest

import otfs_link as ol
from otfs_link.link.trial import Trial
from otfs_link.study.storage.store import Store
from tests.helpers import DATA, counts, quick_run, small_study


@pytest.fixture
def simulated(monkeypatch):
    """The receiver and SNR of every frame that is simulated in this process."""
    seen, run = [], Trial.run
    monkeypatch.setattr(
        Trial, "run", lambda self, receiver, snr_db: seen.append((receiver.name, snr_db)) or run(self, receiver, snr_db)
    )
    return seen


def test_only_what_is_missing_is_simulated(tmp_path, simulated):
    first = small_study(stop={"min_frames": 30, "max_frames": 30})
    quick_run(first, tmp_path)
    steps = [
        ({}, {}),
        ({"receiver[0].name": "renamed", "receiver[0].relaxation": 1.0, "channel.delays": "rounded"}, {}),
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


def test_a_users_receiver_with_changed_code_is_refused(tmp_path):
    def receiver(source):
        names = {"ol": ol, "__name__": "script"}
        call = f"decoder.decode(ol.demodulate(seen.received, seen.grid)[:27], {source})"
        exec(f"class Mine(ol.Receiver):\n def receive(self, seen, decoder):\n  {call}", names)
        return names["Mine"]()

    first = quick_run(small_study(receiver=receiver("1.0")), tmp_path)
    assert quick_run(small_study(receiver=receiver("1.0  # a remark\n")), tmp_path).records == first.records
    with pytest.raises(ol.StudyError, match=r"^receiver\.class"):
        quick_run(small_study(receiver=receiver("2.0")), tmp_path)


def test_a_second_run_on_the_folder_is_refused(tmp_path):
    with Store(tmp_path, writing=True), pytest.raises(ol.StudyError, match="another run is using"):
        quick_run(small_study(), tmp_path)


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


def test_a_table_without_its_store_is_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("a week of work")
    with pytest.raises(ol.StudyError, match=r"no store\.sqlite"):
        quick_run(small_study(), tmp_path)
    assert (tmp_path / "results.csv").read_text() == "a week of work"


@pytest.mark.filterwarnings("ignore:.*weights dominate")
def test_a_store_of_format_1_opens_whole_and_resumes(tmp_path, simulated):
    folder = shutil.copytree(DATA / "format-1", tmp_path / "copy")
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    study = ol.Study.load(folder / "study.toml")
    for results in ol.Results.load(folder), quick_run(study, folder):
        for row, record in zip(rows, results, strict=True):
            for key, text in row.items():
                assert record[key] == (
                    text or None
                    if record[key] is None or key == "receiver"
                    else pytest.approx(float(text), nan_ok=True)
                )
    assert not simulated
    more = quick_run(study.vary({"stop.max_frames": 60}), folder)
    assert len(simulated) == 20 * len(rows) and {record["frames"] for record in more} == {60}
