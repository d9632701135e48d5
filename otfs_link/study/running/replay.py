"""Frames of a study, again: one in full, or many as a training set."""

from collections.abc import Iterable

import numpy as np

from otfs_link.channel.models.tilt import PLAIN, Tilt
from otfs_link.checks import finite_array, whole_number
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_FRAMES, MAX_SNR_DB, MAX_WORK_BYTES
from otfs_link.link.outcome import Frames, Replay
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import Trial
from otfs_link.receivers.base import Receiver
from otfs_link.settings import suggestion
from otfs_link.study.keys.study import Study
from otfs_link.study.running.tilt import tune_tilt

_MOST_DRAWN_BYTES = 8 * MAX_WORK_BYTES


def _point(study: Study, snr_db: float, name: str | None) -> tuple[Scenario, Receiver, float, Tilt]:
    """The scenario, the receiver, the SNR and the tilt."""
    if study.sweep:
        raise StudyError('pick the swept values first, with study.vary({"sweep": None, key: value})', "sweep")
    by_name = {each.name: each for each in study.receiver}
    if name is not None and name not in by_name:
        raise ValueError(f"the study has no receiver {name!r}; {suggestion(name, by_name)}")
    receiver, scenario = by_name[name] if name else study.receiver[0], study._scenario()
    if abs(snr := round(float(finite_array("snr_db", snr_db, float, ())), 9)) > MAX_SNR_DB:
        raise ValueError(f"snr_db must be from -{MAX_SNR_DB} to {MAX_SNR_DB}, not {snr_db}")
    tilt = tune_tilt(scenario, receiver, snr) if study.sampling.method == "importance" else PLAIN
    return scenario, receiver, snr, tilt


def replay(study: Study, frame: int, *, snr_db: float, receiver: str | None = None) -> Replay:
    """Frame number `frame` exactly as `run` simulates it, for the named receiver or else the first."""
    scenario, chosen, snr, tilt = _point(study, snr_db, receiver)
    return Trial(scenario, np.array([whole_number("frame", frame, 0, MAX_FRAMES)]), tilt).replay(chosen, snr)


def draw_frames(study: Study, frames: Iterable[int], *, snr_db: float, receiver: str | None = None) -> Frames:
    """The study's own `frames`, such as `range(1000)`, stacked and not detected: `.bits`, `.symbols`, `.received`,
    `.channels` and `.weights`. They have the waveform and the pilots of the named receiver, or else the first."""
    if not isinstance(frames, Iterable):
        raise ValueError(f"frames must list frame numbers, such as range(1000), not {frames!r}")
    scenario, chosen, snr, tilt = _point(study, snr_db, receiver)
    link, given = scenario.link(chosen), frames if isinstance(frames, range) else list(frames)
    if len(given) * 32 * link.samples * max(scenario.antennas.shape) > _MOST_DRAWN_BYTES:
        raise ValueError(
            f"frames: {len(given)} of them take more than {_MOST_DRAWN_BYTES >> 30} GB; draw them in parts"
        )
    numbers = np.array([whole_number("frames", frame, 0, MAX_FRAMES) for frame in given] or [0])
    parts = [Trial(scenario, numbers[own], tilt).frames(chosen, snr) for own in link._batches(numbers.size)]
    names, channels = ("bits", "symbols", "received", "weights"), [each for part in parts for each in part.channels]
    stacked = {name: np.concatenate([getattr(part, name) for part in parts])[: len(given)] for name in names}
    return Frames(channels=channels[: len(given)], **stacked)
