"""What a study is about to simulate, in rows of a label and a text."""

from collections import defaultdict
from typing import Any

from otfs_link.channel.checks.summary import describe_channel
from otfs_link.study.keys.study import Study
from otfs_link.study.keys.sweep import are_numbers, count, quick_combinations
from otfs_link.study.storage.curves import Runnable

Rows = list[tuple[str, str]]

_MOST_VARIANTS = 12


def _frame(runnable: Runnable) -> Rows:
    grid = runnable.scenario.grid
    rate = f"sample rate {grid.sample_rate_hz / 1e6:.4g} MHz"
    duration = f"duration {grid.samples / grid.sample_rate_hz * 1e3:.4g} ms without prefixes"
    return [("frame", f"{grid.delay_bins} x {grid.doppler_bins}, guard {grid.guard}; {rate}, {duration}")]


def _channel(runnable: Runnable) -> Rows:
    scenario = runnable.scenario
    return describe_channel(scenario.channel, scenario.grid, scenario.antennas)


def _contents(runnable: Runnable) -> str:
    curve, scenario, receiver, _ = runnable
    link, code, qam = scenario.link(receiver), scenario.code, scenario._tables.frame.qam
    words = f"{link.codewords} LDPC codeword{'s' * (link.codewords > 1)}"
    if scenario.transport is not None:
        contents = f"a transport block of {link.information_bits} bits in {link.capacity}, as {words}"
        contents += f", sent at most {link.transmissions} times" * (link.transmissions > 1)
    elif code is not None and code.length is not None:
        left = link.capacity - link.codewords * code.length
        contents = f"{words} ({code.length}, {code.info_bits}) and {left} bits left over"
    else:
        contents = f"{link.capacity} uncoded bits"
    if any(table and table.interleaver == "symbol" for table in (code, scenario.transport)):
        contents += "; 5G's bit interleaver, then a symbol interleaver over the frame"
    order = "BPSK" if qam == 2 else f"{qam}-QAM"
    return f"{curve.waveform}, {order}, {receiver.csi} CSI; {contents}; {link.bits_per_sample:.4g} bit/s/Hz"


def _stop(runnable: Runnable) -> Rows:
    stop = runnable.curve.stop
    if "min_frames" in stop and stop["min_frames"] == stop.get("max_frames"):
        return [("stop", f"after {stop['max_frames']} frames")]
    return [("stop", ", ".join(f"{key} = {value:g}" for key, value in stop.items()))]


def _at(swept: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in swept.items())


def _curve_count(study: Study, runnables: list[Runnable]) -> int:
    """From the curves on a sweep's edges. Each stands for those that differ from it in the numbers alone."""
    if len(list(quick_combinations(study.sweep))) == count(study.sweep):
        return len(runnables)
    numeric = {key for key, values in study.sweep.items() if are_numbers(values)}
    families = {
        (curve.name, *((key, None if key in numeric else value) for key, value in curve.swept.items())): curve.swept
        for curve, *_ in runnables
    }
    return sum(count({key: study.sweep[key] for key in numeric & swept.keys()}) for swept in families.values())


def summary(study: Study, runnables: list[Runnable], *, quick: bool = False) -> Rows:
    """A row stands once if it is the same over a sweep, and else once for each text, with the values that give it.

    `quick` is as `curves_of` had it.
    """
    texts: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
    links = list({id(runnable.scenario): runnable for runnable in runnables}.values())
    for runnable in links if len(links) <= _MOST_VARIANTS else [*links[: _MOST_VARIANTS - 1], links[-1]]:
        shared = {key: value for key, value in runnable.curve.swept.items() if not key.startswith("receiver")}
        for label, text in [*_frame(runnable), *_channel(runnable), *_stop(runnable)]:
            texts[label].setdefault(text, shared)
    for runnable in runnables:
        texts[f"receiver {runnable.curve.name}"].setdefault(_contents(runnable), runnable.curve.swept)
    rows = []
    for label, own in texts.items():
        varying = {key for key in study.sweep if len({swept.get(key) for swept in own.values()}) > 1}
        for text, swept in list(own.items())[:_MOST_VARIANTS]:
            at = _at({key: value for key, value in swept.items() if key in varying})
            rows.append((label, f"{text} (at {at})" if at else text))
    snrs = study.snr_db or study.ebn0_db or ()
    axis = f"{'Es' if study.snr_db else 'Eb'}/N0 {snrs[0]:g}" + f" to {snrs[-1]:g}" * (len(snrs) > 1)
    rows.append(("points", f"{(_curve_count(study, runnables) if quick else len(runnables)) * len(snrs)}; {axis} dB"))
    if quick and (checked := len(list(quick_combinations(study.sweep)))) < count(study.sweep):
        edges = f"{checked} of {count(study.sweep)} combinations, on the sweep's edges"
        rows.append(("checked", f"{edges}; `run` checks all before it starts"))
    return rows
