"""The estimators that read the channel off an embedded pilot, with no model of paths.

What one pilot symbol becomes is the effective channel h itself, as long as that fits within one period:

    h(k, l) = Y(pilot's row + k, l) e^(-2 pi j l pilot's row / K) / the pilot

Each cell is then a path on whole bins. Zak-OTFS reads all up to the highest Doppler and its filter's own spread
(Mohammed, Hadani, Chockalingam and Calderbank, 2023). OTFS keeps those of any Doppler that pass a threshold (Raviteja,
Phan and Hong, 2019).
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

_THRESHOLD = 3.0  # standard deviations of the noise, as in that paper


def read_off_csi(received: Signal, noise: Array, spread: Spread) -> Iterator[tuple[slice, Modelled]]:
    """It is told the `noise`. Every cell that is read adds its own to the estimate's error."""
    layout = received.layout
    pilots, geometry = layout.embedded, layout.geometry
    assert pilots is not None
    rows = pilots.tap_rows
    levels = np.clip(noise / received.scale**2, LEAST_NOISE, MOST_NOISE)
    cell_noise = levels / (layout.blocks * pilots.amplitude**2)
    cells = np.fft.fft(unpack(received.blocks[:, :, rows], layout.blocks), norm="forward") / pilots.amplitude
    bins = np.fft.fftfreq(layout.blocks, geometry.period / layout.grid.samples)
    if geometry.window:
        is_read = np.abs(bins) <= math.ceil(spread.max_doppler_bins + geometry.window.spread_bins) + 1e-9
        bins, cells = bins[is_read], cells[..., is_read]
    else:
        cells *= np.abs(cells) > _THRESHOLD * np.sqrt(cell_noise).reshape(-1, 1, 1, 1, 1)
    cells = cells * np.exp(-2j * np.pi / layout.grid.samples * (geometry.start + rows[:, :1, None]) * bins)
    scales = layout.layers**0.5 * received.scale[:, None, None, None]
    gains = scales * np.moveaxis(cells.reshape(*cells.shape[:3], -1), -1, 1)
    delays = np.repeat(np.arange(pilots.taps, dtype=float), bins.size)
    paths = Stacked(gains, delays, np.tile(bins, (len(gains), pilots.taps)))
    response = paths_response(paths, layout.geometry, pilots.taps - 1, np.abs(bins).max(), received.scale)
    error = cell_noise * np.count_nonzero(cells, axis=(2, 3, 4)).mean(axis=1)
    usable = response.usable_noise(levels + error)
    csi = Csi(response, usable, np.arange(len(gains)), paths.paths, received.blocks, error=error)
    yield slice(None), (layout.without_embedded(received.blocks), csi)
