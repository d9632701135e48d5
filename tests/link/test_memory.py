"""Frames that cannot fit are refused before anything is built."""

import subprocess
import sys
import tracemalloc

import pytest

import otfs_link as ol
from otfs_link.commands import run as runner
from otfs_link.link import memory
from tests.helpers import frames, quick_run, scenario_of, small_study

LARGE = {
    "frame": {"delay_bins": 2048, "doppler_bins": 1024, "guard": 8, "qam": 1024},
    "antennas": {"transmit": 4, "receive": 4},
    "transport": {"rate": 0.5, "transmissions": 4},
}


@pytest.mark.skipif(sys.platform != "linux", reason="it sets the limit as Linux does")
def test_a_frame_past_the_processs_limit_is_refused():
    script = f"import resource as r, otfs_link as ol; r.setrlimit(r.RLIMIT_AS, (4 << 30,) * 2); ol.Link(**{LARGE})"
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "StudyError: frame: one frame needs at least" in error and "there are 4.0 GB" in error


def test_a_study_past_the_machines_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 4 << 30)
    with pytest.raises(ol.StudyError, match=r"^frame: one frame needs"):
        small_study(**LARGE, channel={"delays_ns": [0], "powers_db": [0]})


@pytest.mark.parametrize("coding", [{}, {"code": {"length": 3840, "rate": 0.5}}, {"transport": LARGE["transport"]}])
def test_the_estimate_lies_a_little_below_the_true_peak(coding):
    keys = coding | {"snr_db": -5, "receiver": {"kind": "ofdm"}, "stop": frames(1), "antennas": LARGE["antennas"]}
    quick_run(small_study(frame=LARGE["frame"] | {"delay_bins": 32, "doppler_bins": 8}, **keys))
    study = small_study(frame=LARGE["frame"] | {"delay_bins": 64, "doppler_bins": 128}, **keys)
    tracemalloc.start()
    quick_run(study)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.3 < memory.frame_bytes(scenario_of(study).chain(study.receiver[0]).transmitter, 4) / peak < 1


def test_there_are_no_more_workers_than_frames_fit(monkeypatch):
    study, used = small_study(stop=frames(1)), []
    size = max(memory.frame_bytes(scenario_of(study).chain(each).transmitter, 1) for each in study.receiver)
    monkeypatch.setattr(runner.loky, "cpu_count", lambda: 16)
    monkeypatch.setattr(runner, "machine_bytes", lambda: 6.5 * size)
    executor = runner._executor
    monkeypatch.setattr(runner, "_executor", lambda each, workers, _: used.append(workers) or executor(each, 1, None))
    ol.run(study, progress=False)
    assert used == [3]
