"""The two radios of one link: amplifier, oscillator, (channel), oscillator, converter."""

from dataclasses import dataclass

from otfs_link.radio.calibration import AmplifierStep, Calibration
from otfs_link.radio.converter import ConverterStep
from otfs_link.radio.phase_noise import OscillatorStep, PhaseNoise
from otfs_link.radio.settings import Radio
from otfs_link.radio.steps import Step
from otfs_link.stages.base import End


@dataclass(frozen=True, eq=False)
class Radios:
    """Their data sheets, which a receiver knows."""

    keys: Radio
    oscillators: tuple[PhaseNoise, ...]
    amplifier: Calibration

    @property
    def distort(self) -> bool:
        """Whether they do anything that paths cannot describe."""
        return bool(self.steps("transmitter") or self.steps("receiver"))

    def steps(self, end: End) -> list[Step]:
        steps: list[Step] = [OscillatorStep(end) for oscillator in self.oscillators if oscillator.end == end]
        if end == "transmitter" and self.amplifier.point:
            steps.insert(0, AmplifierStep(self.keys, self.amplifier.point))
        if end == "receiver" and self.keys.adc_bits:
            steps.append(ConverterStep(self.keys.adc_bits))
        return steps
