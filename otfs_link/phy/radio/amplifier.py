"""The power amplifier: y = f(|x|) x / |x| on the oversampled signal, filtered back to the band."""

import functools
import math
import reprlib
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from otfs_jit import Array, running_on
from otfs_link.base.checks import signal_array
from otfs_link.base.settings import Real
from otfs_link.errors import StudyError, warn, within
from otfs_link.io.data_sheet import DataSheet, read_data_sheet
from otfs_link.ops.amplifier import distort, gain_table
from otfs_link.ops.grid import Grid
from otfs_link.ops.pulses import SINC, Pulse
from otfs_link.phy.radio.backoff import Bench, OperatingPoint
from otfs_link.phy.radio.curves import AmplifierName, named_curve
from otfs_link.phy.radio.steps import Impairment
from otfs_link.phy.stages import End, Stage

_HANDSET_EVM_PERCENT = {4: 17.5, 16: 12.5, 64: 8.0, 256: 3.5}  # These limits are from TS 38.101-1.
_MOST_BACKOFF_DB = 100


def _as_backoff(given: Any) -> Any:
    if given != "auto" and (isinstance(given, bool) or not isinstance(given, int | float)):
        raise ValueError(f'must be a number of decibels or "auto", not {reprlib.repr(given)}')
    if given != "auto" and not 0 < given <= _MOST_BACKOFF_DB:
        rule = f"is how far the mean output lies below saturation, which is above 0 and at most {_MOST_BACKOFF_DB} dB"
        raise ValueError(f"{rule}; the amplifier cannot reach {given:g} dB")
    return given


class AmplifierKeys(Impairment):
    _phrases: ClassVar[dict[str, str]] = {
        "amplifier": "the {} amplifier",
        "amplifier_file": "an amplifier from a table",
        "smoothness": "a smoothness of {}",
        "backoff_db": "a back-off of {} dB",
        "aclr_limit_db": "an ACLR limit of {} dB",
        "evm_limit_percent": "an EVM limit of {} %",
    }
    amplifier: AmplifierName | None = None
    amplifier_file: Path | None = None
    smoothness: Real = Field(default=2.0, ge=0.25, le=1e6)
    backoff_db: Annotated[float | Literal["auto"], BeforeValidator(_as_backoff)] = "auto"
    aclr_limit_db: Real = Field(default=30.0, gt=0)
    evm_limit_percent: Annotated[Real, Field(gt=0)] | None = None
    _sheet: DataSheet | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _is_one_amplifier(self) -> Self:
        changed = self.model_dump(exclude_defaults=True).keys()
        if self.amplifier and self.amplifier_file:
            raise StudyError("give either this or amplifier, not both", "amplifier_file")
        if not self.amplifier and not self.amplifier_file and (idle := changed & AmplifierKeys.model_fields.keys()):
            raise StudyError("needs an amplifier or an amplifier_file", min(idle))
        if self.amplifier != "rapp" and "smoothness" in changed:
            warn('radio.smoothness has no effect: it applies to amplifier = "rapp"')
        if self.backoff_db != "auto" and changed & {"aclr_limit_db", "evm_limit_percent"}:
            warn('the limits of ACLR and EVM have no effect: they apply to radio.backoff_db = "auto"')
        if self.amplifier_file and self._sheet is None:
            with within("amplifier_file"):
                self._sheet = read_data_sheet(self.amplifier_file)
        if self._sheet and not self._sheet.saturates:
            warn(f"{self.amplifier_file} ends before saturation, so its last row is taken as that")
        return self

    def _meaning(self) -> dict[str, Any]:
        return super()._meaning() | ({"amplifier_file": f"contents {self._sheet.digest}"} if self._sheet else {})


@functools.lru_cache(maxsize=32)
def _gains(name: str | None, smoothness: float, sheet: DataSheet | None, output_gain: complex = 1) -> Array:
    def saturating_at_one(amplitudes: Array) -> Array:
        outputs = sheet.curve(amplitudes) if sheet else named_curve(str(name), smoothness, amplitudes)
        return outputs * (output_gain / np.abs(outputs).max())

    return gain_table(saturating_at_one)


def _evm_limit_percent(qam: int) -> float:
    """An order between 3GPP's takes that of the next. Beyond them it halves for every two bits."""
    return next((limit for order, limit in _HANDSET_EVM_PERCENT.items() if qam <= order), 3.5 * math.sqrt(256 / qam))


def amplified(keys: AmplifierKeys, point: OperatingPoint, signals: Array, pulse: Pulse) -> Array:
    """The amplifier's output for the complex64 `signals` (..., samples)."""
    gains = _gains(keys.amplifier, keys.smoothness, keys._sheet, point.output_gain)
    return distort(signals, point.input_gain, gains, pulse)


def operating_point(
    keys: AmplifierKeys, signals: Array, qam: int, pulse: Pulse, duration: float | None = None
) -> OperatingPoint:
    """Find one drive for all the complex64 `signals`, (..., samples)."""
    if not signals.any():
        raise StudyError("its input is all zeros, so it has no back-off", "amplifier")
    gains = _gains(keys.amplifier, keys.smoothness, keys._sheet)
    bench = Bench(gains, signals.reshape(-1, signals.shape[-1]), pulse, duration)
    if keys.backoff_db != "auto":
        return bench.at_backoff(keys.backoff_db)
    return bench.within_limits(keys.aclr_limit_db, keys.evm_limit_percent or _evm_limit_percent(qam))


def _in_single_precision(signal: ArrayLike) -> tuple[Array, float]:
    values = signal_array("signal", signal)
    scale = float(np.abs(values).max()) or 1.0
    return (values / scale).astype(np.complex64), scale


class Amplifier(Stage, AmplifierKeys):
    """A power amplifier, with the keys that it has in `[radio]`. It sets its drive by the signals that it is given.

    >>> signal = np.random.default_rng(0).standard_normal((4, 8192)).view(complex)
    >>> point = Amplifier(amplifier="rapp", backoff_db=6).measure(signal)
    >>> round(point.aclr_db), round(point.evm_percent)
    (31, 7)
    """

    end: ClassVar[End] = "transmitter"

    @model_validator(mode="after")
    def _is_given(self) -> Self:
        if not self.amplifier and not self.amplifier_file:
            raise StudyError("give this or an amplifier_file", "amplifier")
        return self

    @running_on(None)
    def measure(self, signal: ArrayLike, grid: Grid | None = None) -> OperatingPoint:
        """Give `.backoff_db`, `.aclr_db`, `.evm_percent` and `.spectrum_db` of signals (..., samples) at one drive.

        Here and in `apply`, the samples are on the pulse of the `grid`, or else on the sinc.
        """
        return operating_point(self, _in_single_precision(signal)[0], 4, grid.pulse if grid else SINC)

    @running_on(None)
    def apply(self, signal: ArrayLike, grid: Grid | None = None, rng: np.random.Generator | None = None) -> Array:
        """Amplify signals (..., samples), and give them at the mean power that went in."""
        values, scale = _in_single_precision(signal)
        pulse = grid.pulse if grid else SINC
        return amplified(self, operating_point(self, values, 4, pulse), values, pulse).astype(complex) * scale
