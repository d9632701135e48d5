"""Progress: live rows on a terminal, a bar in a notebook, and a line now and then in a log."""

import datetime
import html
import threading
import time
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from otfs_link.study.running.coordinator import Coordinator
from otfs_link.study.statistics.points import Point
from otfs_link.text_files import printable

_LIVE_SECONDS = 0.25
_LOG_SECONDS = 10.0
_FIRST_LOG_SECONDS = 2.0
_MOST_BUSY = 0.05  # the share of the time that showing the progress of a large study may take
_LIVE_ROWS = 12


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(min(seconds, 1e9))))


def _row(point: Point) -> str:
    tally = point.tally
    counts = f"{tally.frames:>9} frames {tally.frame_errors:>6} errors  FER {tally.fer:.2e}"
    return f"{tally.snr_db:7.2f} dB {counts}  {printable(tally.curve.label)}"


class Progress:
    """It is shown from a thread of its own, since the main one may spend minutes within a frame."""

    def __init__(self, coordinator: Coordinator, points: list[Point]) -> None:
        self._coordinator = coordinator
        self._points = points
        self._console = Console(stderr=True, force_jupyter=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True, redirect_stdout=False)
        self._in_notebook = Console().is_jupyter
        self._in_terminal = self._console.is_terminal and not self._console.is_dumb_terminal and not self._in_notebook
        self._output: Any = None
        self._started = time.monotonic()
        self._workers = 1
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._keep_showing, name="progress", daemon=True)

    def __enter__(self) -> "Progress":
        if self._in_terminal:
            self._live.start()
        self._show()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()
        self._live.stop()
        if self._in_notebook:
            self._show_bar([self._done()])

    def _done(self) -> str:
        done = len(self._points) - len(self._coordinator.open_points)
        frames = sum(point.tally.frames for point in self._points)
        gone = _clock(time.monotonic() - self._started)
        return f"{done} of {len(self._points)} points done, {frames} frames, {gone} gone"

    def _left(self) -> str:
        """One figure where it is within a factor of two of both ends of the likely range."""
        if (seconds := self._coordinator.seconds_left()) is None:
            return "" if self._coordinator.has_counted else ", on the first frames (a first run also compiles kernels)"
        least, most = (each / self._workers for each in seconds)
        if most <= 3 * least or most < 2:
            return f", about {_clock((least * most) ** 0.5)} left"
        return f", {_clock(least)} to {_clock(most)} left"

    def _show_bar(self, lines: list[str]) -> None:
        """A display that is updated in place needs no widget extension, and stays in the saved notebook."""
        from IPython.display import display

        missing = sum(1 - point.tally.frames / point.tally.expected_frames() for point in self._coordinator.open_points)
        bar = f'<progress value="{1 - missing / len(self._points):.3f}" style="width: 100%"></progress>'
        text = "\n".join(lines)
        shown = {"text/html": f"{bar}<pre>{html.escape(text)}</pre>", "text/plain": text}
        if self._output is None:
            self._output = display(shown, raw=True, display_id=True)
        else:
            self._output.update(shown, raw=True)

    def __call__(self, workers: int) -> None:
        self._workers = workers

    def _interval(self) -> float:
        """A log gets its first lines sooner, so that it soon has the time left."""
        if self._in_terminal or self._in_notebook:
            return _LIVE_SECONDS
        return min(max(time.monotonic() - self._started, _FIRST_LOG_SECONDS), _LOG_SECONDS)

    def _keep_showing(self) -> None:
        spent = 0.0
        while not self._ended.wait(max(self._interval(), spent / _MOST_BUSY)):
            before = time.thread_time()
            self._show()
            spent = time.thread_time() - before

    def _show(self) -> None:
        summary = self._done() + self._left()
        begun = [point for point in self._coordinator.open_points if point.tally.frames]
        rows = [_row(point) for point in begun[:_LIVE_ROWS]]
        if self._in_notebook:
            self._show_bar([summary, *rows])
        elif self._in_terminal:
            self._live.update(Text("\n".join([*rows, summary]), no_wrap=True, overflow="ellipsis"), refresh=True)
        else:
            self._console.out(summary, highlight=False)
