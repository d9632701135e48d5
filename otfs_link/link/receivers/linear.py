"""OTFS with one linear equaliser. With a code, its output is decoded once."""

from collections.abc import Callable
from typing import ClassVar

from otfs_jit.memory import Array
from otfs_link.channel.model import Spread
from otfs_link.channel.response import Response
from otfs_link.coding.settings import Code
from otfs_link.detect.lmmse import lmmse, work_bytes
from otfs_link.detect.single_tap import Filtered, single_tap
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_WORK_BYTES
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen
from otfs_link.link.receiver import Receiver
from otfs_link.waveform.grid import Grid


class BandedReceiver(Receiver):
    """One that factorises each block's band matrix."""

    def _check(self, grid: Grid, spread: Spread, code: Code | None) -> None:
        if (needed := work_bytes(grid.data_rows, spread.last_tap)) > MAX_WORK_BYTES:
            raise StudyError(
                f"needs {needed >> 20} MB for this frame and delay spread, past {MAX_WORK_BYTES >> 20}", "kind"
            )


class _LinearReceiver(Receiver):
    equalise: ClassVar[Callable[[Array, Response, int, float], Filtered]]

    def _run(self, seen: Seen, decoder: FrameDecoder) -> int:
        filtered = type(self).equalise(seen.received, seen.response, seen.layout.rows, seen.noise)
        decoder.decode(filtered.unbiased(seen.response.blocks))
        return 1


class SingleTapReceiver(_LinearReceiver):
    kind: ClassVar[str] = "single-tap"
    equalise = single_tap


class LmmseReceiver(_LinearReceiver, BandedReceiver):
    kind: ClassVar[str] = "lmmse"
    equalise = lmmse
