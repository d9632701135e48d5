"""The two radios of one link: amplifier, oscillator, (channel), oscillator, mixer, converter."""

from dataclasses import dataclass

from otfs_link.phy.radio.calibration import Calibration
from otfs_link.phy.radio.offsets import OffsetKeys
from otfs_link.phy.radio.phase_noise import PhaseNoise
from otfs_link.phy.radio.steps import Step
from otfs_link.phy.stages import End


@dataclass(frozen=True, eq=False)
class Radios:
    """The radios' steps at each end, and their data sheets, which a receiver knows."""

    steps: dict[End, list[Step]]
    offsets: OffsetKeys
    oscillators: tuple[PhaseNoise, ...]
    amplifier: Calibration

    @property
    def distort(self) -> bool:
        """Whether they do anything that paths cannot describe."""
        return any(self.steps.values())

    @property
    def interference(self) -> float:
        return sum(step.interference for steps in self.steps.values() for step in steps)
