"""The exact time and carrier frequency offset (CFO) of detected preambles, which maximise `likelihood.py` in turns.

The time has a whole part, which puts the receiver's taps around the channel's, and a fraction, which leaves the least
of the pulse's tails outside them. Arrays have a leading axis of detections. A segment holds the samples around one.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from otfs_jit import Array
from otfs_link.ops.peaks import refined_peaks
from otfs_link.ops.resampling import advanced, interpolated, tones, window
from otfs_link.phy.sync.likelihood import PreambleModel, energies, inner
from otfs_link.phy.sync.paths import chirps_agree, first_path
from otfs_link.phy.sync.search import Detection
from otfs_link.phy.waveform.grid import Grid
from otfs_link.phy.waveform.preamble import Preamble

# The steps of each round's search: in cycles over the preamble for the CFO, and in samples for the time.
_ROUNDS = np.arange(-4, 5) / 4, np.arange(-1, 2) / 8, np.arange(-1, 2) / 32
_FIRST_TIMES = np.arange(-10, 11) / 4  # The first round reaches further in time, where the best dip may be narrow.
_TAPER = 32  # samples at each end of a segment, which keep its interpolation from ringing
_BATCH_SAMPLES = 1 << 18
_MOST_RIVALS = 5
_MOST_STARTS = 20
_ISI_SNR = 10.0  # above it, detectors cancel the ISI, which then costs no more
_FRACTION_NATS = 4.0  # that a fraction of a sample must gain in likelihood


class Acquisition(NamedTuple):
    """Times are those of the preamble's first sample."""

    start: float
    """The time at which it reaches the receiver's tap 0."""
    first_path: float
    phase: float
    """The fraction of a sample by which the signal is best sampled later: the `start`'s, or under a roll-off that
    with the most energy."""
    cfo: float
    """The CFO, in radians a sample."""
    dc: Array
    noise: Array
    """The noise variance of each antenna."""
    is_sure: bool
    """Whether both kinds of chirp were received. At a wrong CFO, each shows other taps."""
    likelihood: float
    """The logarithm of its ratio to that of noise alone."""


def _strongest(rivals: list[Detection]) -> list[Detection]:
    """The rivals that are worth refining.

    Where a fade leaves one chirp alone, dozens of frequencies score almost alike.
    """
    ranked = sorted(rivals, key=lambda each: -each.score)[:_MOST_RIVALS]
    return [each for each in ranked if 2 * each.score > ranked[0].score]


def _lowest(steps: Array, values: Array) -> Array:
    """The place of each row's least value, between the `steps`. `values` is (detections, steps)."""
    return steps[0] + refined_peaks(-values) * (steps[1] - steps[0])


def _deepest(steps: Array, values: Array) -> Array:
    """The place of each row's deepest dip, judged by the parabola through it.

    A narrow one may lie between two steps.
    """
    before, at, after = values[:, :-2], values[:, 1:-1], values[:, 2:]
    moves = (before - after) / np.maximum(2 * (before + after - 2 * at), 1e-300) * (at <= np.minimum(before, after))
    best = np.arange(len(values)), (at + (after - before) * moves / 4).argmin(axis=1)
    return steps[1 + best[1]] + moves[best] * (steps[1] - steps[0])


@dataclass(frozen=True, eq=False)
class Acquirer:
    """The estimator for a receiver of so many `taps`, and paths that turn by up to `cycles` during the preamble.

    A frame has so many `samples` with its preamble.
    """

    preamble: Preamble
    grid: Grid
    taps: int
    cycles: float
    samples: int

    @functools.cached_property
    def _model(self) -> PreambleModel:
        return PreambleModel(self.preamble, self.taps, self.cycles)

    @property
    def _origin(self) -> int:
        """The sample of a segment at which the preamble begins on its strongest path."""
        return _TAPER + self.taps + 2

    def _oversampled(self, samples: Array, halves: Array | None, detection: Detection) -> Array:
        """A segment at twice the rate, which short filters interpolate exactly."""
        first = detection.start - self._origin
        size = scipy.fft.next_fast_len(self.preamble.length + 2 * self._origin)
        between = (
            interpolated(samples, first + 0.5, size, centre=detection.cfo)
            if halves is None
            else window(halves, first, size)
        )
        taper = np.sin(np.pi / 2 * np.minimum((size - np.abs(np.arange(2 * size) - size)) / (2 * _TAPER), 1)) ** 2
        return np.stack([window(samples, first, size), between], axis=-1).reshape(-1, 2 * size) * np.float32(taper)

    def _sampled(self, oversampled: Array, cfos: Array, fractions: Array) -> Array:
        """Segments (detections, trials, antennas, any) without the `cfos`, later by each trial's `fractions`."""
        turned = oversampled * tones(-cfos / 2, oversampled.shape[-1])[:, None]
        return advanced(turned[:, None], 2 * fractions[..., None])[..., ::2]

    def _windows(self, segments: Array, starts: Array) -> Array:
        """The model's windows of `_sampled` segments, for preambles that reach tap 0 at the whole `starts`."""
        views = sliding_window_view(segments, self.preamble.length, axis=-1)
        detections, trials = np.ogrid[: len(views), : views.shape[1]]
        return views[detections, trials, :, starts + self.taps - 1]

    def _trial_starts(self, near: Array | None) -> Array:
        """(detections or 1, trials): whole starts that keep the strongest path within the taps.

        With many taps they are first spread over all of those, and then lie `near` the best one.
        """
        first = self._origin - self.taps
        count = min(self.taps + 2, max(_MOST_STARTS, math.isqrt(2 * self.taps) + 2))
        if near is None:
            return np.rint(np.linspace(first, self._origin + 1, count)).astype(int)[None]
        return np.clip(near - count // 2, first, self._origin + 2 - count) + np.arange(count)

    def _whole_starts(self, segments: Array, dc_tones: Array, starts: Array, latest: Array) -> Array:
        """(detections, 1): the mean of the posterior over these `starts`.

        Where several starts hold all taps that can be seen, it thus leaves room on both sides for one that is in a
        fade. Their costs differ by chance, by about the root of the number of taps. Beside its residual, a start loses
        the frame's samples beyond the `latest`, and causes intersymbol interference (ISI) beyond the guard.
        """
        windows = self._windows(segments, starts)
        residuals = self._model.residuals(windows, dc_tones[:, None])
        best = np.arange(len(windows)), residuals.argmin(axis=1)
        fit = self._model.fit(windows[best], dc_tones)
        snrs = (np.abs(fit.taps) ** 2 / fit.noise[..., None]).sum(axis=1)
        snr = snrs.sum(axis=1, keepdims=True)
        taps = np.arange(self.taps) + (np.broadcast_to(starts, residuals.shape)[best][:, None] - starts)[..., None]
        isi = 2 * np.maximum(np.minimum(taps, self.taps - 1) - self.grid.guard, 0) / self.grid.delay_bins
        residuals += inner(isi, snrs[:, None]) / (1 + snr / _ISI_SNR)
        residuals += snr * np.maximum(starts - latest, 0) / self.samples
        costs = fit.noise.shape[1] * self.preamble.length * np.log(residuals)
        posterior = scipy.special.softmax(-costs / self.taps**0.5, axis=1)
        return np.rint(inner(posterior, starts)).astype(int)[:, None]

    def _best_fractions(self, oversampled: Array, cfos: Array, starts: Array, fractions: Array, steps: Array) -> Array:
        """The likeliest fractions within the `steps` around these.

        Where there are several dips, the likeliest are tried.
        """

        def residuals(moves: Array) -> Array:
            trials = self._windows(self._sampled(oversampled, cfos, fractions + moves), starts)
            return self._model.residuals(trials, tones(-cfos, self.preamble.length)[:, None])

        values = residuals(steps)
        moves = _lowest(steps, values)[:, None]
        if steps.size > 3:
            moves = np.column_stack([moves, steps[values.argmin(axis=1)], _deepest(steps, values)])
            moves = np.take_along_axis(moves, residuals(moves).argmin(axis=1, keepdims=True), axis=1)
        return fractions + moves

    def _maximised(self, oversampled: Array, cfos: Array, latest: Array) -> tuple[Array, Array, Array]:
        """The CFOs; and the whole starts and their fractions, as columns."""
        length = self.preamble.length
        fractions = np.zeros((len(cfos), 1))
        starts: Any = None
        for steps, time_steps in zip(_ROUNDS, (_FIRST_TIMES, *_ROUNDS[1:]), strict=True):
            segments = self._sampled(oversampled, cfos, fractions)
            dc_tones = tones(-cfos, length)
            if steps is not _ROUNDS[-1]:
                starts = self._whole_starts(segments, dc_tones, self._trial_starts(starts), latest - fractions)
            turns = tones(-2 * np.pi / length * steps, length)
            trials = self._windows(segments, starts) * turns[:, None]
            cfos = cfos + 2 * np.pi / length * _lowest(steps, self._model.residuals(trials, dc_tones[:, None] * turns))
            fractions = self._best_fractions(oversampled, cfos, starts, fractions, time_steps)
            starts = starts + np.rint(fractions).astype(int)
            fractions -= np.rint(fractions)
        return cfos, starts, fractions

    def _strongest_phases(self, oversampled: Array, cfos: Array, starts: Array, fractions: Array) -> Array:
        """The further fractions at which the taps hold the most energy. Under a roll-off that depends on the phase."""
        steps = _ROUNDS[0] / 2
        trials = self._windows(self._sampled(oversampled, cfos, fractions + steps), starts)
        fit = self._model.fit(trials, tones(-cfos, self.preamble.length)[:, None])
        return _lowest(steps, -(energies(fit.taps) / fit.noise.min(axis=1, keepdims=True)).sum(axis=-1))

    def _acquisitions(self, oversampled: Array, detections: list[Detection], latest: float) -> list[Acquisition]:
        """Whole samples need no interpolation, and leave paths on their taps. So a fraction must be significant."""
        preamble = self.preamble
        origins, cfos, _ = np.transpose(detections)
        origins = origins - self._origin
        cfos, starts, fractions = self._maximised(oversampled, cfos, latest - origins[:, None])
        choices = np.hstack([0 * fractions, fractions])
        segments = self._sampled(oversampled, cfos, choices)
        trials = self._windows(segments, starts)
        dc_tones = tones(-cfos, preamble.length)
        costs = self._model.costs(trials, dc_tones[:, None])
        best = np.arange(len(costs)), (costs[:, 1] < costs[:, 0] - _FRACTION_NATS).astype(int)
        phases = choices[best]
        if self.grid.rolloff:
            phases = phases + self._strongest_phases(oversampled, cfos, starts, phases[:, None])
        starts = starts[:, 0] + choices[best]
        dc_tones = dc_tones * np.exp(-1j * cfos * (starts + self.taps - 1))[:, None]
        taps, dc, noise = self._model.fit(trials[best], dc_tones)
        windows = trials[best] - dc[..., None] * dc_tones[:, None]
        deviations = np.sqrt(noise)[..., None]
        first_paths = starts + [first_path(each) for each in taps / deviations * preamble.length**0.5]
        times = origins + starts, origins + first_paths, phases - np.rint(phases)
        is_sure = chirps_agree(windows / deviations, self._model.copies, preamble)
        likelihoods = preamble.length * np.log(energies(windows) + 1e-60).sum(axis=1) - costs[best]
        return list(map(Acquisition, *times, cfos, dc, noise, is_sure, likelihoods))

    def acquire(
        self, signals: Array, rivals: list[list[Detection]], latest: float, halves: Array | None = None
    ) -> list[Acquisition | None]:
        """The likeliest of the `rivals` in each of the complex64 `signals` (count, antennas, samples).

        A frame that begins after the `latest` would lack its end. `halves` are the signals half a sample later, where
        a receiver has them. Else they are interpolated, which a Doppler spoils at the band's edge.
        """
        pairs = [(index, each) for index, own in enumerate(rivals) for each in _strongest(own)]
        step = max(_BATCH_SAMPLES // (self.preamble.length * 2 * _MOST_STARTS * signals.shape[1]), 1)
        found: list[list[Acquisition]] = [[] for _ in rivals]
        for batch in (pairs[first : first + step] for first in range(0, len(pairs), step)):
            segments = [self._oversampled(signals[i], None if halves is None else halves[i], each) for i, each in batch]
            refined = self._acquisitions(np.array(segments), [each for _, each in batch], latest)
            for (index, _), acquisition in zip(batch, refined, strict=True):
                found[index].append(acquisition)
        return [max(own, key=lambda each: each.likelihood, default=None) for own in found]
