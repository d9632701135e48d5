"""The warnings that a study's frames give, once they are counted."""

import itertools

from otfs_link.channel.settings import Channel
from otfs_link.study.statistics.points import Point
from otfs_link.study.storage.curves import Runnable
from otfs_link.version import simulation_digest

FLOOR_MARGIN_DB = 6  # over the noise: with few pilots, an estimate's error may equal it and still fall with the SNR


def other_code(points: list[Point]) -> list[str]:
    """A warning, if code other than this made stored frames that the study counts."""
    digest = simulation_digest()
    others = [point for point in points if any(chunk.code != digest for chunk in point.stored)]
    if not others:
        return []
    names = ", ".join(dict.fromkeys(repr(point.tally.curve.name) for point in others))
    return [
        f"other code made the stored frames of {names}: an earlier release, or files that were edited since. They "
        "still count, beside any new ones; to start afresh, choose another folder or delete this one"
    ]


def _unused_channels(point: Point, runnable: Runnable) -> str | None:
    frames = point.tally.frames
    channel = runnable.scenario.channel
    if isinstance(channel, Channel) and frames < channel.listed_channels:
        listed = channel.listed_channels
        return f"only the first {frames} of the file's {listed} channels were used; raise stop.min_frames"
    return None


def _estimates_floor(points: list[Point], runnable: Runnable) -> list[str]:
    """At the first SNR where frames fail with more error from the channel's estimate than noise."""
    csi = runnable.receiver.csi
    margin_db = FLOOR_MARGIN_DB
    remedy = "the pilots follow this channel poorly"
    if csi == "perfect":
        return []
    if runnable.chain.csi == "tone-finder":
        margin_db = 0
        remedy = '"data-aided" has the same pilots, and suits slow and rich channels better'
    for point in points:
        record = point.tally.record()
        if record["frame_errors"] and record["channel_nmse_db"] + record["snr_db"] > margin_db:
            return [
                f"{point.tally.label}: the channel estimate's error, {record['channel_nmse_db']:.0f} dB, is above the "
                f'noise, so the rate may be a floor of csi = "{csi}"; {remedy}'
            ]
    return []


def cautions_of(points: list[Point], runnables: list[Runnable]) -> list[str]:
    cautions = []
    for index, group in itertools.groupby(points, lambda point: point.curve_index):
        own = list(group)
        runnable = runnables[index]
        for point in own:
            if caution := point.caution() or _unused_channels(point, runnable):
                cautions.append(f"{point.tally.label}: {caution}")
        cautions += _estimates_floor(own, runnable)
    return cautions
