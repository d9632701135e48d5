"""Scans a recording, and writes a table of its frames, a picture, and any file that they carry."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from otfs_link.commands.recordings.contents import FileFrames, RandomFrames
from otfs_link.commands.recordings.locate import locate
from otfs_link.commands.recordings.picture import plot_frames
from otfs_link.commands.recordings.station import chain_on_air, oversampling_of
from otfs_link.commands.recordings.summary import frame_summary, is_unknown, warn_if_unrecognised
from otfs_link.errors import RunError, StudyError, warn
from otfs_link.io.recording import Recording, open_recording
from otfs_link.link.scan import Found, Scanner
from otfs_link.ops.grid import Grid
from otfs_link.phy.chain import Chain
from otfs_link.phy.sync.source import Source
from otfs_link.report.files import Records, is_ours, own_path, replacing, write_csv
from otfs_link.report.tables import summary_text
from otfs_link.study.keys.study import Study

COLUMNS = "start", "frequency_offset_hz", "snr_db", "solved", "bit_errors", "frame"
_MOST_OVERSAMPLING = 256

_Scan = tuple[Records, Found | None, FileFrames]
"""A scan gives a row for each frame, the frame to picture, and the parts of any file."""


def _source(recording: Recording, given_hz: float | None, grid: Grid) -> Source:
    """Read a recording at the link's rate. Its own rate is the given one, the one that it states, or `transmit`'s."""
    name = recording.name
    link_hz = grid.sample_rate_hz
    rate_hz = recording.sample_rate_hz if given_hz is None else given_hz
    if rate_hz is None:
        if not recording.is_bare:
            raise StudyError(f"{name} lacks its sample rate, core:sample_rate; give --sample-rate in Hz")
        rate_hz = link_hz * oversampling_of(grid)
        warn(f"{name} does not state its sample rate; taking the link's, {rate_hz:.10g} Hz. Else give --sample-rate")
    step = rate_hz / link_hz
    problem = f"{name} has a sample rate of {rate_hz:.10g} Hz"
    if not step >= (1 - 1e-4) * grid.pulse.band:  # A radio may state its clock's true rate, up to 100 ppm lower.
        raise StudyError(f"{problem}, which is too low: the link's band needs {link_hz * grid.pulse.band:.10g} Hz")
    if step > _MOST_OVERSAMPLING:
        raise StudyError(f"{problem}, over {_MOST_OVERSAMPLING} times the link's {link_hz:.10g} Hz; decimate it first")
    return Source(recording.read, recording.count, 1.0 if abs(step - 1) < 1e-7 else step, grid.pulse)


@contextlib.contextmanager
def _progress(label: str, samples: int) -> Iterator[Callable[[float], None]]:
    """Show the share that is done: as a bar on a terminal, and in a log as ten lines for over 16 million samples."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=1)

        def show(share: float) -> None:
            if not console.is_terminal and samples > 1 << 24 and int(10 * share) > int(10 * bar.tasks[0].completed):
                console.out(f"{label}: {share:.0%}", highlight=False)
            bar.update(task, completed=share)

        yield show


def _scan(study: Study, chain: Chain, source: Source, centre_hz: float) -> _Scan:
    """Scan around `centre_hz`. The frame to picture is the first that was solved, or else the first."""
    random = RandomFrames(study.seed, chain.transmitter.info_bits)
    file = FileFrames(random)
    rows: Records = []
    shown = None
    with _progress("Searching", source.count) as on_progress:
        for found in Scanner(chain, source, study.radio.clock_offset_ppm, centre_hz).frames(on_progress):
            number = file.take(found.bits)
            number, errors = random.nearest(found.bits) if number is None else (number, 0)
            measured = found.start, round(found.frequency_offset_hz, 2), round(found.snr_db, 2), found.solved
            rows.append(dict(zip(COLUMNS, (*measured, errors, number), strict=True)))
            if shown is None or (found.solved and not shown.solved):
                shown = found
    return rows, shown, file


def _scan_wherever(study: Study, chain: Chain, source: Source, centre_hz: float) -> _Scan:
    """Scan around the centre; or, if nothing is recognised there, wherever in the recorded band the frames are."""
    assert chain.sync is not None
    searched_hz = chain.sync.shift * chain.layout.grid.doppler_bin_hz
    allowed_hz = max(searched_hz, study.radio.highest_offset_hz)
    rows, shown, file = _scan(study, chain, source, centre_hz)
    if all(is_unknown(row) and not row["solved"] for row in rows):
        with _progress("Searching the whole band", source.count) as on_progress:
            located = locate(chain, source, on_progress, is_sampled=allowed_hz == searched_hz)
        is_swapped = located is not None and located[0] is not source
        if is_swapped:
            warn("I and Q are swapped in the recording, so it was read with its spectrum inverted")
        if located and (is_swapped or abs(located[1] - centre_hz) > searched_hz or not rows):
            rows, shown, file = _scan(study, chain, *located)
    furthest_hz = max((row["frequency_offset_hz"] for row in rows), key=lambda hz: abs(hz - centre_hz), default=0)
    if rows and abs(furthest_hz - centre_hz) > allowed_hz:
        problem = (
            f"frames lie at {furthest_hz:.6g} Hz, beyond the {allowed_hz:.6g} Hz that radio.max_frequency_offset_hz"
        )
        warn(f"{problem} allows around the centre, so others may have been missed; raise that key, or give --centre")
    return rows, shown, file


def _save_file(file: FileFrames, rows: Records, out: Path) -> dict[str, str]:
    """Write the file that the frames carry, if it is whole, and return its line of the summary.

    Once a frame has shown that they carry a file, the `rows` of the failed ones lose their meaningless bit errors.
    """
    contents, count, needed = file.whole()
    for row in rows:
        if count and is_unknown(row):
            row["bit_errors"] = row["frame"] = None
    if contents is not None:
        with replacing(path := own_path(out, "payload.bin")) as draft:
            draft.write_bytes(contents)
        return {"file": f"{len(contents)} bytes, in {path}"}
    if count:
        problem = f"the frames carry a file, but only {count} of its {needed} were decoded"
        warn(f"{problem}; record for longer, or at a higher SNR")
    if is_ours(earlier := out / "payload.bin"):
        warn(f"{earlier} is from an earlier recording")
    return {}


def receive(
    study: Study, path: Path, out: Path, receiver: str | None, rate_hz: float | None, datatype: str | None,
    centre_hz: float = 0.0,
) -> str:  # fmt: skip
    """Run the command `receive`, and return its summary."""
    chain = chain_on_air(study, receiver)
    recording = open_recording(path, datatype, chain.receive_antennas)
    if recording.antennas != chain.receive_antennas:
        problem = f"{path} has {recording.antennas} channels, and the study {chain.receive_antennas} antennas"
        raise StudyError(problem, "antennas.receive")
    source = _source(recording, rate_hz, chain.layout.grid)
    rate = source.step * chain.layout.grid.sample_rate_hz
    if not abs(centre_hz) <= rate / 2:
        raise StudyError(f"--centre counts from the recording's centre, so it must be within {rate / 2:.10g} Hz of 0")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RunError(f"cannot write to {out}: {error.strerror}") from None

    with _progress("Checking", source.count) as on_progress:
        recording.verify(on_progress)
    rows, shown, file = _scan_wherever(study, chain, source, centre_hz)
    file_line = _save_file(file, rows, out)
    write_csv(rows, table := own_path(out, "frames.csv"), COLUMNS)
    plot_frames(rows, shown, chain, rate, path.name, picture := own_path(out, "frames.png"))
    warn_if_unrecognised(rows, chain, source)

    lines = {
        "recording": f"{source.count} samples of {recording.datatype} at {rate:.10g} Hz, {source.count / rate:.4g} s",
        "description": " ".join(recording.description.split())[:200],
        **frame_summary(rows, chain),
        **file_line,
        "written": f"{table}, {picture.name}",
    }
    return summary_text([(label, text) for label, text in lines.items() if text])
