"""PUSCH cases of TS 38.104 8.2.1, and of 8.2.4 for trains: `python -m experiments.conformance [STUDY.toml]`.

It prints the table of docs/conformance.md, and writes a CSV file beside the study file.
"""

import itertools
import math
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import otfs_link as ol
from experiments.common import HERE, in_parallel
from otfs_link.report.files import write_csv

STUDY_FILE = HERE / "conformance.toml"
THROUGHPUT = 0.7
SPARE_DB = 1.5, 6.0  # less leaves no room for hardware; more means a fault in the SNR or the channel
TRAIN_SPARE_DB = 0.5, 6.0
TRAIN_DMRS = 2, 7, 11
ROUND_TRIP_SLOTS = 8
_NARROW_BLOCKS, _SCOUTING_SHARE, _FARTHEST_DB = 25, 8, 15


class Case(NamedTuple):
    blocks: int
    spacing_khz: int
    guard: int
    mcs: int
    profile: str
    doppler_hz: int
    limit_db: float
    receive: int = 2
    is_train: bool = False
    last_tap: int | None = None

    @property
    def spare_db(self) -> tuple[float, float]:
        return TRAIN_SPARE_DB if self.is_train else SPARE_DB


CASES = (
    Case(25, 15, 21, 2, "tdlb100", 400, -2.3),
    Case(25, 15, 21, 16, "tdlc300", 100, 10.1),
    Case(25, 15, 21, 20, "tdla30", 10, 12.3),
    Case(106, 15, 89, 2, "tdlb100", 400, -2.1),
    Case(106, 15, 89, 16, "tdlc300", 100, 10.0),
    Case(106, 15, 89, 20, "tdla30", 10, 12.4),
    Case(24, 30, 20, 2, "tdlb100", 400, -2.3),
    Case(24, 30, 20, 16, "tdlc300", 100, 10.2, last_tap=26),  # its last path, at 22.4 samples, is beyond the prefix
    Case(24, 30, 20, 20, "tdla30", 10, 12.8),
    Case(25, 15, 21, 2, "hst-tunnel", 1740, -0.6, 1, True),
    Case(25, 15, 21, 2, "hst-tunnel", 1740, -3.5, 2, True),
    Case(25, 15, 21, 16, "hst-tunnel", 1740, 8.8, 2, True),
    Case(25, 15, 21, 2, "hst-open", 1740, -3.6, 2, True),
    Case(25, 15, 21, 16, "hst-open", 1740, 8.7, 2, True),
    Case(25, 15, 21, 2, "hst-open", 1740, -9.1, 8, True),
    Case(25, 15, 21, 16, "hst-open", 1740, 3.0, 8, True),
    Case(25, 15, 21, 2, "tdlc300", 600, -1.9, 2, True),
)


def case_study(base: ol.Study, case: Case, receiver: ol.Receiver) -> ol.Study:
    """Every waveform gets the slot's sample rate. Zero rows lie within a block, so it grows by OFDM's prefix."""
    subcarriers = 12 * case.blocks
    rows = subcarriers + case.guard * (receiver.waveform in ("otfs", "otsm"))
    train = {"profile": case.profile, "speed_kmh": 500, "delays": "rounded"}
    has_dmrs = case.is_train and receiver.pilots == "dmrs"
    return base.vary(({"channel": train} if case.profile.startswith("hst") else {}) | {
        "frame.delay_bins": rows,
        "frame.guard": case.guard,
        "frame.subcarrier_spacing_hz": 1e3 * case.spacing_khz * subcarriers / rows,
        "transport.mcs": case.mcs,
        "channel.profile": case.profile,
        "channel.max_doppler_hz": case.doppler_hz,
        "channel.last_tap": case.last_tap,
        "transport.round_trip_ms": ROUND_TRIP_SLOTS * 15 / case.spacing_khz,
        "antennas.receive": case.receive,
        "receiver": receiver.model_copy(update={"dmrs_symbols": TRAIN_DMRS}) if has_dmrs else receiver,
    })  # fmt: skip


def _walk(study: ol.Study, snrs: list[int], frames: int, limit_db: float, store: str) -> ol.Results:
    """Adds whole dB to `snrs` until they enclose the throughput, or lie far from the limit."""
    stop = {"min_frames": frames, "max_frames": frames}
    while True:
        results = ol.run(study.vary({"snr_db": snrs, "stop": stop}), store, workers=1, progress=False)
        if results[0]["throughput"] >= THROUGHPUT and snrs[0] > limit_db - _FARTHEST_DB:
            snrs = [snrs[0] - 1, *snrs]
        elif results[-1]["throughput"] < THROUGHPUT and snrs[-1] < limit_db + _FARTHEST_DB:
            snrs = [*snrs, snrs[-1] + 1]
        else:
            return results


def measure(base: ol.Study, case: Case, receiver: ol.Receiver) -> dict[str, Any]:
    study = case_study(base, case, receiver)
    frames = base.stop.max_frames
    if case.blocks > _NARROW_BLOCKS:  # these take most of the time, above all with a banded filter
        frames = math.ceil(frames / (2 if receiver.kind == "ofdm" else 8))
    with tempfile.TemporaryDirectory() as store:  # a stored result would say nothing of today's code
        scouted = _walk(study, [round(case.limit_db - 3)], math.ceil(frames / _SCOUTING_SHARE), case.limit_db, store)
        nearest = min(scouted, key=lambda point: abs(point["throughput"] - THROUGHPUT))
        results = _walk(study, [round(nearest["snr_db"])], frames, case.limit_db, store)
    found, point = results.compare(throughput=THROUGHPUT).required[0], results[0]
    return case._asdict() | {
        "receiver": receiver.name,
        "waveform": point["waveform"],
        **{key: round(found[key], 2) for key in ("snr_db", "snr_low_db", "snr_high_db")},
        "spare_db": round(case.limit_db - found["snr_db"], 2),
        "block_bits": point["block_bits"],
        "throughput_bps_hz": round(THROUGHPUT * point["bits_per_sample"], 3),
        "frames": frames,
    }


def table(rows: list[dict[str, Any]]) -> str:
    """Markdown, with one line for each case."""
    names = dict.fromkeys(row["receiver"] for row in rows)
    heads = ["blocks, kHz", "MCS", "channel", "antennas", "limit"]
    heads += [head for name in names for head in (f"{name}: SNR", "spare", "bits", "bit/s/Hz")]
    lines = [heads, ["---"] * len(heads)]
    for case, own in itertools.groupby(rows, lambda row: Case(*(row[key] for key in Case._fields))):
        channel = f"{case.profile.upper()}-{case.doppler_hz}"
        lines.append(
            [f"{case.blocks}, {case.spacing_khz}", str(case.mcs), channel, str(case.receive), f"{case.limit_db:.1f}"]
        )
        for row in own:
            snr = "{snr_db:.1f} ({snr_low_db:.1f} to {snr_high_db:.1f})".format(**row)
            lines[-1] += [snr, f"{row['spare_db']:.1f}", str(row["block_bits"]), f"{row['throughput_bps_hz']:.2f}"]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main(file: Path) -> str | None:
    """Says so if OFDM misses a limit's margin."""
    base = ol.Study.load(file)
    if base.transport is None or base.sweep:
        return f"{file}: the cases need a [transport] table, and no [sweep]"
    jobs = list(itertools.product(CASES, base.receiver))
    widest_first = sorted(range(len(jobs)), key=lambda job: -jobs[job][0].blocks)
    found = dict(zip(widest_first, in_parallel(measure, [(base, *jobs[job]) for job in widest_first]), strict=True))
    rows = [found[job] for job in range(len(jobs))]
    write_csv(rows, file.with_suffix(".csv"))
    print(table(rows))
    missed = sum(
        row["waveform"] == "ofdm" and not case.spare_db[0] <= row["spare_db"] < case.spare_db[1]
        for (case, _), row in zip(jobs, rows, strict=True)
    )
    return f"OFDM has too little or too much to spare in {missed} of its results" if missed else None


if __name__ == "__main__":
    try:
        sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else STUDY_FILE))
    except ol.StudyError as error:
        sys.exit(str(error))
