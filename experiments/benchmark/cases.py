"""The studies that the benchmark times, as plain keys."""

from typing import Any

CODE = {"length": 3840, "rate": 0.5, "interleaver": "random", "layer_order": "standard"}
SOFT_TURBO = {"kind": "soft-turbo", "iterations": 5}
CUT_SINC = {"interpolation": "cut-sinc"}
ONE_PATH_A_TAP = {"delays": "rounded", "paths_per_tap": 1}
PAPER = {
    "frame": {"delay_bins": 512, "doppler_bins": 128, "guard": 31, "qam": 64},
    "channel": {"profile": "eva-9tap", "max_doppler_bins": 16, "doppler_spectrum": "uniform-positive"},
    "code": CODE,
}
SMALL = {
    "frame": {"delay_bins": 64, "doppler_bins": 16, "guard": 8, "qam": 4},
    "channel": {"profile": "etu", "max_doppler_bins": 2} | ONE_PATH_A_TAP,
    "code": CODE | {"length": 672},
    "snr_db": 10,
    "receiver": {"kind": "turbo-rake"},
}
HEADLINE = PAPER | {"snr_db": 22, "receiver": {"kind": "turbo-rake"}}
WATERFALL = PAPER | {"snr_db": 14, "receiver": SOFT_TURBO}
PUSCH = {
    "snr_db": 10.1,
    "frame": {"delay_bins": 300, "doppler_bins": 14, "guard": 21} | CUT_SINC,
    "channel": {"profile": "tdlc300", "max_doppler_hz": 100, "delays": "fractional", "paths_per_tap": 20},
    "antennas": {"receive": 2},
    "code": {"layer_order": "standard"},
    "transport": {"mcs": 16, "interleaver": "none"},
    "receiver": {"kind": "ofdm", "pilots": "dmrs", "csi": "basis-expansion"},
}
MILLIMETRE = {
    "frame": {"delay_bins": 256, "doppler_bins": 16, "guard": 23, "qam": 16, "subcarrier_spacing_hz": 120e3},
    "channel": {"profile": "tdla30", "delays": "rounded", "paths_per_tap": 4, "speed_kmh": 30, "carrier_hz": 60e9},
    "code": {"layer_order": "standard"},
    "transport": {"rate": 0.5, "interleaver": "none"},
}
FIRST_RUN = {
    "snr_db": "8:2:16",
    "frame": {"delay_bins": 128, "doppler_bins": 32, "guard": 11, "qam": 16},
    "channel": {"profile": "eva", "speed_kmh": 300, "carrier_hz": 4e9} | ONE_PATH_A_TAP,
    "code": CODE | {"length": 1920},
    "stop": {"frame_errors": 50, "max_frames": 500},
    "receiver": [{"kind": "turbo-rake"}, {"kind": "ofdm"}],
}
REAL_RADIO = {"radio": {"amplifier": "rapp", "phase_noise": "set-b"}}


def eva(delay_bins: int, doppler_bins: int, guard: int, last_tap: int, **receiver: Any) -> dict[str, Any]:
    """EVA with fractional delays and 144 paths at 500 km/h; 16-QAM at 11 dB; by default the soft turbo receiver."""
    return {
        "frame": {"delay_bins": delay_bins, "doppler_bins": doppler_bins, "guard": guard, "qam": 16} | CUT_SINC,
        "channel": {
            "profile": "eva", "delays": "fractional", "last_tap": last_tap, "paths_per_tap": 16,
            "speed_kmh": 500, "carrier_hz": 4e9,
        },
        "code": CODE,
        "snr_db": 11,
        "receiver": receiver if "kind" in receiver else SOFT_TURBO | receiver,
    }  # fmt: skip


RICH = eva(512, 32, 55, 27)
TWO_LAYERS = {"antennas": {"transmit": 2, "receive": 2}, "snr_db": 13}

# Each with the frames of one timing.
CASES: dict[str, tuple[dict[str, Any], int]] = {
    "512 x 128, turbo Rake, 22 dB": (HEADLINE, 500),
    "64 x 16, turbo Rake": (SMALL, 10_000),
    "64 x 16, uncoded lmmse": (SMALL | {"code": None, "receiver": {"kind": "lmmse"}}, 10_000),
    "512 x 128, soft turbo, 14 dB": (WATERFALL, 40),
    "512 x 32, 28 taps": (RICH, 200),
    "512 x 32, 28 taps, 2 x 2": (RICH | TWO_LAYERS, 64),
    "2048 x 16, 91 taps": (eva(2048, 16, 144, 90), 48),
    "4096 x 16, 171 taps": (eva(4096, 16, 288, 170), 16),
    "2048 x 16, AFDM": (eva(2048, 16, 144, 90, waveform="afdm"), 32),
    "2048 x 16, data-aided": (eva(2048, 16, 181, 90, csi="data-aided"), 32),  # embedded pilots need this guard
    "2048 x 16, outage": (eva(2048, 16, 144, 90, kind="outage"), 32),
    "2048 x 16, OFDM 3": (eva(2048, 16, 144, 90, kind="ofdm", iterations=3), 64),
    "PUSCH slot": (PUSCH, 1000),
}
# Length, codewords in a call, and Eb/N0 in dB.
DECODER_CASES: dict[str, tuple[int, int, float]] = {
    "decoder, 96 x 3840, 2 dB": (3840, 96, 2.0),
    "decoder, 96 x 3840, 1.1 dB": (3840, 96, 1.1),
    "decoder, 548 x 672, 2 dB": (672, 548, 2.0),
    "decoder, 1 x 3840, 2 dB": (3840, 1, 2.0),
    "decoder, 1 x 672, 2 dB": (672, 1, 2.0),
}
