"""How close the link comes to the outage limit. Name `steps`, `receivers`, `awgn` or `mcs` to run one part.

Each writes experiments/limit/PART.csv.
"""

import importlib.resources
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import stats

import otfs_link as ol
from codes.mcs import MCS_TABLES
from experiments.common import STORES, in_parallel, paper_study, required_snr, write_parts
from experiments.receivers import CHANNELS, RECEIVERS, TILTED, measure
from otfs_link.phy.modulation.non_uniform import scaled_to

Rows = Iterable[dict[str, Any]]

with importlib.resources.as_file(importlib.resources.files("otfs_link.study") / "examples" / "best.toml") as path:
    EXAMPLE = ol.Study.load(path)
BEST = {"frame.constellation": "nu-qam", "code": {"layer_order": "least-punctured"}, "transport": EXAMPLE.transport}
SOFT_TURBO = {"receiver": {"kind": "soft-turbo", "iterations": 15}}
AWGN = {"channel": {"profile": "awgn"}, "sampling": None}
# Each adds to the one before it.
STEPS: dict[str, dict[str, Any]] = {
    "the paper's code": {},
    "symbol interleaver": {"code.interleaver": "symbol"},
    "longest codewords": {"code": {"layer_order": "standard"}, "transport": EXAMPLE.transport},
    "nu-qam": {"frame.constellation": "nu-qam"},
    "least-punctured layers": {"code.layer_order": "least-punctured"},
    "30 turbo iterations": {"receiver.iterations": 30, "stop": {"min_frames": 3000, "max_frames": 3000}},
}


def _step(name: str, study: ol.Study, guess_db: float) -> dict[str, Any]:
    return {"step": name} | required_snr(study, STORES / "limit" / name, guess_db, 0.5)


def steps() -> Rows:
    study, cells = paper_study(TILTED | SOFT_TURBO), []
    for (name, changes), guess_db in zip(STEPS.items(), (18, 17.5, 17.5, 17, 17, 17), strict=True):
        cells.append((name, study := study.vary(changes), guess_db))
    return in_parallel(_step, cells)


def receivers() -> Rows:
    chosen = RECEIVERS | {"soft-turbo 15": (SOFT_TURBO["receiver"], TILTED, (18, 18, 18))}
    return in_parallel(measure, [
        (name, channel, BEST | sampling | {"receiver": receiver}, guess - (name != "outage"), "limit")
        for name, (receiver, sampling, guesses) in chosen.items() if name != "as printed"
        for channel, guess in zip(CHANNELS, guesses, strict=True)
    ])  # fmt: skip


def _on_awgn(name: str, changes: dict[str, Any], guess_db: float, fer: float, frames: int) -> float:
    """The SNR for that FER, between two that lie 0.1 dB apart."""
    study = paper_study(AWGN | {"stop": {"min_frames": frames, "max_frames": frames}} | changes)

    def rate(tenths: int) -> float:
        results = ol.run(study.vary({"snr_db": tenths / 10}), STORES / "limit" / name, workers=1, progress=False)
        return max(results[0]["fer"], 0.5 / frames)

    tenths = round(10 * guess_db)
    while rate(tenths) <= fer:
        tenths -= 1
    while rate(tenths + 1) > fer:
        tenths += 1
    return (tenths + math.log(rate(tenths) / fer) / math.log(rate(tenths) / rate(tenths + 1))) / 10


def _nu_qam_gain(name: str, changes: dict[str, Any], guess_db: float) -> dict[str, Any]:
    small = {"frame.delay_bins": 64, "frame.doppler_bins": 32, "frame.guard": 0} | changes
    uniform = _on_awgn(f"{name} qam", small, guess_db, 0.1, 2000)
    shaped = _on_awgn(f"{name} nu-qam", small | {"frame.constellation": "nu-qam"}, uniform - 0.2, 0.1, 2000)
    return {"case": name, "snr_db": round(shaped, 2), "gain_db": round(uniform - shaped, 2)}


def _gaps() -> Rows:
    """The SNRs on AWGN for the example's frame: Shannon's, a codeword's length, the constellation's, and the link's."""
    link = ol.Link(EXAMPLE.frame, transport=EXAMPLE.transport)
    symbols = link.capacity // 6
    bits = link.information_bits / symbols
    # The normal approximation (Polyanskiy, Poor and Verdu, 2010), for a FER of 1e-2 over all codewords.
    spare = math.sqrt((1 - 4**-bits) * link.codewords / symbols) * stats.norm.isf(1e-2 / link.codewords) / math.log(2)
    snrs = {
        "Shannon": 2**bits - 1,
        "Shannon, with the codewords' length": 2 ** (bits + spare) - 1,
        "BICM capacity": np.mean(scaled_to(np.unique(link.points.real)[::-1], bits / 2) ** 2),
    }
    yield from ({"case": name, "snr_db": round(10 * math.log10(snr), 2), "gain_db": 0} for name, snr in snrs.items())
    needed = _on_awgn("the link", BEST | {"receiver": EXAMPLE.receiver[0]}, 9.7, 1e-2, 400)
    yield {"case": "the link", "snr_db": round(needed, 2), "gain_db": 0}


def awgn() -> Rows:
    cells = []
    both = {"kind": "lmmse"}, {"kind": "soft-turbo", "iterations": 5}
    for qam, interleaver, receiver in itertools.product((64, 256), ("random", "symbol"), both):
        keys = {"frame.qam": qam, "code.interleaver": interleaver, "receiver": receiver}
        cells.append((f"{qam} {interleaver} {receiver['kind']}", keys, {64: 10.4, 256: 14.4}[qam]))
    return [*in_parallel(_nu_qam_gain, cells), *_gaps()]


def mcs() -> Rows:
    """Each MCS whose `nu-qam` is not the uniform QAM."""
    cells = {}
    for table, entries in MCS_TABLES.items():
        for index, (qam, rate) in enumerate(entries):
            if (ol.qam_points(qam) != ol.qam_points(qam, "nu-qam", rate)).any():
                transport = {"mcs": index, "mcs_table": table, "interleaver": "none"}
                keys = {"frame.qam": None, "code": {"layer_order": "standard"}, "transport": transport}
                cell = (
                    f"table {table} MCS {index}",
                    keys | {"receiver": {"kind": "ofdm"}},
                    10 * math.log10(qam**rate) + 1.6,
                )
                cells.setdefault((qam, rate), cell)
    return in_parallel(_nu_qam_gain, cells.values())


if __name__ == "__main__":
    write_parts("limit", mcs, awgn, steps, receivers)
