"""The figures of docs/pulses.md, as CSV files in experiments/pulses: `python -m experiments.pulses [PART]`."""

import warnings
from typing import Any

import numpy as np

import otfs_link as ol
from experiments.common import STORES, frames_timer, pin_to_one_core, turns, write_parts

FILTERS = "sinc", "rrc", "gaussian", "gaussian-sinc"
# ITU-R M.1225's vehicular channel A.
VEHICULAR_A = {"delays_ns": [0, 310, 710, 1090, 1730, 2510], "powers_db": [0, -1, -9, -10, -15, -20]}
VEHICULAR_A |= {"max_doppler_hz": 815, "delays": "fractional", "paths_per_tap": 1, "shift_samples": 0}
SOFT_TURBO = {"kind": "soft-turbo", "iterations": 5}


def _run(study: ol.Study, name: str, frames: int) -> ol.Results:
    stop = {"min_frames": frames, "max_frames": frames}
    return ol.run(study.vary({"stop": stop}), STORES / "pulses" / name, progress=False)


def floors() -> list[dict[str, Any]]:
    """ETU's last path lies 13 samples beyond this guard."""
    receivers = [SOFT_TURBO | {"name": each, "waveform": each} for each in ("ofdm", "otfs", "afdm")]
    study = ol.Study(
        snr_db=[30, 40], frame={"delay_bins": 256, "doppler_bins": 16, "guard": 6, "qam": 64},
        channel={"profile": "etu", "max_doppler_hz": 300, "delays": "rounded", "paths_per_tap": 1, "last_tap": 19},
        code={"layer_order": "standard"}, transport={"rate": 0.75, "interleaver": "none"},
        receiver=[*receivers, {"name": "one-pass ofdm", "kind": "ofdm"}],
    )  # fmt: skip
    return [
        {key: point[key] for key in ("receiver", "snr_db", "frames", "frame_errors")}
        for point in _run(study, "floors", 4000)
    ]


def filters() -> list[dict[str, Any]]:
    """Uncoded, so that the filters' own errors show."""
    receivers = [
        {"name": f"{name}, {csi}", "kind": "lmmse", "waveform": {"kind": "zak-otfs", "filter": name}, "csi": csi}
        for name in FILTERS
        for csi in ("perfect", "read-off", "basis-expansion")
    ]
    frame = {"delay_bins": 64, "doppler_bins": 24, "guard": 3, "qam": 4, "interpolation": "cut-sinc"}
    study = ol.Study(snr_db=[15, 25], frame=frame, channel=VEHICULAR_A, receiver=receivers)
    return [
        {key: point[key] for key in ("receiver", "snr_db")}
        | {
            "ber": float(f"{point['ber']:.2g}"),
            "nmse_db": round(point["channel_nmse_db"], 1),
            "bits_per_sample": round(point["bits_per_sample"], 2),
        }
        for point in _run(study, "filters", 1000)
    ]


def published() -> list[dict[str, Any]]:
    """Das, Jesbin and Chockalingam (2025) find the Gaussian-sinc about 4 dB ahead of both its parents, at this BER."""
    receivers = [
        {"name": f"{name}, {csi}", "kind": "lmmse", "waveform": {"kind": "zak-otfs", "filter": name}, "csi": csi}
        for name in ("sinc", "gaussian", "gaussian-sinc")
        for csi in ("perfect", "read-off")
    ]
    frame = {"delay_bins": 32, "doppler_bins": 48, "guard": 2, "qam": 8, "interpolation": "cut-sinc"}
    study = ol.Study(snr_db="14:4:38", frame=frame, channel=VEHICULAR_A, receiver=receivers)
    required = _run(study, "published", 500).compare(ber=1e-2).required
    return [{"receiver": each["receiver"], "snr_db": round(each["snr_db"], 1)} for each in required]


def speed() -> list[dict[str, Any]]:
    """The time of whole frames in the waterfall, over OTFS's in the same round."""
    pin_to_one_core()
    rows = []
    waveforms: list[Any] = ["otfs", "rcp-otfs", "oddm", *({"kind": "zak-otfs", "filter": name} for name in FILTERS)]
    for delays in "rounded", "fractional":
        study = ol.Study(
            frame={"delay_bins": 256, "doppler_bins": 16, "guard": 18, "qam": 16, "interpolation": "cut-sinc"},
            snr_db=12, code={"layer_order": "standard"}, transport={"rate": 0.5, "interleaver": "none"},
            channel={"profile": "eva", "speed_kmh": 500, "carrier_hz": 4e9, "delays": delays, "paths_per_tap": 1},
            receiver=[SOFT_TURBO | {"name": str(each), "waveform": each} for each in waveforms],
        )  # fmt: skip
        otfs, *others = turns(5, *(frames_timer(study, receiver, 12, 10, 64) for receiver in study.receiver))
        for waveform, own in zip(waveforms[1:], others, strict=True):
            ratios = np.divide(own, otfs).round(2)
            name = waveform if isinstance(waveform, str) else f"zak-otfs, {waveform['filter']}"
            rows.append(
                {
                    "delays": delays,
                    "waveform": name,
                    "times": np.median(ratios),
                    "least": min(ratios),
                    "most": max(ratios),
                }
            )
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", ol.StudyWarning)
    write_parts("pulses", floors, filters, published, speed)
