"""A run's progress: live rows on a terminal, a bar in a notebook, and a line now and then in a log."""

import contextlib
import datetime
import html
import threading
import time
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from otfs_link.base.text_files import printable
from otfs_link.study.running.coordinator import Coordinator
from otfs_link.study.statistics.points import Point

_LIVE_SECONDS = 0.25
_LOG_SECONDS = 10.0
_FIRST_LOG_SECONDS = 2.0
_SECONDS_PER_POINT = 5e-5  # A large study is shown less often, since each update reads all its points.
_LIVE_ROWS = 12


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(min(seconds, 1e9))))


def _summary(coordinator: Coordinator, points: list[Point], seconds: float) -> str:
    done = len(points) - len(coordinator.open_points)
    frames = sum(point.tally.frames for point in points)
    text = f"{done} of {len(points)} points done, {frames} frames, {_clock(seconds)} gone"
    if done == len(points):
        return text
    if (left := coordinator.seconds_left()) is None:
        return f"{text}, on the first frames (a first run also compiles kernels)"
    least, most = left
    if most <= 3 * least or most < 2:  # One figure is then within a factor of two of both ends.
        return f"{text}, about {_clock((least * most) ** 0.5)} left"
    return f"{text}, {_clock(least)} to {_clock(most)} left"


def _row(point: Point) -> str:
    tally = point.tally
    counts = f"{tally.frames:>9} frames {tally.frame_errors:>6} errors  FER {tally.fer:.2e}"
    return f"{tally.snr_db:7.2f} dB {counts}  {printable(tally.curve.label)}"


@contextlib.contextmanager
def showing_progress(coordinator: Coordinator, points: list[Point]) -> Iterator[None]:
    """Show the progress from a thread of its own, since the main thread may spend minutes within a frame."""
    console = Console(stderr=True, force_jupyter=False)
    live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
    in_notebook = Console().is_jupyter
    in_terminal = console.is_terminal and not console.is_dumb_terminal and not in_notebook
    started = time.monotonic()
    ended = threading.Event()
    if in_notebook:  # A display that is updated in place needs no widget extension, and stays in the saved notebook.
        from IPython.display import display

        output = display({"text/plain": ""}, raw=True, display_id=True)

    def show() -> None:
        summary = _summary(coordinator, points, time.monotonic() - started)
        begun = [point for point in coordinator.open_points if point.tally.frames]
        text = "\n".join([*map(_row, begun[:_LIVE_ROWS]), summary])
        if in_notebook:
            bar = f'<progress value="{coordinator.share_done(len(points)):.3f}" style="width: 100%"></progress>'
            output.update({"text/html": f"{bar}<pre>{html.escape(text)}</pre>", "text/plain": text}, raw=True)
        elif in_terminal:
            live.update(Text(text, no_wrap=True, overflow="ellipsis"), refresh=True)
        else:
            console.out(summary, highlight=False)

    def keep_showing() -> None:
        longest = _LIVE_SECONDS if in_terminal or in_notebook else _LOG_SECONDS
        seconds = min(longest, _FIRST_LOG_SECONDS)
        while not ended.wait(max(seconds, _SECONDS_PER_POINT * len(points))):
            show()
            seconds = longest

    thread = threading.Thread(target=keep_showing, name="progress", daemon=True)
    with live if in_terminal else contextlib.nullcontext():
        show()
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            if in_notebook:
                show()
