"""Reads a path table from CSV or TSV text, as spreadsheets and people write it."""

import array
import csv
import math
import re
import reprlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from otfs_jit import Array
from otfs_link.base.delays import PADDING_DELAY
from otfs_link.errors import StudyError
from otfs_link.io.paths.columns import ANTENNAS, Columns, check_complex, choose_columns, column_name, header_score

_DELIMITERS = ",;\t| "
_TITLE_LINES = 200
_LONGEST_CELL = 200
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII)
_COMPLEX = re.compile(r"\(?(?P<real>.*?[^e+-](?=[+-]))?(?P<imaginary>(\+-|[+-])?(?:[^+-]|(?<=e)[+-])*?)\*?[ij]\)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# This maps the typographic minus, and the full-width digits and signs of East Asian keyboards, to ASCII.
_PLAIN_SIGNS = {0x2212: "-"} | {ord(sign) + 0xFEE0: sign for sign in "0123456789+-.,"}
_NOT_A_NUMBER = ("na", "n/a", "#n/a")
_SPREADSHEET_ERROR = re.compile(r"#(n/a|[^\W\d_]{3,8}(/0)?[!?])", re.IGNORECASE)  # Such a cell is no comment.


def _rows(lines: list[str], delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader((line.strip(" ") + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield first_line + reader.line_num - 1, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise StudyError(f"line {first_line + reader.line_num - 1}: {error}") from None


def text_lines(text: str) -> list[str]:
    return text.translate(_PLAIN_SIGNS).split("\n")


def find_header(lines: list[str], score: Callable[[list[str]], int], usual: str) -> tuple[int, str, list[str]]:
    """Return the index, the delimiter and the headings of the first line with the highest `score`."""
    most = 0
    found = None
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            text = line.lstrip("#% ")
            names = [cell for _, cells in _rows([text], delimiter, index + 1) for cell in cells]
            # A comment that lists the columns gives way to a true header.
            known = 2 * score(names) - (text != line.lstrip())
            if known > most:
                most = known
                found = (index, delimiter, names)
    if found is None:
        first = repr(next((line[:120] for line in lines if line.strip()), ""))
        raise StudyError(f"no header line names the columns, such as {usual}; the file begins with {first}")
    return found


class Numbers:
    """Reads numbers with either decimal mark, and checks that a file keeps to one."""

    def __init__(self) -> None:
        self._first: dict[tuple[str, bool], str] = {}
        self.has_complex = False

    def read(self, cell: str, line: int, column: str) -> float:
        text = cell.lower()
        if not text or text in _NOT_A_NUMBER:
            return math.nan
        if not _NUMBER.fullmatch(text):
            hint = "write numbers without units or thousands separators"
            raise StudyError(f"line {line}: {column} is {reprlib.repr(cell)}, which is not a number; {hint}")
        mark = "," if "," in text else "." if "." in text else ""
        if mark and (kind := (mark, not _MAYBE_THOUSANDS.fullmatch(text))) not in self._first:
            self._first[kind] = f"line {line}: {reprlib.repr(cell)}"
        return float(text.replace(",", "."))

    def read_complex(self, cell: str, line: int, column: str) -> tuple[float, float]:
        """Read a complex number as Python, MATLAB and spreadsheets write it: (1+2j), 1 - 2i, 1+-2i, -i."""
        text = "".join(cell.lower().split())
        if len(text) > _LONGEST_CELL or not (match := _COMPLEX.fullmatch(text)):
            return self.read(cell, line, column), 0.0
        self.has_complex = True
        imaginary = match["imaginary"].removeprefix("+")
        parts = match["real"] or "0", imaginary if imaginary.strip("-") else f"{imaginary}1"
        return self.read(parts[0], line, column), self.read(parts[1], line, column)

    def check(self, delimiter: str) -> None:
        certain = [mark for mark, is_decimal in self._first if is_decimal]
        decimal = certain[0] if certain else "," if delimiter == ";" else "."
        for (mark, _), place in self._first.items():
            if mark != decimal:
                fix = f"use {decimal!r} as the only decimal mark, and no thousands separators"
                raise StudyError(f"{place} is ambiguous; {fix}")


class _Labels:
    """A column that only tells rows apart. Its texts are numbered in the order of their first rows."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {"": 0}
        self._rows = array.array("q")

    def add(self, cell: str) -> None:
        self._rows.append(self._codes.setdefault(cell, len(self._codes)))

    @property
    def count(self) -> int:
        return len(self._codes) - 1

    @property
    def is_text(self) -> bool:
        return not any(_NUMBER.fullmatch(cell.lower()) for cell in self._codes)

    def codes(self) -> Array:
        return np.where(self._rows, self._rows, np.nan)

    def read(self, numbers: Numbers, lines: Sequence[int], column: str) -> Array:
        codes, firsts, index = np.unique(self._rows, return_index=True, return_inverse=True)
        cells = list(self._codes)
        return np.array(
            [numbers.read(cells[code], lines[row], column) for code, row in zip(codes, firsts, strict=True)]
        )[index]


def body_rows(lines: list[str], start: int, delimiter: str, headings: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows below the header with their line numbers, padded to its length. Skip comments and empty rows."""
    for line, cells in _rows(lines[start + 1 :], delimiter, start + 2):
        if not any(cells) or (cells[0].startswith(("#", "%", "```")) and not _SPREADSHEET_ERROR.fullmatch(cells[0])):
            continue
        if any(cells[len(headings) :]):
            hint = "; decimal commas need semicolons between the cells" if delimiter == "," else ""
            raise StudyError(f"line {line} has {len(cells)} cells, but the header has {len(headings)}{hint}")
        yield line, cells + [""] * (len(headings) - len(cells))


def text_columns(text: str, frame_column: str | None) -> Columns:
    lines = text_lines(text)
    start, delimiter, headings = find_header(lines, header_score, "delay_samples, doppler_bins, gain_re, gain_im")
    try:
        places = choose_columns(headings, frame_column)
    except StudyError as error:
        raise StudyError(f"line {start + 1}: {error.problem}", error.key) from None
    described = {column: place for column, place in places.items() if column not in ("frame", *ANTENNAS)}
    labels = {place: _Labels() for place in range(len(headings)) if place not in described.values()}
    numbers = Numbers()
    values = array.array("d")
    line_numbers = array.array("q")
    names = [column_name(headings[place]) for place in described.values()]
    for line, cells in body_rows(lines, start, delimiter, headings):
        picked = [cells[place] for place in described.values()]
        if picked[0][:1].isalpha() and [column_name(cell) for cell in picked] == names:
            continue
        if "gain" in described:
            row = [
                *map(numbers.read, picked[:-1], [line] * 2, names),
                *numbers.read_complex(picked[-1], line, names[-1]),
            ]
        else:
            row = [numbers.read(cell, line, name) for cell, name in zip(picked, names, strict=True)]
        if not all(picked) and row[0] != PADDING_DELAY:
            has_nan = any(cell and math.isnan(value) for cell, value in zip(picked, row, strict=False))
            # A note below the table must not pass for a channel with no paths.
            is_note = bool(frame_column) and not _NUMBER.fullmatch(cells[places["frame"]] or "0")
            if (any(picked) or is_note) and not has_nan:
                raise StudyError(f"line {line}: {names[picked.index('')]} is empty")
        values.extend(row)
        line_numbers.append(line)
        for place, column_labels in labels.items():
            column_labels.add(cells[place])
    if not line_numbers:
        raise StudyError("it holds no paths")
    table = np.array(values).reshape(len(line_numbers), -1)
    chosen = dict(zip(described, table.T, strict=False))
    if "gain" in chosen:
        check_complex(headings[places["gain"]], numbers.has_complex, headings)
        chosen["gain"] = table[:, -2:].copy().view(np.complex128)[:, 0]
    for column in (column for column in places if column not in described):
        found = labels.pop(places[column])
        if column == "frame" and frame_column and found.is_text:
            chosen[column] = found.codes()
        elif column == "frame" or not found.is_text or found.count > 1:  # A lone name, such as "dipole", is ignored.
            chosen[column] = found.read(numbers, line_numbers, column_name(headings[places[column]]))
    numbers.check(delimiter)
    return Columns(chosen, {headings[place]: each.codes() for place, each in labels.items()}, np.array(line_numbers))
