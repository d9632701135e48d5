"""The time of a whole frame in the base case, where one in ten fails. Run it on an idle machine."""

import itertools
from collections.abc import Callable

import numpy as np

from experiments.common import frames_timer, pin_to_one_core, turns
from experiments.comparison.contenders import WAVEFORMS
from experiments.comparison.error_rates import RECEIVERS
from experiments.comparison.sampling import runnable_of
from experiments.comparison.stored import best_study
from otfs_link.report.files import Records


def _timer(receiver: str, contender: str) -> Callable[[], float]:
    study, ebn0_db = best_study("base", receiver, contender)
    (snr_db,) = runnable_of(study.vary({"ebn0_db": ebn0_db})).curve.snrs_db
    return frames_timer(study, study.receiver[0], snr_db, 6, 32)


def table() -> Records:
    """Each over the first, which is OFDM with the simple receiver, in the same round."""
    pin_to_one_core()
    cells = list(itertools.product(RECEIVERS[::-1], WAVEFORMS))
    readings = np.array(turns(5, *itertools.starmap(_timer, cells)))
    return [
        {"receiver": receiver, "contender": contender}
        | {"ms": round(1e3 * np.median(own), 2), "times": round(np.median(own / readings[0]), 2)}
        for (receiver, contender), own in zip(cells, readings, strict=True)
    ]
