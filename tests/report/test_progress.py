import threading

import otfs_link as ol
from otfs_link.report import progress
from tests.helpers import frames, small_study


def test_progress_goes_on_within_a_long_first_frame(monkeypatch):
    lines, shown = [], threading.Semaphore(0)

    def out(_, line, **__):
        lines.append(line)
        shown.release()

    class Slow(ol.Receiver):
        def receive(self, observation, decoder):
            """The frame lasts until three more lines have appeared."""
            while shown.acquire(blocking=False):
                pass
            assert all(shown.acquire(timeout=30) for _ in range(3))
            decoder.decode(ol.demodulate(observation.received, observation.grid)[:27], 1.0)

    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    monkeypatch.setattr(progress.Console, "is_terminal", False)
    monkeypatch.setattr(progress.Console, "out", out)
    ol.run(small_study(snr_db=5, stop=frames(1), receiver=Slow()), workers=1)
    assert all(line.startswith("0 of 1 points done, 0 frames") for line in lines[:4])
    assert "progress" not in [thread.name for thread in threading.enumerate()]
