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
"""Four standard deviations of the CFO's error, in cycles over the preamble, in a frame that can just be decoded."""
_BYTES_PER_CELL = 32


def timings_of(acquisitions: list[Acquisition | None], antennas: int, highest_cfo: float = math.inf) -> Timings:
    nothing = 0.0, 0.0, 0.0, 0.0, np.zeros(antennas)
    rows = (each[: len(nothing)] if each else nothing for each in acquisitions)
    starts, first_paths, phases, cfos, dcs = map(np.array, zip(*rows, strict=True))
    found = np.array([each is not None for each in acquisitions])
    return Timings(found, starts, first_paths, phases, cfos, dcs, np.clip(cfos, -highest_cfo, highest_cfo))


@dataclass(frozen=True, eq=False)
class Synchroniser(Step):
    """It is told bounds: so many `taps`; and in Doppler bins the common `shift`, and the paths' `width` around it."""

    affects_limit = True
    preamble: Preamble
    layout: Layout
    antennas: int
    taps: int
    shift: float
    width: float

    def __post_init__(self) -> None:
        if self.preamble.length < (least := 4 * self.taps + 12):
            raise StudyError(
                f"must be at least {least}, for a channel of {self.taps} taps", "receiver.preamble_samples"
            )
        if self.search.cells * _BYTES_PER_CELL > MAX_WORK_BYTES:
            problem = f"searching {self.preamble.length} samples over this offset needs more than"
            raise StudyError(f"{problem} {MAX_WORK_BYTES >> 30} GB; lower either", "receiver.preamble_samples")

    @property
    def samples(self) -> int:
        """The samples of a frame with its preamble."""
        return self.preamble.samples + self.layout.guard.samples

    @property
    def _bin_rate(self) -> float:
        return 2 * math.pi / self.layout.grid.samples

    @cached_property
    def search(self) -> Search:
        return Search(self.preamble, self.antennas, self.taps, min((self.shift + self.width) * self._bin_rate, math.pi))

    @cached_property
    def acquirer(self) -> Acquirer:
        grid = self.layout.grid
        return Acquirer(self.preamble, grid, self.taps, self.width * self.preamble.length / grid.samples, self.samples)

    def find(self, received: Signal, halves: Array | None = None) -> Timings:
        """The likeliest frame in each signal, among those that have room but for a path's delay.

        `halves` are the signals half a sample later, where a receiver has them.
        """
        reach = self.search.reach
        latest = received.serial.shape[-1] - self.samples
        signals = received.serial - dc_offset(received.serial)
        rivals = [self.search.detections(each, -reach, latest + self.preamble.gap + reach) for each in signals]
        acquisitions = self.acquirer.acquire(received.serial, rivals, latest, halves)
        return timings_of(acquisitions, self.antennas, self.shift * self._bin_rate)

    def cut(self, received: Signal, timings: Timings, step: float = 1.0) -> Signal:
        """The frames, as if the radios had no offsets. A sent sample lasts for `step` received ones."""
        turns = tones(-timings.corrections, received.serial.shape[-1])
        turned = (received.serial - timings.dcs[..., None].astype(np.complex64)) * turns[:, None]
        middle = self.preamble.length / 2  # where the timing was measured
        starts = timings.starts + middle + step * (self.preamble.samples - middle)
        count = self.layout.guard.samples
        frames = [interpolated(own, start, count, step) for own, start in zip(turned, starts.tolist(), strict=True)]
        return Signal.of_serial(self.layout, np.array(frames), received.scale)

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        """Frames that come without their preamble have been cut out already."""
        if signal.serial.shape[-1] == self.layout.guard.samples:
            return signal
        timings = self.find(signal)
        return signal.framed(lambda own: self.cut(own, timings), timings)
