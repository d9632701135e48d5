"""Makes the columns of a path table from the variables of an array file."""

import contextlib
import itertools

import numpy as np

from otfs_jit import Array
from otfs_link.base.delays import PADDING_DELAY
from otfs_link.errors import StudyError
from otfs_link.io.paths.cells import ChannelFinder
from otfs_link.io.paths.columns import ANTENNAS, Columns, check_complex, choose_columns
from otfs_link.io.paths.plausibility import transposed_matrices, unreadable_index
from otfs_link.io.paths.variables import MATLAB_OBJECT, Value, Variables, as_array, is_scalar, numbered, numbers


def _names(fields: Variables, frame_column: str | None) -> dict[str, str]:
    """Return the name of the variable that gives each column."""
    headings = list(fields)
    try:
        return {column: headings[at] for column, at in choose_columns(headings, frame_column).items()}
    except StudyError as error:
        if any(value is MATLAB_OBJECT for value in fields.values()):
            raise StudyError(f"{error.problem}; a MATLAB table cannot be read: save it by writetable, as CSV") from None
        raise


def _labels(name: str, value: Value, count: int) -> Array:
    """Return a variable that tells `count` rows apart. MATLAB joins ['A', 'A', 'B'] into one text, which is split."""
    labels = as_array(name, value)
    letters = list(labels.item()) if labels.dtype.kind == "U" and labels.size == 1 else []
    has_runs = len(letters) == count > len(list(itertools.groupby(letters))) == len(set(letters))
    return np.array(letters) if has_runs else labels


def _for_each_path(column: str, values: Array, shape: tuple[int, int], is_shared: bool) -> Array | None:
    """Broadcast to (channels, paths). A vector of frames names the rows, and any other vector serves every row."""
    values = values.squeeze()
    if values.shape == tuple(size for size in shape if size != 1):
        return values.reshape(shape)
    if column == "frame" and values.shape == shape[:1]:
        return np.broadcast_to(values[:, None], shape)
    is_row = values.shape == shape[1:] and not column.startswith(("gain", "frame"))
    if is_row or (values.ndim == 0 and (is_shared or not values or shape[1] == 1)):
        return np.broadcast_to(values, shape)
    return None


def _matrices(fields: Variables, names: dict[str, str], is_matlab: bool, is_cell: bool) -> dict[str, Array]:
    """Return each column of one struct as a matrix (channels, paths). The struct of a cell is one channel."""
    gain = next(name for column, name in names.items() if column.startswith("gain"))
    gains = as_array(gain, fields.get(gain, np.empty(0)))
    if is_cell and not gains.size:
        gains = np.zeros(1)
        frame = names.get("frame", "")
        kept = {frame: fields[frame]} if is_scalar(fields.get(frame, [])) else {}
        fields = {name: np.full(1, np.nan) for name in names.values()} | kept
    if missing := [name for name in names.values() if name not in fields]:
        raise StudyError(f"one of its structs has no {missing[0]}")
    arrays = {}
    for column, name in names.items():
        if column == "frame":
            arrays[column] = _labels(name, fields[name], gains.size)
        else:
            arrays[column] = numbers(name, fields[name], allow_complex=column == "gain")
    # MATLAB has no vectors, so its column of numbers is one channel. NumPy's is a channel in each row.
    is_column = gains.shape[1:] == (1,) and all(each.shape == gains.shape or each.size == 1 for each in arrays.values())
    shape = gains.shape if is_column and not is_matlab else np.atleast_2d(gains.squeeze()).shape
    if len(shape) > 2 or (is_cell and shape[0] > 1):
        raise StudyError(
            f"{gain} has shape {gains.shape}; it must be (paths,), or (frames, paths) outside cells, with antennas in "
            "the variables rx_antenna and tx_antenna"
        )
    found = {}
    for column, given in arrays.items():
        is_shared = is_cell and "frame" in names and column in ("frame", *ANTENNAS)
        if (matrix := _for_each_path(column, given, (shape[0], shape[1]), is_shared)) is None:
            raise StudyError(
                f"{names[column]} has shape {given.shape} and the gains {gains.shape}; vectors and cells must have "
                "the same lengths, and matrices one channel in each row, so transpose any that have one in each "
                "column; if it does not describe the paths, rename it"
            )
        found[column] = matrix
    delay = next(iter(names))
    if arrays[delay].size < gains.size:  # Delays that the rows share cannot mark one row's padding.
        found[delay] = np.where(np.isnan(gains).reshape(shape), PADDING_DELAY, found[delay])
    return found


def _other_labels(structs: list[Variables], shapes: list[tuple[int, ...]], name: str) -> Array:
    """Return a variable's label for each path. It is 0 in the structs where the variable gives no such labels."""
    found = [np.zeros(shape).ravel() for shape in shapes]
    for fields, shape, own in zip(structs, shapes, found, strict=True):
        with contextlib.suppress(StudyError):
            labels = _labels(name, fields.get(name, []), own.size)
            if labels.squeeze().shape == tuple(size for size in shape if size != 1) and labels.dtype.kind != "c":
                own[:] = numbered(labels.ravel())
    return np.concatenate(found)


def array_columns(variables: Variables, frame_column: str | None, is_matlab: bool) -> Columns:
    """Without a column of frames, each row of a matrix and each cell is a channel."""
    finder = ChannelFinder(frame_column)
    structs = finder.find(variables)
    fields = {name: value for each in structs for name, value in each.items()}
    names = _names(fields, frame_column)
    parts = [_matrices(each, names, is_matlab, is_cell=len(structs) > 1) for each in structs]
    chosen = {column: np.concatenate([part[column].ravel() for part in parts]) for column in names}
    if "gain" in chosen:
        check_complex(names["gain"], chosen["gain"].dtype.kind == "c", list(fields))
    delay = next(iter(names))
    rest = {name: value for name, value in sorted(fields.items()) if name not in names.values()}
    others = {name: _other_labels(structs, [part[delay].shape for part in parts], name) for name in rest}
    lengths = [row.size for part in parts for row in part[delay]]
    warnings: list[str | None] = [*finder.warnings]
    if "frame" in chosen:
        chosen["frame"] = numbered(chosen["frame"])
    elif len(lengths) > 1:
        chosen["frame"] = np.repeat(np.arange(len(lengths), dtype=float), lengths)
        if len(structs) == 1:
            warnings.append(transposed_matrices(parts[0][delay]))
    elif frame_column is None:
        warnings += [unreadable_index(name, what) for name, what in rest.items() if isinstance(what, str)]
    return Columns(chosen, others, None, tuple(filter(None, warnings)))
