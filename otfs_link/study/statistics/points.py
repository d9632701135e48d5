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

_RATES = ("fer", "ber", "first_fer", "throughput")  # The names of their intervals' columns start the same way.


@dataclass(eq=False)
class Point:
    """One curve at one SNR. The fields from `issued` on are the coordinator's, while the point runs."""

    curve_index: int
    tally: Tally
    tilt: Tilt | None
    """It is None until it is tuned."""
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
        """Return the records of the stored frames, as far as the stopping rule goes."""
        return np.concatenate([chunk.records() for chunk in self.stored])[: self.tally.frames]

    @cached_property
    def _distrust(self) -> str | None:
        """The reason why the stored frames' weights may give a rate that is far too low, if there is one."""
        tally = self.tally
        if self.tilt is None or not self.tilt.strength:
            return None
        if 0 < tally.fer < tally.crc_floor:
            cause = f"wrong blocks that pass the CRC give about {tally.crc_floor:.0e}, and are too rare to be drawn"
            return f"the weighted rate is not to be trusted: {cause}"
        if tally.allows_for_unseen or tally.frame_errors < LEAST_ERRORS:
            return None
        records = self.counted_frames()
        is_hiding = hides_failures(records["weight"], records["frame_error"] > 0)
        if self.tilted_each_path and (is_hiding or tally.few_weights_dominate):
            cause = "an earlier release tilted each path, and the weights degenerate"
            return f"this rate is not to be trusted, and may be far too low: {cause}; run the study again"
        if is_hiding:
            return "no rate is shown, since the weights degenerate: frames fail without deep fades; sample plainly"
        return None

    @property
    def is_trusted(self) -> bool:
        return self._distrust is None

    def record(self) -> dict[str, Any]:
        """Return the point's row of the results. An earlier release's row stays as that release showed it."""
        record = self.tally.record()
        if self.is_trusted or self.tilted_each_path:
            return record
        return {key: math.nan if key.startswith(_RATES) else value for key, value in record.items()}

    def caution(self) -> str | None:
        """Return what a reader must know of the point's weights."""
        if self.is_trusted and self.tilt and self.tilt.strength and self.tally.few_weights_dominate:
            return (
                f"a few weights dominate ({self.tally.effective_errors:.1f} effective errors), so the rate is rough, "
                "and its interval may be too narrow; add frames"
            )
        return self._distrust


def stored_points(curves: list[Curve], store: Store) -> list[Point]:
    """List the points of these curves, each with its stored frames counted as far as its stopping rule goes."""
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
