"""Makes a path table of named arrays: vectors, matrices, cells and structs, or Sionna's (a, tau)."""

import contextlib
import math
from typing import Any

import numpy as np

from otfs_jit import Array
from otfs_link.channel.files.cells import are_single, as_letters, by_channel, labels, names_paths, numbers, structs_in
from otfs_link.channel.files.cir import cir_fields
from otfs_link.channel.files.columns import (
    ANTENNAS,
    Columns,
    check_complex,
    choose_columns,
    column_name,
    column_of,
    header_score,
)
from otfs_link.channel.files.plausibility import in_columns, names_an_index, unreadable_index
from otfs_link.channel.files.variables import Records, Value, Variables
from otfs_link.channel.paths import PADDING_DELAY
from otfs_link.errors import StudyError

_TRANSPOSED = "matrices hold one channel in each row, but these seem to hold one in each column"


def _has_paths(fields: Variables) -> bool:
    try:
        return {"a", "tau"} <= fields.keys() or bool(choose_columns(list(_without_scalars(fields)), None))
    except StudyError:
        return False


def _around(path: str, structs: dict[str, Variables]) -> Variables:
    """The variables of the structs that enclose one. Inner ones go first."""
    outer = (fields for name, fields in structs.items() if name != path and (not name or path.startswith(f"{name}.")))
    return {name: value for fields in outer for name, value in fields.items() if not isinstance(value, dict)}


def _holder(structs: dict[str, Variables]) -> tuple[str, Variables]:
    """The struct that holds the columns, and its name. The top level goes first.

    If none has them all, the structs around it may give the rest, such as the delays of all its channels.
    """
    completed = {path: _around(path, structs) | fields for path, fields in structs.items() if header_score(fields)}
    for candidates in structs, completed:
        whole = [path for path, fields in candidates.items() if _has_paths(fields)]
        if len(whole) > 1 and whole[0]:
            raise StudyError(f"both {whole[0]!r} and {whole[1]!r} hold paths; save one of them")
        if whole:
            return whole[0], candidates[whole[0]]
    return max(structs.items(), key=lambda each: header_score(each[1]))


def _is_scalar(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1


def _without_scalars(fields: Variables) -> Variables:
    """A workspace's counters and settings, such as `max_doppler` or `doppler_bins`, are no columns of its paths."""
    listed = {(column_of(name) or "").partition("_")[0] for name, value in fields.items() if not _is_scalar(value)}
    scalars = {column_name(name) for name, value in fields.items() if _is_scalar(value)}
    is_one_path = len(scalars & {"gain_re", "gain_im", "gain_db", "phase_deg", "phase_rad"}) > 1
    if is_one_path or "gain" not in listed:
        return fields
    needed = {"delay", "doppler", "phase"} - listed
    return {
        name: value
        for name, value in fields.items()
        if not _is_scalar(value) or (column_of(name) or "").partition("_")[0] in needed
    }


def _names(fields: Variables, frame_column: str | None) -> dict[str, str]:
    """The variable that gives each column."""
    headings = list(fields)
    try:
        return {column: headings[at] for column, at in choose_columns(headings, frame_column).items()}
    except StudyError as error:
        if any(isinstance(value, str) and value == "a MATLAB table" for value in fields.values()):
            raise StudyError(f"{error.problem}; a MATLAB table cannot be read: save it by writetable, as CSV") from None
        raise


def _column(column: str, name: str, value: Value) -> Array:
    return labels(name, value) if column == "frame" else numbers(name, value, "iufc" if column == "gain" else "iuf")


def _fitted(column: str, values: Array, shape: tuple[int, ...]) -> Array | None:
    """One value for each path. A vector of frames names the rows, and any other vector serves every row."""
    values = values.squeeze()
    is_frame = column == "frame"
    if values.shape == tuple(size for size in shape if size != 1):
        return values.reshape(shape)
    if len(shape) == 2 and values.shape == (shape[0 if is_frame else 1],) and not column.startswith("gain"):
        return np.broadcast_to(values[:, None] if is_frame else values, shape)
    if values.ndim == 0 and (not values or (len(shape) == 2 and shape[1] == 1)):
        return np.broadcast_to(values, shape)
    return None


def _is_per_path(names: dict[str, str], column: str, fields: Variables) -> bool:
    delays = fields[next(iter(names.values()))]
    value = fields[names[column]]
    if isinstance(value, np.ndarray) and isinstance(delays, np.ndarray):
        return value.dtype.kind in "iuf" and (not value.size % max(delays.size, 1) or value.size in delays.shape)
    return isinstance(value, list | np.ndarray)


def _gain_of(by_column: dict[str, Any]) -> Any:
    return next(each for column, each in by_column.items() if column.startswith("gain"))


def _unnested(fields: Variables, gains: Value) -> Variables:
    if not isinstance(gains, list) or not any(isinstance(cell, list) for cell in gains):
        return fields
    return {name: by_channel(value, gains) if isinstance(value, list) else value for name, value in fields.items()}


def _for_each_path(arrays: dict[str, Array], values: dict[str, Value]) -> dict[str, Array]:
    """Beside cells of several paths, a cell may have one number only if that plainly holds for them all."""
    cells = {column: value for column, value in values.items() if isinstance(value, list) and column != "frame"}
    if not (matrices := [arrays[column] for column, value in cells.items() if not are_single(value)]):
        return arrays
    channels = len(matrices[0])
    width = matrices[0].shape[-1]
    # Any other count of single numbers is a vector that serves every channel.
    cells = {column: value for column, value in cells.items() if len(value) == channels or not are_single(value)}
    shared = {
        column: np.repeat(arrays[column][:, None], width, axis=1)
        for column, value in cells.items()
        if are_single(value) and ("frame" in values if column in ANTENNAS else not np.nansum(np.abs(arrays[column])))
    }
    lengths = {
        tuple(cell.size if isinstance(cell, np.ndarray) else len(cell) for cell in value)
        for column, value in cells.items()
        if column not in shared
    }
    if len(lengths) > 1:
        raise StudyError("the cells of its delays, Dopplers, gains and antennas must have the same lengths")
    return arrays | shared


def _other_labels(fields: Variables, shape: tuple[int, ...]) -> dict[str, Array]:
    """The variables that have a label for each path."""
    found = {}
    for name, value in sorted(fields.items()):
        with contextlib.suppress(StudyError):
            own = labels(name, value)
            if own.size == math.prod(shape) > 1 and (len(shape) == 1 or own.shape == shape):
                found[name] = own.ravel()
    return found


def _are_channels(values: dict[str, Value], others: dict[str, Array]) -> bool:
    """Whether cells of one path each are a channel each, and not the rows of a table."""
    has_index = any(names_an_index(name) and 1 < np.unique(own).size < own.size for name, own in others.items())
    if has_index or values.keys() & {"frame", *ANTENNAS} or isinstance(_gain_of(values), Records):
        return False
    return all(isinstance(value, list) or _is_scalar(value) for value in values.values())


def _layout(arrays: dict[str, Array], is_matlab: bool) -> tuple[tuple[int, ...], bool]:
    """(paths,) or (frames, paths); and whether the arrays must be transposed to that."""
    delays = next(iter(arrays.values()))
    gains = _gain_of(arrays)
    # MATLAB has no vectors, so there a column of numbers is most often one channel.
    is_column = gains.shape[1:] == (1,) and all(each.shape == gains.shape or each.size == 1 for each in arrays.values())
    shape = gains.shape if is_column and not is_matlab else gains.squeeze().shape or (1,)
    if len(shape) == 2 and delays.squeeze().shape == shape[:1] != shape[1:] and shape[-1] > 1:
        return shape[::-1], True
    return shape, False


def _orientation_warnings(chosen: dict[str, Array], given_delays: Array) -> tuple[str, ...]:
    delays = next(iter(chosen.values()))
    if delays.shape[1] == 1:
        is_profile = len(delays) > 1 and (np.diff(delays[:, 0]) > 0).all()
        warning = (
            f"matrices of shape {delays.shape} are {len(delays)} channels of one path; for one channel, save vectors"
        )
        return (warning,) if is_profile else ()
    with np.errstate(all="ignore"):
        parts = [np.abs(chosen[name]) ** 2 for name in ("gain", "gain_re", "gain_im") if name in chosen]
        powers = np.sum(parts, axis=0) if parts else 10 ** (chosen["gain_db"] / 10)
        is_path = (delays >= 0) & (powers > 0)
        is_unclear = given_delays.shape == (len(delays), 1)
        if is_unclear or in_columns(np.where(is_path, delays, np.nan), np.where(is_path, powers, np.nan)):
            return (f"{_TRANSPOSED}; if so, transpose them",)
    return ()


def _summing_warnings(holder: str, gains: Value, delays: Array, rest: Variables) -> list[str | None]:
    """For a file that is read as one channel."""
    found = [unreadable_index(name, value, delays) for name, value in rest.items() if isinstance(value, str)]
    if isinstance(gains, list) and not (isinstance(gains, Records) and names_paths(holder)):
        found.append(
            f"its {len(gains)} cells or structs of one path each are read as one channel; if they are several, number "
            'them in a `frame` variable or field, and else set channel.frame_column = ""'
        )
    return found


def array_columns(variables: Variables, frame_column: str | None, is_matlab: bool) -> Columns:
    """Matrices without a `frame` variable hold one channel in each row."""
    structs = structs_in(variables)
    holder, fields = _holder(structs)
    if {"a", "tau"} <= fields.keys() and not any((column_of(name) or "").startswith("delay") for name in fields):
        fields = cir_fields(fields)
    visible = _around(holder, structs) | fields
    fields = _without_scalars(fields) | {name: visible[name] for name in visible if name == frame_column}
    names = _names(fields, frame_column)
    gains = fields[_gain_of(names)]
    visible = _unnested(visible, gains)
    if is_matlab and isinstance(gains, np.ndarray):
        visible |= {
            name: as_letters(value, gains.size)
            for name, value in visible.items()
            if name == names.get("frame") or names_an_index(name)
        }
    # A workspace may describe its antennas under these names, by a type or a position.
    idle = [names.pop(column) for column in ANTENNAS if column in names and not _is_per_path(names, column, fields)]
    warnings: list[str | None] = [f"{name} is ignored, since it has no number for each path" for name in idle]
    values = {column: visible[name] for column, name in names.items()}
    arrays = _for_each_path({column: _column(column, names[column], each) for column, each in values.items()}, values)
    if "gain" in arrays:
        check_complex(names["gain"], arrays["gain"].dtype.kind == "c", list(fields))
    shape, is_transposed = _layout(arrays, is_matlab)
    rest = {name: value for name, value in visible.items() if name not in names.values()}
    others = _other_labels(rest, shape)
    if frame_column is None and are_single(_gain_of(values)) and _are_channels(values, others):
        shape = (*shape, 1)
    chosen = {}
    for column, given in arrays.items():
        if len(shape) > 2 or (fitted := _fitted(column, given.T if is_transposed else given, shape)) is None:
            raise StudyError(
                f"{names[column]} has shape {given.shape} and the gains {shape}; all must be (paths,) or "
                "(frames, paths), with antennas in the variables rx_antenna and tx_antenna"
            )
        chosen[column] = fitted
    delay, given = next(iter(arrays.items()))
    if len(shape) == 2 and all(shape):
        if is_transposed:
            warnings.append(f"{_TRANSPOSED}, and were read so; transpose them to be sure")
        elif "frame" not in chosen and not any(isinstance(value, list) for value in values.values()):
            warnings += _orientation_warnings(chosen, given)
        if given.size < math.prod(shape):  # shared delays cannot mark one channel's padding
            chosen[delay] = np.where(np.isnan(_gain_of(chosen)), PADDING_DELAY, chosen[delay])
        chosen.setdefault("frame", np.indices(shape, float)[0])
    elif frame_column is None and "frame" not in chosen:
        warnings += _summing_warnings(holder, _gain_of(values), chosen[delay], rest)
    return Columns({name: each.ravel() for name, each in chosen.items()}, others, None, tuple(filter(None, warnings)))
