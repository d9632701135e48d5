"""Whether importance sampling agrees with long plain runs, and how precise it is on a rich 3GPP channel."""

import statistics
import sys
import warnings

import otfs_link as ol

SEEDS = range(1, 21)
ETU = {"profile": "etu", "max_doppler_hz": 300, "paths_per_tap": 1, "delays": "rounded"}
SMALL = ol.Study(
    snr_db=0, frame={"delay_bins": 32, "doppler_bins": 16, "guard": 4, "qam": 4}, channel=ETU, receiver={"kind": "rake"}
)
CODED = {"code": {"rate": 0.5}}
TWO_LAYERS = {"antennas": {"transmit": 2, "receive": 2}, "receiver": {"kind": "lmmse"}}
DMRS = CODED | {"frame.delay_bins": 24, "frame.doppler_bins": 14}
DMRS |= {"receiver": {"kind": "ofdm", "csi": "estimated", "pilots": "dmrs"}}
SETTINGS = {
    "Rake": {"snr_db": 29},
    "Rake, eva-9tap": {
        "snr_db": 20.5, "frame.delay_bins": 64, "frame.guard": 19,
        "channel": {"profile": "eva-9tap", "max_doppler_bins": 1},
    },
    "Rake, 1 x 2": {"snr_db": 17.3, "antennas.receive": 2},
    "Rake, tdl-d": {"snr_db": 22.5, "channel.profile": "tdl-d"},
    "single tap": {"snr_db": 33, "channel.max_doppler_hz": 30, "receiver": {"kind": "single-tap"}},
    "turbo Rake": CODED | {"snr_db": 16.5, "receiver": {"kind": "turbo-rake"}},
    "2 x 2": TWO_LAYERS | {"snr_db": 30},
    "2 x 2, coded": TWO_LAYERS | CODED | {"snr_db": 10.7},
    "DMRS": DMRS | {"snr_db": 16.5},
    "DMRS, at its floor": DMRS | {"snr_db": 35, "channel.max_doppler_hz": 380},
    "HARQ": {
        "snr_db": 10, "channel.max_doppler_hz": 100, "channel.paths_per_tap": 4, "receiver": {"kind": "ofdm"},
        "transport": {"rate": 0.5, "transmissions": 2},
    },
    "soft turbo, tdlc300": CODED | {
        "snr_db": 16, "frame.subcarrier_spacing_hz": 60e3, "frame.guard": 8,
        "channel": {"profile": "tdlc300", "max_doppler_hz": 300, "paths_per_tap": 2},
        "receiver": {"kind": "soft-turbo", "iterations": 3},
    },
}  # fmt: skip
PLAIN = {"seed": 1001, "stop": {"frame_errors": 1000, "max_frames": 10_000_000}}
RICH = ol.Study(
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


def agreement() -> None:
    """With the default stop. The plain rate has a standard error of 3 %, so its own interval is compared too."""
    for name, changes in SETTINGS.items():
        study = SMALL.vary(changes)
        (plain,) = ol.run(study.vary(PLAIN), progress=False)
        rows = list(ol.run(study.vary({"sampling.method": "importance", "sweep": {"seed": SEEDS}}), progress=False))
        ratio = statistics.fmean(row["fer"] for row in rows) / plain["fer"]
        covering = sum(row["fer_low"] <= plain["fer"] <= row["fer_high"] for row in rows)
        meeting = sum(row["fer_low"] <= plain["fer_high"] and plain["fer_low"] <= row["fer_high"] for row in rows)
        print(
            f"{name}: plain {plain['fer']:.2e}, mean {ratio - 1:+.1%}; of {len(rows)} intervals {covering} cover it, "
            f"and {meeting} meet its interval; {statistics.median(row['frames'] for row in rows):.0f} frames",
            flush=True,
        )


def precision() -> None:
    for speed_kmh, snr_db in (30, 19.9), (250, 14.8):
        study = RICH.vary({"channel.speed_kmh": speed_kmh, "snr_db": snr_db, "sweep": {"seed": range(1, 11)}})
        for row in ol.run(study, progress=False):
            low, high = (row[end] / row["fer"] - 1 for end in ("fer_low", "fer_high"))
            print(f"{speed_kmh} km/h, {snr_db} dB: FER {row['fer']:.2e}, {low:+.0%} to {high:+.0%}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ol.StudyWarning)
    for part in (agreement, precision):
        if part.__name__.startswith(tuple(sys.argv[1:]) or ""):
            part()
