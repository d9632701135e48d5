"""What an installer is told, and what works without Sionna. `make check-installers` really installs."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import otfs_link as ol
from tests.helpers import counts, quick_run

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

STUDY = """
snr_db = [6, 10]
frame = { delay_bins = 32, doppler_bins = 8, guard = 5, qam = 4 }
channel = { profile = "tdl-d", delay_spread_ns = 300, max_doppler_bins = 1 }
code = { length = 200, rate = 0.5 }
stop = { max_frames = 20 }
receiver = [{ kind = "turbo-rake" }]
"""
WITH_ANOTHER_SIONNA = """
import sys
import otfs_link as ol

if sys.argv[1] == "none":
    sys.modules["sionna"] = None
study = ol.Study.load("study.toml")
ol.run(study, "out", workers=1, progress=False)
try:
    study.vary({"code.backend": "sionna"})
except ol.StudyError as error:
    print(error)
"""


def test_a_plain_install_leaves_a_users_sionna_alone():
    assert not [each for each in PROJECT["dependencies"] if each.startswith(("sionna", "tensorflow", "torch"))]


@pytest.mark.parametrize(
    ("system", "machine", "has_tensorflow"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", True),
        ("darwin", "arm64", True),
        ("win32", "AMD64", True),
        ("darwin", "x86_64", False),
        ("win32", "ARM64", False),
        ("linux", "ppc64le", False),
    ],
)
def test_the_extra_asks_for_sionna_1_wherever_tensorflow_has_wheels(system, machine, has_tensorflow):
    (sionna,) = map(Requirement, PROJECT["optional-dependencies"]["sionna"])
    assert list(sionna.specifier.filter(["0.19.2", "1.2.2", "2.0.0", "2.2.0"])) == ["1.2.2"]
    environment = {"sys_platform": system, "platform_machine": machine, "python_version": "3.12"}
    assert sionna.marker.evaluate(environment) == has_tensorflow


@pytest.mark.parametrize("sionna", ["none", "0.19"])
def test_all_but_sionnas_back_end_works_without_it(sionna, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "sionna").mkdir()
    (tmp_path / "sionna/__init__.py").write_text("raise SystemExit('Sionna was imported')")
    printed = subprocess.check_output([sys.executable, "-c", WITH_ANOTHER_SIONNA, sionna], cwd=tmp_path, text=True)
    assert printed.startswith("code.backend: needs Sionna 1.2 or 2")
    assert counts(ol.Results.load(tmp_path / "out")) == counts(quick_run(ol.Study.load(tmp_path / "study.toml")))
