"""The waveforms that are compared, each in the time and the band of OFDM's frame, and what each may choose."""

import math
import tomllib
from pathlib import Path
from typing import Any

import scipy.fft

import otfs_link as ol
from otfs_link.link.channel.checks.study import statistics_of

FOLDER = Path(__file__).parent
BASELINE, STANDARD = "OFDM", "5G's OFDM"
WAVEFORMS = {
    BASELINE: "ofdm", STANDARD: "ofdm", "OTFS": "otfs", "AFDM": "afdm", "ODDM": "oddm", "Zak-OTFS": "zak-otfs",
    "DFT-s-OFDM": "dft-s-ofdm",
}  # fmt: skip
_WITH_PREFIXES = "ofdm", "dft-s-ofdm"
HIGH_RATE = 0.8
_BANDS = {"oddm": 1.1}
_DMRS = {14: [[2], [2, 11], [2, 7, 11], [2, 5, 8, 11]], 4: [[1], [0, 3]]}  # by the frame's symbols

Changes = dict[str, Any]
Choice = tuple[list[Changes], int]
"""Settings in order, and the place of the one to start from."""


def cases() -> dict[str, Changes]:
    return tomllib.loads((FOLDER / "cases.toml").read_text("utf-8"))


def study_of(case: Changes, contender: str, receiver: str) -> ol.Study:
    """Without OFDM's prefixes a block has that many more samples, and with a roll-off fewer."""
    base = ol.Study.load(FOLDER / "base.toml")
    waveform = WAVEFORMS[contender]
    (own,) = (each for each in base.receiver if each.name == receiver)
    study = base.vary({"receiver": own.model_copy(update={"waveform": "ofdm"})}).vary(case)
    grid = study.frame.grid
    changes: Changes = {"receiver.waveform": waveform}
    if waveform not in _WITH_PREFIXES:
        band = _BANDS.get(waveform, 1)
        rows = scipy.fft.prev_fast_len(round((grid.delay_bins + grid.guard) / band))
        changes |= {"frame.delay_bins": rows, "frame.subcarrier_spacing_hz": grid.sample_rate_hz / band / rows}
    if waveform == "zak-otfs":  # its filter brings its own room for the tails
        delays = statistics_of(study.channel, grid).given_delays
        changes |= {"channel.shift_samples": 0, "channel.last_tap": math.ceil(delays.max())}
    if contender == STANDARD:
        changes |= {"transport.interleaver": "none", "receiver.pilots": "dmrs"}
        changes |= {"receiver.dmrs_symbols": _DMRS[grid.doppler_bins][-2]}
        changes |= {"receiver.kind": "ofdm"} if own.kind == "lmmse" else {}
    return study.vary(changes)


def _among(key: str, values: list[Any], start: Any) -> Choice:
    return [{key: value} for value in values], values.index(start)


def qam_orders(study: ol.Study, contender: str) -> Choice:
    return _among("frame.qam", [4, 16, 64, 256, *[1024] * (contender != STANDARD)], study.frame.qam)


def _with_dmrs(study: ol.Study, symbols: list[int]) -> Changes:
    """And with a QAM order that holds the bits in the symbols that are left."""
    frame = study.frame
    share = frame.delay_bins / (frame.delay_bins + frame.guard) * (1 - len(symbols) / frame.doppler_bins)
    bits = study.transport.bits_per_sample / share / study.antennas.transmit
    return {"receiver.dmrs_symbols": symbols, "frame.qam": min(4 ** math.ceil(bits / HIGH_RATE / 2), 256)}


def pilots(study: ol.Study, contender: str) -> list[Choice]:
    """The comb's density and the pilots' energy, each from the place that is nearest to the toolkit's default."""
    if contender == STANDARD:
        return []
    taps = study.antennas.transmit * (study.channel.spread(study.frame.grid).last_tap + 1)
    usual = max(study.frame.guard, taps)
    energies = [usual * 2.0**step for step in range(-3, 3)]
    default = max(study.frame.guard, study.channel.last_tap or 0) * (2 if contender == "Zak-OTFS" else 1)
    energy = _among("receiver.pilot_energy", energies, min(energies, key=lambda each: abs(math.log(each / default))))
    if contender != BASELINE:
        return [energy]
    combs = sorted({taps, *(round(usual * each) for each in (0.125, 0.25, 0.5, 0.75, 1, 1.5, 2))})
    comb = round(1.5 * usual) if default > study.frame.guard else usual
    return [_among("receiver.pilot_subcarriers", combs, comb), energy]


def placings(study: ol.Study, contender: str) -> Choice:
    """Where the code blocks lie. 5G fixes that, and lets its OFDM choose where the DMRS lie."""
    if contender != STANDARD:
        return _among("transport.interleaver", ["symbol", "none"], study.transport.interleaver)
    symbols = _DMRS[study.frame.doppler_bins]
    return [_with_dmrs(study, each) for each in symbols], symbols.index(list(study.receiver[0].dmrs_symbols))
