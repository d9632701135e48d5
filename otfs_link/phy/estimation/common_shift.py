"""A Doppler shift that all paths share, as a train's, a satellite's or a radio's offset, found from the pilots p:

    A(l, f) = sum over t of conj(p(t)) r(t + l) e^(-j f t)

The shift is the f around which this cross-ambiguity function has the most energy, over the taps l that stand out of the
noise. For one path that is its maximum likelihood estimate (Rife and Boorstyn, 1974). A receiver turns the signal back
by it, and then models only the spread that is left. Uneven DMRS symbols, and the turn within each, tell a shift from
its aliases beyond half their rate.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.ops.arrays import unpack
from otfs_link.ops.peaks import refined_peaks
from otfs_link.phy.estimation.correlation import Correlator
from otfs_link.phy.estimation.estimator import mean_powers
from otfs_link.phy.estimation.pilot_patterns import pilot_blocks
from otfs_link.phy.waveform.layout import Layout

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
    def usual_share(self) -> float:
        """The share of the `widest` band that holds the paths if the shift is found in their middle."""
        return max(self.width, self.band / 2) / self.widest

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
        window = np.hanning(2 * reach + 3)[1:-1]
        threshold = sums.shape[1] + 2 * math.sqrt(sums.shape[1])  # It is the noise's mean and two standard deviations.
        scores = []
        for frame in sums:
            ambiguity = (scipy.fft.fft(frame, size)[..., steps % size] * within_block).sum(axis=2)
            powers = np.square(np.abs(ambiguity)).sum(axis=0)
            scores.append(np.convolve(np.logaddexp(powers - threshold, 0).sum(axis=0), window, "valid"))
        return np.clip((refined_peaks(np.array(scores)) + reach - last) * step, -highest, highest)
