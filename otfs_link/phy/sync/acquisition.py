"""The exact time and carrier frequency offset (CFO) of detected preambles, which maximise `likelihood.py` in turns.

The time has a whole part, which puts the receiver's taps around the channel's, and a fraction, which leaves the least
of the pulse's tails outside them. A segment holds the samples around one detection, at twice the link's rate.
`segments` are (detections, antennas, samples), `cfos` (detections,), and `starts` and `fractions` (detections, trials).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from otfs_jit import Array
from otfs_link.ops.grid import Grid
from otfs_link.ops.peaks import refined_peaks
from otfs_link.ops.resampling import advanced, interpolated, tones, window
from otfs_link.phy.sync.likelihood import PreambleModel, energies, inner
from otfs_link.phy.sync.paths import chirps_agree, first_path
from otfs_link.phy.sync.search import Detection
from otfs_link.phy.waveform.preamble import Preamble

# Each round tries these steps: for the CFO in cycles over the preamble, and for the time in samples. The first round
# reaches far in time, where the best dip may be narrow.
_CFO_STEPS = np.arange(-4, 5) / 4, np.arange(-1, 2) / 8, np.arange(-1, 2) / 32
_TIME_STEPS = np.arange(-10, 11) / 4, np.arange(-1, 2) / 8, np.arange(-1, 2) / 32
_TAPER = 32  # So many samples at each end of a segment fade out, which keeps its interpolation from ringing.
_ISI_SNR = 10.0  # Above this SNR detectors cancel the intersymbol interference (ISI), which then costs no more.
_FRACTION_NATS = 4.0  # A fraction of a sample must gain this much in log-likelihood.


class Acquisition(NamedTuple):
    """The estimates for one preamble. Its first sample reaches the receiver's tap 0 at the time `start`."""

    start: float
    first_path: float
    """The first sample arrives on the channel's first path at this time."""
    phase: float
    """The signal is best sampled later by this fraction: the `start`'s, or under a roll-off that with most energy."""
    cfo: float
    """It is in radians a sample."""
    dc: Array
    noise: Array
    """Each antenna has its own noise variance, as it has its own DC offset."""
    is_sure: bool
    """Both kinds of chirp were received. At a wrong CFO, each shows other taps."""
    likelihood: float
    """This is the log-likelihood ratio against noise alone, and minus infinity if there is no preamble."""


def _strongest(rivals: list[Detection]) -> list[Detection]:
    """Keep up to five rivals that are worth refining. Where a fade leaves one chirp alone, dozens score alike."""
    ranked = sorted(rivals, key=lambda each: -each.score)[:5]
    return [each for each in ranked if 2 * each.score > ranked[0].score]


def _lowest(steps: Array, values: Array) -> Array:
    """Return the place of each row's least value, between the `steps`. The `values` are (detections, steps)."""
    return steps[0] + refined_peaks(-values) * (steps[1] - steps[0])


def _deepest(steps: Array, values: Array) -> Array:
    """Return the place of each row's deepest dip, judged by its parabola. A narrow one may lie between two steps."""
    before, at, after = values[:, :-2], values[:, 1:-1], values[:, 2:]
    is_dip = at <= np.minimum(before, after)
    moves = is_dip * (before - after) / np.maximum(2 * (before + after - 2 * at), 1e-300)
    best = (at + (after - before) * moves / 4).argmin(axis=1)
    return steps[1 + best] + moves[np.arange(len(values)), best] * (steps[1] - steps[0])


class Acquirer:
    """The estimator for a receiver of so many `taps`, and for paths within `width` Doppler bins of their mean.

    A frame has so many `samples` with its preamble.
    """

    def __init__(self, preamble: Preamble, grid: Grid, taps: int, width: float, samples: int) -> None:
        self._preamble = preamble
        self._grid = grid
        self._taps = taps
        self._samples = samples
        self._model = PreambleModel(preamble, taps, width * preamble.length / grid.samples)
        self._origin = _TAPER + taps + 2  # At this time in a segment, the preamble begins on its strongest path.

    def _segment(self, samples: Array, halves: Array | None, detection: Detection) -> Array:
        """Cut out a detection's segment. At twice the rate, short filters interpolate it exactly."""
        first = detection.start - self._origin
        size = scipy.fft.next_fast_len(self._preamble.length + 2 * self._origin)
        if halves is None:
            between = interpolated(samples, first + 0.5, size, centre=detection.cfo)
        else:
            between = window(halves, first, size)
        taper = np.sin(np.pi / 2 * np.minimum((size - np.abs(np.arange(2 * size) - size)) / (2 * _TAPER), 1)) ** 2
        return np.stack([window(samples, first, size), between], axis=-1).reshape(-1, 2 * size) * np.float32(taper)

    def _trials(self, segments: Array, cfos: Array, starts: Array, fractions: Array) -> tuple[Array, Array]:
        """Return what the model takes for preambles that reach tap 0 at the times `starts` + `fractions`.

        These are the windows (detections, trials, antennas, L) without the `cfos`, and the tones (detections, 1, L)
        that a DC offset becomes in them.
        """
        rotated = segments * tones(-cfos / 2, segments.shape[-1])[:, None]
        sampled = advanced(rotated[:, None], 2 * fractions[..., None])[..., ::2]
        views = sliding_window_view(sampled, self._preamble.length, axis=-1)
        detections, trials = np.ogrid[: len(views), : views.shape[1]]
        return views[detections, trials, :, starts + self._taps - 1], tones(-cfos, self._preamble.length)[:, None]

    def _best_starts(self, windows: Array, dc_tones: Array, starts: Array, latest: Array) -> Array:
        """Return the mean of the posterior over these whole `starts`, as (detections, 1).

        Where several starts hold all taps that can be seen, the mean leaves room on both sides for a tap that is in a
        fade. Their costs differ by chance, by about the root of the number of taps. Beside its residual, a start
        causes ISI beyond the guard, and loses the frame's samples beyond the `latest`.
        """
        residuals = self._model.residuals(windows, dc_tones)
        best = np.arange(len(windows)), residuals.argmin(axis=1)
        gains, _, noise = self._model.fit(windows[best], dc_tones[:, 0])
        tap_snrs = (np.abs(gains) ** 2 / noise[..., None]).sum(axis=1)
        snr = tap_snrs.sum(axis=1, keepdims=True)
        delays = np.arange(self._taps) + (starts[best][:, None] - starts)[..., None]
        isi = 2 * np.maximum(np.minimum(delays, self._taps - 1) - self._grid.guard, 0) / self._grid.delay_bins
        residuals += inner(isi, tap_snrs[:, None]) / (1 + snr / _ISI_SNR)
        residuals += snr * np.maximum(starts - latest, 0) / self._samples
        costs = noise.shape[1] * self._preamble.length * np.log(residuals)
        posterior = scipy.special.softmax(-costs / self._taps**0.5, axis=1)
        return np.rint(inner(posterior, starts)).astype(int)[:, None]

    def _best_cfo_steps(self, windows: Array, dc_tones: Array, steps: Array) -> Array:
        """Return the likeliest further CFOs within the `steps`, in radians a sample."""
        radians = 2 * np.pi / self._preamble.length * steps
        rotations = tones(-radians, self._preamble.length)
        return _lowest(radians, self._model.residuals(windows * rotations[:, None], dc_tones * rotations))

    def _best_time_steps(self, segments: Array, cfos: Array, starts: Array, fractions: Array, steps: Array) -> Array:
        """Return the likeliest further fractions within the `steps`. If several dips fit in, the best are compared."""
        residuals = self._model.residuals(*self._trials(segments, cfos, starts, fractions + steps))
        if steps.size == 3:
            return _lowest(steps, residuals)[:, None]
        dips = np.column_stack([_lowest(steps, residuals), steps[residuals.argmin(axis=1)], _deepest(steps, residuals)])
        residuals = self._model.residuals(*self._trials(segments, cfos, starts, fractions + dips))
        return np.take_along_axis(dips, residuals.argmin(axis=1, keepdims=True), axis=1)

    def _maximised(self, segments: Array, cfos: Array, latest: Array) -> tuple[Array, Array, Array]:
        """Return the likeliest CFOs, whole starts and fractions.

        The whole starts that are tried keep the strongest path within the taps. With many taps, the first round
        spreads them over that range, and the second tries those around the best. The last round keeps the start.
        """
        earliest = self._origin - self._taps
        count = min(self._taps + 2, max(20, math.isqrt(2 * self._taps) + 2))
        tried = np.tile(np.rint(np.linspace(earliest, self._origin + 1, count)).astype(int), (len(cfos), 1))
        fractions = np.zeros((len(cfos), 1))
        for cfo_steps, time_steps in zip(_CFO_STEPS, _TIME_STEPS, strict=True):
            if cfo_steps is not _CFO_STEPS[-1]:
                starts = self._best_starts(*self._trials(segments, cfos, tried, fractions), tried, latest - fractions)
            cfos = cfos + self._best_cfo_steps(*self._trials(segments, cfos, starts, fractions), cfo_steps)
            fractions += self._best_time_steps(segments, cfos, starts, fractions, time_steps)
            starts += np.rint(fractions).astype(int)
            fractions -= np.rint(fractions)
            tried = np.clip(starts - count // 2, earliest, self._origin + 2 - count) + np.arange(count)
        return cfos, starts, fractions

    def _strongest_phases(self, segments: Array, cfos: Array, starts: Array, fractions: Array) -> Array:
        """Return the fractions at which the taps hold the most energy, which under a roll-off depends on the phase."""
        steps = np.arange(-4, 5) / 8
        gains, _, noise = self._model.fit(*self._trials(segments, cfos, starts, fractions[:, None] + steps))
        return fractions + _lowest(steps, -(energies(gains) / noise.min(axis=1, keepdims=True)).sum(axis=-1))

    def _acquisitions(self, segments: Array, detections: list[Detection], latest: float) -> list[Acquisition]:
        """Refine each of the `detections` from its segment."""
        origins = np.array([each.start for each in detections]) - self._origin
        cfos = np.array([each.cfo for each in detections])
        cfos, starts, fractions = self._maximised(segments, cfos, latest - origins[:, None])

        # Whole samples need no interpolation, and leave paths on their taps. So a fraction must be significant.
        choices = np.hstack([np.zeros_like(fractions), fractions])
        trials, dc_tones = self._trials(segments, cfos, starts, choices)
        costs = self._model.costs(trials, dc_tones)
        best = np.arange(len(costs)), (costs[:, 1] < costs[:, 0] - _FRACTION_NATS).astype(int)
        phases = self._strongest_phases(segments, cfos, starts, choices[best]) if self._grid.rolloff else choices[best]
        starts = starts[:, 0] + choices[best]

        # The DC offset's tone has turned by this phase where a window begins.
        dc_tones = dc_tones[:, 0] * np.exp(-1j * cfos * (starts + self._taps - 1))[:, None]
        gains, dc, noise = self._model.fit(trials[best], dc_tones)
        windows = trials[best] - dc[..., None] * dc_tones[:, None]
        deviations = np.sqrt(noise)[..., None]
        delays = [first_path(each) for each in gains / deviations * self._preamble.length**0.5]
        times = origins + starts, origins + starts + delays, phases - np.rint(phases)
        is_sure = chirps_agree(windows / deviations, self._model.copies, self._preamble)
        likelihoods = self._preamble.length * np.log(energies(windows) + 1e-60).sum(axis=1) - costs[best]
        return list(map(Acquisition, *times, cfos, dc, noise, is_sure, likelihoods))

    def acquire(
        self, signals: Array, rivals: list[list[Detection]], latest: float, halves: Array | None = None
    ) -> list[Acquisition]:
        """Return the likeliest of the `rivals` in each of the complex64 `signals` (count, antennas, samples).

        A frame that begins after the `latest` would lack its end. `halves` are the signals half a sample later, where
        a receiver has them. Else they are interpolated, which a Doppler spoils at the band's edge.
        """
        zeros = np.zeros(signals.shape[1])
        best = [Acquisition(0.0, 0.0, 0.0, 0.0, zeros, zeros, False, -math.inf)] * len(signals)
        pairs = [(index, each) for index, own in enumerate(rivals) for each in _strongest(own)]
        step = max(6500 // (self._preamble.length * signals.shape[1]), 1)  # The trials of so many stay in the cache.
        for batch in (pairs[first : first + step] for first in range(0, len(pairs), step)):
            segments = [self._segment(signals[i], None if halves is None else halves[i], each) for i, each in batch]
            refined = self._acquisitions(np.array(segments), [each for _, each in batch], latest)
            for (index, _), acquisition in zip(batch, refined, strict=True):
                best[index] = max(best[index], acquisition, key=lambda each: each.likelihood)
        return best
