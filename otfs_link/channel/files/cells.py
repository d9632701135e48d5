"""MATLAB's cells and structs, however deeply they nest, as one cell for each channel; and cells as arrays."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator

import numpy as np

from otfs_jit import Array
from otfs_link.channel.files.columns import column_name
from otfs_link.channel.files.variables import Records, Value, Variables
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_PATH_FILE_BYTES

# Structs of one number each may be a channel's paths, or channels of one path. Only their name tells.
_PATHS = re.compile(r"(^|_|multi)(paths?|rays?|taps?|mpcs?|components?|clusters?|echo(es)?|scatterers?)$")
_CHANNELS = re.compile(r"(channel|chan|cir|draw|drop|frame|link|reali[sz]ation|run|snap(shot)?|trial)s$")


def names_paths(name: str) -> bool:
    return bool(_PATHS.search(column_name(name)))


def _is_empty(value: Value) -> bool:
    return isinstance(value, np.ndarray) and not value.size


def are_single(value: Value) -> bool:
    """Whether these are cells of at most one entry each."""
    return isinstance(value, list) and all(isinstance(cell, np.ndarray) and cell.size <= 1 for cell in value)


def _merged(cells: list[Value], kind: type[list[Value]]) -> Value:
    """Cells of structs as a struct of cells. An empty cell is empty in every field."""
    structs = [cell for cell in cells if isinstance(cell, dict)]
    if not structs or len(structs) + sum(map(_is_empty, cells)) < len(cells):
        return kind(cells)
    keys = dict.fromkeys(key for each in structs for key in each)
    return {
        key: _merged([cell.get(key, "missing") if isinstance(cell, dict) else cell for cell in cells], kind)
        for key in keys
    }


def _by_field(value: Value, name: str, owner: str) -> Value:
    """With all structs outside all cells. `value` is the field `name` of the struct `owner`."""
    if isinstance(value, dict):
        return {key: _by_field(each, key, name) for key, each in value.items()}
    if not isinstance(value, list):
        return value
    if not value:
        return np.empty(0)
    kind: type[list[Value]]
    if isinstance(value, Records):
        inner = name
        kind = list if _CHANNELS.search(column_name(owner)) else Records
    else:
        inner = ""
        kind = Records if names_paths(name) else list
    cells = [_by_field(cell, inner, "") for cell in value]
    return _merged([Records(cell) if isinstance(cell, list) else cell for cell in cells], kind)


def structs_in(variables: Variables) -> dict[str, Variables]:
    """The file's top level and every struct in it, by their dotted names."""

    def walk(path: str, value: Value) -> Iterator[tuple[str, Variables]]:
        if isinstance(value, dict):
            yield path, value
            for name, each in value.items():
                yield from walk(f"{path}.{name}".strip("."), each)

    return dict(walk("", _by_field(variables, "", "")))


def by_channel(value: Value, gains: Value) -> list[Value]:
    """Cells within cells in one row, a cell for each channel of the `gains`. An outer value serves all within it."""
    if not isinstance(gains, list) or (isinstance(gains, Records) and are_single(gains)):
        return [value]
    cells = value if isinstance(value, list) and len(value) == len(gains) else [value] * len(gains)
    return [each for cell, own in zip(cells, gains, strict=True) for each in by_channel(cell, own)]


def _arrays_in(value: Value) -> Iterator[Array]:
    if isinstance(value, list):
        for cell in value:
            yield from _arrays_in(cell)
    elif isinstance(value, np.ndarray):
        yield value


def mapped(change: Callable[[Array], Array], value: Value) -> Value:
    if isinstance(value, list):
        return type(value)(mapped(change, cell) for cell in value)
    return change(value) if isinstance(value, np.ndarray) else value


def numbers(name: str, value: Value, kinds: str) -> Array:
    """Cells become the rows of a matrix, padded with NaN; cells of one number each become a vector."""
    if isinstance(value, list):
        cells = [numbers(name, cell, kinds) for cell in value]
        if any(cell.size and cell.squeeze().ndim > 1 for cell in cells):
            raise StudyError(f"each cell of {name} must be a vector: one channel's paths")
        width = max([1, *(cell.size for cell in cells)])
        if width * len(cells) > MAX_PATH_FILE_BYTES:
            raise StudyError(f"{name} is too large, with {len(cells)} cells of up to {width} paths")
        matrix = np.full((len(cells), width), np.nan, np.result_type(float, *{cell.dtype for cell in cells}))
        for row, cell in zip(matrix, cells, strict=True):
            row[: cell.size] = cell.ravel()
        return matrix.ravel() if width == 1 else matrix
    if isinstance(value, np.ndarray) and value.dtype.kind in kinds:
        return value.astype(np.complex128 if value.dtype.kind == "c" else np.float64)
    what = "a struct" if isinstance(value, dict) else value
    if isinstance(value, np.ndarray):
        what = "text" if value.dtype.kind in "US" else str(value.dtype)
    raise StudyError(f"{name} must hold {'' if 'c' in kinds else 'real '}numbers, not {what}")


def _texts(values: Array) -> list[str]:
    return [(each.decode("latin-1") if isinstance(each, bytes) else str(each)).strip() for each in values.flat]


def as_letters(value: Value, count: int) -> Value:
    """MATLAB joins ['A', 'A', 'B', 'B'] into one text. Runs of a letter for each of `count` rows are parted again."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "U" or value.size != 1:
        return value
    letters = list(value.item())
    has_runs = len(letters) == count > len(list(itertools.groupby(letters))) == len(set(letters))
    return np.array(letters) if has_runs else value


def labels(name: str, value: Value) -> Array:
    """A column that only tells rows apart. It may hold texts or dates, numbered in the order of their first rows."""
    if isinstance(value, str):
        raise StudyError(f"{name} is {value}, which cannot be read; save it as numbers, by cellstr or by astype(str)")
    if isinstance(value, np.ndarray) and value.dtype.kind in "USMm":
        _, first, index = np.unique(value, return_index=True, return_inverse=True)
        return first[index].astype(float)
    if any(each.dtype.kind in "US" for each in _arrays_in(value)):
        texts = dict.fromkeys(text for each in _arrays_in(value) for text in _texts(each) if text)
        codes = {text: float(code) for code, text in enumerate(texts)}
        with contextlib.suppress(ValueError):
            codes = {text: float(text) for text in texts}
        value = mapped(lambda each: np.array([codes.get(text, np.nan) for text in _texts(each)]), value)
    return numbers(name, value, "biuf")
