"""The ways in which a receiver learns its channel, which `receiver.csi` chooses. Perfect CSI is one of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.true_shift import Shifts
from otfs_link.phy.channel.spread import Dopplers, Spread
from otfs_link.phy.estimation.common_shift import CommonShift
from otfs_link.phy.estimation.compensation import estimated_csi_with, pilot_errors
from otfs_link.phy.estimation.csi import Modelled, basis_expansion_csi, perfect_csi, with_errors
from otfs_link.phy.estimation.distortion import perfect_csi_with
from otfs_link.phy.estimation.read_off import read_off_csi
from otfs_link.phy.radio.draws import RadioDraws
from otfs_link.phy.radio.pair import Radios
from otfs_link.phy.waveform.signal import Signal

Runs = Iterator[tuple[slice, Modelled]]
"""A batch's CSI, in runs of frames whose channel models have the same form."""


class Truth(NamedTuple):
    """What a batch of frames has met. No estimator but perfect CSI looks at it."""

    channels: ChannelBatch
    draws: RadioDraws
    unmodelled: Callable[[], Array | float] = lambda: 0.0
    """It gives the power of each frame that those channels leave out, which counts as noise."""


class CsiEstimator(ABC):
    name: ClassVar[str]
    shift: CommonShift | None = None
    """The search for a Doppler shift that all paths share, if there is one."""

    @abstractmethod
    def __call__(self, frames: Signal, noise: Array, truth: Truth | None) -> Runs:
        """The CSI of the received `frames`, given each one's noise variance in the units of a study."""


@dataclass(frozen=True, eq=False)
class PerfectCsi(CsiEstimator):
    """The true channel. If it is given the `dopplers`, it takes out a shift that the paths share.

    With an `error`, the receiver gets the paths' gains with Gaussian errors of that NMSE, and counts them as noise.
    """

    name = "perfect"
    radios: Radios
    dopplers: Dopplers | None
    tracks_phase: bool
    error: float = 0.0

    def _shifts(self, frames: Signal, channels: ChannelBatch) -> Shifts:
        if self.dopplers is None:
            return Shifts(np.zeros(len(channels)))
        shift, width, origin = self.dopplers
        is_stated = shift > (0 if origin == "stated" else width)
        return Shifts(channels.common_shifts(frames.layout.grid, is_stated), 2 * width if is_stated else None)

    def __call__(self, frames: Signal, noise: Array, truth: Truth | None) -> Runs:
        assert truth is not None
        noise, channels = noise + truth.unmodelled(), truth.channels
        shifts = self._shifts(frames, channels)
        channels = with_errors(channels, self.error, truth.draws.streams) if self.error else channels
        # The frames have an embedded pilot only if they were sent for an estimator.
        data = Signal(frames.layout, frames.layout.without_embedded(frames.after_agc.blocks), frames.scale)
        if self.radios.distort:
            runs = perfect_csi_with(self.radios, truth.draws, data, noise, channels, shifts, self.tracks_phase)
        else:
            runs = perfect_csi(data, noise, channels, shifts)
        for run, (blocks, csi) in runs:
            if self.error:
                error = csi.response.energy * self.error / (1 + self.error)
                csi = replace(csi, noise=csi.noise + error, error=error, shifts=shifts.cfos[run])
            yield run, (blocks, csi)


@dataclass(frozen=True, eq=False)
class PilotEstimator(CsiEstimator):
    """An estimator of a channel within the `spread`. It takes out any common `shift`, and compensates the radios."""

    measures_noise: ClassVar[bool] = True
    radios: Radios
    spread: Spread
    shift: CommonShift | None

    @property
    def modelled_spread(self) -> Spread:
        """What is left of the `spread` without the shift."""
        return self.spread if self.shift is None else Spread(self.spread.last_tap, self.shift.widest)

    @abstractmethod
    def estimate(self, frames: Signal, noise: Array) -> Runs:
        """The CSI of frames without a shift, from ideal radios."""

    def __call__(self, frames: Signal, noise: Array, truth: Truth | None) -> Runs:
        shifts = self.shift.cfos(frames.blocks) if self.shift else None
        signal = frames.after_agc if shifts is None else frames.after_agc.shifted(-shifts)
        if self.radios.distort:
            errors = pilot_errors(self.radios, frames)
            spread = self.modelled_spread
            runs = estimated_csi_with(self.radios, self.estimate, signal, noise, errors, spread, self.measures_noise)
        else:
            runs = self.estimate(signal, noise)
        for run, (blocks, csi) in runs:
            yield run, (blocks, csi if shifts is None else replace(csi, shifts=shifts[run]))


class BasisExpansionEstimator(PilotEstimator):
    name = "basis-expansion"
    is_data_aided: ClassVar[bool] = False

    def estimate(self, frames: Signal, noise: Array) -> Runs:
        return basis_expansion_csi(frames, self.modelled_spread, data_aided=self.is_data_aided)


class DataAidedEstimator(BasisExpansionEstimator):
    name = "data-aided"
    is_data_aided = True


class ReadOffEstimator(PilotEstimator):
    name = "read-off"
    measures_noise = False

    def estimate(self, frames: Signal, noise: Array) -> Runs:
        return read_off_csi(frames, noise, self.modelled_spread)


PILOT_ESTIMATORS: dict[str, type[PilotEstimator]] = {
    kind.name: kind for kind in (BasisExpansionEstimator, DataAidedEstimator, ReadOffEstimator)
}
