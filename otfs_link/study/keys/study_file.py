"""Reads a study file into plain keys."""

import tomllib
import warnings
from pathlib import Path
from typing import Any

from otfs_link.errors import StudyError, StudyWarning
from otfs_link.limits import MAX_STUDY_FILE_BYTES
from otfs_link.text_files import decode, read_bytes


def _beside(folder: Path, name: Any) -> Any:
    if isinstance(name, list):
        return [_beside(folder, each) for each in name]
    return str(folder / name) if isinstance(name, str) else name


def read_study_file(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_STUDY_FILE_BYTES), path)
    try:
        keys = tomllib.loads(text.content + "\n")
    except (ValueError, RecursionError) as error:
        curly = any(quote in text.content for quote in "\u201c\u201d")
        raise StudyError(f"{path} is not valid TOML: {error}{'; use straight quotes' if curly else ''}") from None
    if text.guessed and not repr(keys).isascii():
        message = f"{path} is not UTF-8 and was read as Windows-1252; if a name looks wrong, save it as UTF-8"
        warnings.warn(message, StudyWarning, stacklevel=3)
    sweep = keys["sweep"] if isinstance(keys.get("sweep"), dict) else {}
    for table, key in (keys.get("channel"), "file"), (sweep.get("channel"), "file"), (sweep, "channel.file"):
        if isinstance(table, dict) and key in table:
            table[key] = _beside(path.absolute().parent, table[key])
    return keys
