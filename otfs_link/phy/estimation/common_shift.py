"""A Doppler shift that all paths share, as a train's, a satellite's or a radio's offset, found from the pilots p:

    A(l, f) = sum over t of conj(p(t)) r(t + l) e^(-j f t)

The shift is the f around which this cross-ambiguity function has the most energy, over the taps l that stand out of the
noise. For one path that is its maximum likelihood estimate (Rife and Boorstyn, 1974). A receiver turns the signal back
by it, and then models only the spread that is left. DMRS gives the function several peaks, and in a fade an alias may
be the highest. So the estimator's marginal likelihood, which sees the turn within each symbol, picks among them.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from otfs_jit import Array, to_host
from otfs_link.ops.arrays import unpack
from otfs_link.ops.peaks import refined_peaks
from otfs_link.phy.estimation.correlation import Correlator
from otfs_link.phy.estimation.estimator import estimator_for, mean_powers
from otfs_link.phy.estimation.pilot_patterns import pilot_blocks
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.signal import Signal

_ALIASES = 3
_STEPS = 8  # The search takes so many steps in a Doppler bin.
_SEGMENT_TURN = 0.8  # The highest Doppler turns by at most so many radians in a segment.
_LEAST_SEGMENTS = 8  # A block has at least so many, so that the turn within it shows.


@dataclass(frozen=True, eq=False)
class CommonShift:
    """The search for a shift within `highest` Doppler bins of 0, with the paths within `width` of it.

    Around the shift that is found they lie within `band`, or within `widest` where they cancel during the frame.
    """

    layout: Layout
    highest: float
    width: float
    band: float
    widest: float

    @property
    def _has_aliases(self) -> bool:
        return self.layout.pilots is not None and self.layout.pilots.spacing > 1

    def _correlations(self, received: Array) -> tuple[Array, Array]:
        """The correlations with the pilots over their noise, (F, pairs, L, segments, N), and each segment's row."""
        layout, pilots = self.layout, self.layout.pilots
        assert pilots is not None
        if layout.embedded:
            sums, middles = unpack(received[:, :, pilots.tap_rows], layout.blocks) * pilots.amplitude, np.zeros(1)
        else:
            frequency = 2 * math.pi * max(self.highest + self.width, 1) / layout.grid.samples
            turn = min(_SEGMENT_TURN, frequency * layout.rows / _LEAST_SEGMENTS)
            correlator = Correlator(layout, pilots.taps, frequency, turn)
            sums, middles = correlator(pilot_blocks(layout), received), correlator.middle_rows
        # At a wrong shift the data are noise too.
        noise = np.sum(np.abs(pilots.values[0]) ** 2) * mean_powers(received, layout.grid.samples)
        sums = sums.reshape(len(sums), -1, pilots.taps, middles.size, layout.blocks)
        return (sums / np.sqrt(noise)[:, None, None, None, None]).astype(np.complex64), middles

    def cfos(self, received: Array) -> Array:
        """The shift of each frame of the `received` blocks, in radians a sample."""
        sums, middles = self._correlations(received)
        size = _STEPS * self.layout.blocks
        step = 2 * math.pi / (size * self.layout.geometry.period)
        highest, width = (2 * math.pi * bins / self.layout.grid.samples for bins in (self.highest, self.width))
        reach = math.floor(2 * width / step)
        last = math.ceil((highest + width) / step) + 1 + reach
        steps = np.arange(-last, last + 1)
        within_block = np.exp(-1j * step * np.outer(middles, steps)).astype(np.complex64)
        spectra = np.fft.fft(sums, size)
        ambiguity = sum(spectra[:, :, :, segment, steps % size] * own for segment, own in enumerate(within_block))
        threshold = sums.shape[1] + 2 * math.sqrt(sums.shape[1])  # It is the noise's mean and two standard deviations.
        energies = to_host(np.logaddexp(np.square(np.abs(ambiguity)).sum(axis=1) - threshold, 0).sum(axis=1))
        scores = np.lib.stride_tricks.sliding_window_view(energies, 2 * reach + 1, 1) @ np.hanning(2 * reach + 3)[1:-1]
        is_peak = scores >= scipy.ndimage.maximum_filter1d(scores, 3, axis=1)
        peaks = np.argsort(np.where(is_peak, -scores, np.inf), axis=1)[:, : _ALIASES if self._has_aliases else 1]
        centres = peaks.clip(1, scores.shape[1] - 2)
        around = np.take_along_axis(scores[:, None], centres[..., None] + np.arange(-1, 2), 2)
        cfos = np.clip((centres + refined_peaks(around) - 1 + reach - last) * step, -highest, highest)
        if not self._has_aliases:
            return cfos[:, 0]
        signal = Signal(self.layout, received, np.ones(len(cfos)))
        likelihoods = estimator_for(self.layout, self.widest).likelihoods(
            [signal.shifted(-each).blocks for each in cfos.T]
        )
        return cfos[np.arange(len(cfos)), np.argmax(likelihoods.T + np.take_along_axis(scores, peaks, 1), axis=1)]
