"""Algorithm 2: the Rake in the delay-time domain. It is sequential in the row m and parallel in the block n.

nu is a tap's gain, dy the residual, x the current estimate and c the combiner's output:
c_m = x_m + relaxation (sum_l conj(nu_(m+l,l)) dy_(m+l)) / (sum_l |nu_(m+l,l)|^2).
"""

from typing import NamedTuple

from otfs_jit.compiler import inline, kernel
from otfs_jit.lanes import conj, mac, maximum, msub, power, splat
from otfs_jit.memory import Array, empty, get, put
from otfs_jit.vector_types import LANES
from otfs_link.channel.response import Response, Taps, tap_gain
from otfs_link.detect.rake_options import RakeOptions
from otfs_link.waveform.planes import row_energies
from otfs_link.waveform.qam import Qam, nearest_symbol
from otfs_link.waveform.row_fft import RowPlan, fft_row, fft_rows, ifft_row, row_plan, row_scratch

LEAST_POWER = 1e-20


class _Work(NamedTuple):
    gains: Array  # nu of the current row, kept from combining for the update
    row: Array
    lanes: Array
    middle: Array


@inline
def _combine(taps: Taps, m: int, x: Array, dy: Array, work: _Work, relaxation: float) -> None:
    for column in range(0, x.shape[2], LANES):
        combined, strength = splat(0j), splat(0.0)
        for tap in range(taps.delays.size):
            nu = tap_gain(taps, tap, m + taps.delays[tap], column)
            put(work.gains, tap, column, nu)
            combined += conj(nu) * get(dy, m + taps.delays[tap], column)
            strength += power(nu)
        put(work.row, 0, column, mac(get(x, m, column), combined, relaxation / maximum(strength, LEAST_POWER)))


@inline
def _decide(m: int, combined: Array, work: _Work, plan: RowPlan, qam: Qam, hardness: float) -> None:
    fft_row(work.row, 0, combined, m, plan, work.lanes, work.middle)
    for column in range(0, combined.shape[2], LANES):
        c = get(combined, m, column)
        put(work.row, 0, column, mac(c * (1 - hardness), nearest_symbol(c, qam), hardness))
    ifft_row(work.row, 0, work.row, 0, plan, work.lanes, work.middle)


@kernel
def _sweep(
    taps: Taps, x: Array, dy: Array, combined: Array, work: _Work, plan: RowPlan, qam: Qam,
    relaxation: float, hardness: float, sequential: bool,
) -> None:  # fmt: skip
    for m in range(x.shape[0]):
        _combine(taps, m, x, dy, work, relaxation)
        if hardness > 0:
            _decide(m, combined, work, plan, qam, hardness)
        for column in range(0, x.shape[2], LANES):
            change = get(work.row, 0, column) - get(x, m, column)
            put(x, m, column, get(work.row, 0, column))
            for tap in range(taps.delays.size if sequential else 0):
                row = m + taps.delays[tap]
                put(dy, row, column, msub(get(dy, row, column), get(work.gains, tap, column), change))


class DelayTimeRake:
    """Sweeps from the delay-time planes `x`, which it overwrites."""

    def __init__(self, received: Array, response: Response, x: Array, qam: Qam, options: RakeOptions) -> None:
        self._received, self._response, self._x, self._qam, self._options = (received, response, x, qam, options)
        self._combined, self._plan = empty(x.shape), row_plan(response.blocks)
        gains, row = empty((response.taps.delays.size, *x.shape[1:])), empty((1, *x.shape[1:]))
        self._work = _Work(gains, row, *row_scratch(self._plan))
        self.residual = response.residual(received, x)

    def sweep(self) -> None:
        options, sequential = self._options, self._options.update == "sequential"
        _sweep(
            self._response.taps, self._x, self.residual, self._combined, self._work, self._plan, self._qam,
            options.relaxation, options.hardness, sequential,
        )  # fmt: skip
        if not sequential:
            self.residual = self._response.residual(self._received, self._x)

    @property
    def residual_energy(self) -> float:
        return row_energies(self.residual).sum()

    @property
    def estimates(self) -> Array:
        """x, as delay-Doppler planes."""
        return fft_rows(self._x, self._response.blocks)

    @property
    def combined(self) -> Array:
        """c, as delay-Doppler planes."""
        return self._combined if self._options.hardness else self.estimates
