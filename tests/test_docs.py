"""The manual's examples run, its claims about them hold, and its references are complete."""

import math
import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from nbclient import NotebookClient

import otfs_link as ol
from docs.notebooks import DOCS, TUTORIALS, notebook_of
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.radio import Radio
from otfs_link.link.settings import Frame
from otfs_link.phy.coding.settings import CodeTable, Transport
from otfs_link.phy.receivers import KINDS
from otfs_link.phy.waveform.kinds import WAVEFORMS
from otfs_link.study.keys.stop import Sampling, Stop
from tests.helpers import counts, frames, quick_run, small_study

ROOT = DOCS.parent
PAGES = sorted(DOCS.glob("*.md"))
# A block marked `py` or `console` is shown and not run.
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text_of(page):
    return (DOCS / page).read_text(encoding="utf-8")


@pytest.fixture
def activated(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.mark.filterwarnings("error::otfs_link.StudyWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page.name, marks=[pytest.mark.slow] * (page.stem in ("channels", "command-line", "extending")))
        for page in PAGES
        if page not in TUTORIALS and EXAMPLE.search(text_of(page))
    ],
)
def test_the_examples_run(page, tmp_path, activated, monkeypatch):
    """In this process, which saves loading Sionna and the kernels for each page."""
    steps = [
        code if kind == "python" else f"subprocess.run(['bash', '-ec', {code!r}], check=True)"
        for kind, code in EXAMPLE.findall(text_of(page))
    ]
    (tmp_path / "page.py").write_text("\n".join(["import subprocess", *steps]), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(tmp_path / "page.py"), run_name="__main__")


@pytest.mark.slow
def test_the_script_for_slurm_runs(tmp_path, monkeypatch):
    """This SLURM starts the first job here, and leaves all others in its queue."""
    commands = {
        "sbatch": 'mkdir started 2>/dev/null && { bash -c "$(cat "$1")" >job.log 2>&1 & }\necho $$',
        "scancel": "",
    }
    for name, script in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(
        'snr_db = 5\nframe = { delay_bins = 16, doppler_bins = 4, guard = 0, qam = 4 }\nchannel.profile = "awgn"\n'
        'stop.max_frames = 50\nreceiver = [{ kind = "ofdm" }]\n'
    )
    (code,) = re.findall(r"^```py\n(.*?)^```", text_of("cluster.md"), re.DOTALL | re.MULTILINE)
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
    assert counts(ol.Results.load("results")) == counts(quick_run(ol.Study.load("study.toml")))


class WatchingClient(NotebookClient):
    """Keeps each state of each progress bar, of which a notebook holds only the last."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.bars = {}

    def process_message(self, msg, cell, cell_index):
        content = msg["content"]
        if bar := re.search(r'<progress value="(.*?)"', content.get("data", {}).get("text/html", "")):
            self.bars.setdefault(content["transient"]["display_id"], []).append(float(bar[1]))
        return super().process_message(msg, cell, cell_index)


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_the_tutorials_run_as_notebooks(page, tmp_path, activated, monkeypatch):
    text = text_of(page)
    for name in "IPYTHONDIR", "JUPYTER_DATA_DIR":  # the developer's own may name another Python
        monkeypatch.setenv(name, str(tmp_path / name))
    client = WatchingClient(notebook_of(page), timeout=600)
    cells = [cell for cell in client.execute(cwd=tmp_path).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]

    assert len(cells) == len(EXAMPLE.findall(text))
    assert [output.text for output in outputs if "StudyWarning" in output.get("text", "")] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) == text.count("\n![")
    assert len(client.bars) == text.count("ol.run(")
    assert all(values[0] < values[-1] == 1 for values in client.bars.values()), client.bars


def class_in_the_manual(name):
    names = {"ol": ol, "__name__": __name__}
    exec(re.search(rf"^class {name}\b.*?(?=^\S)", text_of("extending.md"), re.DOTALL | re.MULTILINE)[0], names)
    return names[name]


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize(
    ("options", "tables"),
    [
        ({}, {}),
        ({"relaxation": 1.25, "waveform": "otsm"}, {"antennas": {"transmit": 2, "receive": 2}}),
        ({"csi": "data-aided", "iterations": 4}, {"code": None, "transport": {"rate": 0.6, "transmissions": 2}}),
    ],
)
def test_the_manuals_turbo_rake_makes_the_built_in_ones_errors(options, tables):
    def run(receiver):
        frame = {"delay_bins": 64, "doppler_bins": 32, "guard": 11, "qam": 16}
        keys = {"snr_db": [7, 10], "frame": frame, "code": {"length": 1000, "rate": 0.5}, "stop": frames(60)}
        return quick_run(small_study(**keys | tables, receiver=receiver))

    own = run(class_in_the_manual("TurboRake")(name="turbo-rake", **options))
    assert counts(own) == counts(run({"kind": "turbo-rake"} | options))
    assert own[0]["frame_errors"] and own[1]["mean_iterations"] > 1.2


def test_the_manuals_soft_turbo_is_within_a_fifth_of_a_decibel():
    """On the same frames, it loses fewer than the built-in one does with 0.2 dB less."""
    soft_turbo = class_in_the_manual("SoftTurbo")

    def lost(receiver, snr_db):
        study = small_study(
            snr_db=[snr_db],
            frame={"delay_bins": 128, "doppler_bins": 32, "guard": 11, "qam": 16},
            channel={"profile": "etu", "delays": "rounded", "paths_per_tap": 1, "speed_kmh": 300, "carrier_hz": 4e9},
            code={"rate": 0.75},
            stop=frames(300),
            receiver=[receiver],
        )
        return quick_run(study)[0]["frame_errors"]

    handicapped = lost({"kind": "soft-turbo"}, 12.8)
    assert lost(soft_turbo(), 13) < handicapped < lost(soft_turbo(iterations=2), 13)


def unmentioned(page, names):
    text = text_of(page)
    return sorted({name for name in names if not re.search(rf'`[\[".]*{re.escape(name)}\b', text)})


def test_every_key_is_documented():
    tables = ol.Study, Frame, ol.Channel, Antennas, Radio, CodeTable, Transport, Stop, Sampling, *KINDS.values()
    keys = [key for table in tables for key in table.model_fields]
    assert unmentioned("study-file.md", [*KINDS, *WAVEFORMS, *keys]) == []


def test_every_public_name_is_documented():
    assert unmentioned("python.md", [name for name in ol.__all__ if callable(getattr(ol, name))]) == []


def test_all_that_a_users_receiver_is_offered_is_documented():
    names = [*ol.Observation.__dataclass_fields__, *dir(ol.Observation), *dir(ol.Decoder)]
    assert unmentioned("extending.md", [name for name in names if not name.startswith("_")]) == []


def test_every_column_is_documented():
    study = small_study(transport={"rate": 0.5}, radio={"adc_bits": 8}, stop=frames(1))
    assert unmentioned("results.md", quick_run(study)[0]) == []


def test_the_files_that_the_architecture_names_exist():
    files = set(re.findall(r"`([\w/]+\.py)`", text_of("architecture.md")))
    assert len(files) > 20
    assert [name for name in files if not any(ROOT.glob(f"otfs_*/**/{name}")) and not (ROOT / name).exists()] == []


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", text_of(page), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "CHANGELOG.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def leads_somewhere(file, anchor):
        target = page.parent / file if file else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text_of(page))
    assert [link for link in links if not leads_somewhere(*link)] == []


EXAMPLES = sorted((ROOT / "otfs_link").rglob("*.toml"))
STUDIES = [*EXAMPLES, *sorted(file for file in (ROOT / "experiments").rglob("*.toml") if file.name != "cases.toml")]


@pytest.mark.filterwarnings("error::otfs_link.StudyWarning")
@pytest.mark.parametrize("file", STUDIES, ids=lambda file: file.name)
def test_the_repositorys_studies_give_no_warning(file):
    assert ol.Study.load(file).receiver


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.name)
def test_every_example_of_init_runs(file):
    study = ol.Study.load(file)
    axis = "snr_db" if study.snr_db else "ebn0_db"
    results = quick_run(study.vary({axis: getattr(study, axis)[-1], "stop": frames(2), "sampling": None}))
    assert {point["receiver"] for point in results} == {receiver.name for receiver in study.receiver}


FRAGMENTS = [
    (page.name, text) for page in PAGES for text in re.findall(r"^```toml\n(.*?)^```", text_of(page), re.S | re.M)
]


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize(("page", "text"), FRAGMENTS, ids=[page for page, _ in FRAGMENTS])
def test_the_manuals_tables_fit_a_study(page, text):
    """Each line of a sweep is an example of its own."""
    moving = {"profile": "eva", "speed_kmh": 100, "carrier_hz": 4e9}
    paths = {"paths": [{"gain": 0.7, "delay_samples": delay} for delay in (0, 1)]}
    receivers = [
        {"kind": "turbo-rake"}, {"kind": "lmmse", "waveform": "afdm"},
        {"kind": "ofdm", "csi": "data-aided", "pilots": "dmrs"},
    ]  # fmt: skip
    frame = {"delay_bins": 128, "doppler_bins": 14, "guard": 15}
    usual = {"snr_db": 20, "frame": frame, "transport": {"mcs": 9}, "receiver": receivers, "stop": frames(1)}
    head, *lines = text.splitlines()
    for own in [f"{head}\n{line}" for line in lines] if head == "[sweep]" else [text]:
        assert quick_run(ol.Study(**usual | {"channel": paths if "paths[" in own else moving} | tomllib.loads(own)))


@pytest.mark.filterwarnings("error::otfs_link.StudyWarning")
@pytest.mark.parametrize("length", ["shortened", pytest.param("whole", marks=pytest.mark.slow)])
def test_the_readmes_example_runs_the_first_study_of_init(length, tmp_path, monkeypatch):
    run = ol.run
    if length == "shortened":
        monkeypatch.setattr(ol, "run", lambda study, out: run(study.vary({"stop": frames(30)}), out, workers=1))
    (code,) = re.findall(r"^```python\n(.*?)^```", text_of(ROOT / "README.md"), re.DOTALL | re.MULTILINE)
    monkeypatch.chdir(tmp_path)
    exec(code, names := {})
    assert all(math.isfinite(each["snr_db"]) for each in names["results"].compare(fer=0.1).required)
    assert (tmp_path / "first" / "curves.png").is_file()
    assert names["study"] == ol.Study.load(next(file for file in EXAMPLES if file.stem == "first"))


def test_every_page_is_in_the_sites_menu():
    assert {page.stem for page in PAGES} - set(text_of("index.md").split()) == {"index"}
