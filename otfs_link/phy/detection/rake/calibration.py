"""Our correction of the paper's NPI variance (81).

Decisions absorb much of the noise, so the residual reads low, by a factor that depends on the constellation, the
channel and the SNR. To measure it, the receiver sends a small calibration frame of its own symbols and noise through
some blocks of the channel that it knows, and detects that as it does the real frame. There it knows the true error:

    variance = (81) of the real frame * the calibration frame's mean square error / its (81)
"""

import functools
from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np

from otfs_jit import Array
from otfs_link.base.checks import one_of
from otfs_link.ops.planes import lane_mask, row_energies
from otfs_link.phy.channel.propagation.noise import add_noise, unit_noise
from otfs_link.phy.channel.propagation.spectra import Spectra
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.rake.detector import Rake, initial_estimate, rake_from
from otfs_link.phy.detection.rake.options import RakeOptions, Start
from otfs_link.phy.detection.rake.variance import pooled_npi_variances
from otfs_link.phy.estimation.csi import Csi
from otfs_link.phy.modulation.constellation import Constellation
from otfs_link.phy.waveform.layout import Layout

_BLOCKS = 16
_SEED = 3
_SAME_LEVEL = 1e-5


class _CalibrationFrame(NamedTuple):
    layout: Layout
    symbols: Array
    sent: Array
    noise: Array
    blocks: Array  # the real frame's blocks that it passes through
    uniforms: Array  # uniform variates, which pick the errors that remain after decoding
    distortion: Array


@functools.lru_cache(maxsize=16)
def _calibration_frame(real: Layout, receive: int, constellation: Constellation) -> _CalibrationFrame:
    blocks = min(_BLOCKS, real.blocks)
    layout = Layout(real.waveform, replace(real.grid, doppler_bins=blocks), real.transmit)
    layout.rows = real.rows
    # One block from each stretch of the frame, at irregular positions, so that no Doppler shift aliases.
    offsets = np.arange(blocks) * 0.618 % 1 * (real.blocks // blocks)
    chosen = np.arange(blocks) * real.blocks // blocks + offsets.astype(int)
    rng = np.random.default_rng(_SEED)
    bits = rng.integers(-1, 1, (1, real.transmit, real.rows, constellation.bits, layout.width), np.int8)
    symbols = constellation.map(bits) * lane_mask(blocks, layout.width)
    noise = unit_noise(rng.bit_generator.random_raw((1, receive, real.grid.delay_bins, layout.width)), blocks)
    uniforms = rng.random(symbols.shape)
    distortion = unit_noise(rng.bit_generator.random_raw((1, real.transmit, real.rows, layout.width)), blocks)
    return _CalibrationFrame(layout, symbols, layout.to_blocks(symbols), noise, chosen, uniforms, distortion)


class NpiCalibration:
    """Keeps a calibration frame in step with one batch's Rake. `start` says how that made its initial estimate."""

    def __init__(self, start: Start = "block-mean") -> None:
        self._start = one_of("start", start, get_args(Start))
        self._real: ReceivedFrames | None = None
        self._symbols: Array | None = None

    def follow(self, real: ReceivedFrames, options: RakeOptions) -> Rake:
        """Return a Rake for the calibration frames. Sweep it whenever the Rake of the `real` frames is swept."""
        if real is not self._real:
            self._frame = frame = _calibration_frame(real.layout, real.response.receive, real.constellation)
            spectra = real.spectra
            if frame.layout.blocks < real.layout.blocks:
                spectra = Spectra(real.response.of_blocks(frame.blocks, frame.layout.geometry))
            sent = frame.sent
            if (distortion := real.csi.distortion) is not None:
                sent = add_noise(np.repeat(sent, len(real), axis=0), frame.distortion, distortion)
            planes = add_noise(spectra.response.apply(sent), frame.noise, real.noise, reuse=True)
            self._received = ReceivedFrames(planes, Csi(spectra, real.noise), frame.layout, real.constellation)
            self._real = real
        if self._symbols is None:
            self._symbols = initial_estimate(self._received, self._start)
        if len(self._symbols) != len(real):
            raise ValueError(
                "the calibration has other frames; make one for each batch, and call feed_back in each loop"
            )
        self._rake = rake_from(self._symbols, self._received, options)
        return self._rake

    def variances(self, rake: Rake) -> Array:
        """Return the mean square error of each row of the real `rake`'s output, shaped to broadcast to its symbols."""
        assert self._real is not None
        rows = self._frame.layout.rows
        response = self._received.response
        error = row_energies(self._rake.combined, self._frame.symbols).sum(axis=-1, keepdims=True) / response.blocks
        predicted = pooled_npi_variances(self._rake.residual, response, rows).sum(axis=-1, keepdims=True)
        real = pooled_npi_variances(rake.residual, self._real.response, rows)
        return np.where(predicted > 0, real * (error / np.where(predicted > 0, predicted, 1)), error / rows)[..., None]

    def feed_back(self, active: Array, bit_error_rates: Array) -> None:
        """Stand in for the decoder in the `active` frames: correct enough decisions to leave these error rates."""
        if self._real is None:
            raise RuntimeError("sweep before you feed back")
        layout, symbols, *_, uniforms, _ = self._frame
        constellation = self._received.constellation
        decided = constellation.decide(self._rake.combined[active]) * lane_mask(layout.blocks, layout.width)
        is_wrong = np.abs(decided - symbols) > _SAME_LEVEL
        if constellation.qam.axes == 1:  # a symbol is right or wrong as a whole
            is_wrong = is_wrong.any(axis=-2, keepdims=True)
            uniforms = uniforms[..., :1, :]
        wrong = is_wrong.sum(axis=(1, 2, 3, 4), keepdims=True)
        bits = layout.transmit * layout.rows * layout.blocks * constellation.qam.axes * constellation.qam.axis_bits
        self._symbols = np.where(uniforms * wrong < (bit_error_rates * bits).reshape(wrong.shape), decided, symbols)
