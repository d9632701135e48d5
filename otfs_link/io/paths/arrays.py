"""Makes the columns of a path table from the variables of an array file."""

import contextlib

import numpy as np

from otfs_jit import Array
from otfs_link.base.delays import PADDING_DELAY
from otfs_link.errors import StudyError
from otfs_link.io.paths.columns import INDICES, Columns, choose_columns, header_score, numbered
from otfs_link.io.paths.nesting import ChannelFinder, gains_of, quantities_in
from otfs_link.io.paths.plausibility import transposed_matrices, unreadable_index
from otfs_link.io.tables.variables import EMPTY, MATLAB_OBJECT, Variables, as_array, has_size, numbers, structs_in


def _as_labels(array: Array) -> Array:
    """Return labels as numbers. Texts and dates are numbered in the order of their first rows."""
    if array.dtype.kind in "biufUS":
        with contextlib.suppress(ValueError):
            return array.astype(float)
    return numbered(array.astype(str))


def _for_each_path(column: str, values: Array, shape: tuple[int, ...], allow_scalar: bool) -> Array | None:
    """Broadcast to (channels, paths). A vector of frames names the rows, and any other vector serves every row."""
    values = values.squeeze()
    if values.shape == tuple(size for size in shape if size != 1):
        return values.reshape(shape)
    if column == "frame" and values.shape == shape[:1]:
        return np.broadcast_to(values[:, None], shape)
    is_row = values.shape == shape[1:] and not column.startswith(("gain", "frame"))
    if is_row or (values.ndim == 0 and (allow_scalar or not values or shape[1] == 1)):
        return np.broadcast_to(values, shape)
    return None


def _matrices(fields: Variables, names: dict[str, str], is_cell: bool) -> dict[str, Array]:
    """Return each column of one struct as a matrix (channels, paths). The struct of a cell is one channel."""
    if is_cell and has_size(gains_of(fields), 0):  # An empty cell becomes one row of padding, which keeps its label.
        label = {name: value for name, value in fields.items() if name == names.get("frame") and has_size(value, 1)}
        fields = dict.fromkeys(names.values(), np.full(1, np.nan)) | label
    if missing := [name for name in names.values() if name not in fields]:
        raise StudyError(f"one of its structs has no {missing[0]}")
    arrays = {}
    for column, name in names.items():
        array = as_array(name, fields[name])
        arrays[column] = array if column == "frame" else numbers(name, array, allow_complex=column == "gain")
    gain = next(column for column in names if column.startswith("gain"))
    gains = arrays[gain]
    is_column = gains.shape[1:] == (1,) and all(each.shape == gains.shape or each.size == 1 for each in arrays.values())
    shape = gains.shape if is_column else np.atleast_2d(gains.squeeze()).shape
    if len(shape) > 2 or (is_cell and shape[0] > 1):
        raise StudyError(
            f"{names[gain]} has shape {gains.shape}; it must be (paths,), or (frames, paths) outside cells, with "
            "antennas in the variables rx_antenna and tx_antenna"
        )
    found = {}
    for column, given in arrays.items():
        if (matrix := _for_each_path(column, given, shape, is_cell and "frame" in names and column in INDICES)) is None:
            raise StudyError(
                f"{names[column]} has shape {given.shape} and the gains {gains.shape}; vectors and cells must have "
                "the same lengths, and matrices one channel in each row, so transpose any that have one in each "
                "column; if it does not describe the paths, rename it"
            )
        found[column] = matrix
    delay = next(iter(names))
    if arrays[delay].size < gains.size:  # Delays that the rows share cannot mark one row's padding.
        found[delay] = np.where(np.isnan(found[gain]), PADDING_DELAY, found[delay])
    return found


def _other_labels(fields: Variables, name: str, paths: int) -> Array:
    """Return a variable's label for each path of a struct. They are 0 if the variable gives no such labels."""
    with contextlib.suppress(StudyError):
        labels = as_array(name, fields.get(name, EMPTY))
        if labels.size == paths and labels.dtype.kind != "c":
            return _as_labels(labels.ravel())
    return np.zeros(paths)


def array_columns(variables: Variables, frame_column: str | None) -> Columns:
    """Join the paths of all structs. Without a column of frames, each row of a matrix and each cell is a channel."""
    finder = ChannelFinder(frame_column)
    # Without any gains, the struct that comes nearest to a path table is the one whose faults are reported.
    quantities = quantities_in(variables)
    structs = finder.channels(variables) if "gain" in quantities else [max(structs_in(variables), key=header_score)]
    fields = {name: value for each in structs for name, value in each.items()}
    headings = list(fields)
    hint = "; a MATLAB table cannot be read: save it by writetable, as CSV"
    try:
        names = {column: headings[place] for column, place in choose_columns(headings, frame_column).items()}
    except StudyError as error:
        has_object = any(value is MATLAB_OBJECT for value in fields.values())
        raise StudyError(error.problem + (hint if has_object else ""), error.key) from None
    parts = [_matrices(each, names, is_cell=len(structs) > 1) for each in structs]
    chosen = {column: np.concatenate([part[column].ravel() for part in parts]) for column in names}
    delays = [part[next(iter(names))] for part in parts]
    others = {
        name: np.concatenate([_other_labels(each, name, own.size) for each, own in zip(structs, delays, strict=True)])
        for name in sorted(fields.keys() - names.values())
    }
    lengths = [row.size for matrix in delays for row in matrix]
    warnings: list[str | None] = [*finder.warnings]
    if "doppler" in quantities and "doppler" not in quantities_in(fields):
        warnings.append("the channel is static, since its only Doppler lies outside the structs of paths; move it in")
    if "frame" in chosen:
        chosen["frame"] = _as_labels(chosen["frame"])
    elif len(lengths) > 1:
        chosen["frame"] = np.repeat(np.arange(len(lengths), dtype=float), lengths)
        warnings.append(transposed_matrices(delays[0]) if len(structs) == 1 else None)
    elif frame_column is None:
        warnings += [unreadable_index(name, what) for name, what in fields.items() if isinstance(what, str)]
    return Columns(chosen, others, names.get("gain", ""), warnings=warnings)
