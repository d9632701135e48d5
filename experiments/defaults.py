"""Whether the defaults are fair and true: python -m experiments.defaults [gains] [sionna] [fractions]."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import otfs_link as ol
from experiments.common import write_parts
from experiments.sionna_chain import tensorflow

FER = 0.1
SINC_WAVEFORMS = "otfs", "otsm", "cp-otfs", "rcp-otfs", "rzp-otfs", "ofdm", "dft-s-ofdm", "afdm", "ocdm"
# The Eb/N0s; M, N and the guard; the profile and the speed in km/h; and the further tables.
STUDIES = {
    "short packet": ("6:1:10", (24, 8, 3), ("tdlc300", 250), {"qam": 4, "code": {"rate": 0.5}}),
    "README": ("6:1:8", (128, 16, 9), ("eva", 500), {"qam": 16, "code": {"rate": 0.5}}),
    "MCS 20": ("9:1:13", (300, 14, 21), ("tdlc300", 500), {"transport": {"mcs": 20}}),
    "MCS 27": ("16:1:22", (128, 14, 13), ("etu", 30), {"transport": {"mcs": 27}}),
    "2 x 2": ("6:1:9", (128, 14, 9), ("tdlc300", 120), {"transport": {"mcs": 16}, "antennas": 2}),
    "20 MHz": ("10:1:14", (1272, 14, 89), ("tdlc300", 120), {"qam": 64, "transport": {"rate": 0.6}}),
}


def frame_of(sizes: tuple[int, int, int], qam: int | None) -> dict[str, Any]:
    return dict(zip(("delay_bins", "doppler_bins", "guard"), sizes, strict=True)) | ({"qam": qam} if qam else {})


def needed(study: ol.Study, frames: int, changes: dict[str, Any] | None = None) -> list[dict[str, Any]]:
    """Each curve's SNR for the FER, from the same frames."""
    stop = {"stop": {"min_frames": frames, "max_frames": frames, "skip_below_fer": FER}}
    return ol.run(study.vary(stop | (changes or {})), progress=False).compare(fer=FER).required


def gains() -> Iterator[dict[str, Any]]:
    """OTFS's gain over OFDM with the required keys alone, and with each side's best placing and 40 iterations."""
    for name, (ebn0_db, sizes, (profile, speed_kmh), tables) in STUDIES.items():
        table = "code" if "code" in tables else "transport"
        study = ol.Study(
            ebn0_db=ebn0_db,
            frame=frame_of(sizes, tables.get("qam")),
            channel={"profile": profile, "speed_kmh": speed_kmh, "carrier_hz": 4e9},
            antennas=dict.fromkeys(("transmit", "receive"), tables.get("antennas", 1)),
            receiver=[{"waveform": "otfs"}, {"waveform": "ofdm"}],
            **{table: tables[table]},
        )
        frames = 400 if sizes[0] > 1000 else 1000
        placings = {f"{table}.interleaver": ["symbol", "random" if table == "code" else "none"]}
        tuned = needed(study, frames, {"receiver.iterations": 40, "code.iterations": 40, "sweep": placings})
        otfs, ofdm = (each["snr_db"] for each in needed(study, frames))
        best = [np.nanmin([each["snr_db"] for each in tuned if each["receiver"] == side]) for side in ("otfs", "ofdm")]
        yield {"study": name, "gain_db": round(ofdm - otfs, 2), "best_gain_db": round(best[1] - best[0], 2)}


def needed_on_sionnas_tdl(study: ol.Study, model: str, spread_s: float, frames: int) -> float:
    """The study's code and mapper on plain arrays, with Sionna's channel applied to each subcarrier."""
    tensorflow()
    from sionna.phy import channel, config

    config.seed = 1
    grid = study.frame.grid
    speed = study.channel.max_doppler_hz * 299_792_458 / 4e9
    tdl = channel.tr38901.TDL(model, spread_s, 4e9, min_speed=speed, max_speed=speed)
    frequencies = channel.subcarrier_frequencies(grid.delay_bins, grid.subcarrier_spacing_hz)
    symbol_rate = grid.sample_rate_hz / (grid.delay_bins + grid.guard)
    code = ol.LdpcCode(4 * grid.samples, 0.5)
    interleaver = ol.Interleaver(code.length, "symbol", qam=16)
    rng = np.random.default_rng(0)
    errors = np.zeros(len(study.snr_db))
    for _ in range(frames // 100):
        gains = channel.cir_to_ofdm_channel(frequencies, *tdl(100, grid.doppler_bins, symbol_rate))
        gains = np.asarray(gains).reshape(100, grid.doppler_bins, -1).swapaxes(1, 2).reshape(100, -1)
        bits = rng.integers(2, size=(100, code.information_bits))
        symbols = ol.map_qam(interleaver.interleave(code.encode(bits)), 16)
        noise = rng.standard_normal((*gains.shape, 2)) @ [1, 1j] / np.sqrt(2) / gains
        for place, variance in enumerate(10 ** (-np.array(study.snr_db) / 10)):
            llrs = ol.demap_qam(symbols + variance**0.5 * noise, variance / np.abs(gains) ** 2, 16)
            errors[place] += (code.decode(interleaver.deinterleave(llrs)).bits != bits).any(axis=1).sum()
    return float(np.interp(-np.log(FER), -np.log(errors / frames), study.snr_db))


def sionna() -> Iterator[dict[str, Any]]:
    """The Es/N0 that `ofdm` needs on a profile with its defaults, and on Sionna's. The two draw their own frames."""
    profiles = ("tdlc300", "C300", 300e-9), ("tdl-a", "A", 100e-9)
    for (profile, model, spread_s), sizes in itertools.product(profiles, [(72, 4, 5), (300, 4, 21), (600, 4, 42)]):
        study = ol.Study(
            snr_db="11:1.5:17",
            frame=frame_of(sizes, 16),
            channel={"profile": profile, "max_doppler_hz": 100},
            code={"rate": 0.5},
            receiver={"kind": "ofdm"},
        )
        frames = 100_000 if sizes[0] < 100 else 20_000
        ours = needed(study, frames)[0]["snr_db"]
        theirs = needed_on_sionnas_tdl(study, model, spread_s, frames)
        yield {"profile": profile, "subcarriers": sizes[0], "ours_db": round(ours, 2), "sionnas_db": round(theirs, 2)}


def fractions() -> Iterator[dict[str, Any]]:
    """The most that one path's fractional delay costs each waveform with 64-QAM at rate 3/4, within a guard of 8."""
    delays = [0, 0.1, 0.3, 0.4, 0.5, 0.7, 1.5, 3.5, 4.25, 6.5, 7.5, 7.65]
    study = ol.Study(
        snr_db="15:0.2:17",
        frame=frame_of((64, 16, 8), 64),
        channel={"paths": [{"gain": 1}]},
        code={"rate": 0.75},
        receiver={"kind": "lmmse"},
    )
    for waveform in SINC_WAVEFORMS:
        changes = {"receiver.waveform": waveform, "sweep": {"channel.paths[0].delay_samples": delays}}
        whole, *others = (each["snr_db"] for each in needed(study, 1000, changes))
        yield {"waveform": waveform, "most_loss_db": round(np.max(others) - whole, 2)}


if __name__ == "__main__":
    write_parts("defaults", gains, sionna, fractions)
