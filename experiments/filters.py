"""What the iterative filter costs in SNR: each case with it, and with the banded solver alone, on the same frames."""

import contextlib
from typing import Any
from unittest import mock

import numpy as np

import otfs_link as ol
from experiments.benchmark.cases import TWO_LAYERS, eva

FRAMES = 1500
BASE = eva(512, 16, 55, 40)


def _qam(order: int, rate: float) -> dict[str, Any]:
    return {"frame": BASE["frame"] | {"qam": order}, "code": BASE["code"] | {"rate": rate}}


# Each with two SNRs in its waterfall.
CASES: dict[str, tuple[dict[str, Any], list[float]]] = {
    "16-QAM, rate 1/2": ({}, [8.5, 9.5]),
    "the same, lmmse": ({"receiver": {"kind": "lmmse"}}, [10, 11]),
    "the same, AFDM": (eva(512, 16, 55, 40, waveform="afdm"), [8.5, 9.5]),
    "the same, DFT-s-OFDM": (eva(512, 16, 55, 40, waveform="dft-s-ofdm"), [8.5, 9.5]),
    "the same, 2 x 2": (TWO_LAYERS, [9.5, 10.5]),
    "64-QAM, rate 3/4": (_qam(64, 0.75), [19, 20]),
    "256-QAM, rate 0.9": (_qam(256, 0.9), [28, 30]),
}


def rates(study: ol.Study, *, banded: bool) -> list[float]:
    only_banded = mock.patch("otfs_link.phy.detection.iterative.solver.in_time", return_value=None)
    with only_banded if banded else contextlib.nullcontext():
        return [record["fer"] for record in ol.run(study, workers=1, progress=False)]


def main() -> None:
    print(f"FERs of {FRAMES} frames at two SNRs, and the shift that the banded curve's slope makes of their ratio")
    for name, (keys, snrs) in CASES.items():
        study = ol.Study(**BASE | keys | {"snr_db": snrs, "stop": {"min_frames": FRAMES, "max_frames": FRAMES}})
        ours, banded = (np.array(rates(study, banded=each)) for each in (False, True))
        shift = np.log(ours / banded).mean() / np.log(banded[0] / banded[1]) * (snrs[1] - snrs[0])
        print(f"  {name:24}{snrs} dB: {ours.round(4)}, banded {banded.round(4)}: {shift:+.3f} dB", flush=True)


if __name__ == "__main__":
    main()
