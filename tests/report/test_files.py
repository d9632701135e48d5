"""Only what the toolkit wrote is replaced."""

import pytest
from typer.testing import CliRunner

import otfs_link as ol
from otfs_link.cli import app
from tests.helpers import frames, quick_run, small_study

pytestmark = [pytest.mark.filterwarnings("ignore:this channel does not fade"), pytest.mark.usefixtures("quick_plots")]

MINE = b"a week of work"


def program(*arguments):
    assert CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).exit_code == 0


def names(folder):
    return {file.name for file in folder.iterdir()} - {"store.sqlite", "store.lock", "otfs-link.sha256"}


def test_a_run_leaves_the_users_files_alone_and_replaces_its_own(tmp_path, monkeypatch):
    with pytest.warns(ol.StudyWarning, match="does not fade"):
        study = small_study(channel={"profile": "awgn", "max_doppler_bins": 1}, stop=frames(2))
    for name in "curves.png", "warnings.txt":
        (tmp_path / name).write_bytes(MINE)
    with pytest.warns(ol.StudyWarning, match="is left as it is.*see (curves-2.png|warnings-2.txt)"):
        quick_run(study, tmp_path)
    with (tmp_path / "results.csv").open("ab") as file:
        file.write(MINE)
    with pytest.warns(ol.StudyWarning, match="is left as it is"):
        quick_run(study.vary({"snr_db": 7}), tmp_path)
    assert (tmp_path / "results-2.csv").read_text().count("\n") == 3
    monkeypatch.setattr("otfs_link.study.storage.curves.simulation_digest", lambda: "edited")
    with pytest.warns(ol.StudyWarning, match="is left as it is|earlier-1"):
        quick_run(study, tmp_path)
    assert (tmp_path / "results-2.csv").read_text().count("\n") == 5
    users = {"curves.png", "warnings.txt", "results.csv"}
    assert names(tmp_path) == users | {"curves-2.png", "warnings-2.txt", "results-2.csv", "earlier-1"}
    assert all((tmp_path / name).read_bytes().endswith(MINE) for name in users)


@pytest.mark.parametrize(
    ("command", "name"), [(["report"], "report.html"), (["plot", "--against", "seed"], "sweep.png")]
)
def test_a_command_replaces_its_own_file_and_one_that_is_named_but_no_other(tmp_path, command, name):
    quick_run(small_study(snr_db=6, stop=frames(2), receiver={"kind": "ofdm"}, sweep={"seed": [1]}), tmp_path)
    before, usual = names(tmp_path), tmp_path / name
    usual.write_bytes(MINE)
    for _ in range(2):
        with pytest.warns(ol.StudyWarning, match=f"{name} is left as it is"):
            program(*command, tmp_path)
    assert names(tmp_path) - before == {name, name.replace(".", "-2.")} and usual.read_bytes() == MINE
    program(*command, tmp_path, "--out", usual)
    assert usual.read_bytes() != MINE
