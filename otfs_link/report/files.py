"""Writes files without losing any of the user's, and the results table as CSV and for MATLAB."""

import contextlib
import csv
import hashlib
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from otfs_link.errors import RunError, warn

Records = list[dict[str, Any]]
PathLike = str | os.PathLike[str]

_CHECKSUMS = "otfs-link.sha256"  # It lists every file that the toolkit has written into a results folder.


def _checksum_line(file: Path, name: str) -> bytes:
    with file.open("rb") as contents:
        digest = hashlib.file_digest(contents, "sha256").hexdigest()
    return f"{digest}  ".encode() + os.fsencode(name) + b"\n"


def is_ours(path: Path) -> bool:
    """Whether the toolkit wrote this file, and nobody has changed it since."""
    try:
        return _checksum_line(path, path.name) in path.with_name(_CHECKSUMS).read_bytes()
    except OSError:
        return False


def own_path(folder: Path, name: str) -> Path:
    """Choose the path for a default file `name`. If a user's file has that name, ours gets a number."""
    usual = folder / name
    numbered = (usual.with_stem(f"{usual.stem}-{number}") for number in itertools.count(2))
    path = next(each for each in itertools.chain([usual], numbered) if not os.path.lexists(each) or is_ours(each))
    if path != usual:
        warn(f"{usual} is left as it is, since otfs-link did not write what it holds; see {path.name}")
    with contextlib.suppress(OSError):  # Writing the file itself then names the cause.
        (folder / _CHECKSUMS).open("ab").close()
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only once it is completely written."""
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        if (checksums := path.with_name(_CHECKSUMS)).exists():
            with checksums.open("ab") as file:
                file.write(_checksum_line(draft, path.name))
        draft.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(text: str, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def _escaped_formula(value: Any) -> Any:
    """Give text a leading apostrophe where a spreadsheet would take it for a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_csv(records: Records, path: Path, header: Sequence[str] = ()) -> None:
    """Write records as CSV. The `header` is used if there are none."""
    names = list(records[0] if records else header)
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        if names:
            writer.writerow(names)
        writer.writerows(map(_escaped_formula, record.values()) for record in records)


def write_mat(records: Records, path: Path) -> None:
    """Write each column as a MATLAB column vector. Texts become cell arrays."""
    import scipy.io  # It is slow to import.

    variables = {}
    for name in records[0] if records else ():
        values = [record[name] for record in records]
        if any(isinstance(value, str) for value in values):
            column = np.array(["" if value is None else str(value) for value in values], object)
        else:
            column = np.array(values, float)
        variables[name.replace("]", "").replace("[", "_").replace(".", "_")] = column
    with replacing(path) as draft, draft.open("wb") as file:
        scipy.io.savemat(file, variables, oned_as="column")
