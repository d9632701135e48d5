"""Algorithm 2 of the paper, section IV-A: the Rake in the delay-time domain. One sweep takes each data row m in turn:

    dg_m = sum over taps l of conj(nu_(m+l,l)) dy_(m+l)        (57)
    d_m = sum over taps l of |nu_(m+l,l)|^2                    (59)
    c_m = x_m + relaxation dg_m / d_m                          (56), and (76) for the relaxation
    x_m = F_N^H D(F_N c_m)                                     D picks the nearest QAM points, (49)
    dy_(m+l) -= nu_(m+l,l) (x_m - its last value)              (58)

Each is a vector over the N blocks. nu is a tap's gain, x the current estimate and c the combiner's output. dy is the
residual noise plus interference (RNPI), y - H x. Receive antennas add branches, and a row's layers are swept in turn.
"""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, empty, get, inline, kernel, put
from otfs_jit.lanes import conj, mac, maximum, msub, power, splat
from otfs_link.channel.propagation.response import Taps, row_gains
from otfs_link.detection.frames import ReceivedFrames
from otfs_link.detection.rake.options import RakeOptions
from otfs_link.dsp.planes import row_energies, rows_of
from otfs_link.dsp.row_fft import RowPlan, fft_row, ifft_row, row_scratch
from otfs_link.modulation.qam import Qam, nearest_symbol

LEAST_POWER = 1e-20


class _Work(NamedTuple):
    gains: Array  # nu of the current row, kept from combining for the update
    rows: Array  # each branch's row of dy
    row: Array
    lanes: Array
    middle: Array


@inline
def _combine(taps: Taps, frame: int, layer: int, m: int, x: Array, dy: Array, work: _Work, relaxation: float) -> None:
    """Leaves c_m in `work.row`."""
    _, transmit, rows, _, width = x.shape
    receive = dy.shape[1]
    count = taps.delays.size
    for r in range(receive):
        for tap in range(count):
            row = m + taps.delays[tap]
            row_gains(taps, frame, r * transmit + layer, tap, row, dy, -1, work.gains, r * count + tap)
            work.rows[r * count + tap] = (frame * receive + r) * dy.shape[2] + row
    for column in range(0, width, LANES):
        dg = splat(0j)
        d = splat(0.0)
        for branch in range(work.rows.size):
            nu = get(work.gains, branch, column)
            dg += conj(nu) * get(dy, work.rows[branch], column)  # (57)
            d += power(nu)  # (59)
        own = get(x, (frame * transmit + layer) * rows + m, column)
        put(work.row, 0, column, mac(own, dg, relaxation / maximum(d, LEAST_POWER)))  # (56) and (76)


@inline
def _decide(at: int, combined: Array, work: _Work, plan: RowPlan, qam: Qam, hardness: float) -> None:
    """Leaves x_m in `work.row`, and F_N c_m in `combined`. Below a `hardness` of 1, x_m is partly c_m."""
    fft_row(work.row, 0, combined, at, plan, work.lanes, work.middle)
    for column in range(0, combined.shape[2], LANES):
        c = get(combined, at, column)
        put(work.row, 0, column, mac(c * (1 - hardness), nearest_symbol(c, qam), hardness))
    ifft_row(work.row, 0, work.row, 0, plan, work.lanes, work.middle)


@kernel
def _sweep(
    taps: Taps, active: Array, x: Array, dy: Array, combined: Array, work: _Work, plan: RowPlan, qam: Qam,
    relaxation: float, hardness: float, sequential: bool,
) -> None:  # fmt: skip
    frames, transmit, rows, _, width = x.shape
    for frame in range(frames):
        for m in range(rows if active[frame] else 0):
            for layer in range(transmit):
                at = (frame * transmit + layer) * rows + m
                _combine(taps, frame, layer, m, x, dy, work, relaxation)
                if hardness > 0:
                    _decide(at, combined, work, plan, qam, hardness)
                for column in range(0, width, LANES):
                    change = get(work.row, 0, column) - get(x, at, column)
                    put(x, at, column, get(work.row, 0, column))
                    for branch in range(work.rows.size if sequential else 0):
                        row = work.rows[branch]
                        nu = get(work.gains, branch, column)
                        put(dy, row, column, msub(get(dy, row, column), nu, change))  # (58)


class DelayTimeRake:
    """Sweeps from the delay-time planes `x`, which it overwrites."""

    def __init__(self, received: ReceivedFrames, x: Array, options: RakeOptions) -> None:
        self._received = received
        self._x = x
        self._options = options
        response = received.response
        plan = received.layout.row_plan
        assert plan is not None
        self._combined = empty(x.shape)
        self._plan = plan
        gains = empty((response.receive * response.delays.size, *x.shape[3:]))
        row = empty((1, *x.shape[3:]))
        self._work = _Work(gains, np.empty(len(gains), int), row, *row_scratch(plan))
        self.residual = response.residual(received.planes, x)  # dy, (50)

    def sweep(self, active: Array | None = None) -> None:
        """Of all frames, or of the `active` ones."""
        received = self._received
        options = self._options
        active = np.ones(len(received), bool) if active is None else active
        _sweep(
            received.response.taps, active, self._x, self.residual, rows_of(self._combined), self._work, self._plan,
            received.constellation.qam, options.relaxation, options.hardness, options.update == "sequential",
        )  # fmt: skip
        if options.update == "parallel":
            self.residual = received.response.residual(received.planes, self._x)

    @property
    def residual_energy(self) -> Array:
        return row_energies(self.residual).reshape(len(self._x), -1).sum(axis=1)

    @property
    def estimates(self) -> Array:
        """x, in the delay-Doppler domain."""
        return self._received.layout.from_blocks(self._x)

    @property
    def combined(self) -> Array:
        """c, in the delay-Doppler domain."""
        return self._combined if self._options.hardness else self.estimates
