"""Each contender's throughput with HARQ at the rate that suits it best, and its paired gain over OFDM."""

import itertools
import math
import warnings

import numpy as np

import otfs_link as ol
from experiments.common import in_parallel
from experiments.comparison.contenders import BASELINE, WAVEFORMS
from experiments.comparison.sampling import simulate
from experiments.comparison.stored import best_study
from otfs_jit import Array
from otfs_link.report.files import Records

CASES = "30 km/h", "base"
# By the mean power over the noise in dB: the bit/s/Hz of a first transmission, and the QAM order.
RATES = {
    6: [(1, 16), (1.25, 4), (1.5, 16), (2, 16)],
    14: [(2.5, 16), (2.5, 64), (3, 16), (3, 64), (3.5, 64)],
    22: [(4, 64), (4, 256), (4.5, 256), (5, 256), (5.5, 256)],
}
HARQ = {"transport.transmissions": 4, "transport.round_trip_ms": 8}
BLOCKS = 300
_RESAMPLES = 2000


def throughputs(case: str, contender: str, snr_db: float) -> Array:
    """(rates, 1 + resamples), in bit/s/Hz. A resample weights block i alike for every contender."""
    warnings.simplefilter("ignore", ol.StudyWarning)
    study, _ = best_study(case, "turbo", contender)
    study = study.vary({"stop": {"min_frames": BLOCKS, "max_frames": BLOCKS}})
    weights = np.vstack([np.ones(BLOCKS), np.random.default_rng(0).standard_exponential((_RESAMPLES, BLOCKS))])
    found = np.zeros((len(RATES[snr_db]), len(weights)))
    for own, (efficiency, qam) in zip(found, RATES[snr_db], strict=True):
        changes = {"transport.bits_per_sample": efficiency, "frame.qam": qam}
        try:
            point = simulate(study.vary(HARQ | changes), round(snr_db - 10 * math.log10(efficiency), 3))
        except ol.StudyError:  # its code rate is too high
            continue
        blocks = point.counted_frames()
        own[:] = efficiency * (weights @ (blocks["frame_error"] == 0)) / (weights @ blocks["transmissions"])
    return found


def table() -> Records:
    cells = list(itertools.product(CASES, WAVEFORMS, RATES))
    found = dict(zip(cells, in_parallel(throughputs, cells, "Throughput"), strict=True))
    rows = []
    for (case, contender, snr_db), own in found.items():
        gains = 100 * (own.max(axis=0) / found[case, BASELINE, snr_db].max(axis=0) - 1)
        numbers = gains[0], *np.quantile(gains[1:], [0.025, 0.975])
        efficiency, qam = RATES[snr_db][own[:, 0].argmax()]
        rows.append(
            {"case": case, "contender": contender, "snr_db": snr_db, "bps_hz": round(own[:, 0].max(), 3)}
            | dict(zip(("gain_percent", "gain_low_percent", "gain_high_percent"), np.round(numbers, 1), strict=True))
            | {"bits_per_sample": efficiency, "qam": qam}
        )
    return rows
