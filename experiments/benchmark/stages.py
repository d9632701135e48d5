"""Where each case's time goes, on one core."""

import collections
import cProfile
import pstats

import numpy as np

import otfs_link as ol
from experiments.benchmark.cases import CASES
from experiments.common import seconds
from otfs_link.link.trial import Trial

STAGES = {
    "LDPC decoder": ("decode_words",),
    "LMMSE filter": ("solve",),
    "Rake sweep": ("_sweep",),
    "channel and residual": ("_add_echoes", "_sum_groups", "_sparse_terms", "_add_lags"),
    "FFTs and single tap": ("_rows", "_columns", "_equalise", "_divide"),
    "interleaver": ("_place_bits", "_gather", "_scatter"),
    "demapper": ("_max_log", "_log_map", "_posterior"),
    "other kernels": ("_encode", "_map", "_slice", "_box_muller", "_combine", "_row_energies", "_weigh_residual"),
}


def main() -> None:
    print("\nShares of a frame's time. The rest is Python, NumPy and the random generator")
    for name, (keys, frames) in CASES.items():
        study = ol.Study(**keys)
        scenario, receiver, numbers, profile = (
            study._scenario(),
            study.receiver[0],
            np.arange(frames),
            cProfile.Profile(),
        )

        def simulate() -> None:
            for part in scenario.link(receiver)._batches(frames):  # noqa: B023
                Trial(scenario, numbers[part]).run(receiver, study.snr_db[0])  # noqa: B023

        simulate()
        whole, spent = seconds(lambda: profile.runcall(simulate)), collections.Counter[str]()  # noqa: B023
        for (_, _, function), (_, _, own_seconds, *_) in pstats.Stats(profile).stats.items():
            spent.update({stage: own_seconds for stage, kernels in STAGES.items() if function in kernels})
        shares = ", ".join(f"{stage} {time / whole:.0%}" for stage, time in spent.most_common())
        print(f"  {name}: {shares}; the rest {1 - spent.total() / whole:.0%}")
