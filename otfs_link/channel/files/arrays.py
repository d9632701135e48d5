"""Reads a path table from a .npz or .mat file: one variable for each column."""

import io
import math
import warnings
import zipfile

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.files.columns import COLUMNS, choose_columns, column_name
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_PATH_FILE_BYTES


def _check_unpacked(size: int) -> None:
    if size > 4 * MAX_PATH_FILE_BYTES:
        raise StudyError(f"it unpacks to more than the limit of {4 * MAX_PATH_FILE_BYTES >> 20} MB")


def _npz_variables(data: bytes) -> dict[str, Array]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return {name: arrays[name] if column_name(name) in COLUMNS else np.empty(0) for name in arrays.files}


def _mat_variables(data: bytes) -> dict[str, Array]:
    import scipy.io  # slow to import

    if data.startswith(b"MATLAB 7.3"):
        raise StudyError("it is a MATLAB 7.3 file; save it with -v7")
    listed = scipy.io.whosmat(io.BytesIO(data))
    wanted = {name: shape for name, shape, _ in listed if column_name(name) in COLUMNS}
    _check_unpacked(sum(8 * math.prod(shape) for shape in wanted.values()))
    found = scipy.io.loadmat(io.BytesIO(data), variable_names=list(wanted))
    return {name: np.asarray(found.get(name, ())) for name, _, _ in listed}


def read_array_table(data: bytes, suffix: str) -> dict[str, Array]:
    """The chosen columns. Matrices without a `frame` variable hold one channel in each row."""
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = _npz_variables(data) if suffix == ".npz" else _mat_variables(data)
    except StudyError:
        raise
    except Exception as error:  # damaged files make these libraries raise almost anything
        raise StudyError(f"it is not a readable {suffix} file ({error})") from None
    by_name = {column_name(name): np.asarray(values) for name, values in variables.items()}
    columns = {name: by_name[name].squeeze() for name in choose_columns([column_name(name) for name in variables])}
    first, shape = next((name, values.shape) for name, values in columns.items())
    for name, values in columns.items():
        if values.dtype.kind not in "iuf":
            raise StudyError(f"{name} must hold real numbers, not {values.dtype}")
        if values.shape != shape or values.ndim > 2:
            raise StudyError(
                f"{name} has shape {values.shape} and {first} {shape}; all must be (paths,) or (frames, paths)"
            )
    if len(shape) == 2:
        columns.setdefault("frame", np.repeat(np.arange(shape[0]), shape[1]))
    return {name: values.astype(np.float64).ravel() for name, values in columns.items()}
