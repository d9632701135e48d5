"""What the two radios draw for a batch of frames. All waveforms and SNRs share it."""

from functools import cached_property

import numpy as np

from otfs_jit import Array
from otfs_link.ops.streams import OFFSETS, RECEIVER_OSCILLATOR, TRANSMITTER_OSCILLATOR, FrameStreams
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.radio.offsets import drawn_offsets
from otfs_link.phy.radio.phase_noise import PhaseNoise, phasors
from otfs_link.phy.radio.settings import Radio
from otfs_link.phy.stages import End
from otfs_link.phy.waveform.geometry import Geometry
from otfs_link.phy.waveform.grid import Grid


class RadioDraws:
    """The offsets and the phase noise of a batch. The receiver listens for `samples`, of which `lead` are a preamble's.

    If the channel `runs_on` between transmissions, so do the offsets.
    """

    def __init__(
        self, keys: Radio, oscillators: tuple[PhaseNoise, ...], grid: Grid, streams: FrameStreams, *,
        runs_on: bool = False, lead: int = 0, samples: int = 0,
    ) -> None:  # fmt: skip
        self.keys = keys
        self.grid = grid
        self.streams = streams
        self.samples = samples or lead + grid.longest_frame
        self._oscillators = oscillators
        self._offsets_streams = streams._replace(transmission=0) if runs_on else streams
        self._lead = lead
        self._means: dict[Geometry, Array] = {}

    @cached_property
    def offsets(self) -> Stacked:
        rngs = self._offsets_streams.generators(OFFSETS, reused=True)
        return drawn_offsets(self.keys, self.grid, self.grid.longest_frame, rngs)

    @cached_property
    def drifts(self) -> Stacked:
        """The clock's part of the `offsets`."""
        early = (self.keys.clock_offset_ppm < 0) * self.keys.drift_samples(self.grid.longest_frame)
        return self.offsets._replace(delays=np.array([early]), dopplers=0 * self.offsets.dopplers)

    @cached_property
    def timings(self) -> Array:
        """(frames,): the timing offsets alone."""
        return np.broadcast_to(self.offsets.delays - self.drifts.delays, self.offsets.dopplers.shape)[:, 0]

    @cached_property
    def phasors(self) -> dict[End, Array]:
        """The phase noise e^(j phi) of each end that has any, (frames, `samples`)."""
        purposes = {"transmitter": TRANSMITTER_OSCILLATOR, "receiver": RECEIVER_OSCILLATOR}
        size = self.samples, self.grid.sample_rate_hz
        return {
            each.end: phasors(each, *size, self.streams.generators(purposes[each.end], reused=True))
            for each in self._oscillators
        }

    def _of_frames(self, end: End) -> Array:
        """That end's `phasors` from the frames' first samples on."""
        if not self._lead:
            return self.phasors[end]
        starts = self._lead + np.rint(self.timings).astype(int) * (end == "receiver")
        times = np.minimum(starts[:, None] + np.arange(self.grid.longest_frame), self.samples - 1)
        return np.take_along_axis(self.phasors[end], times, axis=1)

    def block_means(self, geometry: Geometry) -> Array:
        """(frames, N): the mean of both ends' e^(j phi) in each block."""
        grid = self.grid
        if geometry not in self._means:
            means = np.ones((self.streams.numbers.size, grid.doppler_bins), complex)
            if self.phasors:
                first, *other = map(self._of_frames, self.phasors)
                windows = np.lib.stride_tricks.sliding_window_view(
                    first * other[0] if other else first, grid.delay_bins, 1
                )
                means[:] = windows[:, geometry.start :: geometry.period][:, : grid.doppler_bins].mean(axis=-1)
            self._means[geometry] = means
        return self._means[geometry]
