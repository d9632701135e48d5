"""Where each case's time goes, on one core."""

import collections
import cProfile
import functools
import pstats

import numpy as np

import otfs_link as ol
from experiments.benchmark.cases import CASES, HEADLINE
from experiments.common import in_turns, seconds
from otfs_jit import Array
from otfs_jit.buffers import tune_heap
from otfs_link.link.devices import in_batches
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import Trial
from otfs_link.ops.arrays import unpack
from otfs_link.ops.rake import branch_gains
from otfs_link.phy.detection.rake.delay_time import RakeOptions
from otfs_link.phy.detection.rake.detector import initial_estimate, rake_from

STAGES = {
    "LDPC decoder": ("decode_slots",),
    "LMMSE filter": ("solve", "information"),
    "Rake sweep": ("_sweep",),
    "channel and residual": ("_convolve", "_convolve_by_ffts", "_sum_groups", "_sparse_terms", "_add_lags"),
    "FFTs and single tap": ("transform_rows", "_columns", "_equalise", "_divide"),
    "interleaver": ("_gather", "_scatter", "_combine_llrs"),
    "demapper": ("_max_log_llrs", "_log_map_llrs", "_posterior_moments"),
    "estimator": ("_learn", "_fill_shapes", "_correlate", "_extrinsic"),
    "other kernels": ("_encode", "_map_rows", "_slice_rows", "_box_muller", "_combine", "_row_energies"),
}


def _numpy_sweep(nu: Array, delays: Array, strength: Array, x: Array, dy: Array) -> None:
    """Algorithm 2 for 64-QAM, with all taps and blocks of a row at once, and its gains made beforehand."""
    for m in range(len(x)):
        c = np.fft.fft(x[m] + (nu[m].conj() * dy[m + delays]).sum(axis=0) / strength[m], norm="ortho")
        levels = np.clip(2 * np.floor(c.view(np.float32) * np.float32(42**0.5 / 2)) + 1, -7, 7) / np.float32(42**0.5)
        new = np.fft.ifft(levels.view(np.complex64), norm="ortho")
        dy[m + delays] -= nu[m] * (new - x[m])
        x[m] = new


def sweep() -> None:
    study = ol.Study(**HEADLINE)
    scenario = Scenario(study, study.channel, study.seed)
    ((_, frame),) = Trial(scenario, np.arange(1)).observed(scenario.chain(study.receiver[0]), 22)[1]
    rows, response = frame.layout.rows, frame.response
    rake = rake_from(initial_estimate(frame, "zero"), frame, RakeOptions())
    nu = np.ascontiguousarray(branch_gains(response, rows)[0, 0, 0].swapaxes(0, 1))
    dy = unpack(frame.blocks[0, 0], response.blocks, np.complex64)
    plain = functools.partial(_numpy_sweep, nu, response.delays, np.sum(np.abs(nu) ** 2, axis=1), 0 * dy[:rows], dy)
    ours, theirs = in_turns(50, *(lambda call=call: min(seconds(call), seconds(call)) for call in (rake.sweep, plain)))
    print(f"\nA Rake sweep at 512 x 128: {ours * 1e3:.2f} ms, NumPy {theirs * 1e3:.1f} ms: {theirs / ours:.0f} times")


def _simulate(scenario: Scenario, receiver: ol.Receiver, snr_db: float, frames: np.ndarray) -> None:
    in_batches(scenario.chain(receiver), frames.size, lambda part: Trial(scenario, frames[part]).run(receiver, snr_db))


def main() -> None:
    tune_heap()
    sweep()
    print("\nShares of a frame's time. The rest is Python, NumPy, the random generator and the profiler")
    for name, (keys, frames) in CASES.items():
        study = ol.Study(**keys)
        scenario, receiver, numbers, profile = (
            Scenario(study, study.channel, study.seed),
            study.receiver[0],
            np.arange(frames),
            cProfile.Profile(),
        )

        simulate = functools.partial(_simulate, scenario, receiver, study.snr_db[0], numbers)
        simulate()
        whole, spent = seconds(lambda: profile.runcall(simulate)), collections.Counter[str]()  # noqa: B023
        for (_, _, function), (_, _, own_seconds, *_) in pstats.Stats(profile).stats.items():
            spent.update({stage: own_seconds for stage, kernels in STAGES.items() if function in kernels})
        shares = ", ".join(f"{stage} {time / whole:.0%}" for stage, time in spent.most_common())
        print(f"  {name}: {shares}; the rest {1 - spent.total() / whole:.0%}")
