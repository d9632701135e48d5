"""The `[radio]` table of a study."""

from collections.abc import Mapping
from typing import Any, get_args

from otfs_link.errors import StudyError, warn
from otfs_link.phy.radio.amplifier import AmplifierKeys
from otfs_link.phy.radio.converter import ConverterKeys
from otfs_link.phy.radio.iq_imbalance import IqImbalanceKeys
from otfs_link.phy.radio.offsets import OffsetKeys
from otfs_link.phy.radio.phase_noise import OscillatorKeys, PhaseNoise
from otfs_link.phy.radio.steps import Impairment
from otfs_link.phy.stages import End

_LEAST_CARRIER_HZ = 1e6


class Radio(ConverterKeys, IqImbalanceKeys, OffsetKeys, OscillatorKeys, AmplifierKeys):
    """Without any key both radios are ideal. A signal meets the impairments from the last base to the first."""

    @property
    def amplifies(self) -> bool:
        return bool(self.amplifier or self.amplifier_file)

    @property
    def amplifier_keys(self) -> AmplifierKeys:
        """The amplifier's keys alone. The others do not bear on its drive."""
        others = Radio.model_fields.keys() - AmplifierKeys.model_fields.keys()
        return self.model_copy(update={key: Radio.model_fields[key].default for key in others})

    @property
    def without_timing(self) -> "Radio":
        return self.model_copy(update={"timing_offset_samples": 0.0, "max_timing_offset_samples": 0.0})

    @property
    def without_frequency(self) -> "Radio":
        return self.model_copy(update={"frequency_offset_hz": 0.0, "max_frequency_offset_hz": 0.0})

    @property
    def has_offsets(self) -> bool:
        return bool(self.highest_offset_hz or self.latest_offset_samples or self.clock_offset_ppm)

    @property
    def has_sinc_tails(self) -> bool:
        """Whether its offsets put the signal between two samples."""
        return bool(self.timing_offset_samples % 1 or self.max_timing_offset_samples or self.clock_offset_ppm)

    def given_key(self, key: str) -> str:
        """An offset's, as the study has it."""
        return f"radio.max_{key}" if getattr(self, f"max_{key}") else f"radio.{key}"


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
