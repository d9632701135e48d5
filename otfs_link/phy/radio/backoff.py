"""What an amplifier does to given signals at each drive, and the drive for a back-off or for limits.

back-off = saturation power / mean output power
ACLR     = power in the band / the larger of the powers in two equal bands, 10/9 of its width to each side
EVM      = RMS error behind the matched filter, after the best single complex gain / RMS signal
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.ops.amplifier import OVERSAMPLING, gains_at, period_of
from otfs_link.ops.pulses import SINC, Pulse
from otfs_link.ops.resampling import window

ADJACENT = 10 / 9  # A 5 MHz channel carries 4.5 MHz.
_SPECTRUM_BINS = 20 * OVERSAMPLING
_FLOOR = 1e-12  # Single precision resolves no smaller share of power.
# The drive is the mean input power relative to saturation. Beyond the highest, only the phase gets through.
_HIGHEST_DRIVE_DB = 20.0
_LOWEST_DRIVE_DB = -40.0
_DRIVE_STEP_DB = 2.0
_TOLERANCE_DB = 0.002


@dataclass(frozen=True)
class OperatingPoint:
    """An amplifier's figures on some signals. `spectrum_db` runs from -2 to 2 bandwidths, over the band's mean."""

    backoff_db: float
    aclr_db: float
    evm_percent: float
    spectrum_db: tuple[float, ...] = field(repr=False)
    input_gain: float = field(repr=False)
    output_gain: complex = field(repr=False)
    """It restores the mean power that went in, and takes out the mean phase."""


def _decibels(ratio: Array | float) -> Array:
    return 10 * np.log10(np.maximum(ratio, _FLOOR))


class Bench:
    """Drives an amplifier with the table `gains`, whose saturation is 1, by complex64 `signals` (count, samples)."""

    def __init__(self, gains: Array, signals: Array, pulse: Pulse, duration: float | None = None) -> None:
        """The signals' power is their energy over their `duration`, by default their samples."""
        self._gains = gains
        self._pulse = pulse
        self._factor = OVERSAMPLING * (1 if pulse == SINC else 2)  # It must hold both adjacent bands.
        self._period = period_of(signals.shape[-1])
        self._duration = duration or signals.shape[-1]
        power = np.mean(np.square(signals.view(np.float32)), dtype=float) * 2
        self._rms = math.sqrt(power * signals.shape[-1] / self._duration)
        self._input = pulse.shaped(window(signals / np.float32(self._rms), 0, self._period), self._factor)
        self._amplitudes = np.abs(self._input)
        self._sent = pulse.matched_spectrum(scipy.fft.fft(self._input, norm="forward"), self._factor).astype(complex)
        self.at = functools.cache(self._measure)

    def _measure(self, drive_db: float) -> OperatingPoint:
        drive = 10 ** (drive_db / 20)
        output = self._input * gains_at(self._gains, self._amplitudes * np.float32(drive))
        spectrum = scipy.fft.fft(output, norm="forward")
        powers = np.mean(spectrum.real**2 + spectrum.imag**2, axis=0, dtype=float)
        frequencies = np.fft.fftfreq(powers.size, self._pulse.band / self._factor)  # They are in bandwidths.
        in_band = powers[(frequencies >= -0.5) & (frequencies < 0.5)].sum()
        adjacent = max(powers[np.abs(frequencies - side * ADJACENT) < 0.5].sum() for side in (-1, 1))
        matched = self._pulse.matched_spectrum(spectrum, self._factor)
        gain = np.vdot(self._sent, matched) / np.vdot(self._sent, self._sent)
        error = np.linalg.norm(matched / gain - self._sent) / np.linalg.norm(self._sent)
        to_frame = self._period / self._duration  # A period ends in zeros.
        passed = float(np.mean(np.square(np.abs(matched)), dtype=float)) * self._period
        below = np.cumsum(np.append(0, np.fft.fftshift(powers)))
        edges = powers.size / 2 + np.linspace(-2, 2, _SPECTRUM_BINS + 1) * self._period * self._pulse.band
        shares = np.diff(np.interp(edges, np.arange(below.size), below))
        return OperatingPoint(
            backoff_db=-drive_db - 10 * math.log10(powers.sum() * to_frame),
            aclr_db=-float(_decibels(adjacent / in_band)),
            evm_percent=100 * float(error),
            spectrum_db=tuple(_decibels(shares / in_band * _SPECTRUM_BINS / OVERSAMPLING).round(1).tolist()),
            input_gain=drive / self._rms,
            output_gain=complex(abs(gain) / gain * self._rms / (drive * math.sqrt(passed * to_frame))),
        )

    def _crossing(self, margin: Callable[[OperatingPoint], float], low_db: float, high_db: float) -> OperatingPoint:
        """The drive at which the `margin` falls to 0.

        The drive is rounded down, so that it is the same on every machine.
        """
        from scipy.optimize import brentq  # slow to import

        found = brentq(lambda drive_db: margin(self.at(drive_db)), low_db, high_db, xtol=_TOLERANCE_DB / 4)
        return self.at(_TOLERANCE_DB * math.floor(found / _TOLERANCE_DB - 0.25))

    def at_backoff(self, backoff_db: float) -> OperatingPoint:
        if backoff_db < (least := self.at(_HIGHEST_DRIVE_DB).backoff_db):
            problem = f"the amplifier cannot reach {backoff_db:g} dB: driven {_HIGHEST_DRIVE_DB:g} dB beyond saturation"
            raise StudyError(f"{problem}, its mean output is still {least:.2f} dB below it", "backoff_db")
        found = self._crossing(lambda point: point.backoff_db - backoff_db, -backoff_db - 20, _HIGHEST_DRIVE_DB)
        return replace(found, backoff_db=backoff_db)

    def within_limits(self, aclr_db: float, evm_percent: float) -> OperatingPoint:
        """The least back-off that meets both. A polynomial may meet them, miss them and meet them again."""

        def margin(point: OperatingPoint) -> float:
            return min(point.aclr_db - aclr_db, float(_decibels((evm_percent / (point.evm_percent or 1e-9)) ** 2)))

        missed_db = None
        for drive_db in _HIGHEST_DRIVE_DB, *np.arange(2, _LOWEST_DRIVE_DB - 1, -_DRIVE_STEP_DB).tolist():
            if margin(point := self.at(drive_db)) >= 0:
                return point if missed_db is None else self._crossing(margin, drive_db, missed_db)
            missed_db = drive_db
        problem = f"no back-off meets this limit: at {point.backoff_db:.0f} dB the"
        if point.aclr_db < aclr_db:
            raise StudyError(f"{problem} ACLR is {point.aclr_db:.1f} dB, short of {aclr_db:g}", "aclr_limit_db")
        raise StudyError(f"{problem} EVM is {point.evm_percent:.2g} %, above {evm_percent:g}", "evm_limit_percent")
