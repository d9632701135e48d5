"""The function `run`, which simulates a study and writes its results."""

import contextlib
import dataclasses
import functools
import sys
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import loky

from otfs_jit import running_on
from otfs_link.base.checks import whole_number
from otfs_link.base.limits import MAX_WORKERS
from otfs_link.errors import StudyError, StudyWarning, warn
from otfs_link.link.devices import check_room, check_supported
from otfs_link.link.memory import frame_bytes, machine_bytes
from otfs_link.ops.devices import device_name, open_device
from otfs_link.report.files import PathLike, is_ours, own_path, write_text
from otfs_link.report.progress import showing_progress
from otfs_link.report.results import Results
from otfs_link.report.stored import StoredStudy
from otfs_link.report.tables import summary_text
from otfs_link.study.keys.spelling import given_keys
from otfs_link.study.keys.study import Study
from otfs_link.study.plausibility import cautions_of, estimator_floors
from otfs_link.study.running import executors
from otfs_link.study.running.coordinator import Coordinator
from otfs_link.study.running.resuming import Start, add_probes, changed_curves, edited_curves
from otfs_link.study.statistics.points import Point, stored_points
from otfs_link.study.storage.curves import Curve, Runnable, curves_of
from otfs_link.study.storage.probe import versions
from otfs_link.study.storage.store import Notes, Store
from otfs_link.study.summary import summary

_REPORTS = "results.csv", "curves.png", "warnings.txt"


def _executor(runnables: list[Runnable], workers: int, scheduler: Any) -> AbstractContextManager[executors.Executor]:
    job = [(runnable.scenario, runnable.receiver) for runnable in runnables]
    if scheduler is not None:
        return executors.dask_cluster(job, scheduler)
    return executors.in_process(job) if workers == 1 else executors.local_processes(job, workers)


def _set_aside_other_code(curves: list[Curve], store: Store, folder: Path, start: Start) -> list[str]:
    """Restart the curves whose code has changed. Return a warning that says where their results went."""
    outdated = edited_curves(curves, store)
    store.check_fits(curves, outdated)
    outdated += changed_curves(curves, outdated, store, start)
    if not outdated:
        return []
    reports = [folder / name for name in _REPORTS if store.has_earlier_format or is_ours(folder / name)]
    earlier = store.set_aside(outdated)
    for report in filter(Path.is_file, reports):
        report.replace(earlier / report.name)
    names = ", ".join(dict.fromkeys(repr(curve.name) for curve in outdated))
    return [f"other code made the stored frames of {names}, which start afresh; the earlier results are in {earlier}"]


def _simulate(
    runnables: list[Runnable], points: list[Point], store: Store, start: Start, *, probes: bool, progress: bool
) -> None:
    coordinator = Coordinator(runnables, points, store)
    if not coordinator.open_points:
        return
    with showing_progress(coordinator, points) if progress else contextlib.nullcontext():
        try:
            if probes:
                add_probes([runnable.curve for runnable in runnables], store, start())
            coordinator.run(start())
        finally:
            store.commit()


def _report(store: Store, runnables: list[Runnable], folder: Path | None, floors: list[str]) -> Results:
    """Add the warnings that the counts give to the store, and write the table and the plot into the `folder`."""
    stored = StoredStudy(store)
    cautions = cautions_of(stored.points, runnables) + floors
    stored.notes = dataclasses.replace(stored.notes, warnings=[*stored.notes.warnings, *cautions])
    store.set_notes(stored.notes)
    results = Results(stored)
    if folder is not None and results:
        results.to_csv(own_path(folder, "results.csv"))
        results.plot(own_path(folder, "curves.png"))
        if results.warnings or is_ours(folder / "warnings.txt"):
            write_text("".join(f"{warning}\n" for warning in results.warnings), own_path(folder, "warnings.txt"))
    for caution in cautions:
        warnings.warn(caution, StudyWarning, stacklevel=3)
    return results


def _default_workers(runnables: list[Runnable]) -> int:
    """Use one worker for each core, as far as memory allows. A frame may take twice its estimated size."""
    needed = 2 * max(frame_bytes(each.chain.transmitter, each.chain.receive_antennas) for each in runnables)
    return int(max(min(loky.cpu_count(), machine_bytes() / needed), 1))


def _place_on(device: str, runnables: list[Runnable], *, is_local: bool) -> str:
    """Refuse what the device cannot run. A cluster's workers open their own."""
    for runnable in runnables:
        check_supported(device, runnable.scenario.tables, runnable.chain)
        runnable.scenario.device = device
    for runnable in runnables * is_local:
        check_room(open_device(device), runnable.chain)
    return device


@running_on(None)
def run(
    study: Study, out: PathLike | None = None, workers: int | None = None, *,
    scheduler: Any = None, progress: bool = True, device: Any = "cpu",
) -> Results:  # fmt: skip
    """Simulate what the folder `out` does not hold yet, and leave results.csv and curves.png there.

    `workers` local processes run the frames, by default one for each core. `scheduler`, a Dask client or a
    scheduler's address, runs them on a cluster instead. The counts are the same either way.

    `device` is "cpu", or a GPU such as "cuda" or "cuda:1", which gets one worker by default. "torch" runs the GPU's
    array code on the CPU.
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, not {type(study).__name__}; Study.load reads a file")
    if scheduler is not None and workers is not None:
        raise StudyError("give either workers or a scheduler; a cluster brings its own workers")
    runnables = curves_of(study)
    folder = None if out is None else Path(out)
    device = _place_on(device_name(device), runnables, is_local=scheduler is None)
    if workers is None:
        workers = _default_workers(runnables) if device == "cpu" else 1
    workers = whole_number("workers", workers, 1, MAX_WORKERS)
    curves = [runnable.curve for runnable in runnables]
    with Store(folder, writing=True) as store, contextlib.ExitStack() as pool:
        start = functools.cache(lambda: pool.enter_context(_executor(runnables, workers, scheduler)))
        rows = summary(study, runnables)
        if progress:
            print(summary_text(rows, short=True), file=sys.stderr)
        cautions = [] if folder is None else _set_aside_other_code(curves, store, folder, start)
        store.begin(curves, Notes(versions(), given_keys(study), rows, [*study._warnings, *cautions]))
        for caution in cautions:
            warn(caution)
        try:
            with pool:
                points = stored_points(curves, store)
                _simulate(runnables, points, store, start, probes=folder is not None, progress=progress)
                floors = estimator_floors(points, store, start)
        except KeyboardInterrupt:
            _report(store, runnables, folder, [])
            raise
        return _report(store, runnables, folder, floors)
