"""What estimating the channel costs beside knowing it, on the same channels and noise. It makes estimation.csv.

With the argument `floor`, it follows the main case down to a FER of 1e-3 instead. With `superimposed`, it makes
superimposed.csv for the comparison's base case.
"""

import sys
import warnings
from typing import Any, NamedTuple

import otfs_link as ol
from experiments.common import HERE, STORES
from experiments.comparison.contenders import study_of
from otfs_link.report.files import write_csv

TARGET_FER, STEP_DB, FRAMES = 0.1, 0.8, 500
MAIN = {
    "frame": {"delay_bins": 512, "doppler_bins": 32, "guard": 55, "qam": 16, "interpolation": "cut-sinc"},
    "code": {"length": 3840, "rate": 0.5, "interleaver": "random", "layer_order": "standard"},
    "channel": {
        "profile": "eva", "delays": "fractional", "last_tap": 27, "paths_per_tap": 16,
        "speed_kmh": 500, "carrier_hz": 4e9,
    },
}  # fmt: skip
SLOT = {
    "frame": {"delay_bins": 300, "doppler_bins": 14, "guard": 21, "interpolation": "cut-sinc"},
    "antennas": {"receive": 2},
    "code": {"layer_order": "standard"},
    "transport": {"mcs": 16, "interleaver": "none"},
    "channel": {"profile": "tdlc300", "delays": "fractional", "paths_per_tap": 16, "max_doppler_hz": 100},
}
RECEIVERS = {
    "otfs": {"kind": "soft-turbo", "iterations": 5},
    "ofdm": {"kind": "ofdm", "iterations": 3},
    "afdm": {"kind": "soft-turbo", "iterations": 5, "waveform": "afdm"},
    "dmrs": {"kind": "ofdm", "pilots": "dmrs"},
}


class Case(NamedTuple):
    name: str
    changes: dict[str, Any]
    first_snrs_db: dict[str, float]
    csi: str = "data-aided"
    tables: dict[str, Any] = MAIN


CASES = [
    Case("main", {}, {"otfs": 9.4, "ofdm": 9.3, "afdm": 9.4}),
    Case("64-QAM", {"frame.qam": 64}, {"otfs": 14.3, "ofdm": 13.8}),
    Case("120 km/h", {"channel.speed_kmh": 120}, {"otfs": 10.0, "ofdm": 9.6}),
    Case("tdlc300", {"channel.profile": "tdlc300"}, {"otfs": 9.7, "ofdm": 9.5}),
    Case("sparse", {"channel.paths_per_tap": 1, "channel.delays": "rounded"}, {"otfs": 11.0, "ofdm": 10.8}),
    Case("slot", {}, {"dmrs": 9.5}, "basis-expansion", SLOT),
]


def run(case: Case, waveform: str, snrs_db: list[float], frames: int) -> ol.Results:
    receivers = [RECEIVERS[waveform] | {"csi": csi, "name": csi} for csi in ("perfect", case.csi)]
    stop = {"frame_errors": frames, "max_frames": frames}
    study = ol.Study(snr_db=snrs_db, receiver=receivers, stop=stop, **case.tables).vary(case.changes)
    store = STORES / "estimation" / f"{case.name.replace('/', '')} {waveform} {frames}"
    return ol.run(study, store, workers=1, progress=False)


def bracket(case: Case, waveform: str) -> ol.Results:
    """Add SNRs until every receiver's FER crosses the target."""
    snrs = [case.first_snrs_db[waveform]]
    while True:
        results = run(case, waveform, snrs, FRAMES)
        if any(record["fer"] > TARGET_FER for record in results if record["snr_db"] == snrs[-1]):
            snrs.append(round(snrs[-1] + STEP_DB, 2))
        elif any(record["fer"] <= TARGET_FER for record in results if record["snr_db"] == snrs[0]):
            snrs.insert(0, round(snrs[0] - STEP_DB, 2))
        else:
            return results


def cost(case: Case, waveform: str) -> dict[str, Any]:
    compared = bracket(case, waveform).compare(fer=TARGET_FER)
    (gain,) = compared.gains
    sign = 1 if gain["over"] == case.csi else -1
    low, high = sorted(sign * gain[key] for key in ("gain_low_db", "gain_high_db"))
    figures = {
        "perfect_snr_db": compared.required[0]["snr_db"],
        "cost_db": sign * gain["gain_db"], "cost_low_db": low, "cost_high_db": high,
    }  # fmt: skip
    row = {"case": case.name, "waveform": waveform, "csi": case.csi} | {k: round(v, 2) for k, v in figures.items()}
    print(*row.values(), flush=True)
    return row


def floor() -> None:
    for waveform in "otfs", "ofdm":
        for record in run(Case("main", {}, {}), waveform, [11.9], 8000):
            print(waveform, *(record[key] for key in ("receiver", "snr_db", "frames", "frame_errors")))


def superimposed() -> None:
    """The control has the true channel beside superimposed pilots, and so pays only for their energy."""
    ways = {
        "true": {"csi": "perfect"}, "usual_pilots": {}, "superimposed": {"pilots": "superimposed"},
        "control": {"csi": "perfect", "pilots": "superimposed"},
    }  # fmt: skip
    rows = []
    for waveform, qam in ("OTFS", 16), ("ODDM", 16), ("DFT-s-OFDM", 64), ("OFDM", 64):
        base = study_of({"frame.qam": qam}, waveform, "turbo")
        receivers = [base.receiver[0].model_copy(update=keys | {"name": name}) for name, keys in ways.items()]
        stop = {"frame_errors": 200, "max_frames": 1000}
        results = ol.run(
            base.vary({"receiver": receivers, "ebn0_db": "10:1:14", "stop": stop}), workers=1, progress=False
        )
        needed = {each["receiver"]: round(each["snr_db"], 2) for each in results.compare(fer=TARGET_FER).required}
        rows.append({"waveform": waveform, "qam": qam} | needed)
    write_csv(rows, HERE / "superimposed.csv")


def main() -> None:
    warnings.simplefilter("ignore", ol.StudyWarning)  # of the sinc tails beyond last_tap
    if sys.argv[1:] == ["floor"]:
        return floor()
    if sys.argv[1:] == ["superimposed"]:
        return superimposed()
    rows = [cost(case, waveform) for case in CASES for waveform in case.first_snrs_db]
    write_csv(rows, HERE / "estimation.csv")


if __name__ == "__main__":
    main()
