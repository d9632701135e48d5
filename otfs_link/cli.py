"""The command line. Commands import what they need themselves, which keeps `--help` quick."""

import importlib.resources
import io
import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from otfs_link.errors import RunError, StudyError
from otfs_link.limits import MAX_WORKERS
from otfs_link.text_files import printable
from otfs_link.version import __version__

_MISTAKE, _FAILURE, _INTERRUPTED = 2, 1, 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
Metric = StrEnum("Metric", ["fer", "ber", "iterations", "throughput"])
Axis = StrEnum("Axis", ["esn0", "ebn0"])
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")]
AxisOption = Annotated[Axis, typer.Option(help="Es/N0 or Eb/N0.")]


def _say(message: object) -> None:
    print(printable(str(message)), file=sys.stderr)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"otfs-link {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Coded link-level simulation of zero-padded OTFS and BICM-OFDM."""


@app.command()
def init(study: StudyFile) -> None:
    """Write a commented study that runs as it is."""
    example = importlib.resources.files("otfs_link.study").joinpath("example.toml").read_bytes()
    try:
        study.parent.mkdir(parents=True, exist_ok=True)
        with study.open("xb") as file:
            file.write(example)
    except OSError as error:
        raise StudyError(f"cannot write {study}: {error.strerror}") from None
    _say(f"Wrote {study}. Next: otfs-link run {study} --out results")


@app.command()
def run(
    study: StudyFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The results folder. Running again resumes.")],
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=MAX_WORKERS, help="Local processes; one a core by default.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
) -> None:
    """Simulate a study, and write DIR/results.csv and DIR/curves.png."""
    import otfs_link as ol

    loaded = ol.Study.load(study)
    try:
        print(ol.run(loaded, out, workers, scheduler=scheduler))
    except KeyboardInterrupt:
        print(ol.Results.load(out))
        _say(f"Interrupted. {out} holds the results so far; the same command resumes.")
        raise typer.Exit(_INTERRUPTED) from None


@app.command()
def plot(
    folder: Folder,
    metric: Annotated[Metric | None, typer.Option(help="By default FER if coded, else BER.")] = None,
    axis: AxisOption = Axis.esn0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .png, .pdf or .svg; DIR/curves.png by default.")
    ] = None,
) -> None:
    """Draw again from stored results."""
    import otfs_link as ol

    path = out or folder / "curves.png"
    ol.Results.load(folder).plot(path, metric=metric, axis=axis)
    _say(f"Wrote {path}")


@app.command()
def compare(
    folder: Folder,
    fer: Annotated[float | None, typer.Option(metavar="P", help="The target frame error rate.")] = None,
    ber: Annotated[float | None, typer.Option(metavar="P", help="The target bit error rate.")] = None,
    axis: AxisOption = Axis.esn0,
) -> None:
    """The SNR that each receiver needs for a target error rate, and the gains, with 95 % intervals."""
    import otfs_link as ol

    print(ol.Results.load(folder).compare(fer=fer, ber=ber, axis=axis))


@app.command()
def export(folder: Folder, file: Annotated[Path, typer.Argument(metavar="FILE", help="A .mat or .csv file.")]) -> None:
    """Write the results table for MATLAB, or as CSV."""
    import otfs_link as ol

    if file.suffix.lower() not in (".mat", ".csv"):
        raise StudyError(f"the file's name must end in .mat or .csv, not {file.name!r}")
    results = ol.Results.load(folder)
    (results.to_mat if file.suffix.lower() == ".mat" else results.to_csv)(file)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal's code page lacks
    warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
    try:
        app(prog_name="otfs-link")
    except (StudyError, RunError) as error:
        _say(f"Error: {error}")
        sys.exit(_MISTAKE if isinstance(error, StudyError) else _FAILURE)
