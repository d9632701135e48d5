"""Impairment compensation around any estimator. It knows the radios' data sheets and its converter's error, no draw.

1. An amplifier or a converter compresses an embedded pilot more than the data. The data's power shows by how much.
2. The phase tracker takes turns with a draft of the channel, and with `csi = "data-aided"` with the estimator itself.
3. The amplifier's EVM and what the tracker leaves count as distortion.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import combine, per_frame, row_energies, unpack
from otfs_link.ops.phasors import rotate
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.estimation.csi import Csi, DataAided, Modelled, modelled
from otfs_link.phy.estimation.data_aided import extrinsic_means
from otfs_link.phy.estimation.distortion import scattered_phase_noise
from otfs_link.phy.estimation.estimator import Estimate, estimator_for, mean_powers
from otfs_link.phy.estimation.phase_tracker import Score, Track, pilots_score, symbols_score, tracker_for
from otfs_link.phy.radio.pair import Radios
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.signal import Signal
from otfs_link.phy.waveform.symbols import Symbols

Estimation = Callable[[Signal, Array], Iterable[tuple[slice, Modelled]]]
"""An estimator, which takes a signal and its noise variances. Only the read-off uses those."""

_PILOT_ROUNDS = 2
_LEAST_COMPRESSION = 1e-5  # A pilot's compression is left alone if its square, in nepers, is below this.
_MOST_COMPRESSION = 3.0  # It is in nepers.
_MOST_VARIANCE = 10.0  # It is that of a phase, in radians squared.
_LEAST_SHARE = 0.05  # This share of the pilots' noise always counts, since a difference of estimates may be negative.


class _Compensation(NamedTuple):
    """The compensation of a batch of frames."""

    radios: Radios
    layout: Layout
    received: Array
    """The received blocks, with an embedded pilot divided by its gain."""
    pilot_gains: Array
    pilot_distortions: Array
    track: Track | None = None
    aided: DataAided | None = None
    """The data-aided estimator's state, which is `refined` in turns with the `track`."""

    def of(self, frames: Array) -> "_Compensation":
        if len(frames) == len(self.received):
            return self
        by_frame = self.received[frames], self.pilot_gains[frames], self.pilot_distortions[frames]
        return _Compensation(self.radios, self.layout, *by_frame, self.track and self.track.of(frames))

    @property
    def blocks(self) -> Array:
        """The received blocks with all corrections."""
        return rotate(self.received, -self.track.phases) if self.track else self.received

    def tracked(self, score: Score, within_blocks: bool) -> "_Compensation":
        """The compensation after a step of the phase tracker."""
        tracker = tracker_for(self.radios.oscillators, self.layout, within_blocks)
        return self._replace(track=tracker.step(score, self.track and self.track.phases))

    def decompressed(self, draft: Estimate, priors: Array) -> "_Compensation":
        """Undo the pilot's gain over the data's, by an LMMSE estimate of its logarithm, of the variances `priors`."""
        layout = self.layout
        assert layout.embedded is not None
        is_pilot = np.arange(self.received.shape[2]) >= layout.embedded.first_row
        symbols = layout.rows * layout.blocks
        noise = draft.noise * self.pilot_gains**2
        pilot_power = (mean_powers(draft.response.mean_taps, layout.blocks) + draft.error) * self.pilot_gains**2
        data_energies = row_energies(self.received)[..., ~is_pilot] - noise[:, None, None] * layout.blocks
        data_power = np.maximum(data_energies.sum(axis=2).mean(axis=1) / symbols, 1e-3 * noise)
        noise_samples = max(layout.embedded.mask.sum() / 2, 1)
        variances = ((1 + noise / data_power) ** 2 / symbols + (noise / data_power) ** 2 / noise_samples) / 4
        logs = np.log(pilot_power / data_power) / 2 * priors / (priors + variances)
        pilot_gains = np.exp(logs.clip(-_MOST_COMPRESSION, _MOST_COMPRESSION))
        factors = np.where(is_pilot[:, None], per_frame(self.pilot_gains / pilot_gains), 1)
        return self._replace(received=combine(self.received, factors), pilot_gains=pilot_gains)

    def with_impairments(self, data: Array, csi: Csi, measures_noise: bool) -> Modelled:
        """The estimator's model of the `blocks`, with the noise and the distortion that the compensation leaves."""
        response, amplifier, aided = csi.response, self.radios.amplifier, csi.refinable
        assert aided is None or isinstance(aided, DataAided)
        track = self.track or Track(*np.zeros((4, response.frames)))
        noise = np.maximum(csi.noise - csi.error, 0) * self.pilot_gains**2
        if measures_noise and not self.layout.embedded:  # These pilots receive the distortion too.
            on_pilots = (amplifier.pilot_noise + track.pilot_variances) * response.energy
            noise = np.maximum(noise - on_pilots, _LEAST_SHARE * noise)
        else:
            noise += scattered_phase_noise(self.radios, response) * response.energy
        noise = response.usable_noise(noise + self.radios.interference * response.energy + csi.error)
        pilot_shares = 1 - aided.estimate.data_share if aided else 1
        of_phase = np.expm1(np.minimum(track.variances, _MOST_VARIANCE))
        distortion = amplifier.distortion + of_phase + self.pilot_distortions * pilot_shares**2
        block_phases = self.track and self.track.phases.mean(axis=1)
        refinable = aided and self._replace(aided=aided)
        return data, replace(csi, noise=noise, distortion=distortion, block_phases=block_phases, refinable=refinable)

    def refined(self, frames: Array, posterior: Symbols, observed: Symbols) -> Modelled:
        """A step of the phase tracker and then one of the data-aided estimator, from the decoder's soft symbols."""
        assert self.aided is not None
        estimator, last, blocks = self.aided.of(frames)
        layout, compensation = self.layout, self.of(frames)
        symbols = extrinsic_means(posterior, observed)
        if compensation.track:
            noise = last.noise + last.error
            if not layout.embedded:  # These pilots share their samples with the data.
                blocks = last.response.residual(blocks, layout.sent_blocks(symbols))
                noise = mean_powers(blocks, layout.grid.samples)
            of_pilots = pilots_score(blocks, last.response, last.response.usable_noise(noise), layout)
            of_symbols = symbols_score(symbols, observed, last.response)
            compensation = compensation.tracked(Score(*map(np.add, of_pilots, of_symbols)), True)
            blocks = compensation.blocks
        absorbed = compensation.track.freedom / (2 * last.response.receive) if compensation.track else 0.0
        estimate = estimator.refined(last, blocks, symbols, absorbed)
        return compensation.with_impairments(*modelled(estimator, estimate, blocks, True), True)


def pilot_errors(radios: Radios, frames: Signal) -> tuple[Array, Array]:
    """The compression of each frame's embedded pilot in nepers, and its distortion, beyond those of the data.

    A converter clips an embedded pilot's strongest taps first. Only its error beyond the usual noise counts.
    """
    layout = frames.layout
    ones = np.ones(frames.scale.size)
    compression, distortion = radios.amplifier.pilot_compression * ones, radios.amplifier.pilot_distortion * ones
    if frames.quantisation is None or layout.embedded is None:
        return compression, distortion
    _, noise, analogue = frames.quantisation
    rows = slice(layout.embedded.first_row, None)
    x, y = (unpack(each.blocks[:, :, rows], layout.blocks) for each in (analogue, frames.after_agc))
    energies = np.maximum(np.sum(np.abs(x) ** 2, axis=(1, 2, 3)), 1e-30)
    gains = np.maximum(np.sum(x.conj() * y, axis=(1, 2, 3)).real / energies, 1e-3)
    errors = np.sum(np.abs(y - x * per_frame(gains)) ** 2, axis=(1, 2, 3))
    excess = np.maximum(errors - noise / analogue.scale**2 * x[0].size, 0) / (gains**2 * energies)
    return compression + np.abs(np.log(gains)), distortion + excess


def estimated_csi_with(
    radios: Radios, estimation: Estimation, signal: Signal, noise: Array, errors: tuple[Array, Array], spread: Spread,
    measures_noise: bool,
) -> Iterator[tuple[slice, Modelled]]:  # fmt: skip
    """The CSI of an `estimation` behind real radios, whose `pilot_errors` are `errors`."""
    layout = signal.layout
    compression, distortion = errors
    priors = np.where(compression**2 > _LEAST_COMPRESSION, compression**2, 0)
    compensation = _Compensation(radios, layout, signal.blocks, np.ones(noise.size), distortion)
    for _ in range(_PILOT_ROUNDS if radios.oscillators or priors.any() else 0):
        blocks = compensation.blocks
        draft = estimator_for(layout, spread.max_doppler_bins).from_pilots(blocks, signal.scale, steps=1)
        if radios.oscillators:
            overlaps_data = layout.superimposed or (not layout.embedded and layout.footprint.block is False)
            score = pilots_score(blocks, draft.response, draft.noise + overlaps_data * draft.response.energy, layout)
            compensation = compensation.tracked(score, layout.embedded is not None)
        if priors.any():
            compensation = compensation.decompressed(draft, priors)
    compensated = Signal(layout, compensation.blocks, signal.scale)
    for frames, (data, csi) in estimation(compensated, noise / compensation.pilot_gains**2):
        yield frames, compensation.of(csi.indices).with_impairments(data, csi, measures_noise)
