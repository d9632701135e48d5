"""How precise importance sampling is on a rich 3GPP channel, and how often its intervals hold."""

import math
import statistics
import sys
import warnings

import otfs_link as ol

SEEDS = 60
STUDY = ol.Study(
    snr_db=0,
    frame={"delay_bins": 256, "doppler_bins": 16, "guard": 18, "qam": 16, "interpolation": "cut-sinc"},
    channel={
        "profile": "tdlc300", "delays": "fractional", "last_tap": 15, "paths_per_tap": 16,
        "speed_kmh": 250, "carrier_hz": 4e9,
    },
    code={"layer_order": "standard"},
    transport={"bits_per_sample": 1.5, "interleaver": "none"},
    sampling={"method": "importance"},
    stop={"min_frames": 5000, "max_frames": 5000},
    receiver={"kind": "soft-turbo", "iterations": 5},
)  # fmt: skip
# The same delays in samples and Dopplers in bins, in a frame that is cheaper to simulate.
QUICK = {"frame.delay_bins": 64, "frame.subcarrier_spacing_hz": 60e3}
QUICK |= {"channel.carrier_hz": 16e9, "receiver": {"kind": "outage"}, "stop": {"min_frames": 500, "max_frames": 500}}
COVERED = {
    "30 km/h": {"channel.speed_kmh": 30, "snr_db": 18},
    "250 km/h": {"snr_db": 13},
    "250 km/h, 1 x 2": {"antennas.receive": 2, "snr_db": 7},
    "250 km/h, two transmissions": {"transport.transmissions": 2, "transport.round_trip_ms": math.inf, "snr_db": 4.5},
}


def precision() -> None:
    for speed_kmh, snr_db in (30, 19.9), (250, 14.8):
        study = STUDY.vary({"channel.speed_kmh": speed_kmh, "snr_db": snr_db, "sweep": {"seed": [1, 2, 3]}})
        for row in ol.run(study, progress=False):
            low, high = (row[end] / row["fer"] - 1 for end in ("fer_low", "fer_high"))
            print(f"{speed_kmh} km/h, {snr_db} dB: FER {row['fer']:.2e}, {low:+.0%} to {high:+.0%}", flush=True)


def coverage() -> None:
    """The known value is the mean of all seeds, whose own error is an eighth of one seed's."""
    for name, changes in COVERED.items():
        results = ol.run(STUDY.vary(QUICK).vary(changes | {"sweep": {"seed": range(SEEDS)}}), progress=False)
        rows = [row for row in results if not math.isnan(row["fer"])]
        known = statistics.fmean(row["fer"] for row in rows if row["effective_errors"])
        covering = sum(row["fer_low"] <= known <= row["fer_high"] for row in rows)
        tilted = sum(row["effective_errors"] != row["frame_errors"] for row in rows)
        print(f"{name}: {covering} of {len(rows)} intervals cover {known:.2e}; {tilted} are tilted", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*a few weights dominate", ol.StudyWarning)
    for part in (precision, coverage):
        if part.__name__.startswith(tuple(sys.argv[1:]) or ""):
            part()
