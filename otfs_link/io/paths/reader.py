"""Reads a path file of any format."""

from pathlib import Path

import numpy as np

from otfs_link.base.delays import PADDING_DELAY
from otfs_link.errors import StudyError
from otfs_link.io.paths.arrays import array_columns
from otfs_link.io.paths.columns import ANTENNAS, INDICES, Columns, check_complex, choose_columns, header_score, numbered
from otfs_link.io.paths.table import PathTable, path_table
from otfs_link.io.tables.files import opened
from otfs_link.io.tables.text import NUMBER, TextTable


def _text_columns(table: TextTable, frame_column: str | None) -> Columns:
    """Read the columns of a text file, and refuse an empty cell in a row that is not padding."""
    try:
        places = choose_columns(table.headings, frame_column)
    except StudyError as error:
        raise StudyError(f"line {table.header_line}: {error.problem}", error.key) from None
    if not table.lines:
        raise StudyError("it holds no paths")
    cells = {column: table.columns[place] for column, place in places.items()}
    # The column that the user names may hold texts. An antenna's lone name, such as "dipole", is ignored.
    texts = {column for column in INDICES if column in cells and not any(map(NUMBER.fullmatch, set(cells[column])))}
    labels = {"frame": numbered(cells["frame"])} if frame_column and "frame" in texts else {}
    ignored = {column for column in texts.intersection(ANTENNAS) if len(set(cells[column]) - {""}) <= 1}
    numeric = {column: place for column, place in places.items() if column not in {*labels, *ignored}}
    chosen = dict(zip(numeric, table.numbers(list(numeric.values()), places.get("gain")), strict=True)) | labels

    required = [column for column in places if column not in INDICES]
    is_empty = np.array([[not cell for cell in cells[column]] for column in required])
    has_nan = (np.isnan([chosen[column] for column in required]) & ~is_empty).any(axis=0)
    # A note below the table must not pass for the label of a channel with no paths.
    is_blank = is_empty.all(axis=0) & np.isnan(labels.get("frame", np.nan))
    is_padding = has_nan | is_blank | (chosen[required[0]] == PADDING_DELAY)
    if (gaps := np.argwhere((is_empty & ~is_padding).T)).size:
        row, column = gaps[0]
        raise StudyError(f"line {table.lines[row]}: {required[column]} is empty")
    rest = [place for place in range(len(table.headings)) if place not in places.values()]
    others = {table.headings[place]: numbered(table.columns[place]) for place in rest}
    return Columns(chosen, others, table.headings[places["gain"]] if "gain" in places else "", table.lines)


def read_path_file(path: Path, frame_column: str | None = None) -> PathTable:
    """Read a file's channels. `frame_column` names the column that tells them apart; "" says that only `frame` does."""
    with opened(path, header_score, "delay_samples, doppler_bins, gain_re, gain_im") as content:
        if isinstance(content, TextTable):
            columns = _text_columns(content, frame_column)
        else:
            columns = array_columns(content, frame_column)
        check_complex(columns)
        # The column that the user names may hold times, whose ranks then number the frames.
        frames = columns.chosen.get("frame", np.zeros(0))
        if frame_column and np.nansum(frames % 1):
            columns.chosen["frame"] = np.where(np.isfinite(frames), np.unique(frames, return_inverse=True)[1], np.nan)
        return path_table(columns, is_grouped=frame_column == "")
