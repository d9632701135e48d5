"""What a study is about to simulate, in rows of a label and a text."""

from collections import defaultdict
from typing import Any

from otfs_link.link.channel.checks.summary import describe_channel
from otfs_link.phy.modulation.points import name_of
from otfs_link.phy.radio.settings import radio_phrases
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
    rows = describe_channel(scenario.channel, scenario.checked_grid, scenario.tables.antennas)
    stages = [f"{type(stage).__name__} at the {stage.end}" for stage in scenario.tables.stages]
    if phrases := radio_phrases(scenario.tables.radio.model_dump(exclude_defaults=True)):
        rows.append(("radios", ", ".join(phrases)))
    return rows + [("stages", ", ".join(stages))] * bool(stages)


def _contents(runnable: Runnable) -> str:
    tables = runnable.scenario.tables
    chain = runnable.chain
    code = tables.code
    frame = chain.transmitter
    name = frame.coding.own.name if frame.coding.own else "LDPC"
    words = f"{frame.codewords} {name} codeword{'s' * (frame.codewords > 1)}"
    if tables.transport is not None:
        contents = f"a transport block of {frame.info_bits} bits in {frame.capacity}, as {words}"
        contents += f", sent at most {frame.transmissions} times" * (frame.transmissions > 1)
    elif length := frame.coding.length:
        left = frame.capacity - frame.codewords * length
        contents = f"{words} ({length}, {frame.info_bits // frame.codewords}) and {left} bits left over"
    else:
        contents = f"{frame.capacity} uncoded bits"
    if (table := tables.transport or code) and table.interleaver == "symbol":
        contents += "; 5G's bit interleaver, then a symbol interleaver over the frame"
    order = name_of(1 << frame.constellation.bits, tables.frame.constellation)
    csi = f"{chain.receiver.csi} CSI" + f" ({chain.estimator.name})" * (chain.estimator.name != chain.receiver.csi)
    csi += ", without the stages" * (chain.is_limit and bool(tables.stages))
    if shift := chain.estimator.shift:
        csi += f", after a common shift of up to {shift.highest * chain.layout.grid.doppler_bin_hz:.4g} Hz"
    if chain.layout.grid.rolloff:
        contents += f"; a root-raised cosine of roll-off {chain.layout.grid.rolloff:g}"
    if chain.layout.is_periodic:
        lasts = chain.layout.guard.duration / chain.layout.grid.samples
        contents += (
            f"; its filter takes {lasts:.4g} times the time and {chain.layout.grid.pulse.band:.4g} times the band"
        )
    if chain.sync:
        contents += f"; a preamble of {chain.sync.preamble.length} samples and {chain.sync.preamble.gap} zeros"
    amplifier = ""
    if point := chain.radios.amplifier.point:
        amplifier = f"; back-off {point.backoff_db:.2f} dB, ACLR {point.aclr_db:.1f} dB, EVM {point.evm_percent:.1f} %"
    return f"{runnable.curve.waveform}, {order}, {csi}; {contents}; {frame.bits_per_sample:.4g} bit/s/Hz{amplifier}"


def _stop(runnable: Runnable) -> Rows:
    stop = runnable.curve.stop
    if stop["min_frames"] == stop["max_frames"]:
        return [("stop", f"after {stop['max_frames']} frames")]
    rules = [f"{key} = {value:g}" for key, value in stop.items() if (key, value) != ("min_frames", 1)]
    return [("stop", ", ".join(rules))]


def _at(swept: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in swept.items())


def _curve_count(study: Study, runnables: list[Runnable]) -> int:
    """The number of curves, from those on a sweep's edges.

    Each stands for those that differ from it in the numbers alone.
    """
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
