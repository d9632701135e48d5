"""Scans a recording, and writes a table of its frames, a picture, and any file that they carry."""

import contextlib
import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from otfs_link.commands.recordings.contents import FileFrames, RandomFrames
from otfs_link.commands.recordings.locate import Location, locate, scanner_at
from otfs_link.commands.recordings.picture import plot_frames
from otfs_link.commands.recordings.station import chain_on_air, oversampling_of
from otfs_link.errors import RunError, StudyError, warn
from otfs_link.io.recording import Recording, open_recording
from otfs_link.link.scan import Found
from otfs_link.phy.chain import Chain
from otfs_link.phy.sync.source import Source
from otfs_link.phy.waveform.grid import Grid
from otfs_link.report.files import Records, is_ours, own_path, replacing, write_csv
from otfs_link.report.tables import summary_text
from otfs_link.study.keys.study import Study

COLUMNS = "start", "frequency_offset_hz", "snr_db", "solved", "bit_errors", "frame"
_SAME_RATE = 1e-7
_LEAST_RATIO = 1 - 1e-4  # of the rates: a radio may state its clock's true one
_MOST_RATIO = 256
_LOGGED_STEPS = 10
_LOGGED_SAMPLES = 1 << 24
_MOST_DESCRIPTION = 200
_SHANNON_MARGIN_DB = 6


def _step(recording: Recording, rate_hz: float | None, grid: Grid) -> float:
    """The recording's samples for each of the link's."""
    link_hz = grid.sample_rate_hz
    sent_hz = link_hz * oversampling_of(grid)
    name = recording.name
    if rate_hz is None and recording.is_bare:
        warn(f"{name} does not state its sample rate; taking the link's, {sent_hz:.10g} Hz. Else give --sample-rate")
    elif (rate_hz := recording.sample_rate_hz if rate_hz is None else rate_hz) is None:
        raise StudyError(f"{name} lacks its sample rate, core:sample_rate; give --sample-rate in Hz")
    ratio = (sent_hz if rate_hz is None else rate_hz) / link_hz
    problem = f"{name} has a sample rate of {ratio * link_hz:.10g} Hz"
    if not ratio >= _LEAST_RATIO * grid.pulse.band:
        raise StudyError(f"{problem}, which is too low: the link's band needs {link_hz * grid.pulse.band:.10g} Hz")
    if ratio > _MOST_RATIO:
        raise StudyError(f"{problem}, over {_MOST_RATIO} times the link's {link_hz:.10g} Hz; decimate it first")
    return 1.0 if abs(ratio - 1) < _SAME_RATE else ratio


@contextlib.contextmanager
def _progress(label: str, samples: int) -> Iterator[Callable[[float], None]]:
    """It takes the share that is done: a bar on a terminal, and for a long recording some lines in a log."""
    console = Console(stderr=True)
    columns = TextColumn(label), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=1)

        def show(share: float) -> None:
            is_step = int(share * _LOGGED_STEPS) > int(bar.tasks[0].completed * _LOGGED_STEPS)
            if is_step and samples > _LOGGED_SAMPLES and not console.is_terminal:
                console.out(f"{label}: {share:.0%}", highlight=False)
            bar.update(task, completed=share)

        yield show


def _row(found: Found, random: RandomFrames, file: FileFrames) -> dict[str, object]:
    number = file.take(found.bits)
    number, errors = random.nearest(found.bits) if number is None else (number, 0)
    values = found.start, round(found.frequency_offset_hz, 2), round(found.snr_db, 2), found.solved, errors, number
    return dict(zip(COLUMNS, values, strict=True))


class _Scan(NamedTuple):
    rows: Records
    shown: Found | None
    file: FileFrames


def _scan(study: Study, chain: Chain, source: Source, location: Location) -> _Scan:
    random = RandomFrames(study.seed, chain.transmitter.info_bits)
    file = FileFrames(random)
    rows: Records = []
    shown = None
    with _progress("Searching", source.count) as on_progress:
        for found in scanner_at(location, chain, source, study.radio.clock_offset_ppm).frames(on_progress):
            rows.append(_row(found, random, file))
            shown = found if shown is None or found.solved > shown.solved else shown
    return _Scan(rows, shown, file)


def _scan_wherever(study: Study, chain: Chain, source: Source, centre_hz: float) -> _Scan:
    """Around the centre; or, if nothing is recognised there, wherever else in the recorded band the frames are."""
    assert chain.sync is not None
    searched_hz = chain.sync.shift * chain.layout.grid.doppler_bin_hz
    allowed_hz = max(searched_hz, study.radio.highest_offset_hz)
    scan = _scan(study, chain, source, Location(centre_hz))
    if all(_is_unknown(row) and not row["solved"] for row in scan.rows):
        with _progress("Searching the whole band", source.count) as on_progress:
            location = locate(chain, source, on_progress, is_sampled=allowed_hz == searched_hz)
        if location and (location.is_swapped or abs(location.centre_hz - centre_hz) > searched_hz or not scan.rows):
            scan = _scan(study, chain, source, location)
            if location.is_swapped:
                warn("I and Q are swapped in the recording, so it was read with its spectrum inverted")
    furthest_hz = max((row["frequency_offset_hz"] for row in scan.rows), key=lambda hz: abs(hz - centre_hz), default=0)
    if scan.rows and abs(furthest_hz - centre_hz) > allowed_hz:
        warn(
            f"frames lie at {furthest_hz:.6g} Hz, beyond the {allowed_hz:.6g} Hz that radio.max_frequency_offset_hz "
            "allows around the centre, so others may have been missed; raise that key, or give --centre"
        )
    return scan


def _no_frame(chain: Chain, source: Source) -> str:
    assert chain.sync is not None
    if source.length < chain.sync.samples:
        return "no frame was found: the recording is shorter than one"
    return (
        "no frame was found, at any frequency of the recorded band. Check the sample rate and the format; that the "
        "study and --receiver are those of `transmit`; and the radio's tuning and gain"
    )


def _none_decoded(chain: Chain, rows: Records) -> str:
    """The SNR is blamed only if it lies near Shannon's limit for the frames' bits, or below."""
    snr_db = statistics.median(row["snr_db"] for row in rows)
    bits = chain.transmitter.info_bits / chain.layout.is_data.sum()
    problem = "no frame was decoded, and the bit errors mean nothing if they carry a file"
    if snr_db < 10 * math.log10(2**bits - 1) + _SHANNON_MARGIN_DB:
        return (
            f"{problem}. The SNR of {snr_db:.1f} dB is low for {bits:.3g} bits a symbol; it counts a radio's "
            "distortion, and echoes beyond channel.last_tap, as noise"
        )
    return (
        f"{problem}. The preambles' SNR of {snr_db:.1f} dB is enough. Check that the study is that of `transmit`, with "
        "its channel.last_tap and Doppler; and that the radios neither clip nor drop samples"
    )


def _summary(rows: Records, chain: Chain) -> list[tuple[str, str]]:
    def spread(key: str, form: str) -> str:
        values = [row[key] for row in rows]
        return f"median {statistics.median(values):{form}}, from {min(values):{form}} to {max(values):{form}}"

    counted = [row["bit_errors"] for row in rows if row["bit_errors"] is not None]
    solved = f", {sum(row['solved'] for row in rows)} solved" * bool(chain.transmitter.codewords)
    return [
        ("frames", f"{len(rows)} found{solved}, {counted.count(0)} without an error"),
        ("bit errors", f"{sum(counted)} in {len(counted) * chain.transmitter.info_bits} bits"),
        ("SNR, dB", spread("snr_db", ".1f")),
        ("offset, Hz", spread("frequency_offset_hz", "z.0f")),
    ]


def _is_unknown(row: dict[str, Any]) -> bool:
    """Frame 0 scrambles a file, so a file's frame that failed may lie nearest to it."""
    return row["frame"] in (None, 0) and row["bit_errors"] != 0


def _saved_file(file: FileFrames, rows: Records, out: Path) -> list[tuple[str, str]]:
    contents, count, needed = file.whole()
    for row in rows:
        if count and _is_unknown(row):
            row["bit_errors"] = row["frame"] = None
    if contents is None:
        if count:
            warn(
                f"the frames carry a file, but only {count} of its {needed} were decoded; "
                "record for longer, or at a higher SNR"
            )
        if is_ours(earlier := out / "payload.bin"):
            warn(f"{earlier} is from an earlier recording")
        return []
    with replacing(path := own_path(out, "payload.bin")) as draft:
        draft.write_bytes(contents)
    return [("file", f"{len(contents)} bytes, in {path}")]


def receive(
    study: Study, path: Path, out: Path, receiver: str | None, rate_hz: float | None, datatype: str | None,
    centre_hz: float = 0.0,
) -> str:  # fmt: skip
    """Returns a summary."""
    chain = chain_on_air(study, receiver)
    grid = chain.layout.grid
    recording = open_recording(path, datatype, chain.receive_antennas)
    if recording.antennas != chain.receive_antennas:
        problem = f"{path} has {recording.antennas} channels, and the study {chain.receive_antennas} antennas"
        raise StudyError(problem, "antennas.receive")
    source = Source(recording.read, recording.count, _step(recording, rate_hz, grid), grid.pulse)
    rate = source.step * grid.sample_rate_hz
    if not abs(centre_hz) <= rate / 2:
        raise StudyError(f"--centre counts from the recording's centre, so it must be within {rate / 2:.10g} Hz of 0")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RunError(f"cannot write to {out}: {error.strerror}") from None
    with _progress("Checking", recording.count) as on_progress:
        recording.verify(on_progress)
    rows, shown, file = _scan_wherever(study, chain, source, centre_hz)
    lines = [
        (
            "recording",
            f"{recording.count} samples of {recording.datatype} at {rate:.10g} Hz, {recording.count / rate:.4g} s",
        )
    ]
    lines += [("description", " ".join(recording.description.split())[:_MOST_DESCRIPTION])] * bool(
        recording.description
    )
    of_file = _saved_file(file, rows, out)
    write_csv(rows, table := own_path(out, "frames.csv"), COLUMNS)
    plot_frames(rows, shown, chain, rate, path.name, picture := own_path(out, "frames.png"))
    if not rows:
        warn(_no_frame(chain, source))
        return summary_text([*lines, ("frames", "none found")])
    if any(row["solved"] for row in rows) and all(row["frame"] is None for row in rows):
        warn("the frames decode, but are not this study's: is its seed that of `transmit`?")
    elif all(map(_is_unknown, rows)):
        warn(_none_decoded(chain, rows))
    return summary_text([*lines, *_summary(rows, chain), *of_file, ("written", f"{table}, {picture.name}")])
