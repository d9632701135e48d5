"""A point never holds frames of two versions of the code."""

import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.base import version
from otfs_link.study.storage import probe
from otfs_link.study.storage.identity import source_digest
from otfs_link.study.storage.store import Store
from tests.helpers import counts, frames, quick_run, small_study

pytestmark = [pytest.mark.filterwarnings("error:other code made"), pytest.mark.usefixtures("quick_plots")]

SCRIPT = '''
import functools
import types

import numpy as np
import otfs_link as ol
import own_helpers

OPTIONS, UNUSED, CALLS = types.SimpleNamespace(variance=0.5, echo=0.3, turn=1, limit=3.0, weight=1.0), 7, []

@functools.cache
def rare(x, power=2):
    return x**power

class Filter:
    def apply(self, x):
        return x * own_helpers.gain()

def idle():
    return 0.75

class Mine(ol.Receiver):
    """Takes the channel for a wire."""

    boost: float = 1.0
    taps: tuple[int, ...] = (0, 1)

    @property
    def spare(self):
        return 16

    @functools.cached_property
    def table(self):
        return [4, 5]

    @staticmethod
    def fallback():
        return rare(3)

    def receive(self, observation, decoder):
        CALLS.append(1)
        rows = ol.demodulate(observation.received, observation.grid)[:27]
        decoder.decode(Filter().apply(rows), OPTIONS.variance)

class Turned(ol.Waveform):
    guard = "zero-rows"

    def to_blocks(self, symbols):
        return symbols * OPTIONS.turn

    def from_blocks(self, blocks):
        return blocks / OPTIONS.turn

class Echo(ol.ChannelModel):
    def draw(self, rng, grid, frame):
        return ol.Paths([1, OPTIONS.echo * rng.standard_normal()], [0, 1], [0, 0])

    def spread(self, grid):
        return ol.Spread(1, 0)

class Clip(ol.Stage):
    end = "transmitter"

    def apply(self, signal, grid, rng):
        return signal / np.maximum(np.abs(signal) / OPTIONS.limit, 1)

class Twice(ol.Code):
    length: int = 40
    information_bits: int = 20

    def encode(self, bits):
        return np.tile(bits, 2)

    def decode(self, llrs):
        return llrs[:, :20] + OPTIONS.weight * llrs[:, 20:] < 0
'''
HELPERS = "def gain():\n    return 1.25\n"


@pytest.fixture
def script(tmp_path, monkeypatch):
    """The names of the script after one edit. It has no source unless it is `in_file`, as under `python -c`."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def edited(old="", new="", *, in_file=True):
        assert old in SCRIPT + HELPERS
        (tmp_path / "own_helpers.py").write_text(HELPERS.replace(old, new))
        monkeypatch.delitem(sys.modules, "own_helpers", raising=False)
        if not in_file:
            exec(SCRIPT.replace(old, new), names := {"__name__": "script"})
            return names
        file = tmp_path / f"script{len(list(tmp_path.glob('script*')))}.py"
        file.write_text(SCRIPT.replace(old, new))
        return runpy.run_path(str(file))

    return edited


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def study_with(names, part="Mine", **changes):
    own = names[part]()
    keys = {
        "Mine": {"receiver": [own, {"kind": "ofdm"}]},
        "Turned": {"receiver": [{"kind": "lmmse", "waveform": own}, {"kind": "ofdm"}]},
        "Echo": {"channel": own},
        "Clip": {"stages": [own]},
        "Twice": {"code": own},
    }
    return small_study(**{"snr_db": [-3, 6], "stop": frames(4)} | keys[part] | changes)


def afresh(study, out, names, earlier="earlier-1"):
    with pytest.warns(ol.StudyWarning, match=f"other code made the stored frames of {names}, which .*{earlier}$"):
        return quick_run(study, out)


def kept(results, before):
    """For each point, whether it holds the very frames that it held: a frame never takes the same time twice."""
    return [new["seconds"] == old["seconds"] for new, old in zip(results, before, strict=True)]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x**power", "x*power"), ("power=2", "power=3"), ("x * own", "x / own"), ("return 16", "return 8"),
        ("[4, 5]", "[5, 4]"), ("rare(3)", "rare(4)"), ("float = 1.0", "float = 2.0"), ("= (0, 1)", "= (1, 0)"),
        ("    boost:", '    waveform: str = "otsm"\n    boost:'),
    ],
)  # fmt: skip
def test_an_edit_to_a_method_a_default_or_a_helper_counts_though_no_frame_shows_it(script, old, new):
    assert source_digest(script(old, new)["Mine"]) != source_digest(script()["Mine"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("import functools", "# Mine\n\nimport functools"), ("), 7", "), 8"), ("0.75", "1"), ("a wire", "a cable"),
        ("CALLS.append(1)", '"""Counts."""\n        CALLS.append(\n            1,  # one\n        )'),
        ("        CALLS.append", "# print(observation)\n        CALLS.append"),
    ],
)  # fmt: skip
def test_comments_docstrings_layout_and_unused_code_do_not_count(script, old, new):
    assert source_digest(script(old, new)["Mine"]) == source_digest(script()["Mine"])


@pytest.mark.parametrize(
    ("part", "old", "new", "in_file"),
    [
        ("Mine", "return 16", "return 8", True),
        ("Mine", "float = 1.0", "float = 2.0", False),
        ("Mine", "variance=0.5", "variance=0.6", True),
        ("Mine", "return 1.25", "return -1.25", True),
        ("Mine", "apply(rows)", "apply(-rows)", False),
        ("Turned", "turn=1", "turn=1j", True),
        ("Echo", "echo=0.3", "echo=0.31", True),
        ("Clip", "limit=3.0", "limit=1.0", True),
        ("Twice", "weight=1.0", "weight=0.0", True),
    ],
)
def test_an_edited_class_starts_its_curves_afresh_and_the_others_go_on(script, out, part, old, new, in_file):
    before = quick_run(study_with(script(in_file=in_file), part), out)
    assert all(kept(quick_run(study_with(script(in_file=in_file), part), out), before))
    table, study = (out / "results.csv").read_bytes(), study_with(script(old, new, in_file=in_file), part)
    names = {"Mine": "'Mine'", "Turned": "'lmmse'"}.get(part, "'rake', 'ofdm'")
    after = afresh(study, out, names)
    assert kept(after, before) == [False] * 2 + ["ofdm" not in names] * 2
    assert counts(after) == counts(quick_run(study))
    assert ol.Results.load(out / "earlier-1").records == before.records
    assert (out / "earlier-1/results.csv").read_bytes() == table
    assert "earlier-1" in (out / "warnings.txt").read_text() and "earlier-1" in ol.Results.load(out).warnings[0]
    assert all(kept(quick_run(study, out), after)) and not (out / "warnings.txt").read_text()


def test_each_edit_gets_a_folder_and_none_of_the_users_is_taken(script, out):
    (out / "earlier-2").mkdir(parents=True)
    first = quick_run(study_with(script()), out)
    second = afresh(study_with(script("variance=0.5", "variance=2")), out, "'Mine'")
    afresh(study_with(script()), out, "'Mine'", "earlier-3")
    assert [ol.Results.load(out / f"earlier-{n}").records for n in (1, 3)] == [first.records, second.records]
    assert not list((out / "earlier-2").iterdir())


def test_a_changed_key_is_refused_beside_an_edited_class(script, out):
    quick_run(study_with(script()), out)
    with pytest.raises(ol.StudyError, match=r"^seed: is 2"):
        quick_run(study_with(script("return 16", "return 8"), seed=2), out)
    assert not (out / "earlier-1").exists()


def test_a_swept_value_that_comes_back_after_an_edit_starts_afresh(script, out):
    def study(names, *seeds):
        return study_with(names, sweep={"seed": seeds})

    before = quick_run(study(script(), 1, 2), out)
    edited = script("return 1.25", "return -1.25")
    afresh(study(edited, 1), out, "'Mine'")
    after = afresh(study(edited, 1, 2), out, "'Mine'", "earlier-2")
    assert kept(after, before) == [False, False, True, True] * 2
    assert counts(after) == counts(quick_run(study(edited, 1, 2)))


@pytest.mark.filterwarnings("ignore:.*weight")
def test_a_tilted_curve_is_tuned_again_after_an_edit(script, out):
    keys = {"sampling": {"method": "importance"}, "snr_db": 25, "channel": {"delays_ns": [0], "powers_db": [0]}}
    equalised = "apply(rows)", "apply(rows / observation.channel.gains.sum())"
    before = quick_run(study_with(script(), **keys), out)
    assert all(kept(quick_run(study_with(script(), **keys), out), before))
    with Store(out, writing=False) as store:
        tilt = store.tilt(store.curves()[0], 25)
    study = study_with(script(*equalised, in_file=False), **keys)
    assert counts(afresh(study, out, "'Mine'")) == counts(quick_run(study))
    with Store(out, writing=False) as store:
        assert store.tilt(store.curves()[0], 25) != tilt


def test_code_that_does_not_repeat_itself_still_resumes(script, out):
    names = script("rng.standard_normal()", "np.random.default_rng(len(CALLS.append(1) or CALLS)).standard_normal()")
    quick_run(study_with(names, "Echo"), out)
    assert [record["frames"] for record in quick_run(study_with(names, "Echo", stop=frames(6)), out)] == [6] * 4
    assert not (out / "earlier-1").exists()


def test_an_edit_to_the_toolkit_starts_every_curve_afresh(out, monkeypatch):
    before = quick_run(small_study(stop=frames(4)), out)
    monkeypatch.setattr("otfs_link.study.storage.curves.simulation_digest", lambda: "edited")
    assert not any(kept(afresh(small_study(stop=frames(4)), out, "'rake', 'ofdm'"), before))
    assert ol.Results.load(out / "earlier-1").records == before.records


def test_frames_of_files_that_changed_under_a_run_are_not_stored(out, monkeypatch):
    monkeypatch.setattr("otfs_link.study.storage.formats.simulation_digest", lambda: "edited")
    with pytest.raises(ol.RunError, match="start Python anew"):
        quick_run(small_study(), out)
    assert not ol.Results.load(out)


def test_the_digest_follows_a_receiver_and_not_a_plot(tmp_path, monkeypatch):
    def digest_after(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return version.simulation_digest.__wrapped__()

    monkeypatch.setattr(version, "__file__", str(tmp_path / "otfs_link/base/version.py"))
    first = digest_after("otfs_link/phy/receivers/rake.py", "a = 1")
    assert digest_after("otfs_link/report/plot.py", "b = 1") == first
    assert digest_after("otfs_link/phy/receivers/rake.py", "a = 2") != first


@pytest.mark.parametrize("differs", [False, True])
def test_another_numpy_starts_curves_afresh_only_if_it_draws_other_numbers(out, monkeypatch, differs):
    study = small_study(stop=frames(4))
    before = quick_run(study, out)
    monkeypatch.setitem(probe.versions(), "numpy", "99.0")
    if not differs:
        assert all(kept(quick_run(study, out), before))
        return
    monkeypatch.setattr("otfs_link.ops.streams._key_of_keys", lambda seed, stream: np.array([seed + stream]))
    assert counts(afresh(study, out, "'rake', 'ofdm'")) == counts(quick_run(study)) != counts(before)


def test_another_platform_may_round_differently_and_is_then_held_to_its_own_rounding(script, out, monkeypatch):
    before = quick_run(study_with(script()), out)
    monkeypatch.setitem(probe.versions(), "numba", "99.0")
    assert all(kept(quick_run(study_with(script("return 1.25", "return 1.251")), out), before))
    afresh(study_with(script()), out, "'Mine'")


def test_an_edit_that_raises_leaves_the_store_as_it_is(script, out):
    before = quick_run(study_with(script()), out)
    with pytest.raises(ol.RunError, match="ZeroDivisionError"):
        quick_run(study_with(script("return 1.25", "return 1 / 0")), out)
    assert all(kept(quick_run(study_with(script()), out), before))


@pytest.mark.parametrize(
    ("owner", "name", "earlier"),
    [(shutil, "copyfile", "earlier-2"), (Store, "commit", "earlier-2"), (Store, "begin", "")],
)
def test_an_interruption_while_frames_are_set_aside_loses_nothing(script, out, monkeypatch, owner, name, earlier):
    def interrupt(*_):
        raise KeyboardInterrupt

    before, study = quick_run(study_with(script()), out), study_with(script("return 1.25", "return -1.25"))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, interrupt)
        quick_run(study, out)
    after = afresh(study, out, "'Mine'", earlier) if earlier else quick_run(study, out)
    assert kept(after, before) == [False, False, True, True] and counts(after) == counts(quick_run(study))
    assert ol.Results.load(out / (earlier or "earlier-1")).records == before.records


def test_without_room_for_the_copy_nothing_is_dropped(script, out, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    before = quick_run(study_with(script()), out)
    monkeypatch.setattr(shutil, "copyfile", fail)
    with pytest.raises(ol.RunError, match=r"cannot keep the earlier results.*No space"):
        quick_run(study_with(script("return 16", "return 8")), out)
    assert ol.Results.load(out).records == before.records and not (out / "earlier-1").exists()


NOTEBOOK = """
import sys, warnings
from IPython.core.interactiveshell import InteractiveShell

warnings.showwarning = lambda message, *_: print(message)
for cell in sys.argv[1:]:
    InteractiveShell.instance().run_cell(cell, silent=True).raise_error()
"""


@pytest.mark.slow
def test_a_notebook_resumes_after_a_cell_runs_again_and_not_after_an_edit(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    (tmp_path / "own_helpers.py").write_text(HELPERS)
    run = """
ol.Results.plot = lambda *_: None
frame = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 4}
study = ol.Study(snr_db=0, frame=frame, channel=Echo(), stop={"max_frames": 4}, receiver=Mine())
print(ol.run(study, "out", 1, progress=False)[0]["seconds"])
"""
    cells = SCRIPT, run, f"# Again\n{SCRIPT}", run, "def rare(x):\n    return x", run, "OPTIONS.variance = 2", run
    printed = subprocess.check_output([sys.executable, "-c", NOTEBOOK, *cells], cwd=tmp_path, text=True).splitlines()
    assert printed[0] == printed[1] and [line[-9:] for line in printed[2::2]] == ["earlier-1", "earlier-2"]


def test_the_folder_within_shows_the_edited_curve_though_another_study_ran_since(tmp_path):
    options = {"gain": 0.5}

    class Scaled(ol.Receiver):
        def receive_batch(self, observation, decoder):
            decoder.decode(observation.lmmse().values + options["gain"], 0.1)

    study = small_study(receiver=Scaled(), stop=frames(4))
    before = quick_run(study, tmp_path)
    quick_run(study.vary({"receiver": {"kind": "lmmse"}}), tmp_path)
    options["gain"] = 0.0
    with pytest.warns(ol.StudyWarning, match="earlier-1"):
        after = quick_run(study, tmp_path)
    assert counts(ol.Results.load(tmp_path / "earlier-1")) == counts(before) != counts(after)
