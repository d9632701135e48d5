"""Tries a user's waveform on random symbols: is it unitary, and where does each symbol's energy go?"""

from collections.abc import Callable
from typing import get_args

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.ops.filters import EXTENT
from otfs_link.phy.waveform.base import Footprint, Waveform
from otfs_link.phy.waveform.guards import GuardKind

_TOLERANCE = 1e-4
_SEED = 4


def check_guard(waveform: Waveform) -> None:
    if (guard := getattr(waveform, "guard", None)) not in get_args(GuardKind):
        kinds = ", ".join(get_args(GuardKind))
        raise StudyError(f"{waveform.label} must set guard to one of {kinds}, not {guard!r}", "waveform")
    for name in ("pulse_spectrum", "window") * (guard == "periodic"):
        try:
            values = np.asarray(getattr(waveform, name)(np.arange(0.001, EXTENT, 0.002)), float).reshape(4, 250)
        except Exception as error:  # a user's code can raise anything
            problem = f'{waveform.label} has guard = "periodic", and needs {name}, from an array to a real one: {error}'
            raise StudyError(problem, "waveform") from error
        if not (
            np.isfinite(values).all() and values[0].all() and np.abs(values[-1]).max() < 1e-3 * np.abs(values).max()
        ):
            raise StudyError(f"{waveform.label}.{name} must not be 0 below 0.5, and must end before 1.5", "waveform")


def _applied(waveform: Waveform, name: str, values: Array) -> Array:
    try:
        result = np.asarray(getattr(waveform, name)(values.copy()), complex)
    except Exception as error:  # a user's code can raise anything
        problem = f"{waveform.label}.{name} fails on an array {values.shape}: {type(error).__name__}: {error}"
        raise StudyError(problem, "waveform") from error
    if result.shape != values.shape:
        problem = f"{waveform.label}.{name} must keep the shape {values.shape}, but gives {result.shape}"
        raise StudyError(problem, "waveform")
    return result


def _check_unitary(waveform: Waveform, symbols: Array, other: Array) -> None:
    """A linear map is unitary if its inverse is its adjoint, which random vectors show."""

    def refuse(fault: str) -> StudyError:
        return StudyError(f"{waveform.label} is not unitary: {fault}", "waveform")

    blocks = _applied(waveform, "to_blocks", symbols)
    size = np.linalg.norm(symbols)
    if not abs((gain := np.linalg.norm(blocks) / size) - 1) < _TOLERANCE:
        raise refuse(f'to_blocks multiplies the energy by {gain**2:.5g}; an FFT needs norm="ortho"')
    if not np.linalg.norm(_applied(waveform, "from_blocks", blocks) - symbols) < _TOLERANCE * size:
        raise refuse("from_blocks does not undo to_blocks")
    summed = _applied(waveform, "to_blocks", 1j * symbols + other) - _applied(waveform, "to_blocks", other)
    if not np.linalg.norm(summed - 1j * blocks) < _TOLERANCE * size:
        raise refuse("to_blocks is not linear over the complex numbers")
    adjoint = complex(np.vdot(_applied(waveform, "from_blocks", other), symbols))
    if not abs(complex(np.vdot(other, blocks)) - adjoint) < 1e-3 * size:
        raise refuse("to_blocks does not keep symbols orthogonal")


def probe(waveform: Waveform, rows: int, columns: int) -> Footprint:
    """Weighting each row, subcarrier or block by its index multiplies a symbol that stays in one by that index."""
    symbols, other = np.exp(2j * np.pi * np.random.default_rng(_SEED).random((2, rows, columns)))
    _check_unitary(waveform, symbols, other)
    blocks = _applied(waveform, "to_blocks", symbols)
    row, column = np.indices((rows, columns))

    def index_of(weighted: Callable[[Array], Array]) -> bool | Array:
        found = _applied(waveform, "from_blocks", weighted(blocks)) / symbols
        whole = np.rint(found.real)
        return whole.astype(int) if np.abs(found - whole).max() < 0.01 else False

    in_row = index_of(lambda x: row * x)
    in_subcarrier = index_of(lambda x: np.fft.ifft(row * np.fft.fft(x, axis=0), axis=0)) if in_row is False else False
    return Footprint(in_row, in_subcarrier, index_of(lambda x: column * x))
