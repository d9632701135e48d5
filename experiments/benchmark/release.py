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
from typing import Any

from experiments.benchmark.cases import CASES, DECODER_CASES, FIRST_RUN
from experiments.common import HERE, pin_to_one_core, seconds, times_as_fast, turns

RELEASE = "7dd51a3"
ROUNDS = 5
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
_NEWER_KEYS = {"frame": "interpolation", "code": "layer_order", "transport": "interleaver"}


def as_released(keys: dict[str, Any]) -> dict[str, Any]:
    """The same study for the release. It lacks some keys, and always does what the cases set them to."""
    keys = keys | {
        table: {name: value for name, value in keys[table].items() if name != newer}
        for table, newer in _NEWER_KEYS.items()
        if keys.get(table)
    }
    if "csi" in keys["receiver"] and keys["receiver"]["csi"] == "basis-expansion":
        keys["receiver"] = keys["receiver"] | {"csi": "estimated"}
    return keys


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


def first_run_seconds(tree: Path, keys: dict[str, Any]) -> float:
    """From an empty cache to the end of a study."""
    command = [sys.executable, "-c", f"import otfs_link as ol; ol.run(ol.Study(**{keys!r}), 'results')"]
    with tempfile.TemporaryDirectory() as folder:
        variables = _variables(tree, OTFS_LINK_CACHE=str(Path(folder, "cache")))
        return seconds(lambda: subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True))


def main() -> None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parent, capture_output=True)
    if archive.returncode:
        print(f"\nNo comparison with the last release: this is not a git clone that has {RELEASE}")
        return
    requests = {
        name: [("frames", own, frames) for own in (as_released(keys), keys, keys)]
        for name, (keys, frames) in CASES.items()
    }
    requests |= {name: [("decoder", *case)] * 3 for name, case in DECODER_CASES.items()}
    with contextlib.ExitStack() as stack:
        released = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(tarfile.open(fileobj=io.BytesIO(archive.stdout))).extractall(released, filter="data")
        timers = [
            stack.enter_context(each)
            for each in (timer_on(released), timer_on(HERE.parent), timer_on(HERE.parent, **_AVX2))
        ]
        print(f"\nOne core, ms for a frame or a call: {RELEASE}, now, and now with AVX2 alone")
        for name, asked in requests.items():
            calls = (functools.partial(timer, *request) for timer, request in zip(timers, asked, strict=True))
            old, new, avx2 = turns(ROUNDS, *calls)
            medians = "".join(f"{statistics.median(own) * 1e3:9.3f}" for own in (old, new, avx2))
            print(f"  {name:32}{medians} {times_as_fast(new, old)}", flush=True)
        runs = (HERE.parent, FIRST_RUN), (released, as_released(FIRST_RUN)), (HERE.parent, FIRST_RUN)
        before, old, after = (first_run_seconds(*run) for run in runs)
    print(
        f"First run: {old:.0f} s released, {before:.0f} and {after:.0f} s now: {2 * old / (before + after):.2f} times"
    )
