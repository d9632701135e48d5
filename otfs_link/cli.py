"""The command line. Commands import what they need themselves, which keeps `--help` quick."""

import io
import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import otfs_link as ol
from otfs_link.base.limits import MAX_WORKERS
from otfs_link.base.text_files import printable
from otfs_link.base.version import __version__
from otfs_link.errors import RunError, StudyError, collected_warnings
from otfs_link.report.metrics import AXES, METRICS, SPECTRUM

if TYPE_CHECKING:
    from otfs_link.report.results import Results

_EXAMPLES = {file.stem: file for file in sorted(Path(__file__).parent.glob("study/examples/*.toml"))}
_MISTAKE = 2
_FAILURE = 1
_INTERRUPTED = 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
Metric = StrEnum("Metric", [*METRICS, SPECTRUM])  # type: ignore[misc]
Axis = StrEnum("Axis", list(AXES))  # type: ignore[misc]
StudyFile = Annotated[Path, Argument(metavar="STUDY.toml")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A results folder.")]
FerOption = Annotated[float | None, Option(metavar="P", help="The target frame error rate.")]
BerOption = Annotated[float | None, Option(metavar="P", help="The target bit error rate.")]
ThroughputOption = Annotated[
    float | None,
    Option(metavar="T", help="The target throughput: a share of the highest with [transport], else bit/s/Hz."),
]
AxisOption = Annotated[Axis | None, Option(help="Es/N0, Eb/N0 or the saturation SNR; by default the study's.")]
ReceiverOption = Annotated[
    str | None, Option(metavar="NAME", help='By default the first with sync = "preamble" and an estimator.')
]


def _say(message: object) -> None:
    print(printable(str(message)), file=sys.stderr)


def _results(folder: Path) -> "Results":
    with collected_warnings():  # They are among the results' own warnings.
        results = ol.Results.load(folder)
    for warning in results.warnings:
        _say(f"Warning: {warning}")
    return results


def _show_version(asked: bool) -> None:
    if asked:
        print(f"otfs-link {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Coded link-level simulation of OTFS, OFDM and their rivals."""


@app.command()
def init(
    study: Annotated[Path | None, Argument(metavar="STUDY.toml", help="By default NAME.toml.")] = None,
    example: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(_EXAMPLES)}.")] = "first",
) -> None:
    """Write a commented study that runs as it is."""
    if (name := example.strip().lower()) not in _EXAMPLES:
        raise StudyError(f"there is no example {example!r}; choose from {', '.join(_EXAMPLES)}")
    study = study or Path(f"{name}.toml")
    try:
        study.parent.mkdir(parents=True, exist_ok=True)
        with study.open("xb") as file:
            file.write(_EXAMPLES[name].read_bytes())
    except OSError as error:
        raise StudyError(f"cannot write {study}: {error.strerror}") from None
    _say(f"Wrote {study}. Next: otfs-link run {study} --out results")


@app.command()
def check(study: StudyFile) -> None:
    """Show what a study would simulate, and its warnings, without running it."""
    with collected_warnings() as cautions:
        loaded = ol.Study.load(study)

    from otfs_link.report.tables import summary_text
    from otfs_link.study.storage.curves import curves_of
    from otfs_link.study.summary import summary

    print(summary_text(summary(loaded, curves_of(loaded, quick=True), quick=True)))
    for caution in cautions:
        print(f"Warning: {printable(caution)}")


@app.command()
def run(
    study: StudyFile,
    out: Annotated[Path, Option(metavar="DIR", help="The results folder. Running again resumes.")],
    workers: Annotated[
        int | None, Option(metavar="N", min=1, max=MAX_WORKERS, help="Local processes; one a core by default.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    device: Annotated[str, Option(metavar="NAME", help="cpu, or a GPU such as cuda or cuda:1.")] = "cpu",
) -> None:
    """Simulate a study, and write DIR/results.csv and DIR/curves.png."""
    loaded = ol.Study.load(study)  # It comes first, since it explains a user's module that hides one of ours.

    from otfs_link.study.keys.sweep import QUICK_COMBINATIONS, count

    if count(loaded.sweep) > QUICK_COMBINATIONS:
        _say(f"Checking all {count(loaded.sweep)} combinations of the sweep, each for a few milliseconds.")
    try:
        print(ol.run(loaded, out, workers, scheduler=scheduler, device=device))
    except KeyboardInterrupt:
        print(ol.Results.load(out))
        _say(f"Interrupted. {out} holds the results so far; the same command resumes.")
        raise typer.Exit(_INTERRUPTED) from None


@app.command()
def plot(
    folder: Folder,
    metric: Annotated[Metric | None, Option(help="By default FER if coded, else BER.")] = None,
    axis: AxisOption = None,
    against: Annotated[str | None, Option(metavar="KEY", help="A swept key, in the place of the SNR.")] = None,
    snr_db: Annotated[float | None, Option(metavar="DB", help="With --against: the Es/N0 to show.")] = None,
    ebn0_db: Annotated[float | None, Option(metavar="DB", help="With --against: the Eb/N0 to show.")] = None,
    fer: FerOption = None,
    ber: BerOption = None,
    throughput: ThroughputOption = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="A .png, .pdf or .svg; DIR/curves.png, or with --against DIR/sweep.png."),
    ] = None,
) -> None:
    """Draw again from stored results. A PDF or SVG file has the width of a paper's column.

    Against a swept key, it shows the metric at one SNR, or the SNR that a target needs.
    """
    from otfs_link.report.files import own_path

    results = _results(folder)
    name = "spectrum.png" if metric == SPECTRUM else "curves.png"
    path = out or own_path(folder, "sweep.png" if against else name)
    results.plot(
        path, metric=metric, axis=axis, against=against, snr_db=snr_db, ebn0_db=ebn0_db,
        fer=fer, ber=ber, throughput=throughput,
    )  # fmt: skip
    _say(f"Wrote {path}")


@app.command()
def compare(
    folder: Folder,
    fer: FerOption = None,
    ber: BerOption = None,
    throughput: ThroughputOption = None,
    axis: AxisOption = None,
    all_pairs: Annotated[bool, Option("--all-pairs", help="In a sweep, not only like with like.")] = False,
) -> None:
    """Show the SNR that each receiver needs for a target, and the gains, with 95 % intervals."""
    print(_results(folder).compare(fer=fer, ber=ber, throughput=throughput, axis=axis, all_pairs=all_pairs))


@app.command()
def report(
    folder: Folder,
    fer: FerOption = None,
    ber: BerOption = None,
    throughput: ThroughputOption = None,
    axis: AxisOption = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="DIR/report.html by default.")] = None,
) -> None:
    """Write one self-contained page: curves, gains, the table, warnings, the study and its method."""
    from otfs_link.report.files import own_path

    results = _results(folder)
    path = out or own_path(folder, "report.html")
    results.report(path, fer=fer, ber=ber, throughput=throughput, axis=axis, title=folder.resolve().name)
    _say(f"Wrote {path}")


@app.command()
def export(folder: Folder, file: Annotated[Path, Argument(metavar="FILE", help="A .mat or .csv file.")]) -> None:
    """Write the results table for MATLAB, or as CSV."""
    if file.suffix.lower() not in (".mat", ".csv"):
        raise StudyError(f"the file's name must end in .mat or .csv, not {file.name!r}")
    results = _results(folder)
    (results.to_mat if file.suffix.lower() == ".mat" else results.to_csv)(file)


@app.command()
def transmit(
    study: StudyFile,
    out: Annotated[Path, Option(metavar="NAME", help="Writes NAME.sigmf-meta and NAME.sigmf-data.")],
    frames: Annotated[
        int | None, Option(metavar="N", min=1, max=10**7, help="20 by default, or what the file needs.")
    ] = None,
    receiver: ReceiverOption = None,
    file: Annotated[Path | None, Option("--file", metavar="FILE", help="Send this, not random bits.")] = None,
) -> None:
    """Write a study's frames, each with its preamble, as a SigMF recording for a radio to send."""
    from otfs_link.commands.recordings.station import load_study

    loaded = load_study(study)

    from otfs_link.commands.recordings.transmit import transmit

    _say(transmit(loaded, out, frames, receiver, file))


@app.command()
def receive(
    study: StudyFile,
    recording: Annotated[Path, Argument(metavar="RECORDING", help="SigMF, WAV, or bare samples such as .cf32.")],
    out: Annotated[Path, Option(metavar="DIR", help="For frames.csv, frames.png and any payload.bin.")],
    receiver: ReceiverOption = None,
    sample_rate: Annotated[float | None, Option(metavar="HZ", help="Where the recording states none.")] = None,
    datatype: Annotated[
        str | None,
        Option("--format", metavar="TYPE", help="Of a bare file: cf32, ci16, ci8, cu8 or another of SigMF's."),
    ] = None,
    centre: Annotated[float, Option(metavar="HZ", help="Where the frames lie, from the recording's centre.")] = 0,
) -> None:
    """Find and decode the frames of `transmit` in a recording."""
    from otfs_link.commands.recordings.station import load_study

    loaded = load_study(study)

    from otfs_link.commands.recordings.receive import receive

    print(receive(loaded, recording, out, receiver, sample_rate, datatype, centre))


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The terminal's code page may lack a name's letters.
    warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
    try:
        app(prog_name="otfs-link")
    except (StudyError, RunError) as error:
        _say(f"Error: {error}")
        sys.exit(_MISTAKE if isinstance(error, StudyError) else _FAILURE)
