"""Runs a study."""

import contextlib
import dataclasses
import sys
import warnings
from pathlib import Path
from typing import Any

import loky

from otfs_link.checks import whole_number
from otfs_link.errors import StudyError, StudyWarning
from otfs_link.limits import MAX_WORKERS
from otfs_link.link.memory import frame_bytes, machine_bytes
from otfs_link.report.files import write_text
from otfs_link.report.progress import Progress
from otfs_link.report.results import PathLike, Results
from otfs_link.report.stored import StoredStudy
from otfs_link.report.tables import summary_text
from otfs_link.study.keys.spelling import given_keys
from otfs_link.study.keys.study import Study
from otfs_link.study.plausibility import cautions_of, other_code
from otfs_link.study.running import executors
from otfs_link.study.running.coordinator import Coordinator
from otfs_link.study.statistics.points import stored_points
from otfs_link.study.storage.curves import Runnable, curves_of
from otfs_link.study.storage.probe import check_probes, versions
from otfs_link.study.storage.store import Notes, Store
from otfs_link.study.summary import summary


def _simulate(runnables: list[Runnable], store: Store, workers: int, scheduler: Any, progress: bool) -> None:
    points = stored_points([runnable.curve for runnable in runnables], store)
    for caution in other_code(points):
        warnings.warn(caution, StudyWarning, stacklevel=3)
    coordinator = Coordinator(runnables, points, store)
    if not coordinator.open_points:
        return
    with Progress(coordinator, points) if progress else contextlib.nullcontext(lambda _: None) as on_tick:
        check_probes([runnables[index] for index in {point.curve_index for point in coordinator.open_points}], store)
        job = [(runnable.scenario, runnable.receiver) for runnable in runnables]
        if scheduler is not None:
            place = executors.dask_cluster(job, scheduler)
        else:
            place = executors.in_process(job) if workers == 1 else executors.local_processes(job, workers)
        with place as executor:
            try:
                coordinator.run(executor, on_tick)
            finally:
                store.commit()


def _report(store: Store, runnables: list[Runnable], study: Study, folder: Path | None) -> Results:
    stored = StoredStudy(store)
    cautions = cautions_of(stored.points, runnables)
    stored.notes = dataclasses.replace(stored.notes, warnings=[*study._warnings, *other_code(stored.points), *cautions])
    store.set_notes(stored.notes)
    results = Results(stored)
    if folder is not None and results:
        results.to_csv(folder / "results.csv")
        results.plot(folder / "curves.png", axis="esn0" if study.snr_db else "ebn0")
        if results.warnings or (folder / "warnings.txt").exists():
            write_text("".join(f"{warning}\n" for warning in results.warnings), folder / "warnings.txt")
    for caution in cautions:
        warnings.warn(caution, StudyWarning, stacklevel=3)
    return results


def _usual_workers(runnables: list[Runnable]) -> int:
    """One for each core, as far as the memory goes. A frame may take twice the least that it needs."""
    needed = 2 * max(frame_bytes(each.chain.transmitter, each.chain.receive_antennas) for each in runnables)
    return int(max(min(loky.cpu_count(), machine_bytes() / needed), 1))


def run(
    study: Study, out: PathLike | None = None, workers: int | None = None, *,
    scheduler: Any = None, progress: bool = True,
) -> Results:  # fmt: skip
    """Simulate what the folder `out` does not hold yet, and leave results.csv and curves.png there.

    `workers` local processes run the frames, by default one for each core. `scheduler`, a Dask client or a
    scheduler's address, runs them on a cluster instead. The counts are the same either way.
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, not {type(study).__name__}; Study.load reads a file")
    if scheduler is not None and workers is not None:
        raise StudyError("give either workers or a scheduler; a cluster brings its own workers")
    runnables = curves_of(study)
    folder = None if out is None else Path(out)
    workers = _usual_workers(runnables) if workers is None else whole_number("workers", workers, 1, MAX_WORKERS)
    notes = Notes(versions(), given_keys(study), summary(study, runnables), list(study._warnings))
    with Store(folder, writing=True) as store:
        store.begin([runnable.curve for runnable in runnables], notes, [runnable.former for runnable in runnables])
        if progress:
            print(summary_text(notes.summary, short=True), file=sys.stderr)
        try:
            _simulate(runnables, store, workers, scheduler, progress)
        except KeyboardInterrupt:
            _report(store, runnables, study, folder)
            raise
        return _report(store, runnables, study, folder)
