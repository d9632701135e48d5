"""A study's points, with what the store already holds of them."""

from dataclasses import dataclass, field

from otfs_link.study.statistics.tally import Tally
from otfs_link.study.storage.curves import Curve
from otfs_link.study.storage.frames import Chunk
from otfs_link.study.storage.store import Store


@dataclass(eq=False)
class Point:
    curve_index: int
    tally: Tally
    tilt: float | None
    """None until it is tuned."""
    below: "Point | None"
    """The point at the next lower SNR, where the study may skip this one."""
    stored: list[Chunk]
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


def stored_points(curves: list[Curve], store: Store) -> list[Point]:
    points = []
    for index, curve in enumerate(curves):
        below = None
        for snr_db in curve.snrs_db:
            tally, chunks = Tally(curve, snr_db), store.chunks(curve, snr_db)
            for chunk in chunks:
                if not tally.finished:
                    tally.add(chunk)
            tilt = store.tilt(curve, snr_db) if curve.weighted else 0.0
            points.append(Point(index, tally, tilt, below, chunks, issued=tally.frames))
            below = points[-1] if tally.stop.skip_below_fer or tally.stop.skip_below_ber else None
    return points
