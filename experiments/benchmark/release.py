"""Against the last release, which git supplies, and against this one compiled for AVX2."""

import contextlib
import functools
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from experiments.benchmark.cases import CASES, DECODER_CASES
from experiments.common import HERE, pin_to_one_core, seconds, times_as_fast, turns

RELEASE = "7dd51a3"
ROUNDS = 5
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}


def _variables(tree: Path, **more: str) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"} | more


@contextlib.contextmanager
def timer_on(tree: Path, **variables: str) -> Iterator[Callable[..., float]]:
    command, pipe = [sys.executable, "-P", str(Path(__file__).with_name("timer.py"))], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=_variables(tree, **variables)) as process:
        pin_to_one_core(process.pid)

        def ask(*request: object) -> float:
            print(json.dumps(request), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield ask


def first_run_seconds(tree: Path) -> float:
    """From an empty cache to the end of the study that `init` writes."""
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments: str) -> None:
            variables = _variables(tree, OTFS_LINK_CACHE=str(Path(folder, "cache")))
            command = [sys.executable, "-m", "otfs_link", *arguments]
            subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)

        run("init", "study.toml")
        return seconds(lambda: run("run", "study.toml", "--out", "results"))


def main() -> None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parent, capture_output=True)
    if archive.returncode:
        print(f"\nNo comparison with the last release: this is not a git clone that has {RELEASE}")
        return
    requests = {name: ("frames", *case) for name, case in CASES.items()}
    requests |= {name: ("decoder", *case) for name, case in DECODER_CASES.items()}
    with contextlib.ExitStack() as stack:
        released = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(tarfile.open(fileobj=io.BytesIO(archive.stdout))).extractall(released, filter="data")
        timers = [
            stack.enter_context(each)
            for each in (timer_on(released), timer_on(HERE.parent), timer_on(HERE.parent, **_AVX2))
        ]
        print(f"\nOne core, ms for a frame or a call: {RELEASE}, now, and now with AVX2 alone")
        for name, request in requests.items():
            old, new, avx2 = turns(ROUNDS, *(functools.partial(timer, *request) for timer in timers))
            medians = "".join(f"{statistics.median(own) * 1e3:9.3f}" for own in (old, new, avx2))
            print(f"  {name:32}{medians} {times_as_fast(new, old)}", flush=True)
        before, old, after = (first_run_seconds(tree) for tree in (HERE.parent, released, HERE.parent))
    print(
        f"First run: {old:.0f} s released, {before:.0f} and {after:.0f} s now: {2 * old / (before + after):.2f} times"
    )
