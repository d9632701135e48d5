"""The steps that a signal takes at either end of the chain. An impairment's step lies in that impairment's file."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np

from otfs_link.base.settings import Settings
from otfs_link.ops.arrays import pack, unpack
from otfs_link.ops.streams import RECEIVER_STAGES, TRANSMITTER_STAGES, generators
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.stages import End, Stage, apply_stages
from otfs_link.phy.waveform.periodic import PeriodicGuard
from otfs_link.phy.waveform.preamble import Preamble
from otfs_link.phy.waveform.signal import Signal

if TYPE_CHECKING:
    from otfs_link.phy.radio.draws import RadioDraws

Draws: TypeAlias = "RadioDraws"


class Step(ABC):
    needs_guards: ClassVar[bool] = False
    """Whether a receive step looks at the samples that a detector drops. Else they are not simulated."""
    affects_limit: ClassVar[bool] = False
    """Whether the outage limit depends on what a receive step makes of the signal. Else it is sent none."""

    @abstractmethod
    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        """The signal behind this step."""

    @property
    def interference(self) -> float:
        """The power that it adds, relative to the received signal's. Receivers count it as white noise."""
        return 0.0

    def effective_channels(self, channels: ChannelBatch, draws: Draws) -> ChannelBatch:
        """The true channels together with this step, as perfect CSI is to see them."""
        return channels


class Impairment(Settings):
    """The keys of one impairment. `[radio]` has those of all the impairments that it derives from."""

    _phrases: ClassVar[dict[str, str]] = {}
    """How a report names each key, with {} for its value."""

    def _steps(self, end: End) -> list[Step]:
        return []


@dataclass(frozen=True)
class UserStages(Step):
    """The step that applies those of a user's `stages` which lie at this `end`."""

    needs_guards = True
    stages: Sequence[Stage]
    end: End

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        rngs = generators(draws.streams.keys(TRANSMITTER_STAGES if self.end == "transmitter" else RECEIVER_STAGES))
        return apply_stages([stage for stage in self.stages if stage.end == self.end], signal, rngs)


@dataclass(frozen=True)
class AddPreamble(Step):
    preamble: Preamble

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        return Signal.of_serial(signal.layout, self.preamble.before(signal.serial), signal.scale)


@dataclass(frozen=True)
class PeriodicWindow(Step):
    """The step that repeats the frame and sends it through a window, as Zak-OTFS does."""

    guard: PeriodicGuard

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        serial = self.guard.add(unpack(signal.blocks, signal.layout.blocks, np.complex64))
        return Signal.of_serial(signal.layout, serial, signal.scale)


@dataclass(frozen=True)
class Whitening(Step):
    """The step that folds what a `PeriodicWindow` sent back into one period, and whitens its noise."""

    guard: PeriodicGuard

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        return signal.framed(lambda own: Signal(own.layout, pack(self.guard.whitened(own.serial)), own.scale))
