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

from otfs_jit import LANES, Array, aligned, empty, get, inline, kernel, put
from otfs_jit.lanes import conj, mac, maximum, msub, power, splat
from otfs_link.ops.planes import row_energies
from otfs_link.ops.row_fft import RowPlan, row_scratch, transform_rows
from otfs_link.phy.channel.propagation.gains import Taps, row_gains
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.rake.options import RakeOptions
from otfs_link.phy.modulation.qam import Qam, nearest_symbol

LEAST_POWER = 1e-20
_LANES_AT_ONCE = 64


class _Work(NamedTuple):
    """Scratch memory. Narrow frames are swept several at a time, since each row must wait for the last."""

    gains: Array  # planes (frames, vectors of a row, branches): nu of the current row, kept for the update
    rows: Array  # planes (frames): c_m, and then x_m
    lanes: Array
    middle: Array


@inline
def _combine(
    taps: Taps, frames: Array, layer: int, m: int, x: Array, dy: Array, work: _Work, relaxation: float
) -> None:
    """Combine the branches of row m by MRC, (56), (57) and (59), and leave c_m in `work.rows`."""
    _, transmit, rows, _, width = x.shape
    receive = dy.shape[1]
    count = taps.delays.size
    branch = 0
    for i, frame in enumerate(frames):
        for r in range(receive):
            for tap in range(count):
                row = m + taps.delays[np.uint64(tap)]
                row_gains(
                    taps, frame, r * transmit + layer, tap, row, work.gains, branch + r * count + tap, receive * count
                )
        for column in range(0, width, LANES):
            dg = splat(0j)
            d = splat(0.0)
            for r in range(receive):
                for delay in taps.delays:
                    nu = get(work.gains, branch, 0)
                    dg = mac(dg, conj(nu), get(dy, (frame * receive + r) * dy.shape[2] + m + delay, column))  # (57)
                    d += power(nu)  # (59)
                    branch += 1
            own = get(x, (frame * transmit + layer) * rows + m, column)
            put(work.rows, i, column, mac(own, dg, relaxation / maximum(d, LEAST_POWER)))  # (56) and (76)


@inline
def _decide(
    frames: Array, layer: int, m: int, combined: Array, work: _Work, plan: RowPlan, qam: Qam, hardness: float
) -> None:
    """Slice c_m, (49). This leaves x_m in `work.rows`, and F_N c_m in `combined`.

    With a `hardness` below 1, x_m is a blend of the decision and c_m.
    """
    _, transmit, rows, _, width = combined.shape
    own = work.rows[: frames.size]
    transform_rows(own, own, plan, work.lanes, work.middle, False)
    for i, frame in enumerate(frames):
        for column in range(0, width, LANES):
            c = get(own, i, column)
            put(combined, (frame * transmit + layer) * rows + m, column, c)
            put(own, i, column, mac(c * (1 - hardness), nearest_symbol(c, qam), hardness))
    transform_rows(own, own, plan, work.lanes, work.middle, True)


@inline
def _update(
    delays: Array, frames: Array, layer: int, m: int, x: Array, dy: Array, work: _Work, sequential: bool
) -> None:
    """Store the new x_m, and if `sequential` subtract its change from the residual, (58)."""
    _, transmit, rows, _, width = x.shape
    receive = dy.shape[1]
    branch = 0
    for i, frame in enumerate(frames):
        at = (frame * transmit + layer) * rows + m
        for column in range(0, width, LANES):
            change = get(work.rows, i, column) - get(x, at, column)
            put(x, at, column, get(work.rows, i, column))
            if not sequential:
                continue
            for r in range(receive):
                for delay in delays:
                    row = (frame * receive + r) * dy.shape[2] + m + delay
                    put(dy, row, column, msub(get(dy, row, column), get(work.gains, branch, 0), change))  # (58)
                    branch += 1


@kernel
def _sweep(
    taps: Taps, active: Array, x: Array, dy: Array, combined: Array, work: _Work, plan: RowPlan, qam: Qam,
    relaxation: float, hardness: float, sequential: bool,
) -> None:  # fmt: skip
    _, transmit, rows = x.shape[:3]
    for first in range(0, active.size, len(work.rows)):
        frames = active[first : first + len(work.rows)]
        for m in range(rows):
            for layer in range(transmit):
                _combine(taps, frames, layer, m, x, dy, work, relaxation)
                if hardness > 0:
                    _decide(frames, layer, m, combined, work, plan, qam, hardness)
                _update(taps.delays, frames, layer, m, x, dy, work, sequential)


class DelayTimeRake:
    """Algorithm 2, started from the delay-time planes `x`, which it overwrites."""

    def __init__(self, received: ReceivedFrames, x: Array, options: RakeOptions) -> None:
        self._received = received
        self._x = x
        self._options = options
        response = received.response
        plan = received.layout.row_plan
        assert plan is not None
        self._combined = empty(x.shape)
        self._plan = plan
        rows = empty((max(_LANES_AT_ONCE // response.width, 1), 2, response.width))
        gains = empty((rows.size // (2 * LANES) * response.receive * response.delays.size, 2, LANES))
        self._work = _Work(gains, rows, *row_scratch(plan))
        self._find_residual()

    def _find_residual(self) -> None:
        """Compute dy, (50). Branches that fall into the next block are left out: they get rows with no gain."""
        response = self._received.response
        self.residual = response.residual(self._received.planes, self._x)
        if response.isi_rows:
            self.residual = aligned(np.pad(self.residual, [(0, 0), (0, 0), (0, response.isi_rows), (0, 0), (0, 0)]))

    def sweep(self, active: Array | None = None) -> None:
        """Run one iteration on all frames, or on the `active` ones."""
        received = self._received
        options = self._options
        frames = np.arange(len(received)) if active is None else np.flatnonzero(active)
        _sweep(
            received.response.padded_taps, frames, self._x, self.residual, self._combined, self._work, self._plan,
            received.constellation.qam, options.relaxation, options.hardness, options.update == "sequential",
        )  # fmt: skip
        if options.update == "parallel" or received.response.isi_rows:
            self._find_residual()

    @property
    def residual_energy(self) -> Array:
        return row_energies(self.residual).reshape(len(self._x), -1).sum(axis=1)

    @property
    def estimates(self) -> Array:
        """The current estimate x, in the delay-Doppler domain."""
        return self._received.layout.from_blocks(self._x)

    @property
    def combined(self) -> Array:
        """The combiner's output c, in the delay-Doppler domain."""
        return self._combined if self._options.hardness else self.estimates
