"""The receive step that finds each preamble, takes out the offsets, and cuts the frame out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otfs_jit import Array
from otfs_link.base.limits import MAX_WORK_BYTES
from otfs_link.errors import StudyError
from otfs_link.ops.resampling import interpolated, tones
from otfs_link.phy.radio.steps import Draws, Step
from otfs_link.phy.sync.acquisition import Acquirer, Acquisition
from otfs_link.phy.sync.search import Search, dc_offset
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.preamble import Preamble
from otfs_link.phy.waveform.signal import Signal, Timings

ERROR_CYCLES = 0.12
"""This is four standard deviations of the CFO's error, in cycles over the preamble, where a frame just decodes."""


def timings_of(acquisitions: list[Acquisition], highest_cfo: float = math.inf) -> Timings:
    """Gather the frames' estimates into arrays. No CFO beyond the `highest_cfo` is corrected."""
    starts, first_paths, phases, cfos, dcs, *_, likelihoods = map(np.array, zip(*acquisitions, strict=True))
    return Timings(likelihoods > -np.inf, starts, first_paths, phases, cfos, dcs, cfos.clip(-highest_cfo, highest_cfo))


@dataclass(frozen=True, eq=False)
class Synchroniser(Step):
    """It assumes bounds: so many `taps`, and in Doppler bins a common `shift` and the paths' `width` around it."""

    affects_limit = True
    preamble: Preamble
    layout: Layout
    antennas: int
    taps: int
    shift: float
    width: float

    def __post_init__(self) -> None:
        key = "receiver.preamble_samples"
        if self.preamble.length < (least := 4 * self.taps + 12):
            raise StudyError(f"must be at least {least}, for a channel of {self.taps} taps", key)
        if 32 * self.search.cells > MAX_WORK_BYTES:  # Each cell of the search takes 32 bytes.
            problem = f"searching {self.preamble.length} samples over this offset needs more than"
            raise StudyError(f"{problem} {MAX_WORK_BYTES >> 30} GB; lower either", key)

    @property
    def samples(self) -> int:
        """A frame has so many samples with its preamble."""
        return self.preamble.samples + self.layout.guard.samples

    @cached_property
    def search(self) -> Search:
        highest_cfo = 2 * math.pi * (self.shift + self.width) / self.layout.grid.samples
        return Search(self.preamble, self.antennas, self.taps, min(highest_cfo, math.pi))

    @cached_property
    def acquirer(self) -> Acquirer:
        return Acquirer(self.preamble, self.layout.grid, self.taps, self.width, self.samples)

    def find(self, received: Signal, halves: Array | None = None) -> Timings:
        """Find the likeliest frame in each signal, among those that fit into it but for a path's delay.

        `halves` are the signals half a sample later, where a receiver has them.
        """
        reach = self.search.reach
        latest = received.serial.shape[-1] - self.samples
        signals = received.serial - dc_offset(received.serial)
        rivals = [self.search.detections(each, -reach, latest + self.preamble.gap + reach) for each in signals]
        acquisitions = self.acquirer.acquire(received.serial, rivals, latest, halves)
        return timings_of(acquisitions, 2 * math.pi * self.shift / self.layout.grid.samples)

    def cut(self, received: Signal, timings: Timings, step: float = 1.0) -> Signal:
        """Cut the frames out, as if the radios had no offsets. A sent sample lasts for `step` received ones."""
        rotations = tones(-timings.corrections, received.serial.shape[-1])
        rotated = (received.serial - timings.dcs[..., None].astype(np.complex64)) * rotations[:, None]
        middle = self.preamble.length / 2  # The timing was measured here.
        starts = timings.starts + middle + step * (self.preamble.samples - middle)
        count = self.layout.guard.samples
        frames = [interpolated(own, start, count, step) for own, start in zip(rotated, starts.tolist(), strict=True)]
        return Signal.of_serial(self.layout, np.array(frames), received.scale)

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        """Find the frames and cut them out. Those that come without their preamble have been cut out already."""
        if signal.serial.shape[-1] == self.layout.guard.samples:
            return signal
        timings = self.find(signal)
        return signal.framed(lambda own: self.cut(own, timings), timings)
