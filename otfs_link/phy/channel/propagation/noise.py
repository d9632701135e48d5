"""Additive white Gaussian noise (AWGN), by a vectorised Box-Muller transform: NumPy's would take a third of a frame."""

import numpy as np

from otfs_jit import LANES, Array, empty, kernel, load, put, round_up
from otfs_jit.lanes import like, log, splat, sqrt
from otfs_link.ops.planes import combine, from_planes, lane_mask, per_frame, quadrupled_turn, rows_of
from otfs_link.ops.streams import BURST_NOISE, GUARD_NOISE, NOISE, TAIL_NOISE, FrameStreams
from otfs_link.phy.channel.propagation.response import MOST_NOISE
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.signal import Signal


@kernel
def _box_muller(words: Array, mask: Array, noise: Array) -> None:
    """31 bits of radius reach 4.7 times the RMS amplitude, which all but 2e-10 of true samples stay below."""
    width = noise.shape[2]
    model = splat(0.0)
    for row in range(noise.shape[0]):
        for column in range(0, width, LANES):
            at = 2 * (row * width + column)
            uniform = (like(model, load(words, at) & 0x7FFFFFFF) + 0.5) * 2.0**-31
            radius = sqrt(0.0 - log(uniform)) * load(mask, column)
            x = like(model, load(words, at + LANES)) * (np.pi / 4 * 2.0**-31)  # a quarter of the angle
            put(noise, row, column, quadrupled_turn(x) * radius)


def unit_noise(words: Array, columns: int) -> Array:
    """Planes (..., 2, width) from random uint64 `words` (..., width), one for each sample."""
    width = words.shape[-1]
    noise = empty((*words.shape[:-1], 2, width))
    _box_muller(words.reshape(-1).view(np.int32), lane_mask(columns, width), rows_of(noise))
    return noise


def add_noise(signal: Array, noise: Array, variances: Array, *, reuse: bool = False) -> Array:
    return combine(signal, 1.0, noise, per_frame(np.sqrt(variances)), reuse=reuse)


class NoiseBatch:
    """The unit noise of a batch of frames. All waveforms and SNRs share it."""

    def __init__(self, streams: FrameStreams, receive: int) -> None:
        self._streams = streams
        self._receive = receive
        self._drawn: dict[tuple[int, int], Array] = {}

    def _unit(self, purpose: int, rows: int, layout: Layout) -> Array:
        if (purpose, rows) not in self._drawn:
            words = self._streams.words(purpose, self._receive, rows, layout.width)
            self._drawn[purpose, rows] = unit_noise(words, layout.blocks)
        return self._drawn[purpose, rows]

    def around(self, samples: int, variance: float, scale: Array) -> Array:
        """(frames, antennas, `samples`) complex64, in units of the `scale`: for the samples outside a frame."""
        if (BURST_NOISE, samples) not in self._drawn:
            words = self._streams.words(BURST_NOISE, self._receive, round_up(samples))
            self._drawn[BURST_NOISE, samples] = from_planes(unit_noise(words, samples), samples).astype(np.complex64)
        deviations = np.sqrt(np.minimum(variance / scale**2, MOST_NOISE)).astype(np.float32)
        return self._drawn[BURST_NOISE, samples] * deviations[:, None, None]

    def add(self, signal: Signal, variance: float) -> Signal:
        layout = signal.layout
        guards = signal.guards
        variances = np.minimum(variance / signal.scale**2, MOST_NOISE)
        noise = self._unit(NOISE, layout.grid.delay_bins, layout)
        if layout.geometry.tail:
            tail = self._unit(TAIL_NOISE, layout.geometry.tail, layout)
            tail[..., : layout.blocks - 1] = 0
            noise = np.concatenate([noise, tail], axis=2)
        if guards is not None and guards.size:
            guards = add_noise(guards, self._unit(GUARD_NOISE, guards.shape[2], layout), variances)
        return Signal(layout, add_noise(signal.blocks, noise, variances), signal.scale, guards)
