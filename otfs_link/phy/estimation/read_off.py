"""Zak-OTFS's estimator, which needs no model of paths (Mohammed, Hadani, Chockalingam and Calderbank, 2023).

What one pilot symbol becomes is the effective channel h itself, as long as that fits within one period:

    h(k, l) = Y(pilot's row + k, l) e^(-2 pi j l pilot's row / K) / the pilot

Each cell is then a path on whole bins. They are read up to the highest Doppler and the filter's own spread.
"""

import math
from collections.abc import Iterator

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import unpack
from otfs_link.ops.channel.taps import LEAST_NOISE, MOST_NOISE
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.channel.propagation.responses import paths_response
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.estimation.csi import Csi, Modelled
from otfs_link.phy.waveform.signal import Signal


def read_off_csi(received: Signal, noise: Array, spread: Spread) -> Iterator[tuple[slice, Modelled]]:
    """It is told the `noise`. Every cell that is read adds its own to the estimate's error."""
    layout = received.layout
    pilots, window = layout.embedded, layout.geometry.window
    assert pilots is not None and window is not None
    rows = pilots.tap_rows
    cells = np.fft.fft(unpack(received.blocks[:, :, rows], layout.blocks), norm="forward") / pilots.amplitude
    bins = np.fft.fftfreq(layout.blocks, 1 / layout.blocks)
    is_read = np.abs(bins) <= math.ceil(spread.max_doppler_bins + window.spread_bins)
    bins = bins[is_read]
    cells = cells[..., is_read] * np.exp(-2j * np.pi / layout.grid.samples * rows[:, :1, None] * bins)
    scales = layout.layers**0.5 * received.scale[:, None, None, None]
    gains = scales * np.moveaxis(cells.reshape(*cells.shape[:3], -1), -1, 1)
    delays = np.repeat(np.arange(pilots.taps, dtype=float), bins.size)
    paths = Stacked(gains, delays, np.tile(bins, (len(gains), pilots.taps)))
    response = paths_response(paths, layout.geometry, pilots.taps - 1, np.abs(bins).max(), received.scale)
    noise = np.clip(noise / received.scale**2, LEAST_NOISE, MOST_NOISE)
    error = noise * layout.layers * delays.size / (layout.blocks * pilots.amplitude**2)
    usable = response.usable_noise(noise + error)
    csi = Csi(response, usable, np.arange(len(gains)), paths.paths, received.blocks, error=error)
    yield slice(None), (layout.without_embedded(received.blocks), csi)
