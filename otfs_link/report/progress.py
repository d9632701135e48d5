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


def _time_left(coordinator: Coordinator) -> str:
    if (left := coordinator.seconds_left()) is None:
        return "on the first frames (a first run also compiles kernels)"
    least, most = left
    if most <= 3 * least or most < 2:  # One figure is then within a factor of two of both ends.
        return f"about {_clock((least * most) ** 0.5)} left"
    return f"{_clock(least)} to {_clock(most)} left"


def _lines(coordinator: Coordinator, points: list[Point], seconds: float) -> list[str]:
    """Make a line for each of the first points that are running, and a last one for the whole study."""
    open_points = coordinator.open_points
    lines = []
    for tally in [point.tally for point in open_points if point.tally.frames][:_LIVE_ROWS]:
        counts = f"{tally.frames:>9} frames {tally.frame_errors:>6} errors  FER {tally.fer:.2e}"
        lines.append(f"{tally.snr_db:7.2f} dB {counts}  {printable(tally.curve.label)}")
    frames = sum(point.tally.frames for point in points)
    whole = f"{len(points) - len(open_points)} of {len(points)} points done, {frames} frames, {_clock(seconds)} gone"
    return [*lines, f"{whole}, {_time_left(coordinator)}" if open_points else whole]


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
        lines = _lines(coordinator, points, time.monotonic() - started)
        text = "\n".join(lines)
        if in_notebook:
            bar = f'<progress value="{coordinator.share_done(len(points)):.3f}" style="width: 100%"></progress>'
            output.update({"text/html": f"{bar}<pre>{html.escape(text)}</pre>", "text/plain": text}, raw=True)
        elif in_terminal:
            live.update(Text(text, no_wrap=True, overflow="ellipsis"), refresh=True)
        else:
            console.out(lines[-1], highlight=False)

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
