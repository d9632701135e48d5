"""Additive white Gaussian noise (AWGN)."""

import functools

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import combine, joined, pack_real
from otfs_link.ops.channel.taps import MOST_NOISE
from otfs_link.ops.streams import (
    BURST_NOISE,
    GUARD_NOISE,
    NOISE,
    TAIL_NOISE,
    FrameStreams,
    add_noise,
    serial_noise,
    unit_noise,
)
from otfs_link.phy.waveform.signal import Signal


class NoiseBatch:
    """The unit noise of a batch of frames. All waveforms and SNRs share it."""

    def __init__(self, streams: FrameStreams, receive: int) -> None:
        @functools.cache
        def unit(purpose: int, *shape: int) -> Array:
            draw = serial_noise if purpose == BURST_NOISE else unit_noise
            return draw(streams.keys(purpose), (receive, *shape))

        self._unit = unit

    def around(self, samples: int, variance: float, scale: Array) -> Array:
        """Noise for the samples outside a frame: complex64 (frames, antennas, `samples`), in units of the `scale`."""
        deviations = np.sqrt(np.minimum(variance / scale**2, MOST_NOISE)).astype(np.float32)
        return self._unit(BURST_NOISE, samples) * deviations[:, None, None]

    def add(self, signal: Signal, variance: float) -> Signal:
        layout = signal.layout
        guards = signal.guards
        variances = np.minimum(variance / signal.scale**2, MOST_NOISE)
        noise = self._unit(NOISE, layout.grid.delay_bins, layout.blocks)
        if layout.geometry.tail:
            is_last = pack_real(np.arange(layout.blocks) == layout.blocks - 1)
            noise = joined([noise, combine(self._unit(TAIL_NOISE, layout.geometry.tail, layout.blocks), is_last)], 2)
        if guards is not None and guards.size:
            guards = add_noise(guards, self._unit(GUARD_NOISE, guards.shape[2], layout.blocks), variances)
        return Signal(layout, add_noise(signal.blocks, noise, variances), signal.scale, guards)
