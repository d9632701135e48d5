"""Between complex matrices and planes (rows, 2, width). A signal's lanes beyond its columns are zero."""

import functools

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import power, splat, total
from otfs_jit.memory import Array, aligned, get, zeros
from otfs_jit.vector_types import LANES


def to_planes(matrix: Array, width: int) -> Array:
    planes = zeros((len(matrix), 2, width))
    planes[:, 0, : matrix.shape[1]] = matrix.real
    planes[:, 1, : matrix.shape[1]] = matrix.imag
    return planes


def from_planes(planes: Array, columns: int) -> Array:
    return planes[:, 0, :columns] + 1j * planes[:, 1, :columns].astype(np.float64)


@functools.cache
def lane_mask(columns: int, width: int) -> Array:
    return aligned(np.arange(width) < columns)


@kernel
def _row_energies(planes: Array, energies: Array) -> None:
    for row in range(planes.shape[0]):
        energy = splat(0.0)
        for column in range(0, planes.shape[2], LANES):
            energy += power(get(planes, row, column))
        energies[row] = total(energy)


def row_energies(planes: Array) -> Array:
    energies = np.empty(len(planes))
    _row_energies(planes, energies)
    return energies
