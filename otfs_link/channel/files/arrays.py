"""Makes a path table of named arrays: vectors, matrices, cells and structs, or Sionna's (a, tau)."""

import contextlib
import math

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.files.columns import (
    ANTENNAS,
    Columns,
    check_complex,
    choose_columns,
    column_name,
    column_of,
    header_score,
)
from otfs_link.channel.files.doubts import in_columns
from otfs_link.channel.files.variables import Value, Variables
from otfs_link.channel.paths import PADDING_DELAY
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_PATH_FILE_BYTES

_TRANSPOSED = "matrices hold one channel in each row, but these seem to hold one in each column"
_OWN_CLASS = "return ol.ImpulseResponse(a[i], tau[i]) from the `draw` of an ol.ChannelModel, as docs/channels.md shows"


def _structs(variables: Variables, path: str = "") -> dict[str, Variables]:
    """The file's top level and every struct in it, by name. Cells of like structs are a struct of cells."""
    found = {path: variables}
    for name, value in variables.items():
        if isinstance(value, list) and value and all(isinstance(cell, dict) for cell in value):
            cells = [cell for cell in value if isinstance(cell, dict)]
            value = {key: [cell.get(key, "missing") for cell in cells] for key in cells[0]}
        if isinstance(value, dict):
            found |= _structs(value, f"{path}.{name}".strip("."))
    return found


def _holder(variables: Variables) -> Variables:
    """The struct that holds the columns; the top level goes first."""
    structs, whole = _structs(variables), []
    for path, fields in structs.items():
        with contextlib.suppress(StudyError):
            if not {"a", "tau"} <= fields.keys():
                choose_columns(list(_without_scalars(fields)), None)
            whole.append(path)
    if len(whole) > 1 and whole[0]:
        raise StudyError(f"both {whole[0]!r} and {whole[1]!r} hold paths; save one of them")
    return structs[whole[0]] if whole else max(structs.values(), key=header_score)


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


def _numbers(name: str, value: Value, kinds: str) -> Array:
    """Cells become the rows of a matrix, padded with NaN; cells of one number each become a vector."""
    if isinstance(value, list):
        cells = [_numbers(name, cell, kinds) for cell in value]
        if any(cell.squeeze().ndim > 1 for cell in cells):
            raise StudyError(f"each cell of {name} must be a vector: one channel's paths")
        width = max((cell.size for cell in cells), default=0)
        if width * len(cells) > MAX_PATH_FILE_BYTES:
            raise StudyError(f"{name} is too large, with {len(cells)} cells of up to {width} paths")
        matrix = np.full((len(cells), width), np.nan, np.result_type(float, *{cell.dtype for cell in cells}))
        for row, cell in zip(matrix, cells, strict=True):
            row[: cell.size] = cell.ravel()
        return matrix.ravel() if all(cell.size == 1 for cell in cells) else matrix
    if not isinstance(value, np.ndarray) or value.dtype.kind not in kinds:
        what = value.dtype if isinstance(value, np.ndarray) else "a struct" if isinstance(value, dict) else value
        raise StudyError(f"{name} must hold {'' if 'c' in kinds else 'real '}numbers, not {what}")
    return value.astype(np.complex128 if value.dtype.kind == "c" else np.float64)


def _labels(name: str, value: Value) -> Array:
    """A column that only tells rows apart may hold text, which is numbered in the order of its first rows."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "US":
        _, first, index = np.unique(value, return_index=True, return_inverse=True)
        return first[index].astype(float)
    return _numbers(name, value, "iuf")


def _column(column: str, name: str, value: Value) -> Array:
    return _labels(name, value) if column == "frame" else _numbers(name, value, "iufc" if column == "gain" else "iuf")


def _fitted(column: str, values: Array, shape: tuple[int, ...]) -> Array | None:
    """One value for each path. A vector of frames names the rows, and any other vector serves every row."""
    values, is_frame = values.squeeze(), column == "frame"
    if values.shape == tuple(size for size in shape if size != 1):
        return values.reshape(shape)
    if len(shape) == 2 and values.shape == (shape[0 if is_frame else 1],) and not column.startswith("gain"):
        return np.broadcast_to(values[:, None] if is_frame else values, shape)
    if values.ndim == 0 and (not values or (len(shape) == 2 and shape[1] == 1)):
        return np.broadcast_to(values, shape)
    return None


def _sionna_fields(fields: Variables) -> Variables:
    """A batch of static links, as columns."""
    a, tau = _numbers("a", fields["a"], "iufc") + 0j, _numbers("tau", fields["tau"], "iuf")
    rest = {name: value for name, value in fields.items() if name not in ("a", "tau")}
    if a.shape == tau.shape and a.ndim <= 2:
        return rest | {"gain": a, "delay_s": tau}
    shape = (1,) * (7 - a.ndim) + a.shape
    if a.ndim < 2 or shape[-1] != 1 or (a.ndim not in (6, 7) and math.prod(shape[:5]) != 1):
        raise StudyError(f"a, of shape {a.shape}, is sampled in time, which a path file is not; {_OWN_CLASS}")
    frames, receivers, receive, transmitters, transmit, paths, _ = shape
    if receivers * transmitters != 1 or tau.size not in (frames * paths, a.size):
        raise StudyError(
            f"a, of shape {a.shape}, and tau, of {tau.shape}, are not one link's; save one, or {_OWN_CLASS}"
        )
    full = frames, receive, transmit, paths
    found: Variables = {
        "gain": a.ravel(),
        **dict(zip(("frame", *ANTENNAS), np.indices(full).reshape(4, -1), strict=False)),
    }
    for name, value in (rest | {"delay_s": tau}).items():
        if isinstance(value, np.ndarray) and value.shape == tau.shape:
            each = value.reshape(full if value.size == a.size else (frames, 1, 1, paths))
            found[name] = np.broadcast_to(each, full).ravel()
        elif "doppler" in column_name(name):
            found[name] = value
    return found


def _is_per_path(names: dict[str, str], column: str, fields: Variables) -> bool:
    delays, value = fields[next(iter(names.values()))], fields[names[column]]
    if isinstance(value, np.ndarray) and isinstance(delays, np.ndarray):
        return value.dtype.kind in "iuf" and (not value.size % max(delays.size, 1) or value.size in delays.shape)
    return isinstance(value, list | np.ndarray)


def _has_cells(values: list[Value]) -> bool:
    cells = [value for value in values if isinstance(value, list)]
    lengths = {tuple(cell.size if isinstance(cell, np.ndarray) else len(cell) for cell in each) for each in cells}
    if len({each for each in lengths if set(each) != {1}}) > 1:
        raise StudyError("the cells of its delays, Dopplers and gains must have the same lengths")
    return bool(cells)


def _layout(arrays: dict[str, Array], is_matlab: bool) -> tuple[tuple[int, ...], bool]:
    """(paths,) or (frames, paths); and whether the arrays must be transposed to that."""
    delays, gains = next(iter(arrays.values())), next(each for name, each in arrays.items() if name.startswith("gain"))
    # MATLAB has no vectors, so there a column of numbers is most often one channel.
    is_column = gains.shape[1:] == (1,) and all(each.shape == gains.shape or each.size == 1 for each in arrays.values())
    shape = gains.shape if is_column and not is_matlab else gains.squeeze().shape or (1,)
    if len(shape) == 2 and delays.squeeze().shape == shape[:1] != shape[1:] and shape[1] > 1:
        return shape[::-1], True
    return shape, False


def _orientation_doubts(chosen: dict[str, Array], given_delays: Array) -> tuple[str, ...]:
    delays = next(iter(chosen.values()))
    if delays.shape[1] == 1:
        is_profile = len(delays) > 1 and (np.diff(delays[:, 0]) > 0).all()
        doubt = (
            f"matrices of shape {delays.shape} are {len(delays)} channels of one path; for one channel, save vectors"
        )
        return (doubt,) if is_profile else ()
    with np.errstate(all="ignore"):
        parts = [np.abs(chosen[name]) ** 2 for name in ("gain", "gain_re", "gain_im") if name in chosen]
        powers = np.sum(parts, axis=0) if parts else 10 ** (chosen["gain_db"] / 10)
        is_path = (delays >= 0) & (powers > 0)
        is_unclear = given_delays.shape == (len(delays), 1)
        if is_unclear or in_columns(np.where(is_path, delays, np.nan), np.where(is_path, powers, np.nan)):
            return (f"{_TRANSPOSED}; if so, transpose them",)
    return ()


def array_columns(variables: Variables, frame_column: str | None, is_matlab: bool) -> Columns:
    """Matrices without a `frame` variable hold one channel in each row."""
    fields = _holder(variables)
    if {"a", "tau"} <= fields.keys() and not any((column_of(name) or "").startswith("delay") for name in fields):
        fields = _sionna_fields(fields)
    fields = _without_scalars(fields) | {name: fields[name] for name in fields if name == frame_column}
    names = _names(fields, frame_column)
    # A workspace may describe its antennas under these names, by a type or a position.
    idle = [names.pop(column) for column in ANTENNAS if column in names and not _is_per_path(names, column, fields)]
    arrays = {column: _column(column, name, fields[name]) for column, name in names.items()}
    if "gain" in arrays:
        check_complex(names["gain"], arrays["gain"].dtype.kind == "c", list(fields))
    has_cells = _has_cells([fields[name] for column, name in names.items() if column != "frame"])
    shape, is_transposed = _layout(arrays, is_matlab)
    chosen = {}
    for column, values in arrays.items():
        if len(shape) > 2 or (fitted := _fitted(column, values.T if is_transposed else values, shape)) is None:
            raise StudyError(
                f"{names[column]} has shape {values.shape} and the gains {shape}; all must be (paths,) or "
                "(frames, paths), with antennas in the variables rx_antenna and tx_antenna"
            )
        chosen[column] = fitted
    others = {}
    for name in fields.keys() - names.values():
        with contextlib.suppress(StudyError):
            if (labels := _labels(name, fields[name])).size == math.prod(shape) > 1 and len(shape) == 1:
                others[name] = labels.ravel()
    doubts = tuple(f"{name} is ignored, since it has no number for each path" for name in idle)
    if len(shape) == 2 and all(shape):
        delay, given = next(iter(arrays.items()))
        if is_transposed:
            doubts += (f"{_TRANSPOSED}, and were read so; transpose them to be sure",)
        elif "frame" not in chosen and not has_cells:
            doubts += _orientation_doubts(chosen, given)
        if given.size < math.prod(shape):  # shared delays cannot mark one channel's padding
            gains = next(each for name, each in chosen.items() if name.startswith("gain"))
            chosen[delay] = np.where(np.isnan(gains), PADDING_DELAY, chosen[delay])
        chosen.setdefault("frame", np.indices(shape, float)[0])
    return Columns({name: each.ravel() for name, each in chosen.items()}, dict(sorted(others.items())), None, doubts)
