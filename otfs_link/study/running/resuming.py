"""Finds stored frames that other code made. A point never holds frames of two versions of the code."""

from collections.abc import Callable

from otfs_link.study.running.executors import Executor, results_of
from otfs_link.study.running.tasks import Probing
from otfs_link.study.storage.curves import TOOLKIT, Curve
from otfs_link.study.storage.probe import Probe, platform_digest
from otfs_link.study.storage.store import Store

Start = Callable[[], Executor]
"""It starts the workers when they are first needed."""


def edited_curves(curves: list[Curve], store: Store) -> list[Curve]:
    """Find the stored curves, of any study, whose source differs: the toolkit's, or one of this study's classes'."""
    sources = {source for curve in curves for source in curve.code.items()}
    names = {name for name, _ in sources}
    return [old for old in store.counted_curves() if any(name in names for name, _ in old.code.items() - sources)]


def _probes(curves: list[Curve], snrs_db: dict[int, list[float]], executor: Executor) -> dict[int, Probe]:
    """Simulate the probes of the curves whose indices are the keys of `snrs_db`."""
    tasks = [Probing(index, own, curves[index].weighted) for index, own in snrs_db.items()]
    return dict(zip(snrs_db, results_of(tasks, executor), strict=True))


def changed_curves(curves: list[Curve], skipped: list[Curve], store: Store, start: Start) -> list[Curve]:
    """Find the curves whose probe frames now give other results. The `skipped` curves are not probed.

    The toolkit's own code is probed only on another platform. A user's code that does not even repeat itself, as when
    it ignores the generator that it is given, is known by its source alone.
    """
    keys = {curve.key for curve in skipped}
    stored = {
        index: probe
        for index, curve in enumerate(curves)
        if curve.key not in keys
        and (probe := store.probe(curve))
        and (curve.code.keys() != {TOOLKIT} or probe.platform != platform_digest())
    }
    if not stored:
        return []
    today = _probes(curves, {index: probe.snrs_db for index, probe in stored.items()}, start())
    differing = {index: probe.snrs_db for index, probe in today.items() if not probe.agrees_with(stored[index])}
    again = _probes(curves, differing, start())
    for index in today.keys() - differing.keys():
        if today[index].platform != stored[index].platform:
            store.add_probe(curves[index], today[index])
    return [curves[index] for index, probe in again.items() if probe.agrees_with(today[index])]


def add_probes(curves: list[Curve], store: Store, executor: Executor) -> None:
    """Record the probe of each curve that has no frames yet, at its lowest and its highest SNR."""
    missing = {i: [min(curve.snrs_db), max(curve.snrs_db)] for i, curve in enumerate(curves) if not store.probe(curve)}
    for index, probe in _probes(curves, missing, executor).items():
        store.add_probe(curves[index], probe)
