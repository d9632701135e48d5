"""What makes a user's class another one."""

import runpy
import subprocess
import sys

import pytest

from otfs_link.study.storage import fingerprint
from otfs_link.study.storage.identity import Identities

SCRIPT = '''
import functools
import numpy as np
import otfs_link as ol
import own_helpers

LOADING, TAPS, WEIGHTS, UNUSED = 0.1, [0, 1], np.array([1.0, 2.0]), 7
CALLS, COUNT = [], 0

@functools.cache
def inner(x, power=2):
    return x**power

def outer(x):
    """Calls itself."""
    return outer(x - 1) if x else inner(x) + LOADING + own_helpers.offset()

class Filter:
    uses = 0

    def apply(self, x):
        return x * WEIGHTS[TAPS]

def scaled(by):
    return lambda x: x * by

double = scaled(2.0)

class Mine(ol.Receiver):
    gain: float = 1.0

    @property
    def size(self):
        return 16

    def receive(self, observation, decoder):
        global COUNT
        COUNT += 1
        Filter.uses += 1
        CALLS.append(self.size)
        return Filter().apply(double(outer(3)))
'''
HELPERS = "def offset():\n    return 0.25\n\ndef idle():\n    return 0.75\n"


@pytest.fixture(params=["in a file", "without source"])
def identity(request, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def of(old="", new=""):
        assert old in SCRIPT + HELPERS
        (tmp_path / "own_helpers.py").write_text(HELPERS.replace(old, new))
        (tmp_path / "script.py").write_text(SCRIPT.replace(old, new))
        monkeypatch.delitem(sys.modules, "own_helpers", raising=False)
        if request.param == "in a file":
            names = runpy.run_path(str(tmp_path / "script.py"))
        else:
            exec(SCRIPT.replace(old, new), names := {"__name__": "script"})
        receiver = names["Mine"]()
        before = Identities().of(receiver)
        receiver.receive(None, None)
        assert Identities().of(receiver) == before
        return before

    return of


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x**power", "x*power"), ("power=2", "power=3"), ("0.1,", "0.2,"), ("[0, 1]", "[1, 0]"), ("2.0]", "3.0]"),
        ("x * WEIGHTS", "x / WEIGHTS"), ("scaled(2.0)", "scaled(3.0)"), ("return 16", "return 8"), ("0.25", "0.5"),
        ("float = 1.0", "float = 2.0"), ("    gain:", '    waveform = "ofdm"\n    gain:'),
    ],
)  # fmt: skip
def test_a_change_to_anything_that_it_reaches_is_noticed(identity, old, new):
    assert identity(old, new) != identity()


@pytest.mark.parametrize(
    ("old", "new"), [("import functools", "# Mine\n\nimport functools"), ("), 7", "), 8"), ("0.75", "1")]
)
def test_comments_and_what_it_never_uses_do_not_count(identity, old, new):
    assert identity(old, new) == identity()


def test_an_installed_library_does_not_count_wherever_it_lies(identity, tmp_path):
    (tmp_path / "target/own_library-1.0.dist-info").mkdir(parents=True)
    (tmp_path / "target/own_library").mkdir()

    def with_library(value):
        (file := tmp_path / "target/own_library/__init__.py").write_text(f"def inner(x):\n    return {value}\n")
        return identity(
            "double = ",
            f"import runpy\ninner = runpy.run_path({str(file)!r}, run_name='own_library')['inner']\ndouble = ",
        )

    assert with_library(1) == with_library(22)


def test_a_file_edited_after_its_import_does_not_speak_for_the_running_code(tmp_path):
    def loaded(body):
        (tmp_path / "script.py").write_text(f"class Mine:\n    def f(self, x):\n        return {body}\n")
        return runpy.run_path(str(tmp_path / "script.py"))["Mine"]

    running, edited = loaded("x + 1"), loaded("x - 1")
    assert fingerprint.fingerprint(running) != fingerprint.fingerprint(edited)


PLAIN = """
import dataclasses, functools, runpy, sys, typing

class Pair(typing.NamedTuple):
    a: int
    b: int = 2

@dataclasses.dataclass
class Options:
    size: int = 3

def helper(x: int, *rest, key=None) -> str:
    return f"{x:>{len(rest)}} {[y for y in rest if y in {1, 2}]!r}" + "\\u00e9"

class Mine:
    @functools.cached_property
    def table(self):
        return {"a": lambda y: -y, **{}}

    def run(self):
        with open(__name__) as file:
            return helper(Pair(1), Options(), *file, key=self.table), super().__init__()

print(runpy.run_path(sys.argv[1])["fingerprint"](Mine))
"""


def test_the_fingerprint_is_the_same_under_every_python(tmp_path):
    """The value was found under Python 3.11, 3.12 and 3.13."""
    (tmp_path / "plain.py").write_text(PLAIN)
    command = [sys.executable, tmp_path / "plain.py", fingerprint.__file__]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "85e99e9c\n"
