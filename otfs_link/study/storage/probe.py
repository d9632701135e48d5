"""A probe frame, which shows whether a seed still makes the frames that it made when results were stored.

NumPy, or a library behind a user's channel, may change its random streams between versions. The probe holds
only what is the same on every processor: raw random words, the interleaver, and a few numbers of a channel draw,
compared with a tolerance.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import platform
from typing import Any

import numpy as np

from codes.interleavers import random_permutation
from otfs_jit import Array
from otfs_link.channel.models.draws import draw_channels
from otfs_link.channel.paths import Paths
from otfs_link.errors import StudyError
from otfs_link.link.scenario import Scenario
from otfs_link.study.storage.curves import Runnable
from otfs_link.study.storage.store import Store
from otfs_link.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "sionna-no-rt", "sionna", "tensorflow")
_TOLERANCE = 1e-4  # a user's channel may be drawn in single precision


@functools.cache
def versions() -> dict[str, str]:
    found = {"otfs-link": __version__, "Python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def _digest(values: Array) -> str:
    return hashlib.sha256(values.astype("<u8").tobytes()).hexdigest()[:16]


def _rng(scenario: Scenario) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(scenario.seed, spawn_key=(0, 0))))


def _channel_sketch(scenario: Scenario) -> list[float]:
    draw = draw_channels(scenario.channel, scenario.grid, scenario.tables.antennas, [0], [_rng(scenario)])[0]
    arrays = [np.ravel(each) for each in ((draw.gains, draw.dopplers) if isinstance(draw, Paths) else (draw.a,))]
    sums = [each @ np.exp(1j * np.arange(each.size)) / (np.linalg.norm(each) or 1) for each in arrays]
    return [float(part) for each in sums for part in (each.real, each.imag)]


def _channel(scenario: Scenario) -> list[float] | None:
    """None for a user's channel that does not repeat, or fails: the run itself reports that."""
    try:
        return sketch if _agree(sketch := _channel_sketch(scenario), _channel_sketch(scenario)) else None
    except Exception:
        return None


def _agree(here: Any, there: Any) -> bool:
    if isinstance(here, list) and isinstance(there, list):
        return len(here) == len(there) and np.allclose(here, there, rtol=0, atol=_TOLERANCE)
    return here is None or there is None or here == there


def check_probes(runnables: list[Runnable], store: Store) -> None:
    """Refuse to add frames of another kind to stored ones. A curve's first run records its probe."""
    channel = functools.cache(_channel)
    interleaver = _digest(random_permutation(1000))
    for runnable in runnables:
        here = {
            "random stream": _digest(_rng(runnable.scenario).bit_generator.random_raw(8)),
            "channel": channel(runnable.scenario),
            "interleaver": interleaver if runnable.curve.codewords else None,
        }
        if (there := store.probe(runnable.curve)) is None:
            store.add_probe(runnable.curve, here | {"versions": versions()})
        elif changed := [name for name, value in here.items() if not _agree(value, there.get(name))]:
            then = ", ".join(f"{name} {old}" for name, old in there["versions"].items() if versions().get(name) != old)
            remedy = f"go back to {then}" if then else "undo what changed them"
            raise StudyError(
                f"the seed now gives other frames (another {changed[0]}) than "
                f"those stored for {runnable.curve.label!r}, and resuming would mix them; {remedy}, or choose another "
                "folder"
            )
