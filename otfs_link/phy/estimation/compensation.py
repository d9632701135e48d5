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
from otfs_link.ops.planes import combine, per_frame, row_energies
from otfs_link.phy.channel.models.base import Spread
from otfs_link.phy.channel.propagation.spectra import Spectra
from otfs_link.phy.estimation.csi import Csi, DataAided, Modelled, modelled
from otfs_link.phy.estimation.data_aided import extrinsic_means
from otfs_link.phy.estimation.distortion import scattered_phase_noise
from otfs_link.phy.estimation.estimator import Estimate, estimator_for, mean_powers
from otfs_link.phy.estimation.phase_tracker import Score, Track, pilots_score, symbols_score, tracker_for
from otfs_link.phy.radio.pair import Radios
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.pilots import Embedded
from otfs_link.phy.waveform.signal import Signal
from otfs_link.phy.waveform.symbols import Symbols

Estimation = Callable[[Signal, Array], Iterable[tuple[slice, Modelled]]]
"""An estimator, which takes a signal and its noise variances. Only the read-off uses those."""

_PILOT_ROUNDS = 2
_LEAST_COMPRESSION = 1e-5  # squared
_MOST_COMPRESSION = 3.0  # in nepers
_MOST_VARIANCE = 10.0  # rad^2
_LEAST_SHARE = 0.05  # of what the pilots receive, since a difference of two estimates may be negative


class _Corrections(NamedTuple):
    """The compensation of a batch of frames."""

    radios: Radios
    layout: Layout
    received: Array
    """The received planes, with an embedded pilot divided by its gain."""
    pilot_gains: Array
    pilot_distortions: Array
    track: Track | None = None

    def of(self, frames: Array) -> "_Corrections":
        if len(frames) == len(self.received):
            return self
        by_frame = self.received[frames], self.pilot_gains[frames], self.pilot_distortions[frames]
        return _Corrections(self.radios, self.layout, *by_frame, self.track and self.track.of(frames))

    @property
    def planes(self) -> Array:
        return self.track.undone(self.received) if self.track else self.received

    def counted(self, data: Array, csi: Csi, measures_noise: bool) -> Modelled:
        """The estimator's model of the `planes`, with what the corrections leave."""
        response = csi.spectra.response
        refinable = csi.refinable
        assert refinable is None or isinstance(refinable, DataAided)
        amplifier = self.radios.amplifier
        track = self.track or Track(*np.zeros((4, response.frames)))
        distortion = amplifier.distortion + np.expm1(np.minimum(track.variances, _MOST_VARIANCE))
        noise = np.maximum(csi.noise - csi.error, 0) * self.pilot_gains**2
        if measures_noise and self.layout.on_grid:  # these pilots receive the distortion too
            on_pilots = (amplifier.pilot_noise + track.pilot_variances) * response.energy
            noise = np.maximum(noise - on_pilots, _LEAST_SHARE * noise)
        elif self.track:
            noise += scattered_phase_noise(self.radios, response) * response.energy
        noise += self.radios.interference * response.energy
        of_pilots = 1 - np.array([fit.data_share for fit in refinable.estimate.fits]) if refinable else 1
        return data, replace(
            csi,
            noise=response.usable_noise(noise + csi.error),
            distortion=distortion + self.pilot_distortions * of_pilots**2,
            block_phases=self.track and self.track.phases[..., : response.blocks].mean(axis=1),
            refinable=refinable and _Tracking(refinable, self),
        )


class _Tracking(NamedTuple):
    """The data-aided estimator, with the tracker in its loop."""

    aided: DataAided
    corrections: _Corrections

    def refined(self, frames: Array, posterior: Symbols, observed: Symbols) -> Modelled:
        estimator, last, arrived = self.aided.of(frames)
        own = self.corrections.of(frames)
        layout = own.layout
        symbols = extrinsic_means(posterior, observed)
        if own.track:
            noise = last.noise + last.error
            if layout.on_grid:  # these pilots share their samples with the data
                arrived = last.response.residual(arrived, layout.sent_blocks(symbols))
                noise = mean_powers(arrived, layout.grid.samples)
            of_pilots = pilots_score(arrived, last.response, last.response.usable_noise(noise), layout)
            score = Score(*map(np.add, of_pilots, symbols_score(symbols, observed, last.response)))
            own = own._replace(track=tracker_for(own.radios.oscillators, layout, True).step(score, own.track))
            arrived = own.planes
        absorbed = own.track.freedom / (2 * last.response.receive) if own.track else 0.0
        estimate = estimator.refined(last, arrived, symbols, own.pilot_distortions, absorbed)
        return own.counted(*modelled(estimator, estimate, arrived, True), True)


def _decompressed(own: _Corrections, draft: Estimate, bounds: Array) -> _Corrections:
    """Undo the pilot's gain over the data's, by an LMMSE estimate of its logarithm, whose square is about `bounds`."""
    layout = own.layout
    assert isinstance(layout.pilots, Embedded)
    is_pilot = np.arange(own.received.shape[2]) >= layout.pilots.pilot_rows[0]
    symbols = layout.rows * layout.blocks
    noise = draft.noise * own.pilot_gains**2
    taps = Spectra(draft.response).mean_taps
    estimated = mean_powers(taps, layout.blocks) + draft.error
    data_power = (
        (row_energies(own.received)[..., ~is_pilot] - noise[:, None, None] * layout.blocks).sum(axis=2).mean(axis=1)
    )
    data_power = np.maximum(data_power / symbols, 1e-3 * noise)
    spare = max(layout.pilots.mask.sum() / 2, 1)  # the samples behind the noise's estimate
    variances = ((1 + noise / data_power) ** 2 / symbols + (noise / data_power) ** 2 / spare) / 4
    logs = np.log(own.pilot_gains**2 * estimated / data_power) / 2 * bounds / (bounds + variances)
    pilot_gains = np.exp(logs.clip(-_MOST_COMPRESSION, _MOST_COMPRESSION))
    factors = np.where(is_pilot[:, None], per_frame(own.pilot_gains / pilot_gains), 1)
    return own._replace(received=combine(own.received, factors), pilot_gains=pilot_gains)


def _tracked(own: _Corrections, planes: Array, draft: Estimate) -> _Corrections:
    layout = own.layout
    overlaps_data = layout.on_grid is not None and layout.footprint.block is False  # within each block
    noise = draft.noise + overlaps_data * draft.response.energy
    tracker = tracker_for(own.radios.oscillators, layout, layout.on_grid is None)
    return own._replace(track=tracker.step(pilots_score(planes, draft.response, noise, layout), own.track))


class PilotErrors(NamedTuple):
    """What the radios do to each frame's embedded pilot beyond what they do to the data, as a `Calibration` has it."""

    compression: Array
    distortion: Array


def pilot_errors(radios: Radios, frames: Signal) -> PilotErrors:
    """A converter clips an embedded pilot's strongest taps first. Only its error beyond the usual noise counts."""
    layout = frames.layout
    ones = np.ones(frames.scale.size)
    compression, distortion = radios.amplifier.pilot_compression * ones, radios.amplifier.pilot_distortion * ones
    if frames.quantisation is None or not isinstance(layout.pilots, Embedded):
        return PilotErrors(compression, distortion)
    _, noise, analogue = frames.quantisation
    first = layout.pilots.pilot_rows[0]
    x, y = (each.blocks[:, :, first:].reshape(ones.size, -1) for each in (analogue, frames.after_agc))
    energies = np.maximum(np.square(x).sum(axis=1, dtype=float), 1e-30)
    gains = np.maximum((x * y).sum(axis=1, dtype=float) / energies, 1e-3)
    errors = np.square(y - x * gains[:, None]).sum(axis=1)
    usual = noise / analogue.scale**2 * layout.blocks * x.shape[1] / (2 * layout.width)
    excess = np.maximum(errors - usual, 0) / (gains**2 * energies)
    return PilotErrors(compression + np.abs(np.log(gains)), distortion + excess)


def estimated_csi_with(
    radios: Radios, estimation: Estimation, signal: Signal, noise: Array, errors: PilotErrors, spread: Spread,
    measures_noise: bool,
) -> Iterator[tuple[slice, Modelled]]:  # fmt: skip
    layout = signal.layout
    bounds = errors.compression**2
    bounds *= bounds > _LEAST_COMPRESSION
    own = _Corrections(radios, layout, signal.blocks, np.ones(noise.size), errors.distortion)
    for _ in range(_PILOT_ROUNDS if radios.oscillators or bounds.any() else 0):
        planes = own.planes
        draft = estimator_for(layout, spread.max_doppler_bins).draft(planes, signal.scale)
        own = _tracked(own, planes, draft) if radios.oscillators else own
        own = _decompressed(own, draft, bounds) if bounds.any() else own
    for frames, (data, csi) in estimation(Signal(layout, own.planes, signal.scale), noise / own.pilot_gains**2):
        yield frames, own.of(csi.indices).counted(data, csi, measures_noise)
