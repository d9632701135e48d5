"""Algorithm 2: the Rake in the delay-time domain. It is sequential in the row m and parallel in the block n.

nu is a tap's gain, dy the residual, x the current estimate and c the combiner's output:
c_m = x_m + relaxation (sum_l conj(nu_(m+l,l)) dy_(m+l)) / (sum_l |nu_(m+l,l)|^2).
Receive antennas add branches to the sums, and the layers of a row are swept one after another.
"""

from typing import NamedTuple

import numpy as np

from otfs_jit.compiler import inline, kernel
from otfs_jit.lanes import conj, mac, maximum, msub, power, splat
from otfs_jit.memory import Array, empty, get, put
from otfs_jit.vector_types import LANES
from otfs_link.channel.propagation.response import Taps, row_gains
from otfs_link.detection.frames import Seen
from otfs_link.detection.rake.options import RakeOptions
from otfs_link.dsp.planes import row_energies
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
    (_, transmit, rows, _, width), receive, count = x.shape, dy.shape[1], taps.delays.size
    for r in range(receive):
        for tap in range(count):
            row = m + taps.delays[tap]
            row_gains(taps, frame, r * transmit + layer, tap, row, dy, -1, work.gains, r * count + tap)
            work.rows[r * count + tap] = (frame * receive + r) * dy.shape[2] + row
    for column in range(0, width, LANES):
        combined, strength = splat(0j), splat(0.0)
        for branch in range(work.rows.size):
            nu = get(work.gains, branch, column)
            combined += conj(nu) * get(dy, work.rows[branch], column)
            strength += power(nu)
        own = get(x, (frame * transmit + layer) * rows + m, column)
        put(work.row, 0, column, mac(own, combined, relaxation / maximum(strength, LEAST_POWER)))


@inline
def _decide(at: int, combined: Array, work: _Work, plan: RowPlan, qam: Qam, hardness: float) -> None:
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
                        put(dy, row, column, msub(get(dy, row, column), get(work.gains, branch, column), change))


class DelayTimeRake:
    """Sweeps from the delay-time planes `x`, which it overwrites."""

    def __init__(self, seen: Seen, x: Array, options: RakeOptions) -> None:
        self._seen, self._x, self._options, response = seen, x, options, seen.response
        plan = seen.layout.waveform._row_plan(response.blocks)
        assert plan is not None
        self._combined, self._plan = empty(x.shape), plan
        gains, row = empty((response.receive * response.delays.size, *x.shape[3:])), empty((1, *x.shape[3:]))
        self._work = _Work(gains, np.empty(len(gains), int), row, *row_scratch(plan))
        self.residual = response.residual(seen.received, x)

    def sweep(self, active: Array | None = None) -> None:
        """Of all frames, or of the `active` ones."""
        seen, options, sequential = self._seen, self._options, self._options.update == "sequential"
        _sweep(
            seen.response.taps, np.ones(len(self._x), bool) if active is None else active, self._x, self.residual,
            self._combined.reshape(-1, *self._x.shape[3:]), self._work, self._plan, seen.qam, options.relaxation,
            options.hardness, sequential,
        )  # fmt: skip
        if not sequential:
            self.residual = seen.response.residual(seen.received, self._x)

    @property
    def residual_energy(self) -> Array:
        return row_energies(self.residual).reshape(len(self._x), -1).sum(axis=1)

    @property
    def estimates(self) -> Array:
        """x, as symbols."""
        return self._seen.layout.from_blocks(self._x)

    @property
    def combined(self) -> Array:
        """c, as symbols."""
        return self._combined if self._options.hardness else self.estimates
