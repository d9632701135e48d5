"""Reads a path file of any format."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from otfs_link.base.limits import MAX_PATH_FILE_BYTES
from otfs_link.base.text_files import decode, read_bytes
from otfs_link.errors import StudyError
from otfs_link.io.paths.arrays import array_columns
from otfs_link.io.paths.columns import Columns
from otfs_link.io.paths.table import PathTable, path_table
from otfs_link.io.paths.text import text_columns
from otfs_link.io.paths.variables import Variables, hdf5_variables, mat_variables, numpy_variables

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SAVE = "save it as CSV, or by np.savez"
_OTHER_FORMATS = {
    rb"(#[^\n]*\n)?# name: \S+\r?\n# type: ": "is in Octave's text format; in Octave, write it by save -v7",
    rb"Octave-1-[LB]": "is in Octave's binary format; in Octave, write it by save -v7",
    rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|mimetype|_rels/|docProps/|xl/)": (
        "is a workbook; save the sheet as CSV"
    ),
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ": "is compressed; unpack it",
    rb"\x80[\x02-\x05]|PK\x03\x04.{26}[^/]{1,99}/data\.pkl": f"is a pickle or a torch file, unsafe to load; {_SAVE}",
    rb"PAR1\x15": f"is a Parquet file; {_SAVE}",
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': f"is a JSON file; {_SAVE}",
}


def _variables(data: bytes, suffix: str) -> tuple[Variables, bool] | None:
    """Return the variables and whether MATLAB wrote them, or None for text. The first bytes outweigh the suffix."""
    is_matlab = suffix == ".mat" or (data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"))
    if _HDF5 in (data[:8], data[512:520]):
        return hdf5_variables(data, is_matlab), is_matlab
    if data.startswith(b"\x93NUMPY") or re.match(rb"PK\x03\x04.{26}[^/]{1,200}?\.npy", data, re.DOTALL):
        return numpy_variables(data), False
    if suffix == ".mat" and data and b"\0" not in data:
        raise StudyError("it is text, not a MATLAB file; write it by save -v7, or name a table with a header .csv")
    if is_matlab:
        return mat_variables(data), True
    return (numpy_variables(data), False) if suffix in (".npz", ".npy") else None


def _array_file(data: bytes, suffix: str) -> tuple[Variables, bool] | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _variables(data, suffix)
    except StudyError:
        raise
    except Exception as error:  # Damaged files make these libraries raise almost anything.
        raise StudyError(f"it is not a readable {suffix} file ({error})") from None


def _ranked(columns: Columns) -> Columns:
    """Replace fractional frames by their ranks, since the column that the user names may hold times."""
    frames = columns.chosen["frame"]
    ranks = np.where(np.isfinite(frames), np.unique(frames, return_inverse=True)[1], np.nan)
    return columns._replace(chosen=columns.chosen | {"frame": ranks}) if np.nansum(frames % 1) else columns


@contextlib.contextmanager
def opened(path: Path) -> Iterator[str | tuple[Variables, bool]]:
    """Yield a file's text, or its variables and whether MATLAB wrote them. Errors in the block get the file's name."""
    data = read_bytes(path, MAX_PATH_FILE_BYTES)
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise StudyError(f"{path} is a workbook; save the sheet as CSV")
    for start, problem in _OTHER_FORMATS.items():
        if re.match(start, data[:1000], re.DOTALL):
            raise StudyError(f"{path} {problem}")
    try:
        yield _array_file(data, suffix) or decode(data, path).content
    except StudyError as error:
        raise StudyError(
            error.problem if str(path) in error.problem else f"{path}: {error.problem}", error.key
        ) from None


def read_path_file(path: Path, frame_column: str | None = None) -> PathTable:
    """`frame_column` names the column that tells channels apart; "" says that none but `frame` does."""
    with opened(path) as content:
        if isinstance(content, str):
            columns = text_columns(content, frame_column)
        else:
            columns = array_columns(content[0], frame_column, is_matlab=content[1])
        return path_table(_ranked(columns) if frame_column else columns, is_grouped=frame_column == "")
