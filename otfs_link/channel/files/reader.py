"""Reads a path file of any format."""

from pathlib import Path

from otfs_link.channel.files.arrays import read_array_table
from otfs_link.channel.files.table import PathTable, path_table
from otfs_link.channel.files.text import read_text_table
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_PATH_FILE_BYTES
from otfs_link.text_files import decode, read_bytes


def read_path_file(path: Path, frame_column: str | None = None) -> PathTable:
    data, suffix = read_bytes(path, MAX_PATH_FILE_BYTES), path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise StudyError(f"{path} is a workbook; save the sheet as CSV")
    text = None if suffix in (".npz", ".mat") else decode(data, path).content
    try:
        return path_table(read_array_table(data, suffix)) if text is None else path_table(*read_text_table(text))
    except StudyError as error:
        raise StudyError(f"{path}: {error.problem}") from None
