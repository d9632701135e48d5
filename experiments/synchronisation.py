"""The figures of docs/synchronisation.md: `python -m experiments.synchronisation [floors|costs|bound|alarms|speed]`."""

import itertools
import warnings
from typing import Any

import numpy as np
import scipy.signal

import otfs_link as ol
from experiments.common import (
    STORES,
    TARGET_FER,
    in_parallel,
    pin_to_one_core,
    required_snr,
    seconds,
    times_as_fast,
    turns,
    write_parts,
)

FRAME = {"delay_bins": 256, "doppler_bins": 16, "guard": 21, "interpolation": "cut-sinc"}
OFFSETS = {"max_frequency_offset_hz": 48e3, "max_timing_offset_samples": 200}
CHANNELS = {
    "ntn-tdla100": {"profile": "ntn-tdla100", "max_doppler_hz": 200, "delays": "rounded", "paths_per_tap": 4},
    "tdlc300": {"profile": "tdlc300", "speed_kmh": 500, "carrier_hz": 4e9, "delays": "rounded", "paths_per_tap": 4},
}
USUAL_OFFSETS = {"ntn-tdla100": {"max_frequency_offset_hz": 48e3}, "tdlc300": {}}
MODULATIONS = {"QPSK 1/3": (4, 1 / 3, 8), "64-QAM 3/4": (64, 0.75, 26)}  # and a guess at the SNR
RECEIVER = {"kind": "soft-turbo", "iterations": 5, "csi": "data-aided"}
SYNC = {"sync": "preamble"}
PROFILES = "epa", "eva", "etu", "tdla30", "tdlb100", "tdlc300", "ntn-tdla100"
WAVEFORMS = "otfs", "otsm", "cp-otfs", "rcp-otfs", "rzp-otfs", "ofdm", "dft-s-ofdm", "afdm", "ocdm", "oddm"
FRAMES = 8000
_PIECE = 10_000_000


def _stop(frames: int) -> dict[str, int]:
    return {"min_frames": frames, "max_frames": frames}


def cost(channel: str, modulation: str, waveform: str) -> dict[str, Any]:
    """Both receivers meet the same fades and noise. The one that is told its timing has no offsets."""
    warnings.simplefilter("ignore", ol.StudyWarning)
    qam, rate, guess_db = MODULATIONS[modulation]
    store = STORES / "synchronisation" / f"{channel}-{qam}-{waveform}"
    told = ol.Study(
        snr_db=0, frame=FRAME | {"qam": qam}, channel=CHANNELS[channel], stop=_stop(FRAMES // 10),
        code={"layer_order": "standard"}, transport={"rate": rate, "interleaver": "symbol"},
        receiver=RECEIVER | {"waveform": waveform},
    )  # fmt: skip
    guess_db = required_snr(told, store / "told", guess_db, 2)["snr_db"]
    told = told.vary({"stop": _stop(FRAMES)})
    without = required_snr(told, store / "told", guess_db, 2)
    row = {"channel": channel, "modulation": modulation, "waveform": waveform, "snr_db": without["snr_db"]}
    for name, radio in ("plain", USUAL_OFFSETS[channel]), ("both_offsets", OFFSETS):
        found = told.vary({"receiver.sync": "preamble", "radio": radio})
        row[f"{name}_cost_db"] = round(
            required_snr(found, store / name, without["snr_db"], 2)["snr_db"] - row["snr_db"], 2
        )
    nearest = min(ol.Results.load(store / name), key=lambda point: abs(point["fer"] - TARGET_FER))
    return row | {
        key: round(nearest[key], 2) for key in ("missed_frames", "rms_timing_error_samples", "rms_frequency_error_hz")
    }


def costs() -> list[dict[str, Any]]:
    return in_parallel(cost, itertools.product(CHANNELS, MODULATIONS, ("otfs", "ofdm")))


def random_study(number: int) -> tuple[ol.Study, dict[str, float]]:
    """A study at 45 dB whose receiver is told its timing, and offsets for one that is not."""
    rng = np.random.default_rng(number)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    while True:
        delay_bins, guard = pick((32, 7), (64, 13), (64, 21), (128, 25), (256, 29))
        frame = {"delay_bins": delay_bins, "doppler_bins": pick(8, 14, 16), "guard": guard, "qam": pick(16, 64, 256)}
        channel = pick(*({"profile": name} for name in PROFILES), {"delays_ns": [0], "powers_db": [0]})
        channel |= {"max_doppler_hz": pick(30, 300, 600, 1000, 1850), "delays": pick("fractional", "rounded")}
        receiver = {"waveform": pick("otfs", "ofdm", *WAVEFORMS), "csi": pick("perfect", "estimated")}
        try:
            study = ol.Study(
                seed=number, snr_db=45, frame=frame, channel=channel | {"paths_per_tap": pick(1, 20)},
                antennas=pick({}, {}, {}, {"receive": 2}, {"transmit": 2, "receive": 2}), receiver=receiver,
                transport={"rate": pick(0.5, 0.75, 0.85)}, stop=_stop(2000),
            )  # fmt: skip
        except ol.StudyError:  # the pilots do not fit
            continue
        return study, {key: value for key, value in OFFSETS.items() if pick(True, True, False)}


def floor(number: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", ol.StudyWarning)
    study, offsets = random_study(number)
    (told,), (found,) = (
        ol.run(each, workers=1, progress=False)
        for each in (study, study.vary({"receiver.sync": "preamble", "radio": offsets}))
    )
    (receiver,) = study.receiver
    return {
        "setting": number, "waveform": receiver.name, "csi": receiver.csi, "qam": study.frame.qam,
        "profile": study.channel.profile or "flat", "max_doppler_hz": study.channel.max_doppler_hz,
        "offsets": " ".join(offsets), "frames": told["frames"], "lost_when_told": told["frame_errors"],
        "lost_with_preamble": found["frame_errors"], "missed_frames": found["missed_frames"],
    }  # fmt: skip


def floors() -> list[dict[str, Any]]:
    return in_parallel(floor, [(number,) for number in range(20)])


def bound() -> list[dict[str, Any]]:
    """The offset's error on AWGN, over the Cramer-Rao bound."""
    study = ol.Study(
        snr_db=[-6, -2, 5, 20, 40], frame=FRAME | {"qam": 4}, channel={"profile": "awgn"}, radio=OFFSETS,
        transport={"rate": 0.3, "interleaver": "none"}, stop=_stop(2000),
        receiver={"kind": "single-tap", "preamble_samples": 512} | SYNC,
    )  # fmt: skip
    least = 6 * study.frame.grid.sample_rate_hz**2 / ((2 * np.pi) ** 2 * 512 * (512**2 - 1))
    return [
        {
            "snr_db": point["snr_db"],
            "missed_frames": point["missed_frames"],
            "over_bound_db": round(10 * np.log10(point["rms_frequency_error_hz"] ** 2 / least) + point["snr_db"], 2),
        }
        for point in ol.run(study, progress=False)
    ]


def _link() -> ol.Link:
    return ol.Link(FRAME | {"qam": 4}, None, RECEIVER | SYNC, radio=OFFSETS, spread=ol.Spread(10, 2.0))


def _noise(rng: np.random.Generator) -> Any:
    return rng.standard_normal(2 * _PIECE, np.float32).view(np.complex64)


def alarms() -> list[dict[str, Any]]:
    link = _link()
    rng = np.random.default_rng(1)
    rows = []
    for signal, pieces, amplitude in ("noise", 100, 0), ("a tone 40 dB above noise", 10, 100 * 2**0.5):
        tones = (amplitude and amplitude * np.exp(1j * rng.uniform(-3, 3) * np.arange(_PIECE)) for _ in range(pieces))
        frames = sum(len(link.scan(_noise(rng) + tone)) for tone in tones)
        rows.append({"signal": signal, "samples": pieces * _PIECE, "frames": frames})
    return rows


def speed() -> list[dict[str, Any]]:
    """The whole search, beside SciPy's filter for one chirp alone."""
    pin_to_one_core()
    link = _link()
    noise = _noise(np.random.default_rng(1))
    chirp = link.transmit(np.zeros(link.information_bits))[:256].astype(np.complex64)
    ours, theirs = turns(
        5, lambda: seconds(lambda: link.scan(noise)), lambda: seconds(lambda: scipy.signal.oaconvolve(noise, chirp))
    )
    return [
        {
            "million_samples_a_second": round(_PIECE / np.median(ours) / 1e6, 1),
            "beside_scipy": times_as_fast(ours, theirs).strip(),
        }
    ]


if __name__ == "__main__":
    write_parts("synchronisation", floors, costs, bound, alarms, speed)
