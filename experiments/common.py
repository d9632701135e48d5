"""What the experiments share."""

import math
import statistics
import sys
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import loky
import numpy as np
import psutil
import threadpoolctl
from rich.console import Console
from rich.progress import track

import otfs_link as ol
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import Trial
from otfs_link.report.files import write_csv

HERE = Path(__file__).parent
STORES = HERE.parent / "results"  # not committed; an experiment that is run again resumes from here
TARGET_FER = 1e-2
HIGHEST_SNR_DB = 40


def paper_study(changes: dict[str, Any] | None = None) -> ol.Study:
    return ol.Study.load(HERE / "demo.toml").vary(changes or {})


def in_parallel(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]], title: str = "Simulating") -> list[Any]:
    """`function(*job)` for each job, with a process on each core."""
    jobs = list(jobs)
    with loky.ProcessPoolExecutor(env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}) as pool:
        results = pool.map(function, *zip(*jobs, strict=True))  # a failure cancels the jobs that wait
        return list(track(results, title, total=len(jobs), console=Console(stderr=True)))


def chosen_parts(parts: Collection[str], *on_request: str) -> list[str]:
    """Those that the command line names, or else all `parts`."""
    if unknown := set(sys.argv[1:]) - {*parts, *on_request}:
        sys.exit(f"there is no part {min(unknown)!r}; choose from {', '.join([*parts, *on_request])}")
    return sys.argv[1:] or list(parts)


def write_parts(folder: str, *parts: Callable[[], Iterable[dict[str, Any]]]) -> None:
    """Each of the `chosen_parts` to experiments/FOLDER/PART.csv."""
    by_name = {part.__name__: part for part in parts}
    for name in chosen_parts(by_name):
        write_csv(list(by_name[name]()), path := HERE / folder / f"{name}.csv")
        print(path.read_text("utf-8"))


def required_snr(study: ol.Study, store: Path, guess_db: float, step_db: float) -> dict[str, Any]:
    """Walk from a guess until one receiver's FER crosses the target. The SNR is NaN if it meets a floor."""
    snrs = [min(step_db * round(guess_db / step_db), HIGHEST_SNR_DB)]
    while True:
        results = ol.run(study.vary({"snr_db": snrs}), store, workers=1, progress=False)
        if results[0]["fer"] <= TARGET_FER:
            if len(snrs) > 1 and max(record["fer"] for record in results) > TARGET_FER:
                break
            snrs.insert(0, snrs[0] - step_db)
        elif results[-1]["fer"] > TARGET_FER and snrs[-1] < HIGHEST_SNR_DB:
            snrs.append(snrs[-1] + step_db)
        else:
            break
    found = results.compare(fer=TARGET_FER).required[0]
    return {key: round(found[key], 2) for key in ("snr_db", "snr_low_db", "snr_high_db")} | {
        "last_snr_db": results[-1]["snr_db"],
        "last_fer": float(f"{results[-1]['fer']:.3g}"),
        "frames": sum(record["frames"] for record in results),
        "spectral_efficiency": round(results[0]["spectral_efficiency"], 3),
    }


def next_guess(found: dict[str, Any]) -> float:
    return HIGHEST_SNR_DB if math.isnan(found["snr_db"]) else found["snr_db"]


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def frames_timer(study: ol.Study, receiver: ol.Receiver, snr_db: float, batches: int, size: int) -> Callable[[], float]:
    """Of whole frames, in seconds for each."""
    scenario = Scenario(study, study.channel, study.seed)
    frames = np.arange(batches * size).reshape(batches, size)
    return lambda: seconds(lambda: [Trial(scenario, batch).run(receiver, snr_db) for batch in frames]) / frames.size


def pin_to_one_core(pid: int | None = None) -> None:
    if hasattr(process := psutil.Process(pid), "cpu_affinity"):
        process.cpu_affinity(process.cpu_affinity()[-1:])
    if pid is None:
        threadpoolctl.threadpool_limits(1, "blas")  # as in a study; its running threads are not pinned


def turns(rounds: int, *timers: Callable[[], float]) -> list[tuple[float, ...]]:
    """Each timer's readings, after one to warm up. They take turns, so that a machine's drift falls on all alike."""
    return list(zip(*[[timer() for timer in timers] for _ in range(rounds + 1)][1:], strict=True))


def in_turns(rounds: int, *timers: Callable[[], float]) -> list[float]:
    """Each timer's median."""
    return [statistics.median(own) for own in turns(rounds, *timers)]


def times_as_fast(ours: tuple[float, ...], theirs: tuple[float, ...]) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = [other / own for own, other in zip(ours, theirs, strict=True)]
    return f"{statistics.median(ratios):6.3g} times ({min(ratios):.3g} to {max(ratios):.3g})"
