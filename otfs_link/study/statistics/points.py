"""A study's points, with what the store already holds of them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from otfs_jit import Array
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.study.statistics.tally import Tally
from otfs_link.study.statistics.weights import LEAST_ERRORS, hides_failures
from otfs_link.study.storage.curves import Curve
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.store import Store

_RATES = ("fer", "ber", "first_fer", "throughput")  # with their intervals


@dataclass(eq=False)
class Point:
    curve_index: int
    tally: Tally
    tilt: Tilt | None
    """None until it is tuned."""
    below: "Point | None"
    """The point at the next lower SNR, where the study may skip this one."""
    stored: list[Chunk]
    tilted_each_path: bool = False
    """Whether each path was tilted alone, as in stores of formats 1 and 2, whose rates may be far too low."""
    issued: int = 0
    tuning: bool = False
    early: dict[int, Chunk] = field(default_factory=dict)
    """Chunks that came back before an earlier one, by their first frame."""

    @property
    def skipped(self) -> bool:
        below = self.below
        while below is not None and not (below.tally.finished and below.tally.is_below_skip):
            below = below.below
        return below is not None

    def counted_frames(self) -> Array:
        """The records of the stored frames, as far as the stopping rule goes."""
        return np.concatenate([chunk.records() for chunk in self.stored])[: self.tally.frames]

    @cached_property
    def is_trusted(self) -> bool:
        """Whether the stored frames' weights give a rate, and not one that may be far too low."""
        tally = self.tally
        if self.tilt is None or not self.tilt.strength:
            return True
        if 0 < tally.fer < tally.crc_floor:
            return False
        if tally.allows_for_unseen or tally.frame_errors < LEAST_ERRORS:
            return True
        if self.tilted_each_path and tally.few_weights_dominate:
            return False
        records = self.counted_frames()
        return not hides_failures(records["weight"], records["frame_error"] > 0)

    def record(self) -> dict[str, Any]:
        """The point's row of the results. An earlier release's row stays as that release showed it."""
        record = self.tally.record()
        if self.is_trusted or self.tilted_each_path:
            return record
        return {key: math.nan if key.startswith(_RATES) else value for key, value in record.items()}

    def caution(self) -> str | None:
        """What a reader must know of its weights."""
        tally = self.tally
        if self.tilt is None or not self.tilt.strength:
            return None
        if not self.is_trusted and tally.crc_floor > tally.fer:
            return (
                f"the weighted rate is not to be trusted: wrong blocks that pass the CRC give about "
                f"{tally.crc_floor:.0e}, and are too rare to be drawn"
            )
        if not self.is_trusted and self.tilted_each_path:
            return (
                "this rate is not to be trusted, and may be far too low: an earlier release tilted each path, and "
                "the weights degenerate; run the study again"
            )
        if not self.is_trusted:
            return "no rate is shown, since the weights degenerate: frames fail without deep fades; sample plainly"
        if tally.few_weights_dominate:
            return (
                f"a few weights dominate ({tally.effective_errors:.1f} effective errors), so the rate is rough, and "
                "its interval may be too narrow; add frames"
            )
        return None


def stored_points(curves: list[Curve], store: Store) -> list[Point]:
    points = []
    for index, curve in enumerate(curves):
        below = None
        for snr_db in curve.snrs_db:
            tally = Tally(curve, snr_db)
            chunks = store.chunks(curve, snr_db)
            for chunk in chunks:
                if not tally.finished:
                    tally.add(chunk)
            tilt, tilted_each_path = store.tilt(curve, snr_db) if curve.weighted else (PLAIN, False)
            points.append(Point(index, tally, tilt, below, chunks, tilted_each_path, issued=tally.frames))
            below = points[-1] if tally.stop.skip_below_fer or tally.stop.skip_below_ber else None
    return points
