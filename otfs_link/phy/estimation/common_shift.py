"""A Doppler shift that all paths share, as a train's, a satellite's or a radio's offset, found from the pilots p:

    A(l, f) = sum over t of conj(p(t)) r(t + l) e^(-j f t)

The shift is the f around which this cross-ambiguity function has the most energy, over the taps l that stand out of the
noise. For one path that is its maximum likelihood estimate (Rife and Boorstyn, 1974). A receiver turns the signal back
by it, and then models only the spread that is left. Uneven DMRS symbols, and the turn within each, tell a shift from
its aliases beyond half their rate.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy

from otfs_jit import Array, zeros
from otfs_link.ops.peaks import refined_peaks
from otfs_link.ops.planes import from_planes
from otfs_link.phy.estimation.correlation import Correlator
from otfs_link.phy.estimation.estimator import mean_powers
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.pilots import Embedded

_STEPS = 8  # of the search, in a Doppler bin
_SEGMENT_TURN = 0.8  # radians
_LEAST_SEGMENTS = 8  # of a block, so that the turn within it shows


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
    def usual_share(self) -> float:
        """The share of the `widest` band that holds the paths if the shift is found in their middle."""
        return max(self.width, self.band / 2) / self.widest

    @functools.cached_property
    def _pilots(self) -> Array:
        layout = self.layout
        return layout.sent_blocks(zeros((1, layout.transmit, layout.rows, 2, layout.width)))

    @functools.cached_property
    def _correlator(self) -> Correlator:
        assert self.layout.pilots is not None
        rate = 2 * math.pi * max(self.highest + self.width, 1) / self.layout.grid.samples
        turn = min(_SEGMENT_TURN, rate * self.layout.rows / _LEAST_SEGMENTS)
        return Correlator(self.layout, self.layout.pilots.taps, rate, turn)

    def correlations(self, received: Array) -> tuple[Array, Array]:
        """The correlations with the pilots over their noise, (F, antenna pairs, L, segments, N); and the segments'
        rows."""
        layout = self.layout
        assert layout.pilots is not None
        energy = np.sum(np.abs(layout.pilots.values[0]) ** 2)
        if isinstance(layout.pilots, Embedded):
            rows = np.add.outer(layout.pilots.pilot_rows, np.arange(layout.pilots.taps)).ravel()
            sums = from_planes(received[:, :, rows], layout.blocks) * layout.pilots.amplitude
            middles = np.zeros(1)
        else:
            sums = self._correlator(self._pilots, received)
            middles = self._correlator.middle_rows
        sums = sums.reshape(len(sums), -1, layout.pilots.taps, middles.size, layout.blocks)
        noise = energy * mean_powers(received, layout.grid.samples)  # at a wrong shift the data are noise too
        return (sums / np.sqrt(noise)[:, None, None, None, None]).astype(np.complex64), middles

    def rates(self, received: Array) -> Array:
        """Each frame's shift, in radians a sample."""
        grid = self.layout.grid
        sums, middles = self.correlations(received)
        size = _STEPS * grid.doppler_bins
        step = 2 * math.pi / (size * self.layout.geometry.period)
        highest, width = (2 * math.pi * bins / grid.samples for bins in (self.highest, self.width))
        reach = math.floor(2 * width / step)
        steps = np.arange(-(last := math.ceil((highest + width) / step) + 1 + reach), last + 1)
        turns = np.exp(-1j * step * np.outer(middles, steps)).astype(np.complex64)
        window = np.hanning(2 * reach + 3)[1:-1]
        pairs = sums.shape[1]
        scores = []
        for frame in sums:
            ambiguity = (scipy.fft.fft(frame, size)[..., steps % size] * turns).sum(axis=2)
            powers = np.square(np.abs(ambiguity)).sum(axis=0)
            scores.append(np.convolve(np.logaddexp(powers - pairs - 2 * pairs**0.5, 0).sum(axis=0), window, "valid"))
        return np.clip((refined_peaks(np.array(scores)) + reach - last) * step, -highest, highest)
