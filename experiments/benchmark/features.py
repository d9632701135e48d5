"""What waveforms, antennas and estimation cost, on one core."""

import functools
from typing import Any

from experiments.benchmark.cases import HEADLINE, MILLIMETRE, REAL_RADIO, RICH, SOFT_TURBO, WATERFALL
from experiments.benchmark.timer import frame_seconds
from experiments.common import in_turns
from otfs_link.phy.waveform.kinds import WAVEFORMS

ROUNDS = 3


def _against_first(title: str, frames: int, cases: dict[str, dict[str, Any]]) -> None:
    times = in_turns(ROUNDS, *(functools.partial(frame_seconds, keys, frames) for keys in cases.values()))
    ratios = ", ".join(f"{name} {time / times[0]:.2f}" for name, time in list(zip(cases, times, strict=True))[1:])
    print(f"  {title}: {next(iter(cases))} {times[0] * 1e3:.1f} ms; {ratios}", flush=True)


def radios() -> None:
    for snr_db in 14, 25:
        for receiver in {}, {"waveform": "ofdm"}, {"csi": "data-aided"}:
            ideal = MILLIMETRE | {"snr_db": snr_db, "receiver": SOFT_TURBO | receiver}
            cases = {"ideal": ideal, "amplifier and phase noise": ideal | REAL_RADIO}
            _against_first(f"256 x 16, soft turbo {receiver}, {snr_db} dB", 640, cases)


def main() -> None:
    print("\nTimes the first of each line")
    radios()
    for snr_db, frames in (14, 16), (22, 32):
        receivers = {name: SOFT_TURBO | {"waveform": name} for name in WAVEFORMS}
        cases = {name: WATERFALL | {"snr_db": snr_db, "receiver": keys} for name, keys in receivers.items()}
        _against_first(f"512 x 128, soft turbo, {snr_db} dB", frames, cases)
    arrays = {f"{t} x {r}": {"antennas": {"transmit": t, "receive": r}} for t, r in ((1, 1), (1, 2), (2, 2))}
    for receiver in {"kind": "turbo-rake"}, SOFT_TURBO, {"kind": "ofdm"}, {"kind": "lmmse"}:
        cases = {name: HEADLINE | {"receiver": receiver} | keys for name, keys in arrays.items()}
        _against_first(f"512 x 128, {receiver['kind']}, 22 dB", 24, cases)
    _against_first("512 x 32, 28 taps, soft turbo", 32, {name: RICH | keys for name, keys in arrays.items()})
    for receiver in SOFT_TURBO, {"kind": "ofdm", "iterations": 3}:
        cases = {csi: RICH | {"receiver": receiver | {"csi": csi}} for csi in ("perfect", "data-aided")}
        _against_first(f"512 x 32, 28 taps, {receiver['kind']}", 60, cases)
