"""The decoder's soft symbols as pilots."""

import math

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import conj, mac, splat
from otfs_jit.memory import Array, empty, get, put
from otfs_jit.vector_types import LANES
from otfs_link.estimation.basis import TimeBasis
from otfs_link.estimation.fit import Evidence
from otfs_link.waveform.demapper import Soft
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.planes import combine, from_planes

_MOST_SHARE = 0.9
_CLASS_SHIFT = 22  # leaves the exponent of a float32 and one more bit: half an octave
_SEGMENT_TURN = 0.2  # radians at the highest Doppler; it blurs only a correction, never the channel


@kernel
def _shares(posterior: Array, observed: Array, bits: Array, mask: Array, sums: Array, out: Array) -> None:
    """The mean of posterior over observed variance, among the data symbols of a frame that are observed alike."""
    for frame in range(out.shape[0]):
        sums[:] = 0.0
        for i in range(out.shape[1]):
            if mask[i]:
                kind = bits[frame, i] >> _CLASS_SHIFT & 511
                sums[kind, 0] += posterior[frame, i]
                sums[kind, 1] += observed[frame, i]
        for kind in range(sums.shape[0]):
            sums[kind, 0] = min(sums[kind, 0] / (sums[kind, 1] + 1e-30), _MOST_SHARE)
        for i in range(out.shape[1]):
            out[frame, i] = sums[bits[frame, i] >> _CLASS_SHIFT & 511, 0]


def extrinsic_symbols(posterior: Soft, observed: Soft, layout: Layout) -> Array:
    """Posterior means, less the share that follows each symbol's own noise; zero where there are no data.

    What is left errs independently of that noise, as in expectation propagation, so least squares on it has no bias.
    """
    shape, mask = posterior.variances.shape, layout.data_mask
    noise = np.ascontiguousarray(np.broadcast_to(observed.variances, shape), np.float32).reshape(shape[0], -1)
    shares, masks = np.empty(shape, np.float32), np.tile(mask.ravel(), shape[1])
    flat = (each.reshape(noise.shape) for each in (posterior.variances, shares))
    _shares(next(flat), noise, noise.view(np.int32), masks, np.empty((512, 2), np.float32), next(flat))
    weights = mask / (1 - shares)
    return combine(posterior.values, weights, observed.values, -shares * weights)


@kernel
def _correlate(sent: Array, left: Array, lead: int, edges: Array, out: Array) -> None:
    """out[l, s] = sum over the rows i of segment s of conj(sent[i]) left[i - lead + l], for each block."""
    taps, segments = out.shape[:2]
    for segment in range(segments):
        for tap in range(taps):
            first, last = max(edges[segment], lead - tap), min(edges[segment + 1], left.shape[0] + lead - tap)
            for column in range(0, sent.shape[2], LANES):
                total = splat(0j)
                for i in range(first, last):
                    total = mac(total, conj(get(sent, i, column)), get(left, i - lead + tap, column))
                put(out, tap * segments + segment, column, total)


class DataSounder:
    """Random symbols are nearly white, so one gradient step from a good estimate solves their least squares."""

    def __init__(self, layout: Layout, basis: TimeBasis, taps: int) -> None:
        self._layout, self._taps = layout, taps
        self._lead = 0 if layout.seam.joins == "nothing" else taps - 1
        segments = min(max(math.ceil(basis.highest_rate * layout.rows / _SEGMENT_TURN), 1), layout.rows)
        self._edges = np.linspace(0, self._lead + layout.rows, segments + 1).astype(np.int64)
        values = basis.in_blocks((self._edges[:-1] + self._edges[1:] - 1 - self._lead) / 2)
        self._values = values.reshape(-1, basis.size)
        by_block = layout.is_data.mean(axis=0) if layout.footprint.block is True else np.ones(layout.blocks)
        weights = np.outer(np.diff(self._edges), by_block).ravel()
        self._gram = (self._values.T * (weights / weights.sum())) @ self._values

    def correlations(self, data: Array, left: Array) -> Array:
        """A^H `left`, (F, R, T, L, Q), for the blocks `data` of the soft symbols."""
        if self._lead:
            data = np.concatenate([self._layout.seam.before(data, self._lead), data], axis=2)
        shape = len(data), left.shape[1], data.shape[1]
        sums = empty((*shape, self._taps, self._edges.size - 1, 2, self._layout.width))
        for frame, receive, transmit in np.ndindex(shape):
            _correlate(
                data[frame, transmit], left[frame, receive], self._lead, self._edges, sums[frame, receive, transmit]
            )
        return from_planes(sums, self._layout.blocks).reshape(*shape, self._taps, -1) @ self._values

    def evidence(self, correlations: Array, last: Array, energy: float, noise: float) -> Evidence:
        """Of one frame. `energy` is that of an antenna's soft symbols; `last` made the residual."""
        gram = self._gram * (energy / noise)
        return Evidence(correlations / noise + last @ gram, gram)
