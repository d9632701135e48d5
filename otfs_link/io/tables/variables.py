"""Reads the named variables of NumPy, MATLAB and HDF5 files, and turns them into arrays of numbers."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from otfs_jit import Array
from otfs_link.base.limits import MAX_PATH_FILE_BYTES
from otfs_link.errors import StudyError

if TYPE_CHECKING:
    import h5py

# A value is an array, a cell array or a struct. One that cannot be read is a few words that say what it is.
Value = Array | list["Value"] | dict[str, "Value"] | str
Variables = dict[str, Value]
EMPTY = np.empty(0)
MATLAB_OBJECT = "a MATLAB object"
UNREADABLE = "cannot be read; save it as numbers, by cellstr or by astype(str)"


class StructArray(list[Value]):
    """MATLAB's array of structs, as opposed to a cell array of them."""


def _value(array: object, is_matlab: bool) -> Value:
    """Unpack NumPy's records and objects, which are also how SciPy returns structs and cells."""
    if isinstance(array, str | bytes):
        return np.array([array])
    if not isinstance(array, np.ndarray) or type(array).__name__.startswith("Matlab"):
        return MATLAB_OBJECT
    names = array.dtype.names
    if array.dtype.hasobject:
        items = array.ravel(order="F")
        if names:
            cells: list[Value] = StructArray({name: _value(each[name], is_matlab) for name in names} for each in items)
        else:
            cells = [_value(each, is_matlab) for each in items]
        return cells[0] if len(cells) == 1 else cells
    if names:
        return {name: _value(array[name], is_matlab) for name in names}
    # MATLAB has no arrays of one axis, so its column of numbers is a vector.
    return array.ravel() if is_matlab and array.shape[1:] == (1,) else array


def numpy_variables(data: bytes) -> Variables:
    """Read a .npz file, or a .npy file of records."""
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        if not loaded.dtype.names:
            raise ValueError("a .npy file of one array names no columns; save them by np.savez(file, name=..., ...)")
        return {name: loaded[name] for name in loaded.dtype.names}
    found: Variables = {}
    for name in loaded:
        try:
            found[name] = _value(loaded[name], is_matlab=False)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            found[name] = "a pickle, unsafe to load (pad rows of unequal length with NaN)"
    return found


def mat_variables(data: bytes) -> Variables:
    """Read a .mat file up to -v7. Each variable is loaded alone, since SciPy names every string or table "None"."""
    from scipy.io import matlab  # SciPy is slow to import.

    file = io.BytesIO(data)
    is_version_4 = matlab.matfile_version(file)[0] == 0
    found: Variables = {}
    for part in [file] if is_version_4 else [part for name, part in matlab.varmats_from_mat(file) if name]:
        for name, value in matlab.loadmat(part).items():
            if name == "None" and isinstance(value, matlab.MatlabOpaque):
                found[value[0][0].decode()] = MATLAB_OBJECT
            elif not name.startswith("__"):
                found[name] = _value(value, is_matlab=True)
    return found


def _hdf5_fields(group: "h5py.Group", is_matlab: bool) -> Variables:
    """Read a group's members. Only hard links are followed, since others could lead to other files."""
    import h5py

    names = [name for name in group if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: _hdf5_value(group[name], is_matlab) for name in names}


def _hdf5_value(node: "h5py.HLObject", is_matlab: bool) -> Value:
    """Read a group or a dataset. MATLAB stores each array with its axes in reverse, and cells as references."""
    import h5py

    kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
    if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs or kind in ("string", "table"):
        return MATLAB_OBJECT
    if isinstance(node, h5py.Group):
        fields = _hdf5_fields(node, is_matlab)
        # An array of structs is stored field by field, as references without a class.
        members = [node[name] for name in fields]
        is_bare = all(isinstance(each, h5py.Dataset) and "MATLAB_class" not in each.attrs for each in members)
        lists = [each for each in fields.values() if isinstance(each, list)]
        if is_bare and lists and len(lists) == len(fields):
            return StructArray(dict(zip(fields, row, strict=True)) for row in zip(*lists, strict=True))
        return fields
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.shape is None:
        return "an object"
    if node.attrs.get("MATLAB_empty", 0):
        return EMPTY
    if node.nbytes > 4 * MAX_PATH_FILE_BYTES:
        return f"an array of {node.nbytes >> 20} MB, which is too large"
    array = np.asarray(node[()])
    if h5py.check_dtype(ref=node.dtype):
        cells = [_hdf5_value(node.file[each], is_matlab) for each in array.ravel()]
        return cells[0] if len(cells) == 1 else cells
    if kind == "char":
        return np.array([row.tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(array.T).astype("<u2")])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return _value(array.T, is_matlab=True) if is_matlab or kind else _value(array, is_matlab=False)


def hdf5_variables(data: bytes, is_matlab: bool) -> Variables:
    """Read an HDF5 file, such as MATLAB's -v7.3."""
    import h5py  # It is slow to import.

    with h5py.File(io.BytesIO(data), "r") as file:
        return _hdf5_fields(file, is_matlab)


def by_field(structs: list[Variables]) -> Variables:
    """Turn a list of structs into one struct of cell arrays."""
    names = dict.fromkeys(name for each in structs for name in each)
    return {name: [each.get(name, EMPTY) for each in structs] for name in names}


def structs_in(value: Value) -> Iterator[Variables]:
    """Yield every struct at any depth, the outermost first. A list of structs counts as one struct of cell arrays."""
    if isinstance(value, list) and (structs := [cell for cell in value if isinstance(cell, dict)]):
        value = by_field(structs)
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from structs_in(inner)


def has_size(value: Value, *sizes: int) -> bool:
    """Whether a value is an array of one of these sizes."""
    return isinstance(value, np.ndarray) and value.size in sizes


def as_array(name: str, value: Value) -> Array:
    """Return an array as it is, and cells of at most one entry each as a vector, with NaN for an empty cell."""
    if isinstance(value, np.ndarray):
        return value
    if not isinstance(value, list):
        raise StudyError(f"{name} is {'a struct' if isinstance(value, dict) else value}, so it {UNREADABLE}")
    cells = [as_array(name, cell) for cell in value]
    if any(cell.size > 1 for cell in cells):
        raise StudyError(f"the cells of {name} and the variables beside it must have the same lengths")
    return np.array([cell.item() if cell.size else np.nan for cell in cells])


def numbers(name: str, value: Value, *, allow_complex: bool = False) -> Array:
    """Return a variable as an array of doubles."""
    array = as_array(name, value)
    if array.dtype.kind not in ("iufc" if allow_complex else "iuf"):
        what = "text" if array.dtype.kind in "US" else array.dtype
        raise StudyError(f"{name} must hold {'' if allow_complex else 'real '}numbers, not {what}")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
