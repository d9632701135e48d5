"""What a study is about to simulate, in rows of a label and a text."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from otfs_link.link.channel.checks.summary import describe_channel
from otfs_link.link.radio import radio_phrases
from otfs_link.link.settings import Tables
from otfs_link.phy.chain import Chain
from otfs_link.phy.modulation.points import name_of
from otfs_link.phy.transmitter import Transmitter
from otfs_link.study.keys.study import Study
from otfs_link.study.keys.sweep import Sweep, are_numbers, combinations, count
from otfs_link.study.storage.curves import Runnable

_MOST_VARIANTS = 12


def _shared_rows(runnable: Runnable) -> Iterator[tuple[str, str]]:
    """Describe what all receivers share: the frame, the channel, the radios, the stages and the stopping rule."""
    curve, scenario, _ = runnable
    grid, tables = scenario.grid, scenario.tables
    rate = f"sample rate {grid.sample_rate_hz / 1e6:.4g} MHz"
    duration = f"duration {grid.samples / grid.sample_rate_hz * 1e3:.4g} ms without prefixes"
    yield "frame", f"{grid.delay_bins} x {grid.doppler_bins}, guard {grid.guard}; {rate}, {duration}"
    yield from describe_channel(scenario.channel, scenario.checked_grid, tables.antennas)
    if phrases := radio_phrases(tables.radio.model_dump(exclude_defaults=True)):
        yield "radios", ", ".join(phrases)
    if tables.stages:
        yield "stages", ", ".join(f"{type(stage).__name__} at the {stage.end}" for stage in tables.stages)
    rules = ", ".join(f"{key} = {value:g}" for key, value in curve.stop.items() if (key, value) != ("min_frames", 1))
    is_fixed = curve.stop["min_frames"] == curve.stop["max_frames"]
    yield "stop", f"after {curve.stop['max_frames']} frames" if is_fixed else rules


def _payload(frame: Transmitter, tables: Tables) -> str:
    """Describe the bits that a frame carries."""
    name = frame.coding.own.name if frame.coding.own else "LDPC"
    words = f"{frame.codewords} {name} {'codewords' if frame.codewords > 1 else 'codeword'}"
    if tables.transport is not None:
        repeats = f", sent at most {frame.transmissions} times" if frame.transmissions > 1 else ""
        return f"a transport block of {frame.info_bits} bits in {frame.capacity}, as {words}{repeats}"
    if length := frame.coding.length:
        left = frame.capacity - frame.codewords * length
        return f"{words} ({length}, {frame.info_bits // frame.codewords}) and {left} bits left over"
    return f"{frame.capacity} uncoded bits"


def _receiver_phrases(chain: Chain, tables: Tables) -> Iterator[str]:
    """Describe one receiver and the frames that are sent to it."""
    frame, layout, grid = chain.transmitter, chain.layout, chain.layout.grid
    csi = f"{chain.receiver.csi} CSI"
    if chain.estimator.name != chain.receiver.csi:
        csi += f" ({chain.estimator.name})"
    if chain.is_limit and tables.stages:
        csi += ", without the stages"
    if shift := chain.estimator.shift:
        csi += f", after a common shift of up to {shift.highest * grid.doppler_bin_hz:.4g} Hz"
    yield f"{layout.waveform.label}, {name_of(1 << frame.constellation.bits, tables.frame.constellation)}, {csi}"
    if chain.receiver.csi_error_db is not None:
        yield f"errors of {chain.receiver.csi_error_db:g} dB on the paths' gains"
    if chain.receiver.guard is not None:
        yield f"a guard of {grid.guard}"
    if layout.pilots and layout.pilots.pattern == "superimposed":
        yield f"superimposed pilots with {1 - layout.data_gain**2:.3g} of the energy"
    yield _payload(frame, tables)
    if (table := tables.transport or tables.code) and table.interleaver == "symbol":
        yield "5G's bit interleaver, then a symbol interleaver over the frame"
    if grid.rolloff:
        yield f"a root-raised cosine of roll-off {grid.rolloff:g}"
    if layout.is_periodic:
        stretch = layout.guard.duration / grid.samples
        yield f"its filter takes {stretch:.4g} times the time and {grid.pulse.band:.4g} times the band"
    if chain.sync:
        yield f"a preamble of {chain.sync.preamble.length} samples and {chain.sync.preamble.gap} zeros"
    yield f"{frame.bits_per_sample:.4g} bit/s/Hz"
    if point := chain.radios.amplifier.point:
        yield f"back-off {point.backoff_db:.2f} dB, ACLR {point.aclr_db:.1f} dB, EVM {point.evm_percent:.1f} %"


def _curves_within_edges(sweep: Sweep, runnables: list[Runnable]) -> int:
    """Count a sweep's curves from those on its edges. Each stands for those that differ from it in numbers alone."""
    numeric = {key for key, values in sweep.items() if are_numbers(values)}
    families = {
        (curve.name, *((key, None if key in numeric else value) for key, value in curve.swept.items())): curve.swept
        for curve, *_ in runnables
    }
    return sum(count({key: sweep[key] for key in numeric & swept.keys()}) for swept in families.values())


def summary(study: Study, runnables: list[Runnable], *, quick: bool = False) -> list[tuple[str, str]]:
    """Describe a study. A row that varies over its sweep stands once for each text, with the values that give it.

    `quick` must be what `curves_of` was given.
    """
    texts: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)  # By label and text, these are the swept values.
    links = list({id(runnable.scenario): runnable for runnable in runnables}.values())
    for runnable in links[:-1][: _MOST_VARIANTS - 1] + links[-1:]:
        shared = {key: value for key, value in runnable.curve.swept.items() if not key.startswith("receiver")}
        for label, text in _shared_rows(runnable):
            texts[label].setdefault(text, shared)
    for curve, scenario, receiver in runnables:
        text = "; ".join(_receiver_phrases(scenario.chain(receiver), scenario.tables))
        texts[f"receiver {curve.name}"].setdefault(text, curve.swept)
    rows = []
    for label, own in texts.items():
        varying = {key for key in study.sweep if len({swept.get(key) for swept in own.values()}) > 1}
        for text, swept in list(own.items())[:_MOST_VARIANTS]:
            at = ", ".join(f"{key} = {value}" for key, value in swept.items() if key in varying)
            rows.append((label, f"{text} (at {at})" if at else text))
    checked, total = len(combinations(study.sweep, quick=quick)), count(study.sweep)
    curves = _curves_within_edges(study.sweep, runnables) if checked < total else len(runnables)
    snrs = study.snr_db or study.ebn0_db or ()
    span = f"{snrs[0]:g} to {snrs[-1]:g}" if len(snrs) > 1 else f"{snrs[0]:g}"
    rows.append(("points", f"{curves * len(snrs)}; {'Es' if study.snr_db else 'Eb'}/N0 {span} dB"))
    if checked < total:
        edges = f"{checked} of {total} combinations, on the sweep's edges"
        rows.append(("checked", f"{edges}; `run` checks all before it starts"))
    return rows
