"""The manual's examples run, and its references are complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import otfs_link as ol
from otfs_link.coding.settings import Code, Transport
from otfs_link.link.receivers import KINDS
from otfs_link.link.settings import Frame
from otfs_link.study.keys.stop import Sampling, Stop
from tests.helpers import quick_run, small_study

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", ["tutorial.md", "channels.md", "extending.md"])
def test_the_examples_run(page, tmp_path):
    examples = EXAMPLE.findall((DOCS / page).read_text(encoding="utf-8"))
    steps = [
        code if kind == "python" else f"subprocess.run(['bash', '-ec', {code!r}], check=True)"
        for kind, code in examples
    ]
    (tmp_path / "page.py").write_text("\n".join(["import subprocess", *steps]))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert steps and done.returncode == 0, done.stderr


def unmentioned(page, names):
    text = (DOCS / page).read_text(encoding="utf-8")
    return [name for name in names if not re.search(rf"`\[*{re.escape(name)}\b", text)]


def test_every_key_name_and_column_is_documented():
    tables = ol.Study, Frame, ol.Channel, Code, Transport, Stop, Sampling, *KINDS.values()
    assert unmentioned("study-file.md", [*KINDS, *(key for table in tables for key in table.model_fields)]) == []
    assert unmentioned("python.md", [name for name in ol.__all__ if callable(getattr(ol, name))]) == []
    assert unmentioned("results.md", quick_run(small_study())[0]) == []


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


STUDIES = sorted([*(ROOT / "experiments").rglob("*.toml"), *(ROOT / "otfs_link").rglob("*.toml")])


@pytest.mark.filterwarnings("error::otfs_link.StudyWarning")
@pytest.mark.parametrize("file", STUDIES, ids=lambda file: file.name)
def test_the_repositorys_studies_give_no_warning(file):
    assert ol.Study.load(file).receiver
