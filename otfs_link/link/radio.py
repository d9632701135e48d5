"""The `[radio]` table of a study, and the radios that it describes."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from otfs_link.errors import StudyError, warn, within
from otfs_link.ops.grid import Grid
from otfs_link.phy.radio.amplifier import AmplifierKeys
from otfs_link.phy.radio.calibration import AmplifierStep, Calibration, calibration_of
from otfs_link.phy.radio.converter import ConverterKeys
from otfs_link.phy.radio.iq_imbalance import IqImbalanceKeys
from otfs_link.phy.radio.offsets import OffsetKeys
from otfs_link.phy.radio.pair import Radios
from otfs_link.phy.radio.phase_noise import OscillatorKeys, OscillatorStep, PhaseNoise, covariances
from otfs_link.phy.radio.steps import Impairment, Step
from otfs_link.phy.stages import End, Stage
from otfs_link.phy.transmitter import Transmitter

_LEAST_CARRIER_HZ = 1e6


class Radio(ConverterKeys, IqImbalanceKeys, OffsetKeys, OscillatorKeys, AmplifierKeys):
    """Without any key both radios are ideal. A signal meets the impairments from the last base to the first."""

    @property
    def amplifier_keys(self) -> AmplifierKeys:
        """The amplifier's keys alone. The others do not bear on its drive."""
        others = Radio.model_fields.keys() - AmplifierKeys.model_fields.keys()
        return self.model_copy(update={key: Radio.model_fields[key].default for key in others})


IMPAIRMENTS = [kind for kind in reversed(Radio.__bases__) if issubclass(kind, Impairment)]


def radio_phrases(values: Mapping[str, Any]) -> list[str]:
    """The radios in words, for `check` and the report: a phrase for each of the `[radio]` keys that has a value."""
    given = {key: f"{value:g}" if isinstance(value, float) else value for key, value in values.items() if value}
    return [phrase.format(given[key]) for kind in IMPAIRMENTS for key, phrase in kind._phrases.items() if key in given]


def oscillators_of(radio: Radio, carrier_hz: float | None) -> tuple[PhaseNoise, ...]:
    """The radios' oscillators at the channel's `carrier_hz`.

    A model of 3GPP is at each end, and a free-running oscillator at the receiver.
    """
    if not radio.phase_noise:
        return (PhaseNoise(linewidth_hz=radio.linewidth_hz),) if radio.linewidth_hz else ()
    if carrier_hz and radio.carrier_hz not in (None, carrier_hz):
        raise StudyError(f"differs from channel.carrier_hz, {carrier_hz:g}; leave it out", "radio.carrier_hz")
    if not (carrier_hz := carrier_hz or radio.carrier_hz):
        problem = "needs the carrier frequency: give channel.carrier_hz, or where there is none radio.carrier_hz"
        raise StudyError(problem, "radio.phase_noise")
    if carrier_hz < _LEAST_CARRIER_HZ:
        warn(f"carrier_hz is {carrier_hz:g} Hz, which leaves no phase noise; write 60 GHz as 60e9")
    return tuple(PhaseNoise(phase_noise=radio.phase_noise, carrier_hz=carrier_hz, end=end) for end in get_args(End))


def warn_of_units(radio: Radio, oscillators: tuple[PhaseNoise, ...], grid: Grid) -> None:
    tiny = {
        radio.given_key("frequency_offset_hz"): (radio.highest_offset_hz, 1e-4 * grid.subcarrier_spacing_hz),
        "radio.clock_offset_ppm": (abs(radio.clock_offset_ppm), 1e-3),
        "radio.evm_limit_percent": (radio.evm_limit_percent or 0, 0.5),
    }
    for key, (value, least) in tiny.items():
        if 0 < value < least:
            warn(f"{key} is only {value:g}; is the number in another unit?")
    if sum(np.ptp(covariances(each, grid.delay_bins, grid.sample_rate_hz)) for each in oscillators) > 1:
        warn("the phase noise turns the signal by over a radian within a block; is a number in another unit?")


def radios_of(
    radio: Radio, oscillators: tuple[PhaseNoise, ...], transmitter: Transmitter, stages: Sequence[Stage]
) -> Radios:
    """The amplifier comes first. Its drive is found for the `transmitter`'s frames, behind the user's `stages`."""
    steps: dict[End, list[Step]] = {end: [] for end in get_args(End)}
    calibration = Calibration()
    if radio.amplifier or radio.amplifier_file:
        with within("radio"):
            calibration = calibration_of(radio.amplifier_keys, transmitter, stages)
    if calibration.point:
        steps["transmitter"].append(AmplifierStep(radio, calibration.point))
    for end, own in steps.items():
        own += [OscillatorStep(end) for oscillator in oscillators if oscillator.end == end]
        own += [step for kind in IMPAIRMENTS for step in kind._steps(radio, end)]
    return Radios(steps, radio, oscillators, calibration)
