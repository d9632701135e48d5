"""Reads the named arrays of NumPy, MATLAB and HDF5 files."""

import contextlib
import io
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from otfs_jit import Array
from otfs_link.channel.files.columns import column_of
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_PATH_FILE_BYTES

# An array, a cell array, a struct, or for what cannot be read a few words on what it is.
Value = Array | list["Value"] | dict[str, "Value"] | str
Variables = dict[str, Value]


class Records(list[Value]):
    """One field of an array of structs. If each holds one number, they are the paths of one channel."""


_MOST_BYTES = 4 * MAX_PATH_FILE_BYTES
_MOST_DEPTH = 24
_TOO_DEEP = "cells or structs that are nested too deeply"
_TOO_LARGE = f"an array past the limit of {_MOST_BYTES >> 20} MB when unpacked"
_MAT_HEADER = 128
_MAT_COMPRESSED = 15
_MAT_OBJECT = 17


class _Budget:
    """Bounds what a file unpacks to. Callers read the columns first, so that other variables cannot crowd them out."""

    def __init__(self) -> None:
        self.left = _MOST_BYTES

    def allows(self, size: int) -> bool:
        fits = 0 <= size <= self.left
        self.left -= size if fits else 0
        return fits


def _is_other(name: str) -> bool:
    return column_of(name) is None


def _unpacked(array: Any, depth: int = 0) -> Value:
    """NumPy's records and objects, as which SciPy also gives structs and cells."""
    if isinstance(array, str | bytes):
        return np.array([array])
    if not isinstance(array, np.ndarray) or type(array).__name__.startswith("Matlab"):
        return "an object"
    if depth > _MOST_DEPTH:
        return _TOO_DEEP
    if names := array.dtype.names:
        fields = {name: _unpacked(array[name], depth + 1) for name in names}
        is_array = array.size > 1
        return {name: Records(each) if is_array and isinstance(each, list) else each for name, each in fields.items()}
    if array.dtype == object:
        cells = [_unpacked(cell, depth + 1) for cell in array.ravel(order="F")]
        return cells[0] if len(cells) == 1 else cells
    return array


def numpy_variables(data: bytes) -> Variables:
    if not data.startswith(b"PK"):
        if isinstance(records := _unpacked(np.load(io.BytesIO(data), allow_pickle=False)), dict):
            return records
        raise StudyError(
            "it is a .npy file of one array, which names no columns; save the paths by "
            'np.savez("paths.npz", gain=..., delay_ns=..., doppler_hz=...)'
        )
    found: Variables = {}
    budget = _Budget()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in sorted(archive.infolist(), key=lambda each: _is_other(each.filename.removesuffix(".npy"))):
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                found[name] = "a file that is no array"
            elif not budget.allows(member.file_size):
                found[name] = _TOO_LARGE
            elif b"'|O'" in (packed := archive.read(member))[10:4096].partition(b"\n")[0]:
                found[name] = "pickled Python objects, which are unsafe to load (pad rows of unequal length with NaN)"
            else:
                found[name] = _unpacked(np.load(io.BytesIO(packed), allow_pickle=False))
    return found


def _mat_elements(data: bytes, order: Any) -> Iterator[tuple[bool, bytes]]:
    at = _MAT_HEADER
    while at < len(data):
        kind, size = (int.from_bytes(data[start : start + 4], order) for start in (at, at + 4))
        if not size or at + 8 + size > len(data):
            raise ValueError("it ends early")
        yield kind == _MAT_COMPRESSED, data[at : at + 8 + size]
        at += 8 + size


def mat_variables(data: bytes) -> Variables:
    """Up to -v7. Each variable is read alone, since SciPy cannot even list a file that holds a string or a table."""
    import scipy.io  # slow to import

    if scipy.io.matlab.matfile_version(io.BytesIO(data))[0] == 0:
        return {name: _unpacked(value) for name, value in scipy.io.loadmat(io.BytesIO(data)).items()}
    order: Any = "little" if data[126:128] == b"IM" else "big"
    found: Variables = {}
    listed = []
    budget = _Budget()
    for is_compressed, element in _mat_elements(data, order):
        head = zlib.decompressobj().decompress(element[8:], 256) if is_compressed else element[:256]
        if int.from_bytes(head[16:20], order) & 0xFF == _MAT_OBJECT:
            name, _, kind = [*re.findall(r"[A-Za-z][\w.]*", head[24:].decode("ascii", "replace")), "", "", ""][:3]
            found[name] = f"a MATLAB {kind or 'object'}"
            continue
        ((name, shape, _),) = scipy.io.whosmat(alone := io.BytesIO(data[:_MAT_HEADER] + element))
        if not name.startswith("__"):
            listed.append((name, max(int.from_bytes(head[4:8], order), 8 * math.prod(shape)), alone))
    for name, size, alone in sorted(listed, key=lambda each: (_is_other(each[0]), each[1])):
        found[name] = "damaged" if (fits := budget.allows(size)) else _TOO_LARGE
        with contextlib.suppress(Exception):
            if fits:
                found[name] = _unpacked(scipy.io.loadmat(alone)[name])
    return found


def _hdf5_value(node: Any, is_matlab: bool, budget: _Budget, within: tuple[Any, ...] = ()) -> Value:
    import h5py

    kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
    if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs or kind in ("string", "table"):
        return f"a MATLAB {kind}"
    if len(within) > _MOST_DEPTH or node.id in within:  # references may run in circles
        return _TOO_DEEP
    if not budget.allows(512):
        return _TOO_LARGE
    within = (*within, node.id)
    if isinstance(node, h5py.Group):
        # Links could lead to other files.
        names = [name for name in node if name[0] != "#" and isinstance(node.get(name, getlink=True), h5py.HardLink)]
        return {name: _hdf5_value(node[name], is_matlab, budget, within) for name in sorted(names, key=_is_other)}
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.shape is None:
        return "an object"
    if node.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if not budget.allows(node.size * max(8, node.dtype.itemsize)):
        return _TOO_LARGE
    array = np.asarray(node[()])
    if h5py.check_dtype(ref=node.dtype):
        cells = [_hdf5_value(node.file[each], is_matlab, budget, within) for each in array.ravel()]
        is_field = not kind and len(within) > 2  # a cell array has a class, and a field of an array of structs none
        return cells[0] if len(cells) == 1 else Records(cells) if is_field else cells
    if kind == "char":
        rows = np.atleast_2d(array.T).astype("<u2")
        return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return _unpacked(array.T if is_matlab or kind else array)


def hdf5_variables(data: bytes, is_matlab: bool) -> Variables:
    """MATLAB's -v7.3 is HDF5, with each array's axes in reverse."""
    import h5py  # slow to import

    with h5py.File(io.BytesIO(data), "r") as file:
        found = _hdf5_value(file, is_matlab, _Budget())
    return found if isinstance(found, dict) else {}
