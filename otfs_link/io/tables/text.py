"""Reads a table from CSV or TSV text, as spreadsheets and people write it."""

import csv
import functools
import math
import re
import reprlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError

HeaderScore = Callable[[Iterable[str]], int]  # It says how well some headings name the columns that are sought.
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE)
_TITLE_LINES = 200
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# This maps the typographic minus, and the full-width digits and signs of East Asian keyboards, to ASCII.
_PLAIN_SIGNS = {0x2212: "-"} | {ord(sign) + 0xFEE0: sign for sign in "0123456789+-.,"}
# A cell that begins like this makes its row a comment, unless it is a spreadsheet's error, such as #DIV/0!.
_COMMENT = re.compile(r"%|```|#(?!(n/a|[^\W\d_]{3,8}(/0)?[!?])$)", re.IGNORECASE)


@functools.lru_cache(1024)
def column_name(heading: str) -> str:
    """Normalise a heading's spelling, so that `Delay (ns)` becomes `delay_ns`."""
    spelled = heading.lower().replace("\u00b5", "u").replace("\u03bc", "u").replace("\u00b0", "deg")
    return re.sub(r"[^a-z0-9]+", "_", spelled).strip("_")


def quoted(headings: Iterable[str]) -> str:
    """List the first twenty headings for a message."""
    return ", ".join([repr(heading[:80]) for heading in headings if heading][:20]) or "nothing"


def row_name(row: int, lines: Sequence[int]) -> str:
    """Name a row for a message, by its line if the file is text."""
    return f"line {lines[row]}" if lines else f"entry {row + 1}"


def _number(cell: str, allow_complex: bool) -> complex:
    """Read a number with either decimal mark. A complex one may be written as (1+2j), 1 - 2i, 1+-2*i or -i."""
    text = cell.lower().replace(",", ".")
    if allow_complex and text.rstrip(" )").endswith(("i", "j")):
        return complex("".join(text.split()).replace("+-", "-").replace("i", "j").replace("*j", "j"))
    return math.nan if text in ("", "na", "n/a", "#n/a") else float(text)


class TextTable(NamedTuple):
    """The cells below a header. `columns[i]` lies under `headings[i]`, and has a cell from each of `lines`."""

    headings: list[str]
    columns: list[list[str]]
    lines: list[int]
    header_line: int
    delimiter: str

    def numbers(self, places: Sequence[int], complex_place: int | None = None) -> list[Array]:
        """Return the columns at `places` as numbers, with NaN for an empty cell. They must share one decimal mark.

        The first cell whose mark cannot be a thousands separator decides. Without one, the delimiter does.
        """
        certain = (cell for place in places for cell in self.columns[place] if not _MAYBE_THOUSANDS.fullmatch(cell))
        marks = (mark for cell in certain for mark in ".," if mark in cell)
        decimal = next(marks, "," if self.delimiter == ";" else ".")
        return [np.array(list(self._read(place, decimal, place == complex_place))) for place in places]

    def _read(self, place: int, decimal: str, allow_complex: bool) -> Iterator[complex]:
        other_mark = "." if decimal == "," else ","
        for line, cell in zip(self.lines, self.columns[place], strict=True):
            try:
                yield _number(cell, allow_complex)
            except ValueError:
                problem = f"line {line}: {self.headings[place]} is {reprlib.repr(cell)}, which is not a number"
                raise StudyError(f"{problem}; write numbers without units or thousands separators") from None
            if other_mark in cell:
                remedy = f"use {decimal!r} as the only decimal mark, and no thousands separators"
                raise StudyError(f"line {line}: {reprlib.repr(cell)} is ambiguous; {remedy}")


def _rows(lines: list[str], delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and cells. The file has `skipped` lines before `lines`."""
    reader = csv.reader((line.strip(" ") + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield skipped + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise StudyError(f"line {skipped + reader.line_num}: {error}") from None


def _possible_headers(lines: list[str], score: HeaderScore) -> Iterator[tuple[int, int, str, list[str]]]:
    """Split each of the first lines at each delimiter that it has. Yield the score, line, delimiter and headings."""
    for index, line in enumerate(lines[:_TITLE_LINES]):
        text = line.lstrip("#% ")
        is_comment = text != line.lstrip()  # A comment that lists the columns gives way to a true header.
        for delimiter in [mark for mark in ",;\t|" if mark in text.rstrip()] or " ":
            for number, headings in _rows([text], delimiter, index):
                yield 2 * score(headings) - is_comment, number, delimiter, headings


def text_table(text: str, score: HeaderScore, usual_header: str) -> TextTable:
    """Read the rows below the first line with the highest `score`. Skip comments, empty rows and repeated headers."""
    lines = text.translate(_PLAIN_SIGNS).split("\n")
    best, header_line, delimiter, headings = max(_possible_headers(lines, score), key=lambda header: header[0])
    if best <= 0:
        first = text.strip().partition("\n")[0][:120]
        raise StudyError(f"no header line names the columns, such as {usual_header}; the file begins with {first!r}")
    rows = {}
    for line, cells in _rows(lines[header_line:], delimiter, header_line):
        if not any(cells) or _COMMENT.match(cells[0]) or cells == headings:
            continue
        if any(cells[len(headings) :]):
            hint = "; decimal commas need semicolons between the cells" if delimiter == "," else ""
            raise StudyError(f"line {line} has {len(cells)} cells, but the header has {len(headings)}{hint}")
        rows[line] = (*cells, *[""] * (len(headings) - len(cells)))
    columns = [[row[place] for row in rows.values()] for place in range(len(headings))]
    return TextTable(headings, columns, list(rows), header_line, delimiter)
