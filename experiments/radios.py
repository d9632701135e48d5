"""The tables of docs/radios.md, as CSV files in experiments/radios: `python -m experiments.radios [PART]`."""

import warnings
from typing import Any

import numpy as np

import otfs_link as ol
from experiments.common import STORES, write_parts

FRAME = {"delay_bins": 256, "doppler_bins": 16, "guard": 23, "qam": 64, "subcarrier_spacing_hz": 120e3}
FRAME |= {"interpolation": "cut-sinc"}
FADING = {"profile": "tdla30", "delays": "rounded", "paths_per_tap": 4, "speed_kmh": 30, "carrier_hz": 60e9}
CODING = {"code": {"layer_order": "standard"}, "transport": {"rate": 0.75, "interleaver": "symbol"}}
IMPAIRMENTS = {
    "none": {},
    "rapp at 5 dB": {"amplifier": "rapp", "backoff_db": 5},
    "gan-28ghz at 6 dB": {"amplifier": "gan-28ghz", "backoff_db": 6},
    "set-b": {"phase_noise": "set-b"},
    "tr38803-1": {"phase_noise": "tr38803-1"},
    "linewidth 1500 Hz": {"linewidth_hz": 1500},
    "frequency within 12 kHz": {"max_frequency_offset_hz": 12e3},
    "timing up to 2 samples": {"max_timing_offset_samples": 2},
    "clock -200 ppm": {"clock_offset_ppm": -200},
    "converter of 3 bits": {"adc_bits": 3},
}
KINDS = ("soft-turbo", "otfs"), ("turbo-rake", "otfs"), ("ofdm", "ofdm"), ("lmmse", "dft-s-ofdm"), ("lmmse", "afdm")


def backoffs() -> list[dict[str, Any]]:
    rows = []
    frame = {"delay_bins": 256, "doppler_bins": 16, "guard": 18, "qam": 16}
    for csi in "perfect", "data-aided":
        for waveform in "ofdm", "dft-s-ofdm", "otfs", "afdm":
            receiver = {"kind": "lmmse", "waveform": waveform, "csi": csi}
            fixed, auto = (
                ol.Link(
                    frame, None, receiver, radio={"amplifier": "rapp", "backoff_db": each}, spread=ol.Spread(8, 1)
                ).amplifier
                for each in (6, "auto")
            )
            figures = {"aclr_db": fixed.aclr_db, "evm_percent": fixed.evm_percent, "auto_db": auto.backoff_db}
            rows.append(
                {"waveform": waveform, "pilots": csi != "perfect"} | {key: round(x, 2) for key, x in figures.items()}
            )
    return rows


def variances() -> list[dict[str, Any]]:
    """The mean of each symbol's squared error over its stated variance, in the first pass of 60 frames at 25 dB."""
    rows = []
    for name, radio in IMPAIRMENTS.items():
        for csi in "perfect", "data-aided":
            rows.append({"impairment": name, "csi": csi})
            for kind, waveform in KINDS:
                receiver = {"kind": kind, "waveform": waveform, "csi": csi, "correct_cfo": csi != "perfect"}
                study = ol.Study(snr_db=25, frame=FRAME, channel=FADING, radio=radio, receiver=receiver, **CODING)
                firsts = (
                    (each.symbols, each.iterations[0]) for each in (ol.replay(study, n, snr_db=25) for n in range(60))
                )
                ratio = np.mean([np.abs(first.estimates - sent) ** 2 / first.variances for sent, first in firsts])
                rows[-1][f"{kind} on {waveform}"] = round(ratio, 2)
    return rows


def _needed_db(study: ol.Study, name: str, snr_db: float, step_db: float) -> float:
    """For a FER of 0.1, by steps upwards."""
    snrs = [snr_db]
    while (results := ol.run(study.vary({"snr_db": snrs}), STORES / "radios" / name, progress=False, workers=1))[-1][
        "fer"
    ] > 0.1:
        snrs.append(snrs[-1] + step_db)
    return round(results.compare(fer=0.1).required[0]["snr_db"], 2)


def tracking() -> list[dict[str, Any]]:
    """What set-b at 60 GHz costs the soft turbo receiver, on the same 400 frames."""
    rows = []
    cases = ("awgn", {"profile": "awgn", "carrier_hz": 60e9}, 15.0, 0.25), ("tdla30", FADING, 20.0, 1.0)
    for name, channel, first_db, step_db in cases:
        for waveform in "otfs", "ofdm":
            rows.append({"channel": name, "waveform": waveform})
            for csi in "basis-expansion", "data-aided":
                receiver = {"kind": "soft-turbo", "iterations": 5, "waveform": waveform, "csi": csi}
                stop = {"min_frames": 400, "max_frames": 400}
                study = ol.Study(snr_db=0, frame=FRAME, channel=channel, receiver=receiver, stop=stop, **CODING)
                ideal = _needed_db(study, f"{name} {waveform} {csi}", first_db, step_db)
                noisy = study.vary({"radio.phase_noise": "set-b"})
                real = _needed_db(noisy, f"{name} {waveform} {csi} set-b", ideal // step_db * step_db, step_db)
                rows[-1] |= {f"{csi}: ideal_db": ideal, f"{csi}: cost_db": round(real - ideal, 2)}
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", ol.StudyWarning)
    write_parts("radios", backoffs, variances, tracking)
