"""Reads a path table from CSV or TSV text, as spreadsheets and people write it."""

import array
import csv
import math
import re
import reprlib
from collections.abc import Iterator

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.files.columns import BARE, COLUMNS, choose_columns, column_name
from otfs_link.errors import StudyError

_DELIMITERS = ",;\t| "
_TITLE_LINES = 200
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NOT_A_NUMBER = ("na", "n/a", "#n/a")


def _rows(lines: list[str], delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader((line.strip(" ") + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield first_line + reader.line_num - 1, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise StudyError(f"line {first_line + reader.line_num - 1}: {error}") from None


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The first line that names the most known columns, with its delimiter and its names."""
    most, found = 0, None
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            text = line.lstrip("#% ")
            names = [column_name(cell) for _, cells in _rows([text], delimiter, index + 1) for cell in cells]
            # A comment that lists the columns gives way to a true header.
            known = 2 * len(set(names) & (COLUMNS | BARE)) - (text != line.lstrip())
            if known > most:
                most, found = known, (index, delimiter, names)
    if found is None:
        raise StudyError("no header line names the columns, such as delay_samples, doppler_bins, gain_re, gain_im")
    return found


class _Numbers:
    """Reads numbers with either decimal mark, and checks that a file keeps to one."""

    def __init__(self) -> None:
        self._first: dict[tuple[str, bool], str] = {}

    def read(self, cell: str, line: int, column: str) -> float:
        text = cell.lower().replace("\u2212", "-")
        if not text or text in _NOT_A_NUMBER:
            return math.nan
        if not _NUMBER.fullmatch(text):
            hint = "write numbers without units or thousands separators"
            raise StudyError(f"line {line}: {column} is {reprlib.repr(cell)}, which is not a number; {hint}")
        mark = "," if "," in text else "." if "." in text else ""
        if mark and (kind := (mark, not _MAYBE_THOUSANDS.fullmatch(text))) not in self._first:
            self._first[kind] = f"line {line}: {reprlib.repr(cell)}"
        return float(text.replace(",", "."))

    def check(self, delimiter: str) -> None:
        certain = [mark for mark, is_decimal in self._first if is_decimal]
        decimal = certain[0] if certain else "," if delimiter == ";" else "."
        for (mark, _), place in self._first.items():
            if mark != decimal:
                fix = f"use {decimal!r} as the only decimal mark, and no thousands separators"
                raise StudyError(f"{place} is ambiguous; {fix}")


def read_text_table(text: str) -> tuple[dict[str, Array], Array]:
    """The chosen columns, and each row's line."""
    lines = text.split("\n")
    start, delimiter, names = _find_header(lines)
    try:
        chosen = choose_columns(names)
    except StudyError as error:
        raise StudyError(f"line {start + 1}: {error.problem}") from None
    places = [names.index(name) for name in chosen]
    numbers, values, line_numbers = _Numbers(), array.array("d"), array.array("q")
    for line, cells in _rows(lines[start + 1 :], delimiter, start + 2):
        if not any(cells) or (cells[0].startswith(("#", "%")) and cells[0].lower() not in _NOT_A_NUMBER):
            continue
        if any(cells[len(names) :]):
            hint = "; decimal commas need semicolons between the cells" if delimiter == "," else ""
            raise StudyError(f"line {line} has {len(cells)} cells, but the header has {len(names)}{hint}")
        picked = [cells[place] if place < len(cells) else "" for place in places]
        if picked[0][:1].isalpha() and [column_name(cell) for cell in picked] == chosen:
            continue
        row = [numbers.read(cell, line, name) for cell, name in zip(picked, chosen, strict=True)]
        is_padding = (
            not any(picked[:4]) or row[0] == -1 or any(c and math.isnan(v) for c, v in zip(picked, row, strict=True))
        )
        if not is_padding and not all(picked):
            raise StudyError(f"line {line}: {chosen[picked.index('')]} is empty")
        values.extend(row)
        line_numbers.append(line)
    numbers.check(delimiter)
    return dict(zip(chosen, np.array(values).reshape(-1, len(chosen)).T, strict=True)), np.array(line_numbers)
