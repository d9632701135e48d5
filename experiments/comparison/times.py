"""The time of a whole frame in the base case, where one in ten fails. Run it on an idle machine."""

import itertools

import numpy as np

from experiments.common import frames_timer, pin_to_one_core, turns
from experiments.comparison.contenders import WAVEFORMS
from experiments.comparison.error_rates import COMMON, RECEIVERS, Cell, measure
from otfs_link.report.files import Records


def table() -> Records:
    """Each over the first, which is OFDM with the simple receiver, in the same round."""
    pin_to_one_core()
    cells = [Cell("base", *each, COMMON) for each in itertools.product(RECEIVERS[::-1], WAVEFORMS)]
    timers = [
        frames_timer(study, study.receiver[0], found.nearest.tally.snr_db, 6, 32)
        for study, found in (measure(cell, 1) for cell in cells)
    ]
    readings = np.array(turns(5, *timers))
    return [
        {"receiver": cell.receiver, "contender": cell.contender}
        | {"ms": round(1e3 * np.median(own), 2), "times": round(np.median(own / readings[0]), 2)}
        for cell, own in zip(cells, readings, strict=True)
    ]
