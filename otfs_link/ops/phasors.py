"""Points on the unit circle, by series that are quicker than the library's sine and cosine."""

import math

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, inline, kernel, load, put, round_up
from otfs_jit.lanes import Vector, nearest, pair
from otfs_link.ops.arrays import multiply, padded, rows_of, unpack


@inline
def phasor(angle: float) -> complex:
    """e^(j angle). Most angles are a Doppler's turn within a block, for which a series is quicker and as good."""
    if abs(angle) > 0.25:
        return complex(math.cos(angle), math.sin(angle))
    s = angle * angle
    cosine = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 - s * (1 / 3628800)))))
    sine = angle * (1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880 - s * (1 / 39916800))))))
    return complex(cosine, sine)


@inline
def quadrupled_turn(x: Vector) -> Vector:
    """e^(4 j x), for x within pi / 4."""
    s = x * x
    sine = x * (1.0 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880)))))
    cosine = 1.0 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320))))
    half = pair(cosine, sine) * pair(cosine, sine)
    return half * half


@kernel
def _phasors(angles: Array, out: Array) -> None:
    for row in range(len(out)):
        for column in range(0, out.shape[2], LANES):
            angle = load(angles, row * out.shape[2] + column)
            put(out, row, column, quadrupled_turn((angle - nearest(angle * (0.5 / np.pi)) * (2 * np.pi)) * 0.25))


@Operation
def phasors(angles: Array) -> Array:
    """e^(j angle) of real `angles` (signals, samples), as complex64."""
    return np.exp(1j * angles).astype(np.complex64)


@Operation
def rotate(signal: Array, angles: Array) -> Array:
    """Each antenna of a signal times e^(j angle), for real `angles` (frames, rows or 1, N)."""
    return signal * np.exp(1j * angles[:, None])


def _planes_of(angles: Array, width: int) -> Array:
    planes = empty((*angles.shape[:-1], 2, width))
    _phasors(padded(angles, width).reshape(-1), rows_of(planes))
    return planes


phasors.on_cpu(lambda angles: unpack(_planes_of(angles, round_up(angles.shape[1])), angles.shape[1], np.complex64))
rotate.on_cpu(lambda signal, angles: multiply(signal, _planes_of(angles, signal.shape[-1])))
