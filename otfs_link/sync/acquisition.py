"""The exact time and carrier frequency offset (CFO) of detected preambles, which maximise `likelihood.py` in turns.

The time has a whole part, which puts the receiver's taps around the channel's, and a fraction, which leaves the least
of the pulse's tails outside them. Arrays have a leading axis of detections. A segment holds the samples around one.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from otfs_jit import Array
from otfs_link.dsp.peaks import refined_peaks
from otfs_link.dsp.resampling import advanced, interpolated, tones, window
from otfs_link.estimation.delay_profile import learn_components
from otfs_link.sync.likelihood import Fit, PreambleModel, energies, inner
from otfs_link.sync.search import Detection
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.preamble import Preamble

# The steps of each round's search: in cycles over the preamble for the CFO, and in samples for the time.
_ROUNDS = np.arange(-4, 5) / 4, np.arange(-1, 2) / 8, np.arange(-1, 2) / 32
_TAPER = 32  # samples at each end of a segment, which keep its interpolation from ringing
_BATCH_SAMPLES = 1 << 18
_MOST_RIVALS = 5
_SIGNIFICANT = 4.0  # the nats that a fraction of a sample must gain, and half of those of a first path
_WEAKEST_PATH = 0.025  # relative to all paths: a weaker echo before them may be a filter's ringing


class Acquisition(NamedTuple):
    """Times are those of the preamble's first sample."""

    start: float
    """On the receiver's tap 0."""
    first_path: float
    phase: float
    """The fraction of a sample by which the signal is best sampled later."""
    cfo: float
    """In radians a sample."""
    dc: Array
    noise: Array
    """The noise variance of each antenna."""
    is_sure: bool
    """Whether both kinds of chirp were received. At a wrong CFO, each shows other taps."""
    likelihood: float
    """The logarithm of its ratio to that of noise alone."""


def _strongest(rivals: list[Detection]) -> list[Detection]:
    """Those worth refining. Where a fade leaves one chirp alone, dozens of frequencies score almost alike."""
    ranked = sorted(rivals, key=lambda each: -each.score)[:_MOST_RIVALS]
    return [each for each in ranked if 2 * each.score > ranked[0].score]


@dataclass(frozen=True, eq=False)
class Acquirer:
    """For a receiver of so many `taps`, and paths that turn by up to `cycles` during the preamble.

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
        return _TAPER + self.taps + 4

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

    def _whole_starts(self, segments: Array, dc_tones: Array, latest: Array) -> Array:
        """The mean of the posterior, among the starts that keep the strongest path within the taps.

        Where several starts hold all taps that can be seen, it thus leaves room on both sides for one that is in a
        fade. Their costs differ by chance, by about the root of the number of taps. A start also costs the energy
        that it loses: with the samples beyond the `latest`, and with intersymbol interference (ISI) beyond the guard.
        """
        starts = self._origin + np.arange(-self.taps, 2)
        windows = self._windows(segments, starts[None])
        costs = self._model.costs(windows, dc_tones[:, None])
        best = costs.argmin(axis=1)
        fit = self._model.fit(windows[np.arange(len(best)), best], dc_tones)
        snrs = (np.abs(fit.taps) ** 2 / fit.noise[..., None]).sum(axis=1)
        taps = np.arange(self.taps) + (starts[best, None] - starts)[..., None]
        lost = 2 * np.maximum(np.minimum(taps, self.taps - 1) - self.grid.guard, 0) / self.grid.delay_bins
        lost += np.maximum(starts - latest[:, None], 0)[..., None] / self.samples
        costs += self.preamble.length * np.log1p(inner(lost, snrs[:, None]))
        return np.rint(scipy.special.softmax(-costs / self.taps**0.5, axis=1) @ starts).astype(int)

    def _best(self, steps: Array, windows: Array, dc_tones: Array) -> Array:
        """Of each detection, between the `steps` of its trials."""
        return steps[0] + refined_peaks(-self._model.residuals(windows, dc_tones)) * (steps[1] - steps[0])

    def _first_path(self, fit: Fit) -> float:
        """Its tap. Paths lie between the taps, unless whole taps explain them as simply."""
        taps = fit.taps / np.sqrt(fit.noise / self.preamble.length)[:, None]
        least = 1 + (2 * _SIGNIFICANT + math.log(self.taps)) / len(taps) ** 0.5
        taps /= max(_WEAKEST_PATH / least * energies(taps).mean(), 1) ** 0.5
        paths = learn_components(np.vstack([taps.real, taps.imag]) * 2**0.5)
        whole = np.flatnonzero((np.abs(taps) ** 2).mean(axis=0) > least)
        clear = paths.delays[paths.powers > least]
        delays = whole if clear.size > 1 and whole.size <= 1.5 * paths.delays.size else clear
        return float(delays.min() if delays.size else energies(taps.T).argmax())

    def _strongest_paths(self, oversampled: Array, cfos: Array) -> Array:
        """Their times after the `_origin`, where the pulse's autocorrelation fits the preamble's correlation best."""
        lags = np.arange(-4, 5)
        segments = self._sampled(oversampled, cfos, np.zeros((len(cfos), 1)))[:, 0]
        views = sliding_window_view(segments, self.preamble.length, axis=-1)[:, :, self._origin + lags]
        times = np.linspace(-1, 1, 33)
        shapes = self.grid.pulse.correlation(lags[:, None] - times)
        powers = (np.abs(views @ self.preamble.chirps.conj() @ shapes) ** 2).sum(axis=1) / energies(shapes.T)
        return times[0] + refined_peaks(powers) * (times[1] - times[0])

    def _chirps_agree(self, windows: Array, noise: Array) -> Array:
        """Whether the taps of the up-chirps and of the down-chirps correlate, or the model leaves almost nothing."""
        edge = [2 * self.preamble.periods[0] - self.taps // 2]
        windows = windows / np.sqrt(noise)[..., None]
        halves = zip(np.split(windows, edge, -1), np.split(self._model.copies, edge, -1), strict=True)
        up, down = ((heard @ sent.conj().T / sent.shape[1]).reshape(len(heard), -1) for heard, sent in halves)
        is_explained = energies(windows).mean(axis=-1) > 20 * self.preamble.length
        return is_explained | (4 * inner(up, down).real > energies(up) + energies(down))

    def _refined(self, oversampled: Array, detections: list[Detection], latest: float) -> list[Acquisition]:
        length = self.preamble.length
        origins, cfos, _ = np.transpose(detections)
        origins = origins - self._origin
        fractions = np.zeros((len(origins), 1))
        for steps in _ROUNDS:
            segments = self._sampled(oversampled, cfos, fractions)
            if steps is not _ROUNDS[-1]:
                starts = self._whole_starts(segments, tones(-cfos, length), latest - origins - fractions[:, 0])[:, None]
            turns = tones(-2 * np.pi / length * steps, length)
            trials = self._windows(segments, starts) * turns[:, None]
            cfos = cfos + 2 * np.pi / length * self._best(steps, trials, tones(-cfos, length)[:, None] * turns)
            dc_tones = tones(-cfos, length)[:, None]
            trials = self._windows(self._sampled(oversampled, cfos, fractions + steps), starts)
            fractions = fractions + self._best(steps, trials, dc_tones)[:, None]
        # Whole samples need no interpolation, and leave paths on their taps.
        choices = np.hstack([np.rint(fractions), fractions])
        trials = self._windows(self._sampled(oversampled, cfos, choices), starts)
        costs = self._model.costs(trials, dc_tones)
        best = np.arange(len(costs)), (costs[:, 1] < costs[:, 0] - _SIGNIFICANT).astype(int)
        windows = trials[best]
        starts = starts[:, 0] + choices[best]
        dc_tones = dc_tones[:, 0] * np.exp(-1j * cfos * (starts + self.taps - 1))[:, None]
        fit = self._model.fit(windows, dc_tones)
        windows = windows - fit.dc[..., None] * dc_tones[:, None]
        first_paths = starts + [self._first_path(Fit(*each)) for each in zip(*fit, strict=True)]
        phases = self._strongest_paths(oversampled, cfos) if self.grid.rolloff else starts
        likelihoods = length * np.log(energies(windows) + 1e-60).sum(axis=1) - costs[best]
        is_sure = self._chirps_agree(windows, fit.noise)
        times = origins + starts, origins + first_paths, phases - np.rint(phases)
        return list(map(Acquisition, *times, cfos, fit.dc, fit.noise, is_sure, likelihoods))

    def acquire(
        self, signals: Array, rivals: list[list[Detection]], latest: float, halves: Array | None = None
    ) -> list[Acquisition | None]:
        """The likeliest of the `rivals` in each of the complex64 `signals` (count, antennas, samples).

        A frame that begins after the `latest` would lack its end. `halves` are the signals half a sample later, where
        a receiver has them. Else they are interpolated, which a Doppler spoils at the band's edge.
        """
        pairs = [(index, each) for index, own in enumerate(rivals) for each in _strongest(own)]
        step = max(_BATCH_SAMPLES // (self.preamble.length * (self.taps + 16) * signals.shape[1]), 1)
        found: list[list[Acquisition]] = [[] for _ in rivals]
        for batch in (pairs[first : first + step] for first in range(0, len(pairs), step)):
            segments = [self._oversampled(signals[i], None if halves is None else halves[i], each) for i, each in batch]
            refined = self._refined(np.array(segments), [each for _, each in batch], latest)
            for (index, _), acquisition in zip(batch, refined, strict=True):
                found[index].append(acquisition)
        return [max(own, key=lambda each: each.likelihood, default=None) for own in found]
