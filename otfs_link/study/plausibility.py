"""The warnings that a study's frames give, once they are counted."""

import itertools

from otfs_link.channel.settings import Channel
from otfs_link.study.statistics.points import Point
from otfs_link.study.storage.curves import Runnable

FLOOR_MARGIN_DB = 6  # over the noise: with few pilots, an estimate's error may equal it and still fall with the SNR


def _unused_channels(point: Point, runnable: Runnable) -> str | None:
    frames = point.tally.frames
    channel = runnable.scenario.channel
    if isinstance(channel, Channel) and channel.order == "file" and frames < channel.listed_channels:
        listed = channel.listed_channels
        return f"only the first {frames} of the file's {listed} channels were used; leave out channel.order"
    return None


def _estimates_floor(points: list[Point], runnable: Runnable) -> list[str]:
    """At the first SNR where frames fail with more error from the channel's estimate than noise."""
    csi = runnable.receiver.csi
    if csi == "perfect":
        return []
    for point in points:
        record = point.tally.record()
        if record["frame_errors"] and record["channel_nmse_db"] + record["snr_db"] > FLOOR_MARGIN_DB:
            return [
                f"{point.tally.label}: the channel estimate's error, {record['channel_nmse_db']:.0f} dB, is above the "
                f'noise, so the rate may be a floor of csi = "{csi}"; the pilots follow this channel poorly'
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
