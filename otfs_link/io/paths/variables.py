"""Reads the named variables of NumPy, MATLAB and HDF5 files, and turns them into arrays of numbers or labels."""

import contextlib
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
MATLAB_OBJECT = "a MATLAB object"


class StructArray(list[Value]):
    """MATLAB's array of structs, as opposed to a cell array of them."""


def _value(array: object) -> Value:
    """Unpack NumPy's records and objects, which are also how SciPy returns structs and cells."""
    if isinstance(array, str | bytes):
        return np.array([array])
    if not isinstance(array, np.ndarray) or type(array).__name__.startswith("Matlab"):
        return MATLAB_OBJECT
    if array.dtype == object:
        cells = [_value(cell) for cell in array.ravel(order="F")]
    elif array.dtype.names and array.dtype.hasobject:
        cells = StructArray({name: _value(each[name]) for name in array.dtype.names} for each in array.ravel(order="F"))
    elif array.dtype.names:
        return {name: _value(array[name]) for name in array.dtype.names}
    else:
        return array
    return cells[0] if len(cells) == 1 else cells


def numpy_variables(data: bytes) -> Variables:
    """Read a .npz file, or a .npy file of records."""
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        if isinstance(records := _value(loaded), dict):
            return records
        raise StudyError(
            "it is a .npy file of one array, which names no columns; save the paths by "
            'np.savez("paths.npz", gain=..., delay_ns=..., doppler_hz=...)'
        )
    found: Variables = {}
    for name in loaded:
        try:
            found[name] = _value(loaded[name])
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
                found[name] = _value(value)
    return found


def _hdf5_value(node: "h5py.HLObject", is_matlab: bool) -> Value:
    import h5py

    kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
    if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs or kind in ("string", "table"):
        return MATLAB_OBJECT
    if isinstance(node, h5py.Group):
        # Only hard links are followed, since others could lead to other files.
        names = [name for name in node if name[0] != "#" and isinstance(node.get(name, getlink=True), h5py.HardLink)]
        fields = {name: _hdf5_value(node[name], is_matlab) for name in names}
        # An array of structs is stored field by field, as references without a class.
        is_bare = all(isinstance(node[name], h5py.Dataset) and "MATLAB_class" not in node[name].attrs for name in names)
        lists = [each for each in fields.values() if isinstance(each, list)]
        if is_bare and lists and len(lists) == len(names) and node.name != "/":
            return StructArray(dict(zip(names, row, strict=True)) for row in zip(*lists, strict=True))
        return fields
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.shape is None:
        return "an object"
    if node.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if node.nbytes > 4 * MAX_PATH_FILE_BYTES:
        return f"an array of {node.nbytes >> 20} MB, which is too large"
    array = np.asarray(node[()])
    if h5py.check_dtype(ref=node.dtype):
        cells = [_hdf5_value(node.file[each], is_matlab) for each in array.ravel()]
        return cells[0] if len(cells) == 1 else cells
    if kind == "char":
        rows = np.atleast_2d(array.T).astype("<u2")
        return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return _value(array.T if is_matlab or kind else array)


def hdf5_variables(data: bytes, is_matlab: bool) -> Variables:
    """Read an HDF5 file. MATLAB's -v7.3 is one, with each array's axes in reverse."""
    import h5py  # It is slow to import.

    with h5py.File(io.BytesIO(data), "r") as file:
        found = _hdf5_value(file, is_matlab)
    return found if isinstance(found, dict) else {}


def by_field(structs: list[Variables]) -> Variables:
    """Turn a list of structs into one struct of cell arrays."""
    names = dict.fromkeys(name for each in structs for name in each)
    return {name: [each.get(name, np.empty(0)) for each in structs] for name in names}


def structs_in(value: Value) -> Iterator[Variables]:
    """Yield every struct at any depth, the outermost first. A list of structs counts as one struct of cell arrays."""
    if isinstance(value, list) and (structs := [cell for cell in value if isinstance(cell, dict)]):
        value = by_field(structs)
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from structs_in(inner)


def is_scalar(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1


def as_array(name: str, value: Value) -> Array:
    """Return an array as it is, and cells of at most one entry each as a vector, with NaN for an empty cell."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, list):
        cells = [as_array(name, cell) for cell in value]
        if any(cell.size > 1 for cell in cells):
            raise StudyError(f"the cells of {name} and of the gains must have the same lengths")
        return np.array([cell.item() if cell.size else np.nan for cell in cells])
    what = "a struct" if isinstance(value, dict) else value
    raise StudyError(f"{name} is {what}, so it cannot be read; save it as numbers, by cellstr or by astype(str)")


def numbers(name: str, value: Value, *, allow_complex: bool = False) -> Array:
    """Return a variable as an array of doubles."""
    array = as_array(name, value)
    if array.dtype.kind not in ("iufc" if allow_complex else "iuf"):
        what = "text" if array.dtype.kind in "US" else array.dtype
        raise StudyError(f"{name} must hold {'' if allow_complex else 'real '}numbers, not {what}")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def numbered(labels: Array) -> Array:
    """Return labels as numbers. Texts and dates are numbered in the order of their first rows."""
    if labels.dtype.kind in "biufUS":
        with contextlib.suppress(ValueError):
            return labels.astype(float)
    _, first, index = np.unique(labels, return_index=True, return_inverse=True)
    return first[index].astype(float)
