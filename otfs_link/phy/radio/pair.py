"""The two radios of one link: amplifier, oscillator, (channel), oscillator, converter."""

from dataclasses import dataclass
from functools import cached_property
from typing import get_args

from otfs_link.phy.radio.calibration import AmplifierStep, Calibration
from otfs_link.phy.radio.phase_noise import PhaseNoise
from otfs_link.phy.radio.settings import IMPAIRMENTS, Radio
from otfs_link.phy.radio.steps import Step
from otfs_link.phy.stages import End


@dataclass(frozen=True, eq=False)
class Radios:
    """The radios' data sheets, which a receiver knows."""

    keys: Radio
    oscillators: tuple[PhaseNoise, ...]
    amplifier: Calibration

    @cached_property
    def distort(self) -> bool:
        """Whether they do anything that paths cannot describe."""
        return bool(self.steps("transmitter") or self.steps("receiver"))

    @cached_property
    def interference(self) -> float:
        return sum(step.interference for end in get_args(End) for step in self.steps(end))

    def steps(self, end: End) -> list[Step]:
        """The amplifier comes first. Its step needs the drive that was found for the transmitter's frames."""
        steps = [step for kind in IMPAIRMENTS for step in kind._steps(self.keys, end)]
        point = self.amplifier.point
        return [AmplifierStep(self.keys, point), *steps] if point and end == "transmitter" else steps
