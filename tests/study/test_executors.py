"""The counts are the same wherever a study runs, and whatever befalls it."""

import csv
import io
import os
import pickle
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import dask
import distributed
import numpy as np
import psutil
import pytest

import otfs_link as ol
from otfs_link.study.running import tasks
from tests.helpers import counts, frames, quick_run, small_study

STUDY = """
snr_db = [8, 14, 20]
frame = { delay_bins = 32, doppler_bins = 8, guard = 5, qam = 4 }
channel = { profile = "etu", max_doppler_bins = 1.5, paths_per_tap = 1, delays = "rounded" }
stop = { frame_errors = 5000, max_frames = 30000 }
receiver = [{ kind = "rake" }, { kind = "ofdm" }]
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    file = tmp_path_factory.mktemp("study") / "study.toml"
    file.write_text(STUDY)
    return file, counts(quick_run(ol.Study.load(file)))


def start(file, out, workers, **options):
    command = [sys.executable, "-m", "otfs_link", "run", file, "--out", out, "--workers", str(workers)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def stored_frames(out):
    try:
        return sum(record["frames"] for record in ol.Results.load(out))
    except ol.StudyError:
        return 0


def wait_for_progress(process, out):
    before = stored_frames(out)
    while process.poll() is None and stored_frames(out) == before:
        time.sleep(0.05)


@pytest.mark.slow
def test_twenty_kills_change_no_count_and_leave_no_worker(unbroken, tmp_path):
    (file, expected), rng, killed = unbroken, np.random.default_rng(0), 0
    for attempt in range(20):
        process = start(file, tmp_path, workers=1 + attempt % 2)
        if attempt % 3 == 2:
            wait_for_progress(process, tmp_path)
        time.sleep(rng.uniform(0, 0.3 if attempt % 3 == 2 else 1.5))
        workers = psutil.Process(process.pid).children() if process.poll() is None else []
        process.kill()
        process.communicate(timeout=60)  # its pipes close when its workers have gone too
        killed += process.returncode == -signal.SIGKILL
        assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in psutil.wait_procs(workers, 0.2)[1])
    assert killed >= 10 and stored_frames(tmp_path) > 0
    assert counts(quick_run(ol.Study.load(file), tmp_path, workers=2)) == expected


def test_workers_end_with_a_killed_run_where_orphans_keep_their_parents_number(unbroken, tmp_path):
    """As they do on Windows."""
    (tmp_path / "sitecustomize.py").write_text("import os\nos.getppid = lambda parent=os.getppid(): parent")
    folders = os.pathsep.join([str(tmp_path), *sys.path])
    process = start(unbroken[0], tmp_path / "out", workers=2, env=os.environ | {"PYTHONPATH": folders})
    wait_for_progress(process, tmp_path / "out")
    workers = psutil.Process(process.pid).children()
    process.kill()
    try:
        process.communicate(timeout=60)  # its pipes close when its workers have gone too
    except subprocess.TimeoutExpired:
        for worker in workers:
            worker.kill()
        raise
    assert len(workers) >= 2


@pytest.mark.slow
def test_a_worker_that_grows_with_its_frames_is_not_restarted_for_a_leak(tmp_path, recwarn):
    class Growing(ol.Receiver):
        """Takes 400 MB after its worker's first task, and outlasts the second between loky's checks."""

        def receive(self, observation, decoder):
            (tmp_path / str(os.getpid())).touch()
            sys.held = [*getattr(sys, "held", [])]
            sys.held.append(np.ones(50_000_000 if len(sys.held) == 1 else 0))
            time.sleep(1.1)
            decoder.decode(np.zeros((observation.grid.data_rows, observation.grid.doppler_bins)), 1.0)

    quick_run(
        small_study(receiver=Growing(), snr_db=5, stop=frames(1), sweep={"frame.guard": [5, 6, 7, 8, 9, 10]}), workers=2
    )
    assert [warning for warning in recwarn if "worker" in str(warning.message)] == []
    assert len(list(tmp_path.iterdir())) <= 2


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_leaves_the_table_and_plot_so_far(unbroken, tmp_path, workers):
    process = start(
        unbroken[0],
        tmp_path,
        workers,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for_progress(process, tmp_path)
    os.killpg(process.pid, signal.SIGINT)
    table, messages = process.communicate()
    assert process.returncode == 130 and "rake" in table and "Traceback" not in messages
    with (tmp_path / "results.csv").open() as file:
        assert 0 < sum(int(row["frames"]) for row in csv.DictReader(file)) == stored_frames(tmp_path)
    assert (tmp_path / "curves.png").exists()


@pytest.mark.slow
def test_a_full_disk_gives_a_message_and_a_store_that_resumes(unbroken, tmp_path):
    file, expected = unbroken
    quick_run(ol.Study.load(file).vary({"stop.max_frames": 100}), tmp_path)
    before, room = stored_frames(tmp_path), (tmp_path / "store.sqlite").stat().st_size + 20_000
    process = start(file, tmp_path, 1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    messages = process.communicate()[1]
    assert process.returncode == 1 and "if the disk is full" in messages and "Traceback" not in messages
    assert stored_frames(tmp_path) >= before == 600
    assert counts(quick_run(ol.Study.load(file), tmp_path, workers=2)) == expected


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as connected:
        yield connected


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_counts(unbroken, tmp_path, client):
    file, expected = unbroken
    command = [
        sys.executable,
        "-m",
        "otfs_link",
        "run",
        file,
        "--out",
        tmp_path,
        "--scheduler",
        client.scheduler.address,
    ]
    victim = next(iter(client.run(os.getpid).values()))
    process = subprocess.Popen(command)
    wait_for_progress(process, tmp_path)
    assert process.poll() is None
    os.kill(victim, signal.SIGKILL)
    assert process.wait() == 0
    assert counts(ol.Results.load(tmp_path)) == expected


@pytest.mark.slow
def test_a_study_outlives_ten_deaths_of_its_only_worker(tmp_path):
    lives = str(tmp_path)

    class Mortal(ol.ChannelModel):
        """Its worker is killed at each of frames 5 and 20 four times, which Dask gives up on, and twice at 30."""

        def draw(self, rng, grid, frame):
            if frame in (5, 20, 30) and distributed.worker.thread_state.__dict__.get("key"):
                died = sum(name.startswith(f"{frame}-") for name in os.listdir(lives))
                if died < (2 if frame == 30 else 4):
                    Path(lives, f"{frame}-{died}").touch()
                    os.kill(os.getpid(), signal.SIGKILL)
            return ol.Paths([rng.standard_normal()], [0], [0])

        def spread(self, grid):
            return ol.Spread(0, 0)

    study = small_study(channel=Mortal(), receiver={"kind": "outage"}, snr_db=5, stop=frames(40))
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})  # or the cluster gives the worker up
    with patient, distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as connected:
        results = ol.run(study, scheduler=connected, progress=False)
    assert len(os.listdir(lives)) == 10 and counts(results) == counts(quick_run(study))


@pytest.mark.slow
def test_workers_that_always_die_end_the_study_with_a_remedy():
    class Fatal(ol.Receiver):
        def receive(self, observation, decoder):
            os._exit(1)

    with pytest.raises(ol.RunError, match="running again resumes"):
        quick_run(small_study(receiver=Fatal()), workers=2)


@pytest.mark.parametrize(("name", "other"), [("__version__", "9.9"), ("code_digest", lambda: "other")])
def test_workers_with_another_version_are_refused(client, monkeypatch, name, other):
    monkeypatch.setattr(f"otfs_link.study.running.executors.{name}", other)
    with pytest.raises(ol.RunError, match="install the same on every node"):
        ol.run(small_study(), scheduler=client, progress=False)


def test_a_study_with_files_reaches_workers_that_have_another_kind_of_path(client, tmp_path):
    class OtherSystem(pickle.Unpickler):
        def find_class(self, module, name):
            if name in ("PosixPath", "WindowsPath"):
                raise NotImplementedError(f"cannot instantiate {name!r} on your system")
            return super().find_class(module, name)

    class Noting(ol.Receiver):
        folder: Path

        def receive(self, observation, decoder):
            (self.folder / "reached").touch()
            decoder.decode(np.zeros((observation.grid.data_rows, observation.grid.doppler_bins)), 1.0)

    def become_another_system(undo=False):
        other = SimpleNamespace(loads=lambda data: OtherSystem(io.BytesIO(data)).load())
        tasks.cloudpickle = cloudpickle if undo else other

    (tmp_path / "paths.csv").write_text("gain_re,gain_im,delay_samples,doppler_bins\n1,0,0,0.5\n")
    study = small_study(channel={"file": tmp_path / "paths.csv"}, receiver=Noting(folder=tmp_path), stop=frames(2))
    client.run(become_another_system)
    try:
        ol.run(study, scheduler=client, progress=False)
    finally:
        client.run(become_another_system, undo=True)
    assert (tmp_path / "reached").exists()


@pytest.fixture(params=["processes", "cluster"])
def elsewhere(request):
    return {"workers": 2} if request.param == "processes" else {"scheduler": request.getfixturevalue("client")}


@pytest.mark.filterwarnings("ignore:.*weights dominate")
def test_coded_and_tilted_studies_run_anywhere(elsewhere):
    study = small_study(
        code={"length": 200, "rate": 0.5},
        sampling={"method": "importance"},
        stop=frames(300),
        receiver={"kind": "turbo-rake"},
    )
    assert counts(ol.run(study, progress=False, **elsewhere)) == counts(quick_run(study))


def test_a_users_receiver_and_channel_run_anywhere(elsewhere):
    class Turning(ol.ChannelModel):
        gain: float

        def draw(self, rng, grid, frame):
            return ol.Paths([self.gain * np.exp(2j * np.pi * rng.random())], [0], [0])

    class Divide(ol.Receiver):
        def receive(self, observation, decoder):
            rows = ol.demodulate(observation.received, observation.grid)[: observation.grid.data_rows]
            decoder.decode(rows / observation.channel.gains[0], observation.noise_variance)

    study = small_study(
        channel=Turning(gain=1), snr_db=3, receiver=[Divide(), {"kind": "lmmse"}], sweep={"channel.gain": [1, 2]}
    )
    own, built_in, stronger, _ = results = ol.run(study, progress=False, **elsewhere)
    assert own["bit_errors"] == built_in["bit_errors"] > stronger["bit_errors"]
    assert counts(results) == counts(quick_run(study))


@pytest.mark.usefixtures("quick_plots")
@pytest.mark.filterwarnings("error:other code made")
def test_workers_resume_a_curve_of_this_process_until_its_object_is_edited(elsewhere, tmp_path):
    options = {"sign": 1}

    class Wire(ol.Receiver):
        def receive(self, observation, decoder):
            decoder.decode(options["sign"] * ol.demodulate(observation.received, observation.grid)[:27], 1.0)

    study = small_study(channel={"profile": "awgn"}, snr_db=20, receiver=[Wire(), {"kind": "ofdm"}], stop=frames(4))
    before = quick_run(study, tmp_path)
    assert ol.run(study, tmp_path, progress=False, **elsewhere).records == before.records
    options["sign"] = -1
    with pytest.warns(ol.StudyWarning, match="stored frames of 'Wire', which start afresh"):
        own, built_in = ol.run(study, tmp_path, progress=False, **elsewhere)
    assert (before[0]["ber"], own["ber"], built_in) == (0, 1, before[1])


def test_a_workers_exception_stops_the_study_with_its_message(elsewhere):
    class Broken(ol.Receiver):
        def receive(self, observation, decoder):
            raise KeyError("no such antenna")

    with pytest.raises(ol.RunError, match="KeyError: 'no such antenna'"):
        ol.run(small_study(receiver=Broken()), progress=False, **elsewhere)
