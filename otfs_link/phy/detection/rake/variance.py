"""The variance of the noise plus interference (NPI) after maximal ratio combining, section V-B of the paper:

    sigma_m^2 = (1 / N) sum over taps l of eta_(m,l) tr(C_(m+l))       (81)

tr(C_m) / N is the variance of the residual dy_m over the blocks, (80). eta_(m,l) is the mean over the blocks of
|nu_(m+l,l) / d_m|^2. Variances are (frames, layers, M').

Decisions absorb much of the noise, so the residual reads low, by a factor that depends on the constellation, the
channel and the SNR. We correct that. The receiver sends a small calibration frame of its own symbols and noise through
some blocks of the channel that it knows, and detects that as it does the real frame. There it knows the true error:

    variance = (81) of the real frame * the calibration frame's mean square error / its (81)
"""

import math
from dataclasses import replace
from typing import get_args

import numpy as np

from otfs_jit import Array, per_device
from otfs_link.base.checks import one_of
from otfs_link.ops.arrays import combine, mean_over_blocks, pack, row_energies, unpack
from otfs_link.ops.channel.response import Response
from otfs_link.ops.mapper import Constellation, decide
from otfs_link.ops.rake import keep_errors, through_combiner
from otfs_link.ops.streams import add_noise, keys_of, unit_noise
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.rake.delay_time import RakeOptions, Start
from otfs_link.phy.detection.rake.detector import Rake, initial_estimate, rake_from
from otfs_link.phy.estimation.csi import Csi
from otfs_link.phy.waveform.layout import Layout

_POOLED_SAMPLES = 16  # The frame's mean residual power counts as much as so many of a row's samples.
_STRETCHES = 16  # The branches' weights are taken as constant within so many parts of a block.
_BLOCKS = 16
_SEED = 3


def npi_variances(residual: Array, response: Response, rows: int) -> Array:
    """Return the variances of (81), with a last axis of 1, so that they broadcast to the symbols."""
    means = unpack(mean_over_blocks(residual, response.blocks), 1)[..., 0]
    powers = row_energies(residual) / response.blocks - np.abs(means) ** 2  # This is tr(C_m) / N, (80).
    return through_combiner(np.maximum(powers, 0), response, rows, 1)[..., None]


def pooled_npi_variances(residual: Array, response: Response, rows: int) -> Array:
    """Return (81) with each row's residual power shrunk towards the frame's mean, which makes it less noisy."""
    energies = row_energies(residual)
    pooled = _POOLED_SAMPLES * energies[..., :rows].sum(axis=-1, keepdims=True) / (rows * response.blocks)
    powers = (energies + pooled) / (response.blocks + _POOLED_SAMPLES)
    return through_combiner(powers, response, rows, max(1, rows // _STRETCHES))


class _CalibrationFrame:
    """The known symbols and noise that pass through some `blocks` of a real frame's channel."""

    def __init__(self, real: Layout, receive: int, constellation: Constellation) -> None:
        count = min(_BLOCKS, real.blocks)
        self.layout = layout = Layout(real.waveform, replace(real.grid, doppler_bins=count), real.layers)
        layout.rows = real.rows
        # There is one block from each stretch of the frame, at irregular positions, so that no Doppler shift aliases.
        offsets = np.arange(count) * 0.618 % 1 * (real.blocks // count)
        self.blocks = np.arange(count) * real.blocks // count + offsets.astype(int)
        rng = np.random.default_rng(_SEED)
        shape = 1, real.layers, real.rows, count
        points = constellation.points[rng.integers(constellation.points.size, size=shape)]
        self.symbols = pack(points)
        self.sent = layout.to_blocks(self.symbols)
        self.noise = unit_noise(keys_of(rng), (receive, real.grid.delay_bins, count))
        self.uniforms = pack(rng.random(shape) + 1j * rng.random(shape))
        """They pick the errors that remain after decoding."""
        self.distortion = unit_noise(keys_of(rng), shape[1:])

    def received_like(self, real: ReceivedFrames) -> ReceivedFrames:
        response = real.response
        if self.layout.blocks < real.layout.blocks:
            response = response.of_blocks(self.blocks, self.layout.geometry)
        sent = self.sent
        if real.csi.distortion is not None:
            sent = add_noise(np.repeat(sent, len(real), axis=0), self.distortion, real.csi.distortion)
        blocks = add_noise(response.apply(sent), self.noise, real.noise, reuse=True)
        return ReceivedFrames(blocks, Csi(response, real.noise), self.layout, real.constellation)


_calibration_frame = per_device(_CalibrationFrame)


class NpiCalibration:
    """Keeps a calibration frame in step with one batch's Rake. `start` says how that made its initial estimate."""

    def __init__(self, start: Start = "block-mean") -> None:
        self._start = one_of("start", start, get_args(Start))
        self._real: ReceivedFrames | None = None
        self._symbols: Array | None = None

    def follow(self, real: ReceivedFrames, options: RakeOptions) -> Rake:
        """Return a Rake for the calibration frames. Sweep it whenever the Rake of the `real` frames is swept."""
        if real is not self._real:
            self._frame = _calibration_frame(real.layout, real.response.receive, real.constellation)
            self._received = self._frame.received_like(real)
            self._real = real
        if self._symbols is None:
            self._symbols = initial_estimate(self._received, self._start)
        if len(self._symbols) != len(real):
            raise ValueError("the calibration has other frames; make one a batch, and call feed_back in each loop")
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
        frame = self._frame
        constellation = self._received.constellation
        decided = combine(decide(self._rake.combined[active], constellation), frame.layout.data_mask, reuse=True)
        bits = math.prod(frame.layout.symbols_shape) * constellation.qam.axes * constellation.qam.axis_bits
        by_axis = constellation.qam.axes == 2
        self._symbols = keep_errors(decided, frame.symbols, frame.uniforms, bit_error_rates * bits, by_axis)
