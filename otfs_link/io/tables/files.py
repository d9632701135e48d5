"""Opens a file that holds a table, whatever its format."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from otfs_link.base.limits import MAX_PATH_FILE_BYTES
from otfs_link.base.text_files import decode, read_bytes
from otfs_link.errors import StudyError
from otfs_link.io.tables.text import HeaderScore, TextTable, text_table
from otfs_link.io.tables.variables import Variables, hdf5_variables, mat_variables, numpy_variables

_SAVE = "save it as CSV, or by np.savez"
# These are the first bytes of formats that are not read, each with its remedy.
_OTHER_FORMATS = {
    rb"(#[^\n]*\n)?# name: \S+\r?\n# type: ": "in Octave's text format; in Octave, write it by save -v7",
    rb"Octave-1-[LB]": "in Octave's binary format; in Octave, write it by save -v7",
    rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|mimetype|_rels/|docProps/|xl/)": f"a workbook; {_SAVE}",
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ": "compressed; unpack it",
    rb"\x80[\x02-\x05]|PK\x03\x04.{26}[^/]{1,99}/data\.pkl": f"a pickle or a torch file, unsafe to load; {_SAVE}",
    rb"PAR1\x15": f"a Parquet file; {_SAVE}",
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': f"a JSON file; {_SAVE}",
}


def _variables(data: bytes, suffix: str) -> Variables | None:
    """Return the variables of an array file, or None for text. The first bytes outweigh the suffix."""
    for start, what in _OTHER_FORMATS.items():
        if re.match(start, data[:1000], re.DOTALL):
            raise StudyError(f"it is {what}")
    if suffix == ".mat" and data and b"\0" not in data:
        raise StudyError("it is text, not a MATLAB file; write it by save -v7, or name a table with a header .csv")
    is_matlab = suffix == ".mat" or (data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"))
    try:
        with warnings.catch_warnings(action="ignore"):
            if b"\x89HDF\r\n\x1a\n" in (data[:8], data[512:520]):
                return hdf5_variables(data, is_matlab)
            if suffix in (".npz", ".npy") or re.match(rb"\x93NUMPY|PK\x03\x04.{26}[^/]{1,200}?\.npy", data, re.DOTALL):
                return numpy_variables(data)
            return mat_variables(data) if is_matlab else None
    except Exception as error:  # Damaged files make these libraries raise almost anything.
        raise StudyError(f"it is not a readable {suffix} file ({error})") from None


@contextlib.contextmanager
def opened(path: Path, score: HeaderScore, usual_header: str) -> Iterator[TextTable | Variables]:
    """Yield a file's table or its variables, and give the file's name to any error in the block.

    In text, the header is the line with the highest `score`. A file without one is shown `usual_header`.
    """
    data = read_bytes(path, MAX_PATH_FILE_BYTES)
    try:
        variables = _variables(data, path.suffix.lower())
        yield text_table(decode(data, path).content, score, usual_header) if variables is None else variables
    except StudyError as error:
        problem = error.problem if str(path) in error.problem else f"{path}: {error.problem}"
        raise StudyError(problem, error.key) from None
