import csv
import os
import subprocess
import sys

import pytest
import scipy.io

import otfs_link as ol
from tests.helpers import quick_run

CODED = """
snr_db = [2, 5]
frame = { delay_bins = 40, doppler_bins = 16, guard = 5, qam = 4 }
channel = { profile = "etu", max_doppler_bins = 1.5 }
code = { length = 400, rate = 0.5 }
stop = { min_frames = 200, max_frames = 200 }
receiver = [{ kind = "turbo-rake" }, { kind = "ofdm" }]
"""


def python(*arguments, cwd=None, **variables):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, cwd=cwd, env=os.environ | variables, timeout=600
    )


def program(*arguments, **options):
    return python("-m", "otfs_link", *arguments, **options)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(CODED)
    return tmp_path / "study.toml"


def column(folder, name):
    with (folder / "results.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file)]


def test_a_first_afternoon_beside_a_folder_named_codes(tmp_path):
    (tmp_path / "codes").mkdir()
    assert program("init", "study.toml", cwd=tmp_path).returncode == 0
    done = program("run", "study.toml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0 and "points done" in done.stderr and "Warning" not in done.stderr
    assert done.stderr.index("sample rate 1.92 MHz") < done.stderr.index("points done")
    assert len(done.stdout.splitlines()) == 2 + len(column(tmp_path / "out", "fer")) == 12
    (tmp_path / "out/curves.png").unlink()
    assert program("plot", "out", cwd=tmp_path).returncode == 0 and (tmp_path / "out/curves.png").exists()
    assert "gain, dB" in program("compare", "out", "--fer", "0.1", cwd=tmp_path).stdout
    assert program("report", "out", cwd=tmp_path).returncode == 0 and (tmp_path / "out/report.html").exists()
    program("export", "out", "out.mat", cwd=tmp_path)
    assert scipy.io.loadmat(tmp_path / "out.mat")["fer"].ravel().tolist() == column(tmp_path / "out", "fer")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init", "study.toml"], "File exists"),
        (["run", "absent.toml", "--out", "out"], "cannot read absent.toml"),
        (["run", "wrong.toml", "--out", "out"], "frame.gaurd: unknown key"),
        (["run", "study.toml", "--out", "wrong.toml"], "cannot write to the results folder"),
        (["run", "study.toml", "--out", "out", "--workers", "0"], "--workers"),
        (["init", "--example", "papr"], "choose from"),
        (["plot", "."], "holds no results"),
        (["compare", "out", "--fer", "0.1"], "holds no results"),
    ],
)
def test_a_mistake_exits_with_2_and_no_traceback(study, arguments, message):
    (study.parent / "wrong.toml").write_text(CODED.replace("guard", "gaurd"))
    done = program(*arguments, cwd=study.parent)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert study.read_text() == CODED and not (study.parent / "out").exists()


def test_check_shows_what_would_run_and_its_warnings(study):
    study.write_text(CODED.replace("max_doppler_bins = 1.5", "speed_kmh = 500, carrier_hz = 4"))
    done = program("check", study)
    assert done.returncode == 0 and not done.stderr and list(study.parent.iterdir()) == [study]
    # 35 rows of 16 symbols hold 1120 bits.
    facts = "sample rate 0.6 MHz", "duration 1.067 ms", "2 LDPC codewords (400, 200) and 320 bits left over"
    assert [
        fact for fact in (*facts, "180 paths", "mean gain", "Warning: ", "carrier_hz") if fact not in done.stdout
    ] == []


def test_a_script_needs_no_main_guard_and_nothing_imports_tensorflow(study, tmp_path):
    (tmp_path / "script.py").write_text("""
import sys
sys.modules["psutil"] = None
import otfs_link.cli
assert not {"numpy", "numba", "pydantic"} & set(sys.modules)
import otfs_link as ol

class Spy(ol.Receiver):
    def receive(self, observation, decoder):
        assert "tensorflow" not in sys.modules
        decoder.decode(ol.demodulate(observation.received, observation.grid)[:35], 1.0)

print("once", len(ol.run(ol.Study.load("study.toml").vary({"receiver": Spy()}), "out", workers=2)))
assert "tensorflow" not in sys.modules
""")
    done = python("script.py", cwd=tmp_path, PATH="")  # nor psutil and pgrep, with which loky ends workers
    assert (done.returncode, done.stdout) == (0, "once 2\n") and "Traceback" not in done.stderr, done.stderr


def test_a_plain_study_loads_no_part_of_scipy_for_features_that_it_lacks(study, tmp_path):
    """Each worker pays for them before its first frame."""
    script = "import sys, otfs_link as ol; ol.run(ol.Study.load('study.toml'), workers=1); print(*sys.modules)"
    modules = set(python("-c", script, cwd=tmp_path).stdout.split())
    assert "otfs_link.phy.chain" in modules
    assert not {f"scipy.{part}" for part in ("fft", "ndimage", "signal", "sparse", "stats")} & modules


def test_a_users_module_named_codes_gets_a_clear_message(study, tmp_path):
    (tmp_path / "codes.py").write_text("")
    done = program("run", "study.toml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 2 and "codes.py hides" in done.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:codewords of 400 bits")
def test_a_generic_processor_gives_the_same_error_rates(study, tmp_path):
    done = program(
        "run", study, "--out", tmp_path / "out", "--workers", "1", NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=""
    )
    assert done.returncode == 0, done.stderr
    native = quick_run(ol.Study.load(study))
    for errors, record in zip(column(tmp_path / "out", "frame_errors"), native, strict=True):
        assert record["frame_errors"] > 10 and abs(errors - record["frame_errors"]) <= 2  # rounding may tip a frame
