"""The guard "periodic", as Zak-OTFS has it: the frame x is repeated, and sent through a window W and a filter.

    s(q) = filter * (W(q) x(q mod K))

Time 0 is the first sample of the frame's middle block. Its matched receiver filters and windows again, and adds up
the samples that agree modulo K. That leaves coloured noise, so detectors take the `whitened` form:

    y(q) = sum over r of u(t) received(t),   t = q + r K,   u(t) = W(t) / sqrt(sum over r of W(t + r K)^2)

Its noise is white, and it loses next to nothing, since the window changes slowly beside the filter.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.ops.filters import MOST_TAILS, OCCUPIED_SHARE, FilterPulse, Shape, width_of
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.grid import Grid
from otfs_link.ops.resampling import window
from otfs_link.ops.window import Window
from otfs_link.phy.waveform.guards import Guard

# Of a path's energy, what a receiver's taps may leave out: without pilots, and where each tap costs rows of pilots.
_LEFT_OUT = {False: 2e-4, True: 2e-3}


class PeriodicGuard(Guard):
    """`pilot_layers` says how many embedded pilots the receiver's taps must leave room for."""

    def __init__(self, grid: Grid, pulse: Shape, shape: Shape, last_tap: int, pilot_layers: int = 0) -> None:
        self._pulse = FilterPulse(pulse)
        rows = grid.delay_bins // (2 * (pilot_layers + 1)) if pilot_layers else grid.delay_bins
        lead = min(self._pulse.model_tails(_LEFT_OUT[pilot_layers > 0]), max(rows - 1 - last_tap, 0) // 2)
        self.taps = last_tap + 2 * lead + 1
        self.window = Window(replace(grid, _pulse=self._pulse), shape, lead)
        times = self.window.times
        grid = replace(grid, rolloff=0.0)
        origin = 2 * MOST_TAILS - times.start
        super().__init__("periodic", replace(grid, _pulse=self._pulse, _origin=origin), np.ones(0))
        self.samples = scipy.fft.next_fast_len(len(times) + 4 * MOST_TAILS + grid.reach)
        self.duration = grid.samples * max(round(width_of(shape, OCCUPIED_SHARE), 3), 1.0)

    def _kept_geometry(self) -> Geometry:
        """The geometry of the whitened frame, whose channel is on whole taps.

        It is cyclic, unless the window is a rectangle.
        """
        grid = self.grid
        model = Grid(grid.delay_bins, grid.doppler_bins, 0, grid.subcarrier_spacing_hz, last_tap=self.taps - 1)
        phases = (complex(not self.window.is_rectangular),) * (self.taps - 1)
        tail = self.window.lead * self.window.is_rectangular
        return Geometry(model, 0, grid.delay_bins, grid.delay_bins + tail, "previous", phases, tail, window=self.window)

    @cached_property
    def _times(self) -> Array:
        return np.arange(self.samples) - self.grid._origin

    @cached_property
    def _weights(self) -> Array:
        """The window W over the signal."""
        is_open = (self._times >= self.window.times.start) & (self._times < self.window.times.stop)
        return (self.window.at(self._times) * is_open).astype(np.float32)

    @cached_property
    def _shares(self) -> Array:
        return self.window.shares(self._times).astype(np.float32)

    @cached_property
    def _sources(self) -> Array:
        """The index of each sent sample in the flattened blocks (M, N)."""
        block, row = np.divmod((self._times + self.window.middle) % self.grid.samples, self.grid.delay_bins)
        return row * self.grid.doppler_bins + block

    @cached_property
    def _digital(self) -> Array:
        return self._pulse.digital(np.fft.fftfreq(self.samples)).astype(np.float32)

    def _filtered(self, signal: Array) -> Array:
        if np.count_nonzero(self._pulse.digital_taps) == 1:
            return signal
        return scipy.fft.ifft(scipy.fft.fft(signal) * self._digital, overwrite_x=True)

    def _as_blocks(self, frames: Array) -> Array:
        return frames.reshape(*frames.shape[:-1], self.grid.doppler_bins, -1).swapaxes(-1, -2)

    def _folded(self, signal: Array, delay: int = 0) -> Array:
        """The sum of the signal's periods, (..., K), from the frame's first sample on."""
        size = self.grid.samples
        first = (self.grid._origin - self.window.middle - delay) % size - size
        periods = -(-(self.samples - first) // size)
        return window(signal, first, periods * size).reshape(*signal.shape[:-1], periods, size).sum(axis=-2)

    def add(self, blocks: Array) -> Array:
        missing = [(0, 0)] * (blocks.ndim - 2) + [(0, self.grid.delay_bins - blocks.shape[-2]), (0, 0)]
        flat = np.pad(blocks, missing).reshape(*blocks.shape[:-2], -1)
        return self._filtered(flat.take(self._sources, axis=-1) * self._weights)

    def kept(self, signal: Array) -> Array:
        """The matched receiver's blocks."""
        return self._as_blocks(self._folded(self._filtered(signal) * self._weights))

    def without_prefixes(self, signal: Array) -> Array:
        """The matched receiver's K samples, from time 0 on."""
        return np.roll(self._folded(self._filtered(signal) * self._weights), -self.window.middle, axis=-1)

    def with_prefixes(self, signal: Array) -> Array:
        """A signal of which those K samples are the matched receiver's, by conjugate gradients."""

        from scipy.sparse.linalg import LinearOperator, cg  # It is slow to import.

        def sent(frame: Array) -> Array:
            return self.add(self._as_blocks(np.roll(frame, self.window.middle, axis=-1)))

        size = self.grid.samples
        covariance = LinearOperator((size, size), lambda x: self.without_prefixes(sent(x.ravel())), dtype=complex)
        frames = [cg(covariance, frame, rtol=1e-7)[0] for frame in signal.reshape(-1, size)]
        return sent(np.reshape(frames, signal.shape))

    def whitened(self, signal: Array) -> Array:
        """The whitened blocks (..., rows, N), delayed by the window's `lead`."""
        lead = self.window.lead
        if not self.window.is_rectangular:
            return self._as_blocks(self._folded(signal * self._shares, lead))
        first = self.grid._origin - self.window.middle - lead
        return self.geometry.gather(signal[..., first:])
