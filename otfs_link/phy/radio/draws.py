"""What the two radios draw for a batch of frames. All waveforms and SNRs share it."""

from functools import cached_property

import numpy as np

from otfs_jit import Array
from otfs_link.ops.geometry import Geometry
from otfs_link.ops.grid import Grid
from otfs_link.ops.streams import OFFSETS, RECEIVER_OSCILLATOR, TRANSMITTER_OSCILLATOR, FrameStreams, uniforms
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.radio.offsets import OffsetKeys, drawn_offsets
from otfs_link.phy.radio.phase_noise import PhaseNoise, drawn_phasors
from otfs_link.phy.stages import End


class RadioDraws:
    """The offsets and the phase noise of a batch. The receiver listens for `samples`, of which `lead` are a preamble's.

    If the channel `runs_on` between transmissions, so do the offsets.
    """

    def __init__(
        self, keys: OffsetKeys, oscillators: tuple[PhaseNoise, ...], grid: Grid, streams: FrameStreams, *,
        runs_on: bool = False, lead: int = 0, samples: int = 0,
    ) -> None:  # fmt: skip
        self.offset_keys = keys
        self.grid = grid
        self.streams = streams
        self.samples = samples or lead + grid.longest_frame
        self._oscillators = oscillators
        self._offsets_streams = streams._replace(transmission=0) if runs_on else streams
        self._lead = lead
        self._means: dict[Geometry, Array] = {}

    @cached_property
    def offsets(self) -> Stacked:
        variates = uniforms(self._offsets_streams.keys(OFFSETS), 2)
        return drawn_offsets(self.offset_keys, self.grid, self.grid.longest_frame, variates)

    @cached_property
    def drifts(self) -> Stacked:
        """The clock's part of the `offsets`."""
        early = (self.offset_keys.clock_offset_ppm < 0) * self.offset_keys.drift_samples(self.grid.longest_frame)
        return self.offsets._replace(delays=np.array([early]), dopplers=0 * self.offsets.dopplers)

    @cached_property
    def timings(self) -> Array:
        """Each frame's timing offset alone."""
        return np.broadcast_to(self.offsets.delays - self.drifts.delays, self.offsets.dopplers.shape)[:, 0]

    @cached_property
    def phasors(self) -> dict[End, Array]:
        """The phase noise e^(j phi) of each end that has any, (frames, `samples`)."""
        purposes = {"transmitter": TRANSMITTER_OSCILLATOR, "receiver": RECEIVER_OSCILLATOR}
        size = self.samples, self.grid.sample_rate_hz
        return {
            each.end: drawn_phasors(each, *size, self.streams.keys(purposes[each.end])) for each in self._oscillators
        }

    def _of_frames(self, end: End) -> Array:
        """That end's `phasors` from the frames' first samples on."""
        if not self._lead:
            return self.phasors[end]
        starts = self._lead + np.rint(self.timings).astype(int) * (end == "receiver")
        times = np.minimum(starts[:, None] + np.arange(self.grid.longest_frame), self.samples - 1)
        return np.take_along_axis(self.phasors[end], times, axis=1)

    def block_means(self, geometry: Geometry) -> Array:
        """The mean of both ends' e^(j phi) in each block, (frames, N)."""
        grid = self.grid
        if geometry not in self._means:
            means = np.ones((self.streams.numbers.size, grid.doppler_bins), complex)
            if self.phasors:
                first, *other = map(self._of_frames, self.phasors)
                both = first * other[0] if other else first
                windows = np.lib.stride_tricks.sliding_window_view(both, grid.delay_bins, 1)
                means[:] = windows[:, geometry.start :: geometry.period][:, : grid.doppler_bins].mean(axis=-1)
            self._means[geometry] = means
        return self._means[geometry]
