"""The studies that the benchmark times, as plain keys that every release takes."""

from typing import Any

PAPER = {
    "frame": {"delay_bins": 512, "doppler_bins": 128, "guard": 31, "qam": 64},
    "channel": {"profile": "eva-9tap", "max_doppler_bins": 16, "doppler_spectrum": "uniform-positive"},
    "code": {"length": 3840, "rate": 0.5},
}
SMALL = {
    "frame": {"delay_bins": 64, "doppler_bins": 16, "guard": 8, "qam": 4},
    "channel": {"profile": "etu", "max_doppler_bins": 2},
    "code": {"length": 672, "rate": 0.5},
    "snr_db": 10,
    "receiver": {"kind": "turbo-rake"},
}
RICH = {
    "frame": {"delay_bins": 512, "doppler_bins": 32, "guard": 55, "qam": 16},
    "channel": {
        "profile": "eva", "delays": "fractional", "last_tap": 27, "paths_per_tap": 16,
        "speed_kmh": 500, "carrier_hz": 4e9,
    },
    "code": {"length": 3840, "rate": 0.5},
    "snr_db": 12,
    "receiver": {"kind": "soft-turbo"},
}  # fmt: skip
HEADLINE = PAPER | {"snr_db": 22, "receiver": {"kind": "turbo-rake"}}
WATERFALL = PAPER | {"snr_db": 14, "receiver": {"kind": "soft-turbo"}}

# Each with the frames of one timing.
CASES: dict[str, tuple[dict[str, Any], int]] = {
    "512 x 128, turbo Rake, 22 dB": (HEADLINE, 500),
    "64 x 16, turbo Rake": (SMALL, 2000),
    "64 x 16, uncoded lmmse": (SMALL | {"code": None, "receiver": {"kind": "lmmse"}}, 2000),
    "512 x 128, soft turbo, 14 dB": (WATERFALL, 40),
    "rich channel, soft turbo": (RICH, 120),
    "rich channel, OFDM 3": (RICH | {"receiver": {"kind": "ofdm", "iterations": 3}}, 160),
}
# Length, codewords in a call, and Eb/N0 in dB.
DECODER_CASES: dict[str, tuple[int, int, float]] = {
    "decoder, 96 x 3840, 2 dB": (3840, 96, 2.0),
    "decoder, 96 x 3840, 1.1 dB": (3840, 96, 1.1),
    "decoder, 548 x 672, 2 dB": (672, 548, 2.0),
    "decoder, 1 x 3840, 2 dB": (3840, 1, 2.0),
    "decoder, 1 x 672, 2 dB": (672, 1, 2.0),
}
