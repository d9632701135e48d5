"""Batches and the time left, with an executor that invents frames of a known cost."""

import concurrent.futures
import itertools

import numpy as np
import pytest

from otfs_link.link.counting import RECORD
from otfs_link.link.scenario import Scenario
from otfs_link.phy.chain import Chain
from otfs_link.phy.channel.models.tilt import PLAIN
from otfs_link.study.running.coordinator import Coordinator
from otfs_link.study.running.executors import Executor
from otfs_link.study.running.tasks import Batch
from otfs_link.study.statistics.points import stored_points
from otfs_link.study.storage.curves import curves_of
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.store import Store
from tests.helpers import small_study


def coordinate(study, frame_seconds, seed=0):
    """FER is 10^(-SNR / 10). Gives each batch's compute time, and after each the time left as it was foreseen."""
    runnables, rng, spent, foreseen = curves_of(study), np.random.default_rng(seed), [], []

    def submit(batch):
        foreseen.append(coordinator.seconds_left())
        records, chunks = np.ones(batch.stop - batch.first, RECORD), []
        for _, snr_db in batch.points:
            records["frame_error"] = rng.random(records.size) < 10 ** (-snr_db / 10)
            chunks.append(Chunk.of(batch.first, 1e-3 + frame_seconds * records.size, records))
        spent.append(sum(chunk.seconds for chunk in chunks))
        (future := concurrent.futures.Future()).set_result(chunks)
        return future

    with Store(None, writing=True) as store:
        points = stored_points([runnable.curve for runnable in runnables], store)
        coordinator = Coordinator(runnables, points, store)
        coordinator.run(Executor(submit, lambda: 1, 1))
    return np.array(spent), [*foreseen[1:], coordinator.seconds_left()], points


def test_batches_of_cheap_frames_grow_at_once_and_waste_little():
    spent, _, points = coordinate(small_study(snr_db="0:5:30", stop={"frame_errors": 100}), 60e-6)
    assert spent.size < 1.2 * spent.sum() / 0.25 + 30
    assert spent.sum() < 1.1 * 60e-6 * sum(point.tally.frames for point in points)


@pytest.mark.parametrize("stop", [{"frame_errors": 50, "max_frames": 2500}, {"relative_width": 0.5}])
def test_the_time_left_is_within_a_factor_of_two_and_unknown_after_one_short_frame(stop):
    spent, foreseen, _ = coordinate(small_study(snr_db="5:5:20", stop=stop | {"skip_below_fer": 1e-3}), 0.01)
    left = spent.sum() - spent.cumsum()
    known = np.array([(*range_, true) for range_, true in zip(foreseen, left, strict=True) if range_ and true > 5])
    least, most, true = known.T
    assert foreseen[0] is None and (narrow := most <= 3 * least).mean() > 0.5
    assert np.mean(np.abs(np.log2(np.sqrt(least * most) / true))[narrow] < 1) > 0.95


@pytest.mark.parametrize("stop", [{"frame_errors": 100}, {"min_frames": 400, "max_frames": 400}])
def test_a_sweep_has_a_time_left_long_before_its_last_point_begins(stop):
    spent, foreseen, _ = coordinate(small_study(snr_db=[3, 6], stop=stop, sweep={"seed": range(12)}), 0.005)
    gone = spent.cumsum()
    early = [(*range_, gone[-1] - at) for range_, at in zip(foreseen, gone, strict=True) if 2 < at < gone[-1] / 2]
    least, most, true = np.transpose(early)
    assert gone[-1] > 50 and np.all((least < 1.1 * true) & (0.9 * true < most) & (most < 4 * least))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_step_is_charged_to_the_points_that_use_it_whatever_their_order(monkeypatch, order):
    clock = [0.0]

    def costs(cls, name, seconds):
        def slowed(*arguments):
            clock[0] += seconds
            return method(*arguments)

        method = getattr(cls, name)
        monkeypatch.setattr(cls, name, slowed)

    monkeypatch.setattr("otfs_link.study.running.tasks.compute_clock", lambda: clock[0])
    costs(Scenario, "draw_channels", 3000)
    costs(Chain, "transmit", 200)
    costs(Chain, "observe", 20)
    costs(Chain, "receive", 1)
    kinds = ["single-tap", "ofdm", "lmmse"]
    job = [each[1:] for each in curves_of(small_study(receiver=[{"kind": kinds[index]} for index in order]))]
    chunks = Batch([(curve, 6) for curve in range(3)], 0, 1, PLAIN).run(job)
    assert [chunk.seconds for chunk in chunks] == [[1111, 1221, 1111][index] for index in order]
