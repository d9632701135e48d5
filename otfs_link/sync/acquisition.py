"""A detected preamble's exact frequency and timing, by least squares on its L samples:

    r(t) = e^(j f t) sum over l of h(l) p(t - l) + c + noise

f maximises the energy of the taps h that stand out, which is its maximum likelihood estimate, and c is a DC offset.
The frame is then cut where the receiver's taps take in the most of h, at any fraction of a sample.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.dsp.peaks import refined_peaks
from otfs_link.dsp.resampling import interpolated, tones, window
from otfs_link.estimation.delay_profile import learn_components
from otfs_link.sync.search import Detection
from otfs_link.waveform.preamble import Preamble

_NEWTON_STEPS = 2
_TAP_NATS = 3.0
_TAIL_TAPS = 16
_MARGIN = 384  # samples around the preamble, for the sinc
_FRACTIONS = 16
_EARLY_SHARE = 0.1
_PREFERENCE = 2.0
_LEAST_NOISE = 1e-10
_CLEAR_SLOPES = 3.0  # times the energy that they would take of noise
_FALSE_TAPS = 0.01  # beside the slopes
_CLEAR_DC = 4.0  # times its estimate's variance
_LEAST_AGREEMENT = 0.5
_PATH_NATS = 9.0  # so that noise is seldom taken for a first path
_WEAKEST_PATH = 0.025  # beside all paths: a weaker echo before them may be a filter's ringing


class Acquisition(NamedTuple):
    start: float
    """Where the preamble begins on the receiver's tap 0."""
    first_path: float
    """Where it begins on its first path."""
    rate: float
    """The frequency, in radians a sample."""
    dc: Array
    noise: float
    is_sure: bool
    """Whether both chirps show the same taps. They differ in a fast fade, and at a wrong frequency."""


class _Fit(NamedTuple):
    taps: Array  # (antennas, 2 reach + 1)
    dc: Array
    residual: Array
    noise: float
    doubt: float = 0.0
    """The power of the false taps that a channel's change may leave."""


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)


@dataclass(frozen=True, eq=False)
class Acquirer:
    """For a receiver that models `taps` taps, `lead` of them early, of frames of `samples` with their preamble."""

    preamble: Preamble
    taps: int
    lead: int
    samples: int
    interpolates: bool

    @property
    def reach(self) -> int:
        """The fitted taps to each side of the strongest."""
        return max(self.taps + 2, min(_TAIL_TAPS, self.preamble.length // 8))

    @functools.cached_property
    def _model(self) -> tuple[Array, Array, Array]:
        """The delayed preambles (taps, L), their Gram matrix, and its inverse."""
        length = self.preamble.length
        copies = np.array(
            [window(self.preamble.chirps, -delay, length) for delay in range(-self.reach, self.reach + 1)]
        )
        gram = copies @ copies.conj().T
        return copies, gram, np.linalg.inv(gram)

    def _fit(self, received: Array, rate: float) -> _Fit:
        copies, _, inverse = self._model
        length = self.preamble.length
        back = tones(-rate, length)
        rows = np.vstack([received * back, back])
        taps = (rows.conj() @ copies.T).conj() @ inverse
        rows = rows - taps @ copies
        size = _energy(rows[-1]) + 1e-9
        dc = rows[:-1] @ rows[-1].conj() / size
        residual = rows[:-1] - dc[:, None] * rows[-1]
        noise = _energy(residual) / (len(dc) * (length - len(copies) - 1))
        dc *= np.abs(dc) ** 2 * size > _CLEAR_DC * noise
        taps = taps[:-1] - dc[:, None] * taps[-1]
        return _Fit(taps, dc, residual, max(noise, _LEAST_NOISE * _energy(taps) / len(dc), 1e-60))

    def _clear_taps(self, fit: _Fit) -> Array:
        powers = np.square(np.abs(fit.taps)).mean(axis=0) * self.preamble.length / fit.noise
        return np.flatnonzero(powers >= min(1 + 3 / len(fit.taps) ** 0.5, powers.max()))

    def _better_rate(self, received: Array, fit: _Fit, rate: float) -> float:
        """A step of Newton's method."""
        copies, gram, _ = self._model
        length = self.preamble.length
        clear = self._clear_taps(fit)
        times = np.arange(length) - (length - 1) / 2
        turned = (received - fit.dc[:, None]) * tones(-rate, length)
        moments = np.stack([turned, turned * times, turned * times**2]) @ copies[clear].conj().T
        solved = moments[:2] @ np.linalg.inv(gram[np.ix_(clear, clear)])
        curvature = np.vdot(solved[0], moments[2]).real - np.vdot(solved[1], moments[1]).real
        step = np.vdot(solved[0], moments[1]).imag / curvature if curvature > 0 else 0.0
        return rate + min(max(step, -2 / length), 2 / length)

    def _chirps_agree(self, received: Array, fit: _Fit, rate: float) -> bool:
        turned = (received - fit.dc[:, None]) * tones(-rate, self.preamble.length)
        edge = [2 * self.preamble.periods[0]]
        halves = zip(np.hsplit(turned, edge), np.hsplit(self._model[0][self._clear_taps(fit)], edge), strict=True)
        up, down = (heard @ sent.conj().T / sent.shape[1] for heard, sent in halves)
        return bool(2 * np.vdot(up, down).real > _LEAST_AGREEMENT * (_energy(up) + _energy(down)))

    def _without_slopes(self, fit: _Fit) -> _Fit:
        """The fit again, without what the strongest taps' own Dopplers add: a slope, which hides weak taps."""
        copies, _, inverse = self._model
        length = self.preamble.length
        strongest = np.argsort(-np.square(np.abs(fit.taps)).sum(axis=0))[: min(self._clear_taps(fit).size, length // 8)]
        slopes = copies[strongest] * np.linspace(-1, 1, length)
        as_taps = slopes @ copies.conj().T @ inverse
        apart = slopes - as_taps @ copies
        gram = apart @ apart.conj().T
        matched = fit.residual @ apart.conj().T
        sizes = matched @ np.linalg.inv(gram + 1e-3 * length * np.eye(len(gram)))
        residual = fit.residual - sizes @ apart
        noise = _energy(residual) / (len(sizes) * (length - len(copies) - 1 - len(gram)))
        if _energy(fit.residual) - _energy(residual) < _CLEAR_SLOPES * sizes.size * noise:
            return fit
        doubt = _FALSE_TAPS * _energy(sizes) / len(sizes)
        return _Fit(fit.taps - sizes @ as_taps, fit.dc, residual, max(noise, _LEAST_NOISE * _energy(fit.taps)), doubt)

    def _timing(self, fit: _Fit, latest: float) -> float:
        """Tap 0's place, from the middle of the fitted taps."""
        size = 2 * fit.taps.shape[1] + 1
        spectrum = scipy.fft.fftshift(scipy.fft.fft(fit.taps, size), axes=-1)
        powers = np.square(np.abs(scipy.fft.ifft(spectrum, size * _FRACTIONS) * _FRACTIONS)).mean(axis=0)
        sums = np.cumsum(np.roll(powers.reshape(size, _FRACTIONS), self.taps + 1, axis=0), axis=0)
        captured = (sums[self.taps :] - sums[: -self.taps])[: self.reach + self.taps + 3].ravel()
        places = np.arange(captured.size) / _FRACTIONS - self.taps - self.reach
        clear = self._clear_taps(fit)
        unit = max(fit.noise / self.preamble.length / len(fit.taps) ** 0.5, 1e-6 * captured.max())
        # Where several places hold all that is seen, the room goes behind: a tap that is hidden is likelier a late one.
        strong = clear[powers[clear * _FRACTIONS] > _EARLY_SHARE * powers.max()]
        away = np.abs(strong.min(initial=self.reach) - self.reach - self.lead - places)
        scores = captured - _PREFERENCE * unit * np.minimum(away, 1 + away / self.taps)
        scores -= fit.doubt * np.clip(away - self.lead, 0, 1)
        scores -= captured.max() * np.maximum(places - latest, 0) / self.samples
        if not self.interpolates:
            return float(places[0] + scores[::_FRACTIONS].argmax())
        best = float(refined_peaks(scores))
        whole = _FRACTIONS * round(best / _FRACTIONS) % scores.size
        # Whole samples need no interpolation, and leave paths on their taps.
        return float(places[0] + (whole if scores[whole] > scores[round(best)] - 2 * unit else best) / _FRACTIONS)

    def _first_path(self, fit: _Fit, timing: float) -> float:
        """From the middle of the fitted taps. Paths lie between them, unless whole taps are as simple an account."""
        least = 1 + (_PATH_NATS + math.log(self.taps)) / len(fit.taps) ** 0.5
        noise = max(fit.noise / self.preamble.length, _WEAKEST_PATH / least * _energy(fit.taps) / len(fit.taps))
        paths = learn_components(np.vstack([fit.taps.real, fit.taps.imag]) * (2 / noise) ** 0.5)
        whole = np.flatnonzero(np.square(np.abs(fit.taps)).mean(axis=0) > least * noise)
        clear = paths.delays[paths.powers > least]
        delays = (whole if clear.size > 1 and whole.size <= 1.5 * paths.delays.size else clear) - self.reach
        return float(min(delays[(delays > timing - 1) & (delays < timing + self.taps)], default=0.0))

    def _refined(self, samples: Array, detection: Detection) -> tuple[float, Detection, _Fit]:
        """With its cost: the logarithm of what the clear taps leave unexplained, and a price for each of them."""
        length = self.preamble.length
        received = window(samples, detection.start, length)
        rate = detection.rate
        for _ in range(_NEWTON_STEPS):
            rate = self._better_rate(received, self._fit(received, rate), rate)
        fit = self._fit(received, rate)
        clear = self._clear_taps(fit)
        left = _energy(fit.residual) + length * _energy(np.delete(fit.taps, clear, axis=1)) + 1e-60
        return math.log(left) + _TAP_NATS * clear.size / length, detection._replace(rate=rate), fit

    def acquire(self, samples: Array, rivals: list[Detection], latest: float) -> Acquisition:
        """In complex64 `samples` (antennas, any). A frame that begins after the `latest` would lack its end."""
        length = self.preamble.length
        _, detection, fit = min((self._refined(samples, each) for each in rivals), key=lambda each: each[0])
        at: float = detection.start
        rate = detection.rate
        received = window(samples, detection.start, length)
        is_sure = self._chirps_agree(received, fit, rate)
        timing = self._timing(fit := self._without_slopes(fit), latest - at)
        if fraction := timing - round(timing):  # again on the receiver's own taps, where the sinc's tails are shortest
            around = window(samples, detection.start - _MARGIN, length + 2 * _MARGIN) - fit.dc[:, None]
            turned = (around * tones(-rate, around.shape[-1])).astype(np.complex64)
            aligned = interpolated(turned, _MARGIN + fraction, length)
            rate += (left := self._better_rate(aligned, self._fit(aligned, 0.0), 0.0))
            fit = self._without_slopes(self._fit(aligned, left))._replace(dc=fit.dc)
            at += fraction
            timing = self._timing(fit, latest - at)
        return Acquisition(at + timing, at + self._first_path(fit, timing), rate, fit.dc, fit.noise, is_sure)
