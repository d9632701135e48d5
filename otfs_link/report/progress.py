"""Progress on standard error: live rows on a terminal, a line now and then in a log or a notebook."""

import datetime
import time

from rich.console import Console
from rich.live import Live
from rich.text import Text

from otfs_link.study.running.coordinator import Coordinator
from otfs_link.study.statistics.points import Point
from otfs_link.text_files import printable

_LIVE_SECONDS, _LOG_SECONDS = 0.25, 10.0
_LIVE_ROWS = 12


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(min(seconds, 1e9))))


def _row(point: Point) -> str:
    tally = point.tally
    counts = f"{tally.frames:>9} frames {tally.frame_errors:>6} errors  FER {tally.fer:.2e}"
    return f"{tally.snr_db:7.2f} dB {counts}  {printable(tally.curve.label)}"


class Progress:
    def __init__(self, coordinator: Coordinator, points: list[Point]) -> None:
        self._coordinator, self._points = coordinator, points
        self._console = Console(stderr=True, force_jupyter=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True, redirect_stdout=False)
        self._is_live = self._console.is_terminal and not self._console.is_dumb_terminal
        self._started, self._due = time.monotonic(), 0.0

    def __enter__(self) -> "Progress":
        if self._is_live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def __call__(self, workers: int) -> None:
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + (_LIVE_SECONDS if self._is_live else _LOG_SECONDS)
        left, running = self._coordinator.seconds_left(), self._coordinator.open_points
        frames = sum(point.tally.frames for point in self._points)
        summary = (
            f"{len(self._points) - len(running)} of {len(self._points)} points done, {frames} frames, "
            f"{_clock(now - self._started)} gone, "
            + ("starting (a first run compiles kernels)" if left is None else f"about {_clock(left / workers)} left")
        )
        if self._is_live:
            rows = [_row(point) for point in running if point.tally.frames][:_LIVE_ROWS]
            self._live.update(Text("\n".join([*rows, summary]), no_wrap=True, overflow="ellipsis"), refresh=True)
        else:
            self._console.out(summary, highlight=False)
