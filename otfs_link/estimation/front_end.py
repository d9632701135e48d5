"""From received frames with pilots to what a receiver is given."""

from collections.abc import Iterator

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.expansion import response_of
from otfs_link.channel.model import Spread
from otfs_link.channel.paths import Paths
from otfs_link.channel.spectra import Spectra
from otfs_link.detect.seen import Given, Seen
from otfs_link.estimation.soundings import estimate_paths
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.qam import Qam


def with_estimated_channels(
    received: Array, noise: Array, scale: Array, layout: Layout, qam: Qam, spread: Spread, *, data_aided: bool
) -> Iterator[tuple[slice, Seen]]:
    """Runs of the frames. `received` and `noise` are in units of `scale`."""
    data = layout.without_embedded(received)
    for frame in range(len(received)):
        own = slice(frame, frame + 1)
        found, error = estimate_paths(received[frame, 0], layout, float(noise[frame]), spread.max_doppler_bins)
        paths = Paths(found.gains * scale[frame], found.delays, found.dopplers)
        response = response_of(paths, layout, spread.last_tap, scale[own])
        usable = response.usable_noise(noise[own] + error)
        yield own, Seen(data[own], Spectra(response), usable, layout, qam, Given([paths], np.arange(1)))
