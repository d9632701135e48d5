"""The SNR that each receiver needs for FER 1e-2 at the paper's size. It writes experiments/receivers.csv."""

from typing import Any

import otfs_link as ol
from experiments.common import HERE, STORES, in_parallel, paper_study, required_snr
from otfs_link.report.files import write_csv

CHANNELS = {
    "uniform-positive 3.79": {"channel.max_doppler_bins": 3.79},
    "uniform-positive 16": {},
    "jakes 15.8": {"channel.max_doppler_bins": 15.8, "channel.doppler_spectrum": "jakes"},
}
# Importance sampling suits the receivers that fail in deep fades. The others also fail from interference.
TILTED = {"sampling.method": "importance", "stop": {"min_frames": 500, "max_frames": 500}}
PLAIN = {"stop": {"frame_errors": 80, "max_frames": 5000}}
PRINTED = {"kind": "turbo-rake", "relaxation": 1.25, "start": "block-start", "variance": "residual"}
SOFT_TURBO = {"kind": "soft-turbo", "iterations": 5}
RECEIVERS = {
    "outage": ({"kind": "outage"}, TILTED, (15, 15, 15)),
    "soft-turbo 5 on ofdm": (SOFT_TURBO | {"waveform": "ofdm"}, TILTED, (17, 17, 17)),
    "ofdm 3": ({"kind": "ofdm", "iterations": 3}, TILTED, (18, 18, 18)),
    "soft-turbo 5": (SOFT_TURBO, TILTED, (18, 18, 18)),
    "ofdm": ({"kind": "ofdm"}, PLAIN, (18, 20, 21)),
    "turbo-rake 3": ({"kind": "turbo-rake"}, TILTED, (20, 20, 21)),
    "turbo-rake 1": ({"kind": "turbo-rake", "iterations": 1}, PLAIN, (22, 23, 27)),
    "as printed": (PRINTED, PLAIN, (22, 24, 39)),
}
MIDDLE_ONLY = {"soft-turbo 15": {"receiver": {"kind": "soft-turbo", "iterations": 15}}}


def measure(
    name: str, channel: str, changes: dict[str, Any], guess_db: float, table: str = "receivers"
) -> dict[str, Any]:
    study = paper_study(CHANNELS[channel] | changes)
    found = required_snr(study, STORES / table / f"{name} {channel}", guess_db, 1)
    return {"receiver": name, "channel": channel} | found


if __name__ == "__main__":
    cells = [
        (name, channel, sampling | {"receiver": receiver}, guess)
        for name, (receiver, sampling, guesses) in RECEIVERS.items()
        for channel, guess in zip(CHANNELS, guesses, strict=True)
    ]
    cells += [(name, "uniform-positive 16", TILTED | changes, 18) for name, changes in MIDDLE_ONLY.items()]
    write_csv(in_parallel(measure, cells), HERE / "receivers.csv")
    floor = {"receiver": SOFT_TURBO, "snr_db": [22, 30], "stop": {"max_frames": 5000}}
    ol.run(paper_study(CHANNELS["jakes 15.8"] | floor), STORES / "soft-turbo-floor").to_csv(
        HERE / "soft-turbo-floor.csv"
    )
