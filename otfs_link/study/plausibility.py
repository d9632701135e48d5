"""The warnings that a study's frames give, once they are counted."""

import numpy as np

from otfs_jit import Array
from otfs_link.errors import RunError
from otfs_link.link.channel.settings import Channel
from otfs_link.link.counting import RECORD
from otfs_link.phy.channel.models.tilt import PLAIN
from otfs_link.study.running.executors import results_of
from otfs_link.study.running.resuming import Start
from otfs_link.study.running.tasks import TrueChannel
from otfs_link.study.statistics.points import Point
from otfs_link.study.storage.curves import Runnable
from otfs_link.study.storage.store import Store

# With few pilots, an estimate's error may equal the noise and still fall with the SNR. A floor lies this far above it.
FLOOR_MARGIN_DB = 6
_CHECKED_FRAMES = 20


def _heaviest_failures(point: Point, store: Store) -> tuple[Array, Array]:
    """Return the numbers and records of the failed frames that weigh most, which in plain sampling are the first."""
    tally = point.tally
    numbers, failures = np.zeros(0, int), np.zeros(0, RECORD)
    for chunk in store.chunks(tally.curve, tally.snr_db):
        records = chunk.records()[: max(tally.frames - chunk.first, 0)]
        failed = np.flatnonzero(records["frame_error"])
        numbers, failures = np.append(numbers, chunk.first + failed), np.append(failures, records[failed])
        kept = np.argsort(-failures["weight"], kind="stable")[:_CHECKED_FRAMES]
        numbers, failures = numbers[kept], failures[kept]
    return numbers, failures


def _is_estimators_floor(point: Point, store: Store, start: Start) -> bool:
    """Whether failed frames have more error from the estimate than noise, and the true channel mends most of them."""
    tally = point.tally
    numbers, failures = _heaviest_failures(point, store)
    weights = failures["weight"]
    noise = 10 ** (-tally.snr_db / 10) * (failures["transmissions"] - failures["missed"])
    if weights @ failures["estimate_error"] <= 10 ** (FLOOR_MARGIN_DB / 10) * weights @ noise:
        return False
    try:
        (again,) = results_of([TrueChannel(point.curve_index, tally.snr_db, numbers, point.tilt or PLAIN)], start())
    except RunError:  # A user's receiver need not work with the true channel, and its results stand without this check.
        return False
    errors = "frame_error" if tally.curve.codewords else "bit_errors"
    return bool(weights @ again[errors] < weights @ failures[errors] / 2)


def estimator_floors(points: list[Point], store: Store, start: Start) -> list[str]:
    """Return a warning for each curve whose channel estimate sets a floor, at the first SNR where it does."""
    cautions: dict[int, str] = {}
    for point in points:
        tally = point.tally
        csi = tally.curve.meaning["receiver.csi"]
        is_open = csi != "perfect" and point.curve_index not in cautions and tally.frame_errors and not point.skipped
        if is_open and _is_estimators_floor(point, store, start):
            cautions[point.curve_index] = (
                f"{tally.label}: the channel estimate's error, {tally.record()['channel_nmse_db']:.0f} dB, is above "
                f'the noise, and the true channel mends most errors, so the rate may be a floor of csi = "{csi}"; '
                "the pilots follow this channel poorly"
            )
    return list(cautions.values())


def cautions_of(points: list[Point], runnables: list[Runnable]) -> list[str]:
    """Return a warning for each point whose weights are in doubt, or that used only the start of a path file."""
    cautions = []
    for point in points:
        tally, channel = point.tally, runnables[point.curve_index].scenario.channel
        if caution := point.caution():
            cautions.append(f"{tally.label}: {caution}")
        elif isinstance(channel, Channel) and channel.order == "file" and tally.frames < channel.listed_channels:
            used = f"only the first {tally.frames} of the file's {channel.listed_channels} channels were used"
            cautions.append(f"{tally.label}: {used}; leave out channel.order")
    return cautions
